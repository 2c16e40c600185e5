"""A backtest from end to end."""

import json
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

from pyspark.sql import SparkSession

from flywheel_spark import limits
from flywheel_spark.backtesting.advice import how_to_adopt
from flywheel_spark.backtesting.forest import Forest, Thinning
from flywheel_spark.backtesting.replicates import SCORED, Trial, run_block
from flywheel_spark.backtesting.sampling import Sample, require_reshares, sample_cascades
from flywheel_spark.backtesting.scoring import score, trusted
from flywheel_spark.documents.model import heading
from flywheel_spark.documents.pretests import Backtest, BacktestLog, BacktestSettings, Truth
from flywheel_spark.engine.stages import stage
from flywheel_spark.engine.workers import run_all
from flywheel_spark.errors import InputError, quoted, require_whole
from flywheel_spark.pipeline.enrolment import listed_users, optional_assignments, read_assigned
from flywheel_spark.pipeline.log import Depths, checked_sample, depths_of, has_parents, prepared
from flywheel_spark.pipeline.rows import counts_in
from flywheel_spark.pipeline.task import Task
from flywheel_spark.report.terminal import progress

_USUAL_CAP = 0.99
_MOST_BLOCKS = 200
_VIEWS_PER_BLOCK = 15_000_000
"""Replicates times views. Each block carries the forest to a worker, so it should be worth the trip."""


@dataclass(frozen=True)
class BacktestOptions:
    trial: Trial
    replicates: int
    most_views: int

    @classmethod
    def checked(
        cls, task: Task, keep: float, on: Any, unit: Any, replicates: int, seed: int, most_views: int
    ) -> "BacktestOptions":
        if not isinstance(keep, Real) or not 0 < keep <= 1:
            raise InputError(f"keep is {keep!r}; give a fraction above 0 and at most 1, such as 0.9.")
        for name, word, known in (("on", on, ("all", "direct", "reshares")), ("unit", unit, ("share", "view"))):
            if word not in known:
                raise InputError(f"{name} is {quoted([word])}; give one of {quoted(known)}.")
        require_whole("replicates", replicates, 2, limits.MAX_REPLICATES)
        require_whole("seed", seed, 0)
        require_whole("max_views", most_views, 100, limits.MAX_BACKTEST_VIEWS)
        traffic, cap = task.experiment.traffic or 1.0, task.experiment.cap or _USUAL_CAP
        return cls(Trial(Thinning(keep, on, unit), traffic, cap, task.config.alpha, seed), replicates, most_views)


def run(
    spark: SparkSession, task: Task, options: BacktestOptions, events: Any = None, assignments: Any = None
) -> Backtest:
    trial = options.trial
    task = task.without_history(segments=())
    sample, used, depths = _cascades(spark, task, options, events, assignments)
    forest = sample.forest
    views, eligible = len(forest.share), int(forest.eligible.sum())
    untreated = forest.expected_untreated(trial.thinning)
    if untreated == views and trial.thinning.keep < 1:
        raise InputError(
            f"No eligible user sent a view that --on {trial.thinning.on} thins, so there is no effect to find."
        )
    truth = Truth(effect=(views - untreated) / eligible, relative=views / untreated - 1)
    outcomes = _replicated(spark, forest, trial, options.replicates)
    scores = [score(name, outcomes, truth.effect, trial.alpha) for name in SCORED]
    best = trusted(scores)
    return Backtest(
        **heading(task.window),
        settings=BacktestSettings(
            **vars(trial.thinning),
            traffic=trial.traffic,
            cap=trial.cap,
            alpha=trial.alpha,
            max_views=options.most_views,
        ),
        replicates=options.replicates,
        seed=trial.seed,
        log=BacktestLog(
            used=used,
            sampled=sample.fraction,
            views=views,
            users=forest.views.users,
            eligible_users=eligible,
            cyclic=sample.strays.cyclic,
        ),
        truth=truth,
        results=scores,
        trusted=best,
        advice=how_to_adopt(best, task, trial.cap, depths),
    )


def _cascades(
    spark: SparkSession, task: Task, options: BacktestOptions, events: Any, assignments: Any
) -> tuple[Sample, int, Depths]:
    """The cascades, the number of views that they were taken from, and where `analyze` would get its generations."""
    table = optional_assignments(spark, task.config, assignments)
    with ExitStack() as caches, prepared(spark, task, events) as log:
        checked_sample(log, task)
        if not has_parents(log.source):
            raise InputError(
                "A backtest needs each view's parent, to remove a lost share's descendants. The log lacks "
                f"{' and '.join(sorted({'event_id', 'parent_event_id'} - log.source.columns))}; name yours under "
                "[events] columns. `flywheel aa` needs no parents."
            )
        if "weight" in log.source.columns:
            raise InputError(
                "A backtest needs a row for every view, and the log has weights. `flywheel aa` takes them."
            )
        listed = listed_users(read_assigned(table, task, caches), log.source) if table else None
        views, used = log.views.where(counts_in(task.window)), log.counts(task.window).used
        with stage(spark, "Sampling whole cascades"):
            sample = sample_cascades(views, used, listed, options.most_views, options.trial.seed)
    require_reshares(sample, options.most_views)
    if not sample.forest.eligible.any():
        raise InputError("No user_id of the assignments appears in the log. Check that both write ids the same way.")
    return sample, used, depths_of(log.source, task.config)


def _replicated(spark: SparkSession, forest: Forest, trial: Trial, replicates: int) -> list[dict[str, list[float]]]:
    size = max(min(_VIEWS_PER_BLOCK // len(forest.share), replicates // 4), replicates // _MOST_BLOCKS, 1)
    blocks = [range(first, min(first + size, replicates)) for first in range(0, replicates, size)]
    finished = {}
    with progress(0, replicates) as advance:
        for at, text in run_all(spark, [partial(run_block, forest, trial, block) for block in blocks]):
            finished[at] = json.loads(text)
            advance(len(blocks[at]))
    return [outcome for at in sorted(finished) for outcome in finished[at]]
