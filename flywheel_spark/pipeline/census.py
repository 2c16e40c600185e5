"""The census: one pass that counts the log's rows by day and status, and sums their views over all senders."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from flywheel_spark.pipeline.dedupe import without_copies
from flywheel_spark.pipeline.rows import (
    FATAL,
    INVALID,
    NO_SENDER,
    PLACEHOLDERS,
    SELF_SHARE,
    USED,
    InvalidRows,
    generation,
    is_counted,
    is_filled,
    value_names,
    within_or_undated,
)
from flywheel_spark.stats.columns import MOST_GENERATIONS, sent_columns, vector
from flywheel_spark.window import Window

_DEEPEST = MOST_GENERATIONS + 1
_DAYS_AROUND = 400
"""Days further than this from those that are wanted are pooled, which bounds the answer whatever the times are."""


class RowCount(NamedTuple):
    """A number of rows that are alike. Each row is in one RowCount, so those of different days add up."""

    day: int | None
    """The partition's day when the time cannot be read. Without either it is None, and in every window."""
    partition: int | None
    status: int
    invalid_reason: str | None
    reshare: bool | None
    odd_sender: str | None
    previous_day: int | None
    """When set, these rows repeat an event id that was last seen on this day."""
    rows: int
    odd_depth: bool = False
    """Whether their depth is empty, or contradicts their origin."""
    filled: tuple[int, ...] | None = None
    """By valued metric, how many of them `rows.is_filled`."""
    collides: bool = False
    """Whether these repeats are other views than the first with their id."""
    weights: float | None = None
    """Their sum, in a log that has them."""

    @property
    def views(self) -> float:
        return self.rows if self.weights is None else self.weights


@dataclass(frozen=True)
class WindowCounts:
    """The rows of one window."""

    used: int
    views: float
    """Those that the used rows stand for."""
    dropped: dict[str, int]
    invalid: InvalidRows
    direct: int
    """Rows, duplicates included, whose sender discovered the content by the row's own account."""
    orphans: int
    """Rows that claim to be reshares and have no sender."""
    odd_senders: Counter[str]
    odd_depths: int
    collisions: int

    @property
    def read(self) -> int:
        return self.used + sum(self.dropped.values())


def window_counts(row_counts: Iterable[RowCount], window: Window) -> WindowCounts:
    statuses: Counter[int] = Counter()
    invalid = InvalidRows()
    odd_senders: Counter[str] = Counter()
    views = 0.0
    duplicates = collisions = direct = orphans = odd_depths = 0
    for count in row_counts:
        if count.day is not None and count.day not in window:
            continue
        rows, status = count.rows, count.status
        if is_counted(count.day, count.previous_day, window):
            statuses[status] += rows
            if status == USED:
                views += count.views
        else:
            duplicates += rows
            if count.collides:
                collisions += rows

        # The rest tells how the log is written, so it includes copies.
        invalid.add(rows, count.invalid_reason if status >= INVALID else None, status == FATAL)
        if status == NO_SENDER and count.reshare:
            orphans += rows
        if status != USED:
            continue
        if count.reshare is False:
            direct += rows
        if count.odd_depth:
            odd_depths += rows
        if count.odd_sender is not None:
            odd_senders[count.odd_sender] += rows

    dropped = {
        "duplicate": duplicates,
        "self_share": statuses[SELF_SHARE],
        "no_sender": statuses[NO_SENDER],
        "invalid": statuses[INVALID],
    }
    return WindowCounts(statuses[USED], views, dropped, invalid, direct, orphans, odd_senders, odd_depths, collisions)


def on_days(row_counts: Iterable[RowCount], window: Window) -> list[RowCount]:
    return [count for count in row_counts if count.day is not None and count.day in window]


class LogSum(NamedTuple):
    """Sums over views that are alike in `day` and `previous_day`, and so count in the same windows."""

    day: int | None
    """None for sums that were taken over a window's own days."""
    previous_day: int | None
    sums: Mapping[str, float]


def view_sums(rows: DataFrame) -> list[Column]:
    """The aggregates that `log_sum` reads."""
    figures = [F.count("*").alias("rows")]
    if "weight" in rows.columns:
        figures.append(F.sum("weight").alias("weights"))
    for name in value_names(rows):
        figures.append(F.sum(F.coalesce(name, F.lit(0.0))).alias(f"sum_{name}"))
    return figures


