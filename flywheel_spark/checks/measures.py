"""What the checks learn from the sample of views. It does not depend on the assignments."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import NamedTuple

from pyspark.sql import Column as Expression
from pyspark.sql import Window as Frame
from pyspark.sql import functions as F

from flywheel_spark.documents.results import MOST_DAYS
from flywheel_spark.engine.stages import stage
from flywheel_spark.pipeline.cohort import Cohort, agreed_group
from flywheel_spark.pipeline.counting import deduplicates
from flywheel_spark.pipeline.days import DayCounts, days_of, sampled_days
from flywheel_spark.pipeline.log import CheckedSample, PreparedLog, has_parents
from flywheel_spark.pipeline.metric_tables import mixed_currencies, money_columns
from flywheel_spark.pipeline.per_user import same_ids
from flywheel_spark.pipeline.rows import value_name
from flywheel_spark.pipeline.sample import FrequentIds, ViewSample
from flywheel_spark.pipeline.task import Task
from flywheel_spark.pipeline.totals import Totals
from flywheel_spark.pipeline.users import UserTable, users_of
from flywheel_spark.stats.columns import Amount, Column
from flywheel_spark.stats.moments import Group, Moments

# MERGED: How long a reshare takes, from the sample.


_HEAVIEST_WEIGHT = 20


@dataclass(frozen=True)
class Lags:
    pairs: int
    mean_hours: float
    unseen: float
    """The estimated share of the window's reshares that fall after its end."""


def measure_lags(sample: ViewSample) -> Lags | None:
    """None when one window's sample has no sampled pair of parent and child.

    With views spread evenly over a window of length L, a reshare with lag t is seen with probability 1 - t/L.
    Each seen one therefore stands for L / (L - t) in all.
    """
    as_child, members = F.col("as_child"), sample.families.where(F.col("time").isNotNull())
    born = F.min(F.when(~as_child, F.col("time"))).over(Frame.partitionBy("family"))
    hours = F.when(as_child & (F.col("time") >= born), (F.col("time") - born) / 3.6e9)
    # Lags are rounded to two digits, which bounds the rows collected.
    scale = F.pow(F.lit(10.0), F.floor(F.log10(F.col("hours") + 1e-6)) - 1)
    groups = members.withColumn("hours", hours).groupBy((F.floor(F.col("hours") / scale + 0.5) * scale).alias("lag"))
    rows = groups.agg(F.count("*"), F.min("time"), F.max("time")).collect()
    pairs = sorted((lag, count) for lag, count, *_ in rows if lag is not None)
    length = (max(row[3] for row in rows) - min(row[2] for row in rows)) / 3.6e9 if pairs else 0
    if length <= 0:
        return None
    seen = sum(count for _, count in pairs)
    whole = sum(count / max(1 - lag / length, 1 / _HEAVIEST_WEIGHT) for lag, count in pairs)
    return Lags(seen, sum(lag * count for lag, count in pairs) / seen, 1 - seen / whole)


# MERGED: How many children direct views and reshares have, from the sample.


@dataclass(frozen=True)
class Offspring:
    parents: int
    children: int
    variance: float
    """Of one parent's number of children."""
    passed_on: int
    """The parents with any child. Unlike the rate, their share does not hang on a few viral views."""

    @property
    def rate(self) -> float:
        return self.children / self.parents

    @property
    def share(self) -> float:
        return self.passed_on / self.parents


def offspring_by_origin(sample: ViewSample) -> dict[bool, Offspring]:
    """By whether the parent is itself a reshare."""
    # State of the first release has no generation, and there a view with a parent stands in for a reshare.
    reshare = F.coalesce(F.col("generation") > 1, F.col("parent_key").isNotNull())
    parents = sample.families.groupBy("family").agg(
        F.max(F.when(~F.col("as_child"), reshare.cast("int"))).alias("reshare"),
        F.sum(F.col("as_child").cast("long")).alias("children"),
    )
    children = F.col("children")
    figures = F.count("*"), F.sum("children"), F.var_pop(children.cast("double")), F.count(F.when(children > 0, 1))
    rows = parents.where(F.col("reshare").isNotNull()).groupBy("reshare").agg(*figures).collect()
    return {bool(origin): Offspring(*found) for origin, *found in rows}


# MERGED: Views that repeat another in all but their id, or under an id that could no longer be compared, from the
# MERGED: sample.


SAMPLED_VIEWS, REPEATS = Column(Amount("views")), Column(Amount("repeats"))


