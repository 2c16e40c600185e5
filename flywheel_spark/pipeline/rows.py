"""Which rows of the canonical tables are valid, and which of the log's count as views."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from flywheel_spark.advice import Text
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.limits import MAX_METRICS
from flywheel_spark.stats.columns import MOST_GENERATIONS
from flywheel_spark.window import Window

USED, SELF_SHARE, NO_SENDER, INVALID, FATAL = range(5)
"""What becomes of a row, before de-duplication. One FATAL row stops the analysis."""
PLACEHOLDERS = ("0", "-1", "00000000-0000-0000-0000-000000000000", "-", "unknown", "root", "undefined")
"""Ids that logs often use for "none"."""


def with_status(events: DataFrame) -> DataFrame:
    """The events with a `status` column."""
    sender, receiver = F.col("sender_id"), F.col("receiver_id")
    status = (
        F.when(F.col("fatal"), FATAL)
        .when(sender.isNull(), NO_SENDER)
        .when(F.col("invalid_reason").isNotNull(), INVALID)
        .when(sender == receiver, SELF_SHARE)
        .otherwise(USED)
    )
    return events.withColumn("status", status)


def generation() -> Column:
    """1 for a direct view. For a reshare, its logged depth as far as depths are told apart, and at least 2."""
    return F.expr(f"1 + CAST(reshare <=> TRUE AS INT) * (least(greatest(depth, 2), {MOST_GENERATIONS + 1}) - 1)")


def within(window: Window, day: str = "day") -> Column:
    inside = F.lit(True)
    if window.first is not None:
        inside &= F.col(day) >= window.first
    if window.last is not None:
        inside &= F.col(day) <= window.last
    if window.excluded:
        inside &= ~F.col(day).isin(list(window.excluded))
    return inside


def within_or_undated(window: Window) -> Column:
    return F.col("day").isNull() | within(window)


def bounded_day() -> Column:
    """The day, kept between the years 1970 and 2106, so that a groupBy on it has a bounded size."""
    return F.when(F.col("day").isNotNull(), F.least(F.greatest("day", F.lit(0)), F.lit(50_000)))


def counts_in(window: Window) -> Column:
    """Whether a view counts: it is in the window, and has no earlier copy since the window's first day."""
    first_copy = F.col("previous_day").isNull()
    if window.first is not None:
        first_copy |= F.col("previous_day") < window.first
    return within(window) & first_copy


def is_counted(day: int | None, previous_day: int | None, window: Window) -> bool:
    """`counts_in`, for a group of rows on the driver. Rows without a day are in every window."""
    first_copy = previous_day is None or (window.first is not None and previous_day < window.first)
    return (day is None or day in window) and first_copy


def value_name(position: int) -> str:
    """The events' column that has the outcome of the valued metric at this position."""
    return f"value_{position}"


def value_names(events: DataFrame) -> list[str]:
    """The outcome columns, one per valued metric."""
    present = set(events.columns)
    return [name for name in map(value_name, range(MAX_METRICS)) if name in present]


def amount_names(events: DataFrame) -> list[str]:
    """The outcome columns, and `weight` in a log that has one."""
    names = value_names(events)
    if "weight" in events.columns:
        names.append("weight")
    return names


def optional_names(events: DataFrame) -> list[str]:
    """Those, and the other columns that only some logs have."""
    others = [name for name in ("currency", "copy_key") if name in events.columns]
    return [*amount_names(events), *share_time(events), *others]


def share_time(events: DataFrame) -> list[str]:
    """The column `shared`, in a log that has it."""
    return ["shared"] if "shared" in events.columns else []


def weight(events: DataFrame) -> Column:
    """The views that a row stands for."""
    return F.col("weight") if "weight" in events.columns else F.lit(1)


def is_filled(name: str) -> Column:
    """1 where an outcome is neither empty nor zero, and otherwise 0."""
    return F.when(F.col(name) != 0, 1).otherwise(0)


def hashed_id(name: str) -> Column:
    """Null for a null id, which xxhash64 alone would give a value."""
    return F.when(F.col(name).isNotNull(), F.xxhash64(name))


@dataclass
class InvalidRows:
    rows: int = 0
    by_column: Counter[str] = field(default_factory=Counter)
    """By the column that cannot be read."""
    fatal: Counter[str] = field(default_factory=Counter)
    """By the sentence that says why one such row stops the run."""

    def add(self, rows: int, invalid_reason: str | None, fatal: bool) -> None:
        self.rows += rows
        if invalid_reason is not None:
            (self.fatal if fatal else self.by_column)[invalid_reason] += rows


def require_valid(
    table: DataFrame, name: str, invalid: InvalidRows, allowed: float, remedy: Callable[[str], Text]
) -> None:
    """Refuse the table for one fatal row, or for more than the allowed fraction of invalid ones."""
    if invalid.fatal:
        invalid_reason = invalid.fatal.most_common(1)[0][0]
        message = remedy(invalid_reason) or invalid_reason
        raise InputError(message + f" Found in the {name}: {_examples(table, invalid_reason)}.")
    if invalid.by_column.total() > allowed * invalid.rows:
        column, rows = invalid.by_column.most_common(1)[0]
        raise InputError(
            f"{invalid.by_column.total():,} of {invalid.rows:,} rows of the {name} are invalid, more than "
            f"max_invalid_fraction ({allowed:g}). In {rows:,} of them {quoted([column])} cannot be read, "
            f"for example: {_examples(table, column)}. " + (remedy(column) or "Correct these rows.")
        )


def _examples(table: DataFrame, invalid_reason: str) -> str:
    found = table.where(F.col("invalid_reason") == invalid_reason).select("invalid_value").limit(20).collect()
    values = [value for value in dict.fromkeys(row[0] for row in found) if value]
    return quoted(values[:3]) or "empty cells"
