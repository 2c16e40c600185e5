"""`validate`: every step of an analysis that can refuse its input, on the log's first rows."""

from contextlib import ExitStack

from pyspark.sql import SparkSession

from flywheel_spark.analysis.enrolment import enrol, read_assigned, require_comparison
from flywheel_spark.analysis.preparing import prepared
from flywheel_spark.analysis.summary import design_of, summarised
from flywheel_spark.analysis.task import Task
from flywheel_spark.analysis.totals import totalled
from flywheel_spark.analysis.usable import checked_sample
from flywheel_spark.inputs import AssignmentTable

MOST_ROWS = 100_000


def rehearse(spark: SparkSession, task: Task, assignments: AssignmentTable) -> bool:
    """Raise what `analyze` would. The answer is whether the window has no more rows than were tried."""
    task = task.checked().without_history()
    with ExitStack() as caches:
        assigned = read_assigned(assignments, task, caches)
        log = caches.enter_context(prepared(spark, task, most_rows=MOST_ROWS))
        checked_sample(log, task)
        cohort = enrol(assigned, log)
        require_comparison(cohort, task.experiment)
        totals = caches.enter_context(totalled(log, task))
        whole = sum(count.rows for count in log.row_counts) < MOST_ROWS
        summary = caches.enter_context(summarised(totals, cohort, design_of(task, totals, cohort)))
        # A small experiment may have no user in a large log's first rows.
        if whole or summary.active:
            summary.require_users(cohort.arms)
    return whole
