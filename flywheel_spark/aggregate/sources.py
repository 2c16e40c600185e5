"""What the per-user table is summed from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from flywheel_spark.aggregate.log_sums import LogSum


@dataclass(frozen=True)
class UserSource:
    """Rows that add to columns of the per-user table. Sources merge: a column is the sum over all that declare it."""

    frame: DataFrame
    """Any number of rows per user_id, with a `day` if they have one."""
    amounts: Mapping[str, str]
    """By column of the per-user table, SQL for what one row adds to it.

    Frames are stacked, so this must be null where the frame's own columns are null.
    """
    rows: int
    """About how many rows the frame has."""
    log_sums: Mapping[str, Sequence[LogSum]] = field(default_factory=dict)
    """By the prefix of a window's columns, what the rows add up to over all users."""


def needed_for(sources: Sequence[UserSource], names: Sequence[str]) -> list[UserSource]:
    """The sources that add to any of these columns."""
    return [source for source in sources if not source.amounts.keys().isdisjoint(names)]


def merged_sums(sources: Sequence[UserSource], names: Sequence[str]) -> list[Column]:
    """The aggregates of a groupBy on user_id, over the stacked frames. A sum of nothing is exactly zero."""
    columns = []
    for name in names:
        amounts = [source.amounts[name] for source in sources if name in source.amounts]
        own_amount = f"coalesce({', '.join(amounts)}, 0)"
        columns.append(F.expr(f"sum({own_amount})").alias(name))
    return columns
