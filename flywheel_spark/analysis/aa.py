"""`aa`: the method's error rate on a real log."""

from contextlib import ExitStack
from typing import Any

from pyspark.sql import SparkSession

from flywheel_spark.advice import joined
from flywheel_spark.checks.estimates import calibration
from flywheel_spark.documents.model import heading
from flywheel_spark.documents.pretests import AAResults, AATest
from flywheel_spark.documents.results import SHARE_VIEWS
from flywheel_spark.engine.stages import stage
from flywheel_spark.errors import InputError
from flywheel_spark.pipeline.enrolment import enrol, optional_assignments, read_assigned, require_teams
from flywheel_spark.pipeline.log import checked_sample, prepared
from flywheel_spark.pipeline.summary import design_of, summarised
from flywheel_spark.pipeline.task import Task
from flywheel_spark.pipeline.totals import totalled
from flywheel_spark.stats.aa import Calibration, calibrations
from flywheel_spark.stats.estimators import tested
from flywheel_spark.stats.evidence import overall_evidence

_WHOLE_LOG = "Every user who appears in the log is split. Users who are absent from the log are not counted."
_ALL_TABLES = "Every user who appears in the log or in the table of a metric is split. Others are not counted."
_CONTROL = "The {} of the control arm are split, since other arms may hold a real effect."


def run(
    spark: SparkSession, task: Task, replicates: int, seed: int, events: Any = None, assignments: Any = None
) -> AAResults:
    config = task.config
    table = optional_assignments(spark, config, assignments)
    require_teams(task, table)
    traffic = task.experiment.traffic if table else None
    task = task.without_history(segments=(), traffic=traffic)
    with prepared(spark, task, events) as log, ExitStack() as caches:
        checked_sample(log, task)
        cohort = enrol(read_assigned(table, task, caches), log) if table else None
        totals = caches.enter_context(totalled(log, task, cohort))
        design = design_of(task, totals, cohort)
        with summarised(totals, cohort, design) as summary, stage(spark, "Splitting users at random"):
            summary.require_users([design.control])
            found = calibrations(overall_evidence(summary.users, design), replicates, seed)
            users = summary.sizes[design.control]
    tests = {metric: _test(metric, splits) for metric, splits in found.items() if len(splits.p_values)}
    if SHARE_VIEWS not in tests:
        raise InputError(
            f"No split of these {users:,} users has an estimate: they or their teams are too few, or pass on at least "
            "as many views as they receive (q >= 1). Use a longer window, and check the origins."
        )
    population = _ALL_TABLES if config.user_metrics else _WHOLE_LOG
    if cohort:
        population = _CONTROL.format("teams" if cohort.in_teams else "users")
    return AAResults(
        **heading(task.window),
        **dict(tests.pop(SHARE_VIEWS)),
        experiment=task.experiment.id,
        metric=SHARE_VIEWS,
        users=users,
        population=population,
        seed=seed,
        alpha=config.alpha,
        metrics=tests,
        estimator=tested(design).name,
    )


def _test(metric: str, found: Calibration) -> AATest:
    distance, p_value = found.uniformity()
    check = calibration(metric, found)
    return AATest(
        replicates=found.replicates,
        undefined=found.undefined,
        p_values=found.p_values.tolist(),
        rejection_rate=found.rejection_rate,
        rejection_rate_se=found.rejection_rate_se,
        ks_distance=distance,
        ks_p_value=p_value,
        status=check.status,
        message=joined([check.message, check.advice]),
    )