def log_sum(counted: Row, metrics: Sequence[str]) -> LogSum:
    """From the `view_sums` of one day, previous_day and generation. `metrics` are the rows' `value_names`."""
    views = counted.asDict().get("weights", counted["rows"])
    sums: dict[str, float] = {}
    for column in sent_columns(vector(len(metrics), MOST_GENERATIONS)):
        if column.amount.covers(counted["generation"]):
            sums[column] = views if column.metric is None else counted[f"sum_{metrics[column.metric]}"]
    return LogSum(counted["day"], counted["previous_day"], sums)


def sum_views(views: DataFrame) -> list[LogSum]:
    counts = views.groupBy("day", "previous_day", "generation").agg(*view_sums(views))
    metrics = value_names(views)
    return [log_sum(counted, metrics) for counted in counts.collect()]


def window_sums(log_sums: Iterable[LogSum], window: Window, names: Iterable[str]) -> dict[str, float]:
    counted = [part.sums for part in log_sums if is_counted(part.day, part.previous_day, window)]
    totals = {}
    for name in names:
        totals[name] = _sum([sums.get(name, 0) for sums in counted])
    return totals


def _sum(values: list[float]) -> float:
    """The same in whatever order the engine gave the groups."""
    try:
        return math.fsum(values)
    except (OverflowError, ValueError):
        return math.nan


@dataclass(frozen=True)
class Census:
    row_counts: list[RowCount]
    log_sums: list[LogSum]
    """By the origins that rows give for themselves."""

    def __add__(self, other: "Census") -> "Census":
        return Census(self.row_counts + other.row_counts, self.log_sums + other.log_sums)


def take_census(rows: DataFrame, days: Window) -> Census:
    """The rows have a `status`. Where they may be copies, they have `previous_day` and `collides` too."""
    status = F.col("status")
    # Each key costs time for every row, so those that follow from others are added to the groups afterwards.
    keys = {
        "day": F.col("day"),
        "partition": F.col("partition"),
        "status": status,
        "reshare": F.col("reshare"),
        "depth": F.when(F.col("depth") > _DEEPEST, _DEEPEST).otherwise(F.col("depth")),
        "text": F.when(status >= INVALID, F.col("invalid_reason")).otherwise(odd_sender(rows)),
    }
    for name in ("previous_day", "collides"):
        if name in rows.columns:
            keys[name] = F.col(name)

    metrics = value_names(rows)
    figures = view_sums(rows)
    for name in metrics:
        figures.append(F.sum(is_filled(name)).alias(f"filled_{name}"))

    counts = rows.withColumns(keys).groupBy(*keys).agg(*figures)
    totals = [F.sum(name).alias(name) for name in counts.columns if name not in keys]
    pooled = counts.withColumn("day", _pooled_day(days)).groupBy(*keys).agg(*totals)
    if "previous_day" not in keys:
        pooled = without_copies(pooled)

    census = Census([], [])
    for counted in pooled.withColumn("generation", generation()).collect():
        census.row_counts.append(_row_count(counted, metrics))
        if counted["status"] == USED:
            census.log_sums.append(log_sum(counted, metrics))
    return census


def count_rows(rows: DataFrame, days: Window) -> int:
    """The rows that a census puts on these days, or on none."""
    dated = rows.select(_pooled_day(days).alias("day"))
    return dated.where(within_or_undated(days)).count()


def _row_count(counted: Row, metrics: list[str]) -> RowCount:
    status, depth = counted["status"], counted["depth"]
    sound_depth = depth is not None and depth >= 1 and (depth > 1) == counted["reshare"]
    return RowCount(
        day=counted["day"],
        partition=counted["partition"],
        status=status,
        invalid_reason=counted["text"] if status >= INVALID else None,
        reshare=counted["reshare"],
        odd_sender=counted["text"] if status < INVALID else None,
        previous_day=counted["previous_day"],
        rows=counted["rows"],
        odd_depth=not sound_depth,
        filled=tuple(counted[f"filled_{name}"] for name in metrics),
        collides=counted["collides"],
        weights=counted.asDict().get("weights"),
    )


def _pooled_day(days: Window) -> Column:
    near = days.widened(_DAYS_AROUND, _DAYS_AROUND)
    day = F.coalesce("day", "partition")
    if near.first is not None:
        day = F.when(day < near.first, near.first).otherwise(day)
    if near.last is not None:
        day = F.when(day > near.last, near.last).otherwise(day)
    return day


def odd_sender(rows: DataFrame) -> Column:
    """The sender as text, where it is an id that logs often use for "none"."""
    if "odd_sender" in rows.columns:
        return F.col("odd_sender")
    sender = F.col("sender_id")
    if dict(rows.dtypes)["sender_id"] == "string":
        return F.when(F.lower(sender).isin(*PLACEHOLDERS), sender)
    return F.when(sender == 0, "0").when(sender == -1, "-1")
