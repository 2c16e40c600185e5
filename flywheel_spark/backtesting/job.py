"""A backtest from end to end: bring the log's cascades to the driver, run the replicates, and score them."""

import json
from contextlib import ExitStack
from dataclasses import dataclass, fields
from functools import partial
from numbers import Real
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from flywheel_spark import limits
from flywheel_spark.advice import Command, Flag, Message, Text, Under
from flywheel_spark.backtesting.forest import Forest, Rows, Thinning, grow_forest
from flywheel_spark.backtesting.scoring import SCORED, Trial, how_to_adopt, run_batch, score, trusted
from flywheel_spark.documents.model import heading
from flywheel_spark.documents.pretests import Backtest, BacktestLog, BacktestSettings, Truth
from flywheel_spark.engine.frames import reused, stacked, to_arrow
from flywheel_spark.engine.stages import stage
from flywheel_spark.engine.workers import run_all
from flywheel_spark.errors import InputError, quoted, require_whole
from flywheel_spark.pipeline.enrolment import listed_users, optional_assignments, read_assigned
from flywheel_spark.pipeline.log import Depths, checked_sample, depths_of, has_parents, prepared
from flywheel_spark.pipeline.per_user import same_ids
from flywheel_spark.pipeline.rows import counts_in
from flywheel_spark.pipeline.task import Task
from flywheel_spark.report.terminal import progress

_USUAL_CAP = 0.99
_BY_USER = " These experiments randomise single users, whatever unit says. A test by team has wider intervals."
_MOST_BATCHES = 200
_VIEWS_PER_BATCH = 15_000_000
"""Replicates times views. Each batch sends the whole forest to a worker, so small batches waste time."""

_SLOTS = 2**30
_AIM = 0.8
"""A sample aims at this share of max_views. Cascades vary in size, so aiming at all of it would often exceed it."""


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


@dataclass(frozen=True)
class Sample:
    forest: Forest
    fraction: float
    """The share of the log's cascades that the forest has."""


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
        flag = Flag("on", trial.thinning.on)
        raise InputError(Message("No eligible user sent a view that ", flag, " thins, so there is no effect to find."))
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
            cyclic=forest.cyclic if sample.fraction == 1 else 0,  # a sample cannot count them
        ),
        truth=truth,
        results=scores,
        trusted=best,
        advice=how_to_adopt(best, task, trial.cap, depths) + (_BY_USER if task.experiment.unit else ""),
    )


def _cascades(
    spark: SparkSession, task: Task, options: BacktestOptions, events: Any, assignments: Any
) -> tuple[Sample, int, Depths]:
    """The cascades, the number of views that they were taken from, and where `analyze` would get its generations."""
    table = optional_assignments(spark, task.config, assignments)
    with ExitStack() as caches, prepared(spark, task, events) as log:
        checked_sample(log, task)
        if not has_parents(log.source):
            lacking = " and ".join(sorted({"event_id", "parent_event_id"} - log.source.columns))
            needed = "A backtest needs each view's parent, to remove a lost share's descendants."
            remedy = Message("name yours ", Under("events", "columns"), ". ", Command("aa"), " needs no parents.")
            raise InputError(Message(f"{needed} The log lacks {lacking}; ", remedy))
        if "weight" in log.source.columns:
            found = "A backtest needs a row for every view, and the log has weights. "
            raise InputError(Message(found, Command("aa"), " takes them."))
        listed = listed_users(read_assigned(table, task, caches), log.source) if table else None
        views, used = log.views.where(counts_in(task.window)), log.counts(task.window).used
        with stage(spark, "Sampling whole cascades"):
            sample = sample_cascades(views, used, listed, options.most_views, options.trial.seed)
    _require_reshares(sample, options.most_views)
    if not sample.forest.eligible.any():
        raise InputError("No user_id of the assignments appears in the log. Check that both write ids the same way.")
    return sample, used, depths_of(log.source, task.config)


