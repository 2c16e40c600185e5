"""Which rows of the canonical events table count."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from flywheel_spark.window import Window

USED, SELF_SHARE, NO_SENDER, INVALID, REFUSED = range(5)
"""What becomes of a row, before de-duplication. One REFUSED row stops the analysis."""


def with_fate(events: DataFrame) -> DataFrame:
    """The events with a `fate` column."""
    sender, receiver = F.col("sender_id"), F.col("receiver_id")
    fate = (
        F.when(F.col("refusal"), REFUSED)
        .when(sender.isNull(), NO_SENDER)
        .when(F.col("problem").isNotNull(), INVALID)
        .when(sender == receiver, SELF_SHARE)
        .otherwise(USED)
    )
    return events.withColumn("fate", fate)


def within(window: Window, day: str = "day") -> Column:
    inside = F.lit(True)
    if window.first is not None:
        inside &= F.col(day) >= window.first
    if window.last is not None:
        inside &= F.col(day) <= window.last
    return inside


def counts_in(window: Window) -> Column:
    """Whether a view is in the window, and the window holds no earlier copy of it."""
    first_copy = F.col("previous_day").isNull()
    if window.first is not None:
        first_copy |= F.col("previous_day") < window.first
    return within(window) & first_copy


def value_names(events: DataFrame) -> list[str]:
    """The outcome columns, one per valued metric."""
    return [name for name in events.columns if name.startswith("value_")]
