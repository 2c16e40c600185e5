"""The one path of an analysis: prepare the log, assign users, total per user, summarise, infer, report.

`analyze` runs all of it. `daily` prepares its log from stored state, and goes on with `evaluate`. `aa` and `plan` take
the same steps up to the summary, and infer in their own ways.
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from pyspark.sql import SparkSession

from flywheel_spark.analysis.baselines import exposures_of
from flywheel_spark.analysis.checks import Facts, run_checks
from flywheel_spark.analysis.document import results_document
from flywheel_spark.analysis.enrolment import Assigned, enrol, read_assigned, require_comparison
from flywheel_spark.analysis.log import PreparedLog
from flywheel_spark.analysis.measures import measure
from flywheel_spark.analysis.pre_period import signs_of_treatment
from flywheel_spark.analysis.preparing import prepared
from flywheel_spark.analysis.segments import shifted_segments
from flywheel_spark.analysis.summary import design_of, summarised
from flywheel_spark.analysis.task import Task
from flywheel_spark.analysis.totals import totalled
from flywheel_spark.analysis.trend import SMALL_LOG, trend
from flywheel_spark.analysis.usable import CheckedSample, checked_sample
from flywheel_spark.documents.results import Results, TrendPoint
from flywheel_spark.engine.stages import in_background, stage
from flywheel_spark.inputs import read_assignments
from flywheel_spark.stats.gathering import overall_evidence
from flywheel_spark.stats.results import overall_rows, segment_rows, without_metrics

Analysis = tuple[Results, list[TrendPoint]]


def analyze_task(
    spark: SparkSession, task: Task, events: Any = None, assignments: Any = None, with_trend: bool | None = None
) -> Analysis:
    """One experiment, from scratch. DataFrames that are given replace the configured tables."""
    table = read_assignments(spark, task.config, assignments)
    with (
        ExitStack() as caches,
        in_background(spark, partial(read_assigned, table, task, caches)) as assigned,
        prepared(spark, task, events) as log,
    ):
        if with_trend is None:
            with_trend = log.counts(task.window).used <= SMALL_LOG
        sample = checked_sample(log, task)
        return evaluate(task, log, sample, assigned(), with_trend)


def evaluate(
    task: Task, log: PreparedLog, sample: CheckedSample, assigned: Assigned, with_trend: bool = False
) -> Analysis:
    """From the prepared log on."""
    spark = log.views.sparkSession
    cohort = enrol(assigned, log)
    require_comparison(cohort, task.experiment)
    with totalled(log, task) as totals, in_background(spark, partial(measure, task, totals, sample)) as measures:
        design = design_of(task, totals, cohort)
        with summarised(totals, cohort, design) as summary, stage(spark, "Estimating and checking"):
            summary.require_users(cohort.arms)
            signs = list(signs_of_treatment(task, cohort, summary, design))
            progress = task.progress(summary.size, log.last_day(task.window))
            design = replace(design, progress=progress, cuped_leads=not signs)

            evidence = overall_evidence(summary.users, design, exposures_of(task, log, cohort, summary))
            shifted = shifted_segments(summary, cohort)
            withheld = [label for segment in shifted for label in segment.labels]
            rows = overall_rows(evidence) + segment_rows(summary.segment_evidence(evidence), withheld)
            rows = without_metrics(rows, design, log.stored.lack_metrics)
            facts = Facts(task, totals, measures(), assigned.table, cohort, summary, signs, evidence, rows, shifted)
            results = results_document(facts, run_checks(facts))

        points = trend(task, totals, cohort, design, results) if with_trend else []
        return results, points
