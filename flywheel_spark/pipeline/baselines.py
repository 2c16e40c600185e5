"""What the baselines EW and HEW need beyond the per-user table."""

from collections.abc import Mapping

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.engine.frames import stacked
from flywheel_spark.errors import InputError
from flywheel_spark.pipeline.cohort import Cohort, agreed_arm
from flywheel_spark.pipeline.log import PreparedLog
from flywheel_spark.pipeline.per_user import same_ids
from flywheel_spark.pipeline.rows import counts_in, weight
from flywheel_spark.pipeline.summary import Summary
from flywheel_spark.pipeline.task import Task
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


def credits(
    views: DataFrame, cohort: Cohort, users: Mapping[str, int], unlisted_count: bool
) -> tuple[dict[str, tuple[float, float]], int]:
    """Each treatment's credit summed over all users and over those in no arm; and the number of listed users.

    `users` are the arms' sizes.
    """
    listed = cohort.frame.select("user_id", "arm")
    arms = listed.groupBy("user_id").agg(agreed_arm()).where(F.col("arm") >= 0)
    senders = arms.select(F.col("user_id").alias("sender_id"), F.col("arm").alias("source"))
    received = same_ids(views, listed, "sender_id", "receiver_id").join(senders, "sender_id", "inner")
    rows = stacked(
        [received.select(F.col("receiver_id").alias("user_id"), "source", weight(views).alias("views")), listed]
    )
    weighted = [
        (F.sum(F.when(F.col("source") == code, F.col("views")).otherwise(0)) / users[arm]).alias(f"from_{code}")
        for code, arm in enumerate(cohort.arms)
    ]
    table = rows.groupBy("user_id").agg(agreed_arm(), *weighted)
    if not unlisted_count:
        table = table.where(F.col("arm").isNotNull())
    outside, sums = F.coalesce(F.col("arm") < 0, F.lit(True)), []
    treatments = {code: arm for code, arm in enumerate(cohort.arms) if code}
    for code in treatments:
        treated, control = F.col(f"from_{code}"), F.col("from_0")
        credit = F.when(treated + control > 0, (treated - control) / (treated + control)).otherwise(0.0)
        sums += [F.sum(credit).alias(f"all_{code}"), F.sum(F.when(outside, credit).otherwise(0.0)).alias(f"out_{code}")]
    found = table.agg(F.count("arm").alias("listed"), *sums).collect()[0]
    return {arm: (found[f"all_{code}"], found[f"out_{code}"]) for code, arm in treatments.items()}, found["listed"]
