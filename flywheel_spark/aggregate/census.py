"""Counting every row of the log, by all that later steps and checks need to know."""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from flywheel_spark.aggregate.frequent_ids import PLACEHOLDERS
from flywheel_spark.aggregate.log_sums import LogSum, log_sum, view_sums
from flywheel_spark.aggregate.row_counts import RowCount
from flywheel_spark.aggregate.rows import INVALID, USED, generation, is_filled, value_names, within
from flywheel_spark.window import Window

_DAYS_AROUND = 400
"""Days further than this from those that are wanted are pooled, which bounds the answer whatever the times are."""


@dataclass(frozen=True)
class Census:
    row_counts: list[RowCount]
    log_sums: list[LogSum]
    """By the origins that rows give for themselves."""

    def __add__(self, other: "Census") -> "Census":
        return Census(self.row_counts + other.row_counts, self.log_sums + other.log_sums)


def take_census(rows: DataFrame, days: Window) -> Census:
    """The rows have a `status`, and the columns of `duplicates.without_copies`."""
    keys = {
        "day": _pooled_day(days),
        "partition": F.col("partition"),
        "status": F.col("status"),
        "invalid_reason": F.when(F.col("status") >= INVALID, F.col("invalid_reason")),
        "reshare": F.col("reshare"),
        "odd_sender": _odd_sender(rows),
        "previous_day": F.col("previous_day"),
        "odd_depth": F.expr("NOT ((depth >= 1 AND (depth > 1) = reshare) <=> TRUE)"),
        "collides": F.col("collides"),
        "generation": generation(),
    }
    metrics = value_names(rows)
    figures = view_sums(rows)
    for name in metrics:
        figures.append(F.sum(is_filled(name)).alias(f"filled_{name}"))

    keyed = rows.select(*(key.alias(name) for name, key in keys.items()), *metrics)
    census = Census([], [])
    for group in keyed.groupBy(*keys).agg(*figures).collect():
        census.row_counts.append(_row_count(group, metrics))
        if group["status"] == USED:
            census.log_sums.append(log_sum(group))
    return census


def count_rows(rows: DataFrame, days: Window) -> int:
    """The rows that a census puts on these days, or on none."""
    dated = rows.select(_pooled_day(days).alias("day"))
    return dated.where(F.col("day").isNull() | within(days)).count()


def _row_count(group: Row, metrics: list[str]) -> RowCount:
    return RowCount(
        day=group["day"],
        partition=group["partition"],
        status=group["status"],
        invalid_reason=group["invalid_reason"],
        reshare=group["reshare"],
        odd_sender=group["odd_sender"],
        previous_day=group["previous_day"],
        rows=group["rows"],
        odd_depth=group["odd_depth"],
        filled=tuple(group[f"filled_{name}"] for name in metrics),
        collides=group["collides"],
    )


def _pooled_day(days: Window) -> Column:
    near = days.widened(_DAYS_AROUND, _DAYS_AROUND)
    day = F.coalesce("day", "partition")
    if near.first is not None:
        day = F.when(day < near.first, near.first).otherwise(day)
    if near.last is not None:
        day = F.when(day > near.last, near.last).otherwise(day)
    return day


def _odd_sender(rows: DataFrame) -> Column:
    """The sender as text, where it is an id that logs often use for "none"."""
    sender = F.col("sender_id")
    if dict(rows.dtypes)["sender_id"] == "string":
        return F.when(F.lower(sender).isin(*PLACEHOLDERS), sender)
    return F.when(sender == 0, "0").when(sender == -1, "-1")