def _replicated(spark: SparkSession, forest: Forest, trial: Trial, replicates: int) -> list[dict[str, list[float]]]:
    size = max(min(_VIEWS_PER_BATCH // len(forest.share), replicates // 4), replicates // _MOST_BATCHES, 1)
    batches = [range(first, min(first + size, replicates)) for first in range(0, replicates, size)]
    finished = {}
    with progress(0, replicates) as advance:
        for position, text in run_all(spark, [partial(run_batch, forest, trial, batch) for batch in batches]):
            finished[position] = json.loads(text)
            advance(len(batches[position]))
    return [outcome for position in sorted(finished) for outcome in finished[position]]


def sample_cascades(views: DataFrame, count: int, listed: DataFrame | None, most: int, seed: int) -> Sample:
    """At most `most` of the `count` views; at most twice as many rows reach the driver on the way.

    A cascade is the direct views of one sender and content, with all their descendants.
    """
    if listed is not None:
        views = same_ids(views, listed, "sender_id", "receiver_id")
        listed = listed.select(_number(listed, "user_id"))
    rows = views.select(
        _number(views, "event_id").alias("event"),
        _number(views, "parent_event_id").alias("parent"),
        _number(views, "sender_id").alias("sender"),
        _number(views, "receiver_id").alias("receiver"),
        _number(views, "content_id").alias("content"),
        F.col("event_id").isNotNull().alias("has_event"),
        F.col("parent_event_id").isNotNull().alias("has_parent"),
        (F.col("generation") == 1).alias("direct"),
    )
    fraction = 1.0 if count <= most else _AIM * most / count
    while True:
        with ExitStack() as caches:
            chosen = rows if fraction == 1 else _candidates(rows, fraction, most, seed, caches)
            table = to_arrow(chosen.limit(2 * most + 1))
            found = Rows(*(table[field.name].to_numpy() for field in fields(Rows)))
            if not found.direct.any():
                raise InputError(_no_direct_view(found, fraction, most))
            if len(table) <= 2 * most:
                forest = grow_forest(found, None if listed is None else _listed_among(chosen, listed).to_numpy())
                if len(forest.share) <= most:
                    return Sample(forest, fraction)
        fraction /= 2


def _candidates(rows: DataFrame, fraction: float, most: int, seed: int, caches: ExitStack) -> DataFrame:
    """The sampled cascades, plus at most `most` deep views of other cascades, which `grow_forest` then drops.

    The cascades are followed a generation at a time, until all deeper reshares of the log are few enough to collect.
    """
    drawn = F.pmod(F.xxhash64("sender", "content", F.lit(seed % 2**62).cast("long")), F.lit(_SLOTS)) < fraction * _SLOTS
    parts = [caches.enter_context(reused(rows.where(F.col("direct") & drawn)))]
    deeper = caches.enter_context(reused(rows.where(~F.col("direct") & F.col("has_parent"))))
    while deeper.count() > most:
        if parts[-1].isEmpty():
            return stacked(parts)
        parts.append(caches.enter_context(reused(_children(deeper, parts[-1]))))
        deeper = caches.enter_context(reused(_children(deeper, deeper)))
    return stacked([*parts, deeper])


def _children(rows: DataFrame, parents: DataFrame) -> DataFrame:
    return rows.join(parents.where("has_event").select(F.col("event").alias("parent")), "parent", "left_semi")


def _listed_among(rows: DataFrame, listed: DataFrame) -> pa.ChunkedArray:
    ends = stacked(rows.select(F.col(end).alias("user_id")) for end in ("sender", "receiver"))
    return to_arrow(listed.join(ends, "user_id", "left_semi").distinct())["user_id"]


def _number(frame: DataFrame, name: str) -> Column:
    """An id as a 64-bit integer. Among two million text ids, two share a hash once in ten million logs."""
    number = F.xxhash64(name) if dict(frame.dtypes)[name] == "string" else F.coalesce(name, F.lit(0)).cast("long")
    return number.alias(name)


def _require_reshares(sample: Sample, most: int) -> None:
    if (sample.forest.views.depth > 1).any():
        return
    found = "No reshare descends from a direct view, so the log shows no cascades to test on."
    if sample.fraction < 1:
        raise InputError(
            f"A sample of up to {most:,} views has no reshare that descends from a direct view. Raise "
            + Flag("max-views")
            + ", and check that parent_event_id holds the event_id of an earlier view."
        )
    if sample.forest.cyclic:
        raise InputError(f"{found} {_cycles(sample.forest.cyclic)}")
    if sample.forest.cut_off:
        raise InputError(
            f"{found} Each chain of parents ends at a view that is missing. Check that the log and the window hold "
            "the views with which the cascades began."
        )
    raise InputError(
        "No view's parent_event_id is the event_id of another view, so the log shows no cascades to test on. "
        "Check that both columns hold the same kind of id."
    )


def _no_direct_view(rows: Rows, fraction: float, most: int) -> Text:
    if fraction < 1:
        return f"No whole cascade of the log fits in a sample of {most:,} views. Raise " + Flag("max-views") + "."
    cyclic = grow_forest(rows, None).cyclic
    remedy = _cycles(cyclic) if cyclic else "Check the origins."
    return f"The log has no direct view, so no cascade has a beginning. {remedy}"


def _cycles(cyclic: int) -> str:
    return (
        f"The parents of {cyclic:,} views lead round in a cycle. Correct parent_event_id: it names the earlier "
        "view through which the sender got the content."
    )