class DistantCopies(NamedTuple):
    share: float
    """Of the views."""
    days: int
    """The longest time from a first copy to the last."""


def repeats_by_group(sample: ViewSample, cohort: Cohort) -> dict[Group, Moments]:
    """Over each group's sampled senders: their `views`, and the `repeats` of a receiver and content among those."""
    triples = sample.triples.groupBy(F.col("sender_id").alias("user_id"), "triple").count()
    senders = triples.groupBy("user_id").agg(F.sum("count").alias("views"), F.count("*").alias("triples"))
    listed = F.broadcast(same_ids(senders, cohort.frame)).join(cohort.frame, "user_id", "inner")
    figures = F.max("views").alias("views"), F.max(F.col("views") - F.col("triples")).alias("repeats")
    table = listed.groupBy("user_id").agg(agreed_group(cohort), *figures)
    with ExitStack() as caches:
        users, _ = users_of(UserTable(table, cohort.groups, (SAMPLED_VIEWS, REPEATS), cohort.rows), caches)
        return users.moments()


def distant_copies(sample: ViewSample, by_triple: bool) -> DistantCopies | None:
    """The copies that count as views, because the first one's day was final when they came. None without any."""
    groups = sample.triples.groupBy("triple") if by_triple else sample.views.groupBy("key")
    spans = groups.agg(F.count("*").alias("copies"), (F.max("day") - F.min("day")).alias("days"))
    figures = "sum(copies)", "sum(CASE WHEN days > 0 THEN copies - 1 ELSE 0 END)", "max(days)"
    views, distant, days = spans.selectExpr(*figures).collect()[0]
    return DistantCopies(distant / views, days) if distant else None


# MERGED: Whether a reshare's sender is the one who received its parent, from the sample.


class Resharers(NamedTuple):
    """Counts of the reshares whose parent is in the sample."""

    reshares: int
    upstream: int
    """Those that name their parent's sender as their own."""
    renamed: int
    """Those that name neither end of their parent, as when its receiver has since logged in."""


def count_resharers(sample: ViewSample) -> Resharers:
    def of_parent(name: str) -> Expression:
        return F.max(F.when(~F.col("as_child"), F.col(name))).over(Frame.partitionBy("family"))

    rows = sample.families.withColumns({"sharer": of_parent("sender_id"), "viewer": of_parent("receiver_id")})
    children = rows.where("as_child AND generation > 1 AND viewer IS NOT NULL")
    upstream = "count(CASE WHEN sender_id != viewer AND sender_id = sharer THEN 1 END)"
    renamed = "count(CASE WHEN sender_id != viewer AND sender_id != sharer THEN 1 END)"
    return Resharers(
        *children.selectExpr("count(*) AS reshares", f"{upstream} AS up", f"{renamed} AS other").collect()[0]
    )


@dataclass(frozen=True)
class Measures:
    sample: ViewSample
    frequent: FrequentIds
    placeholders: list[str]
    lags: Lags | None
    offspring: dict[bool, Offspring]
    """By whether the parent is a reshare. Empty where generations are known, or parents are not."""
    days: list[DayCounts]
    """The latest days that have views. Without a window, they are estimated from the sample."""
    resharers: Resharers | None
    distant_copies: DistantCopies | None
    """Only a daily run can have any."""
    currencies: dict[str, tuple[str, str]]
    """See `mixed_currencies`."""


def measure(task: Task, totals: Totals, checked: CheckedSample) -> Measures:
    sample, config = checked.sample, task.config
    lags, offspring, resharers, distant = None, {}, None, None
    with stage(sample.rows.sparkSession, "Measuring the sample for the checks"):
        if has_parents(totals.log.source):
            lags, resharers = measure_lags(sample), count_resharers(sample)
            if totals.depths in ("absent", "not_stored"):
                offspring = offspring_by_origin(sample)
        days = _days(task, totals.log, sample)[-MOST_DAYS:]
        if task.as_of and deduplicates(totals.log.source, config):
            distant = distant_copies(sample, config.events.unique_views)
        currencies = mixed_currencies(sample.rows, money_columns(config.valued_metrics, value_name))
    return Measures(
        sample, checked.frequent, checked.placeholders, lags, offspring, days, resharers, distant, currencies
    )


def _days(task: Task, log: PreparedLog, sample: ViewSample) -> list[DayCounts]:
    if not task.window.bounded:
        return sampled_days(sample, task.config.timezone)
    days = days_of(log.row_counts, task.window)
    if log.all_views:  # origins are looked up, so the rows' own say nothing
        return [replace(day, reshare_share=None) for day in days]
    return days
