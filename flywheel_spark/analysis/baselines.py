"""What the baselines EW and HEW need beyond the per-user table."""

from flywheel_spark.aggregate.cohort import Cohort
from flywheel_spark.aggregate.exposure import credits
from flywheel_spark.aggregate.rows import counts_in
from flywheel_spark.analysis.log import PreparedLog
from flywheel_spark.analysis.summary import Summary
from flywheel_spark.analysis.task import Task
from flywheel_spark.errors import InputError
from flywheel_spark.stats.reactivation import Exposure


def exposures_of(task: Task, log: PreparedLog, cohort: Cohort, summary: Summary) -> dict[str, Exposure]:
    """By treatment, from one more pass over the log. Nothing without baselines."""
    if not task.baselines:
        return {}
    population = task.experiment.population
    sums, listed = credits(log.views.where(counts_in(task.window)), cohort, summary.sizes, population is not None)
    if population is not None and population < listed:
        raise InputError(f"population is {population:,}, but the assignments list {listed:,} users. Count all users.")
    population = population or (listed if cohort.holdout_rows else None)
    return {arm: Exposure(everyone, outside, population, summary.size) for arm, (everyone, outside) in sums.items()}
