"""From who shared with whom in the pre-period to sums over each user's contacts. No edge leaves the cluster."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack

from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.engine.frames import by_key, looked_up, reused
from flywheel_spark.pipeline.cohort import HOLDOUT, Cohort
from flywheel_spark.pipeline.per_user import narrowed, same_ids, with_outsiders
from flywheel_spark.pipeline.rows import counts_in, weight
from flywheel_spark.pipeline.sample import stride
from flywheel_spark.pipeline.totals import Totals
from flywheel_spark.pipeline.users import UserTable, users_of
from flywheel_spark.stats.columns import MAIN, PRE, W_S, Y_D, Y_S, Column, over
from flywheel_spark.stats.metrics import Design
from flywheel_spark.stats.moments import Linear, arm_of
from flywheel_spark.stats.spillover import Regulars, contact_outcomes, residuals


def per_user_with_contacts(
    totals: Totals, columns: Sequence[Column], cohort: Cohort, design: Design, caches: ExitStack
) -> tuple[DataFrame, Regulars | None]:
    """A contact need not be in an arm, so every user is totalled."""
    outcomes = contact_outcomes(design.user_metrics)
    of_contacts = [outcome.of_contacts() for outcome in outcomes]
    own = [column for column in columns if column not in of_contacts]
    users = caches.enter_context(reused(with_outsiders(totals.sources, own, cohort)))
    log, before, window = totals.log, totals.windows[PRE], totals.windows[MAIN]
    views = same_ids(log.views, cohort.frame, "sender_id", "receiver_id")

    count = log.counts(before).used
    table = users.where(F.col("arm") != HOLDOUT).withColumns(dict.fromkeys(of_contacts, F.lit(0.0)))
    if count:
        unexplained = _residuals(users, count, cohort, outcomes)
        table = _with_contacts(users, views.where(counts_in(before)), count, cohort, unexplained)

    # An experiment on few of the users needs a denser sample of the log.
    sent_by_arms = log.counts(window).used * min(cohort.rows / users.count(), 1)
    return table, measure_regulars(users, views, counts_in(before), counts_in(window), stride(round(sent_by_arms)))


def _with_contacts(
    users: DataFrame, earlier_views: DataFrame, count: int, cohort: Cohort, unexplained: DataFrame
) -> DataFrame:
    """The assigned users, with the sum over their contacts of each of the `_residuals`.

    `earlier_views` are the pre-period's `count` views. A sum over them is one over contacts, weighted by their views.
    """
    members = users.where(F.col("arm") != HOLDOUT)
    names = unexplained.drop("receiver_id").columns
    sent = earlier_views.select(
        F.col("sender_id").alias("user_id"), "receiver_id", weight(earlier_views).alias("views")
    )
    sent = narrowed(sent, members.select("user_id"), cohort.rows, count)
    views = looked_up(sent, unexplained, "receiver_id", count)
    sums = [F.expr(f"sum(views * {name}) / nullif(sqrt(sum(views)), 0)").alias(name) for name in names]
    senders = by_key(views.drop("receiver_id"), "user_id", count).groupBy("user_id").agg(*sums)
    table = looked_up(members, senders, "user_id", count)
    return table.withColumns({name: F.coalesce(name, F.lit(0.0)) for name in names})


def measure_regulars(
    users: DataFrame, views: DataFrame, is_earlier: Expression, is_current: Expression, stride: int
) -> Regulars | None:
    """From one in `stride` of the pairs of a sender and a receiver. None if no user in an arm is a sender of those."""
    is_sampled = F.xxhash64("sender_id", "receiver_id").bitwiseAND(stride - 1) == 0
    periods = {"earlier": is_earlier, "current": is_current}
    counts = [F.sum(F.when(inside, weight(views)).otherwise(0)).alias(name) for name, inside in periods.items()]
    pairs = views.where(is_sampled).groupBy(F.col("sender_id").alias("user_id"), "receiver_id").agg(*counts)
    senders = users.where(F.col("arm") >= 0).selectExpr("user_id", f"{Y_D.over(PRE)} + {Y_S.over(PRE)} AS sent")
    pairs = pairs.where(F.col("current") > 0).join(senders, "user_id", "inner")

    sums = "sum(current)", "sum(current * sign(earlier))", "sum(current * earlier / sqrt(greatest(sent, 1)))"
    total, regular, weighted = pairs.selectExpr(*sums).collect()[0]
    return Regulars(regular / total, weighted / total) if total else None


def _residuals(users: DataFrame, count: int, cohort: Cohort, outcomes: tuple[Column, ...]) -> DataFrame:
    """One row per user who received any of the pre-period's `count` views: receiver_id, and each residual.

    A residual has the name of its sum over contacts. Users in no arm are taken together with the control.
    """
    treatment = F.when(F.col("arm") > 0, F.col("arm") % len(cohort.arms)).otherwise(0)
    receivers = users.where(F.col(W_S.over(PRE)) > 0).withColumn("arm", treatment)
    with ExitStack() as caches:
        found, _ = users_of(UserTable([receivers], cohort.arms, outcomes + over(PRE, outcomes), count), caches)
        moments = {cohort.arms.index(arm_of(group)): own for group, own in found.moments().items()}
    forms = residuals(moments, outcomes)
    columns = [f"{_applied(forms[outcome])} AS {outcome.of_contacts()}" for outcome in outcomes]
    return receivers.selectExpr("user_id AS receiver_id", *columns)


def _applied(forms: Mapping[int, Linear]) -> str:
    """SQL for the form of the user's own `arm` code."""
    cases = []
    for code, form in forms.items():
        terms = []
        for column, centre, factor in zip(form.names, form.centre.tolist(), form.weights.tolist(), strict=True):
            terms.append(f"CAST('{factor!r}' AS DOUBLE) * ({column} - CAST('{centre!r}' AS DOUBLE))")
        cases.append(f"WHEN {code} THEN {' + '.join(terms)}")
    return f"CASE arm {' '.join(cases)} END"
