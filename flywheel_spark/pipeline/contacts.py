"""From who shared with whom in the pre-period to sums over each user's contacts. No edge leaves the cluster."""

from collections.abc import Sequence
from contextlib import ExitStack

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from flywheel_spark.engine.frames import by_key, looked_up, reused
from flywheel_spark.pipeline import user_sql as sql
from flywheel_spark.pipeline.cohort import HOLDOUT, Cohort
from flywheel_spark.pipeline.per_user import narrowed, same_ids, with_outsiders
from flywheel_spark.pipeline.rows import counts_in, weight
from flywheel_spark.pipeline.sample import stride
from flywheel_spark.pipeline.task import MAIN
from flywheel_spark.pipeline.totals import Totals
from flywheel_spark.pipeline.user_summaries import moments
from flywheel_spark.stats.columns import CONTACTS, PRE, contact_outcomes, pre_period
from flywheel_spark.stats.contacts import Regulars, residuals
from flywheel_spark.stats.statistics import Design


def with_contacts(
    users: DataFrame, earlier_views: DataFrame, count: int, cohort: Cohort, outcomes: tuple[str, ...]
) -> DataFrame:
    """The table of `per_user`, from that of `with_outsiders`, with a column of CONTACTS for each outcome.

    `earlier_views` are the pre-period's `count` views. A sum over them is one over contacts, weighted by their views.
    """
    members = users.where(F.col("arm") != HOLDOUT)
    names = [CONTACTS + outcome for outcome in outcomes]
    if not count:
        return members.withColumns(dict.fromkeys(names, F.lit(0.0)))

    sent = earlier_views.select(
        F.col("sender_id").alias("user_id"), "receiver_id", weight(earlier_views).alias("views")
    )
    sent = narrowed(sent, members.select("user_id"), cohort.rows, count)
    views = looked_up(sent, _residuals(users, cohort, outcomes), "receiver_id", count)

    sums = [F.expr(f"sum(views * {name}) / nullif(sqrt(sum(views)), 0)").alias(name) for name in names]
    senders = by_key(views.drop("receiver_id"), "user_id", count).groupBy("user_id").agg(*sums)
    table = looked_up(members, senders, "user_id", count)
    return table.withColumns({name: F.coalesce(name, F.lit(0.0)) for name in names})


def measure_regulars(
    users: DataFrame, views: DataFrame, is_earlier: Column, is_current: Column, stride: int
) -> Regulars | None:
    """From one in `stride` of the pairs of a sender and a receiver. None if no user in an arm is a sender of those."""
    is_sampled = F.xxhash64("sender_id", "receiver_id").bitwiseAND(stride - 1) == 0
    periods = {"earlier": is_earlier, "current": is_current}
    counts = [F.sum(F.when(inside, weight(views)).otherwise(0)).alias(name) for name, inside in periods.items()]
    pairs = views.where(is_sampled).groupBy(F.col("sender_id").alias("user_id"), "receiver_id").agg(*counts)
    senders = users.where(F.col("arm") >= 0).selectExpr("user_id", f"{PRE}y_d + {PRE}y_s AS sent")
    pairs = pairs.where(F.col("current") > 0).join(senders, "user_id", "inner")

    sums = "sum(current)", "sum(current * sign(earlier))", "sum(current * earlier / sqrt(greatest(sent, 1)))"
    total, regular, weighted = pairs.selectExpr(*sums).collect()[0]
    return Regulars(regular / total, weighted / total) if total else None


def _residuals(users: DataFrame, cohort: Cohort, outcomes: tuple[str, ...]) -> DataFrame:
    """One row per user who received a view in the pre-period: receiver_id, and each residual under its sum's name."""
    treatment = F.when(F.col("arm") > 0, F.col("arm") % len(cohort.arms)).otherwise(0)
    receivers = users.where(F.col(f"{PRE}w_s") > 0).withColumn("arm", treatment)
    forms = residuals(moments(receivers, [outcomes + pre_period(outcomes)]), outcomes)
    columns = [f"{sql.applied(forms[outcome])} AS {CONTACTS}{outcome}" for outcome in outcomes]
    return receivers.selectExpr("user_id AS receiver_id", *columns)


# MERGED: The per-user table of an analysis with `spillover`.


def per_user_with_contacts(
    totals: Totals, names: Sequence[str], cohort: Cohort, design: Design, caches: ExitStack
) -> tuple[DataFrame, Regulars | None]:
    """A contact need not be in an arm, so every user is totalled."""
    own_names = [name for name in names if not name.startswith(CONTACTS)]
    users = caches.enter_context(reused(with_outsiders(totals.sources, own_names, cohort)))
    log, before, window = totals.log, totals.windows[PRE], totals.windows[MAIN]
    views = same_ids(log.views, cohort.frame, "sender_id", "receiver_id")

    outcomes = contact_outcomes(len(design.per_user))
    table = with_contacts(users, views.where(counts_in(before)), log.counts(before).used, cohort, outcomes)

    # An experiment on few of the users needs a denser sample of the log.
    sent_by_arms = log.counts(window).used * min(cohort.rows / users.count(), 1)
    return table, measure_regulars(users, views, counts_in(before), counts_in(window), stride(round(sent_by_arms)))
