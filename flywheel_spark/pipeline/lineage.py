"""What a view gets from its parents: an origin that its own row cannot tell, its depth, and first-order credit."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import Window as Frame
from pyspark.sql import functions as F

from flywheel_spark.engine.frames import broadcast_if_small, reused, stacked
from flywheel_spark.engine.stages import stage
from flywheel_spark.pipeline.census import LogSum
from flywheel_spark.pipeline.dedupe import bitmaps, in_bitmaps
from flywheel_spark.pipeline.per_user import ONE, Term, UserSource
from flywheel_spark.pipeline.rows import NO_SENDER, USED, share_time
from flywheel_spark.stats.columns import (
    FEWEST_DEEP_VIEWS,
    FIRST_ORDER,
    MOST_GENERATIONS,
    Period,
    received_from,
    sent_from,
)
from flywheel_spark.window import MICROSECONDS_A_DAY

LINEAGE = ("event_id", "parent_event_id", "sender_id", "receiver_id", "day", "time", "previous_day")
"""The columns of a reshare that are needed here."""


def with_discovered_parents(views: DataFrame, history: DataFrame) -> DataFrame:
    """The views, where one whose parent is a row without a sender is no reshare."""
    discoveries = history.where(F.col("status") == NO_SENDER).select(F.col("event_id").alias("parent_event_id"))
    found = discoveries.distinct().withColumn("discovered", F.lit(True))
    # Views without a parent stay out of the join, where they would all meet in one partition.
    children = views.where("reshare").join(found, "parent_event_id", "left")
    resolved = children.withColumn("reshare", F.col("discovered").isNull()).drop("discovered")
    return stacked([views.where(~F.col("reshare")), resolved])


def with_inferred_origins(views: DataFrame, history: DataFrame, lookback_days: int) -> DataFrame:
    """The views, where one is a reshare when its sender received that content earlier, within the look-back."""
    receipts = history.where(F.col("status") == USED).select(
        F.col("receiver_id").alias("sender_id"), "content_id", "time", F.col("time").alias("received")
    )
    # At equal times a send sorts first: nulls lead, and "before" is strict.
    past = Frame.partitionBy("sender_id", "content_id").orderBy("time", "received")
    latest = F.max("received").over(past.rowsBetween(Frame.unboundedPreceding, Frame.currentRow))
    reshare = F.coalesce(F.col("time") - latest <= lookback_days * MICROSECONDS_A_DAY, F.lit(False))
    timeline = stacked([views, receipts]).withColumn("reshare", reshare)
    return timeline.where(F.col("received").isNull()).drop("received")


def first_order_source(views: DataFrame) -> UserSource:
    """One row per view that has offspring: its sender as user_id, and the number of those offspring."""
    children = views.where(F.col("parent_event_id").isNotNull())
    offspring = children.groupBy(F.col("parent_event_id").alias("event_id")).agg(F.count("*").alias(FIRST_ORDER))
    parents = views.select("event_id", "sender_id").join(offspring, "event_id", "inner")
    # Without de-duplication an id may repeat; its offspring are still credited once.
    credit = parents.groupBy("event_id").agg(F.min("sender_id").alias("user_id"), F.min(FIRST_ORDER).alias(FIRST_ORDER))
    return UserSource(credit.drop("event_id"), {FIRST_ORDER: Term(f"CAST({FIRST_ORDER} AS BIGINT)")}, rows=0)


class _Deep(NamedTuple):
    """The views of one depth and of all deeper ones."""

    depth: int
    views: DataFrame
    by_day: Mapping[int, int]


@contextmanager
def deep_sources(reshares: DataFrame, period: Period, dense_ids: bool) -> Iterator[list[UserSource]]:
    """What views of depth 3 and more add to the per-user columns of this period. Nothing if they are too few.

    Depths are found by joins among reshares alone.
    """
    with ExitStack() as caches:
        with stage(reshares.sparkSession, "Deriving depths from parents"):
            found = _descend(reshares.select(*LINEAGE, *share_time(reshares)), dense_ids, caches)
        yield [_source(found, period)] if found else []


def _descend(views: DataFrame, dense_ids: bool, caches: ExitStack) -> list[_Deep]:
    """A reshare has depth 2 at least, and depth l + 1 at least if its parent has depth l at least.

    Each round thus keeps a part of the last, a cycle does no harm, and the rounds end when too few views are left to
    make a generation.
    """
    if dense_ids:
        parents = caches.enter_context(reused(bitmaps(views, "event_id")))
    else:
        views = parents = caches.enter_context(reused(views))
    size = parents.count()

    found = []
    for depth in range(3, MOST_GENERATIONS + 2):
        views = caches.enter_context(reused(_children(views, parents, size, dense_ids)))
        by_day = {row["day"]: row["count"] for row in views.groupBy("day").count().collect()}
        count = sum(by_day.values())
        if count < FEWEST_DEEP_VIEWS:
            break
        found.append(_Deep(depth, views, by_day))
        size = min(size, count)
        parents = bitmaps(views, "event_id") if dense_ids else views
    return found


def _children(views: DataFrame, parents: DataFrame, size: int, as_bitmaps: bool) -> DataFrame:
    """The views whose parent is among the `size` rows of `parents`."""
    if as_bitmaps:
        is_child = in_bitmaps("parent_event_id")
    else:
        parents = parents.select(F.col("event_id").alias("parent"))
        is_child = F.col("parent_event_id") == F.col("parent")
    # A reshare without a parent id stays out of the join, where all such would meet in one partition.
    with_parent = views.where(F.col("parent_event_id").isNotNull())
    return with_parent.join(broadcast_if_small(parents, size), is_child, "left_semi")


def _source(found: list[_Deep], period: Period) -> UserSource:
    """A row adds one view to one column. Its `role` is that column's depth, negated for a receiver."""
    role = f"{period.prefix}deep_role"
    frames = []
    amounts = {}
    log_sums = []
    rows = 0
    for depth, views, by_day in found:
        frames.append(views.selectExpr("sender_id AS user_id", "day", "time", *share_time(views), f"{depth} AS {role}"))
        frames.append(views.selectExpr("receiver_id AS user_id", "day", "time", f"{-depth} AS {role}"))
        amounts[sent_from(depth).over(period)] = Term(ONE, f"{role} = {depth}")
        amounts[received_from(depth).over(period)] = Term(ONE, f"{role} = {-depth}")
        for day, count in by_day.items():
            log_sums.append(LogSum(day, None, {sent_from(depth): count}))
            rows += 2 * count
    return UserSource(stacked(frames), amounts, rows, {period: log_sums})
