"""From the tables of per-user metrics to sources of per-user sums."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from flywheel_spark.config import MetricSource
from flywheel_spark.engine.stages import stage
from flywheel_spark.inputs import MetricTable, may_be_money, no_rows_lost, read_metric_tables, unchanged
from flywheel_spark.pipeline.log import partitions_of
from flywheel_spark.pipeline.per_user import UserSource
from flywheel_spark.pipeline.rows import InvalidRows, bounded_day, is_filled, require_valid, within, within_or_undated
from flywheel_spark.pipeline.task import Task
from flywheel_spark.stats.columns import MAIN, OWN, Column, Period
from flywheel_spark.window import Window


@dataclass
class MetricCounts:
    invalid: InvalidRows = field(default_factory=InvalidRows)
    by_day: Counter[int | None] = field(default_factory=Counter)
    """The valid rows of the experiment's own window."""
    filled: Counter[int] = field(default_factory=Counter)
    """By a metric's position, those of them that add to it."""


def count_metric_rows(rows: DataFrame, metrics: Collection[int], window: Window) -> MetricCounts:
    fills = [F.sum(is_filled(_amount_name(index))) for index in metrics]
    groups = rows.groupBy(bounded_day().alias("day"), "invalid_reason", "fatal").agg(F.count("*"), *fills)
    counts = MetricCounts()
    for day, invalid_reason, fatal, size, *filled in groups.collect():
        counts.invalid.add(size, invalid_reason, fatal)
        if invalid_reason is None and (day is None or day in window):
            counts.by_day[day] += size
            counts.filled.update(dict(zip(metrics, filled, strict=True)))
    return counts


def _amount_name(position: int) -> str:
    """The table's column that has what a row adds to the per-user metric at this position."""
    return f"amount_{position}"


def metric_source(
    rows: DataFrame, metrics: Collection[int], rates: Collection[int], windows: Mapping[Period, Window], count: int
) -> UserSource:
    """Each metric's column, once for each period. `rates` are the metrics that say only whether a user has a row.

    Rows without a day are for the experiment's own window alone.
    """
    flags, amounts = [], {}
    for period, window in windows.items():
        flag = f"in_{period.prefix}"
        flags.append(F.when(F.col("day").isNull(), period == MAIN).otherwise(within(window)).alias(flag))
        for position in metrics:
            amount = f"CAST({_amount_name(position)} AS DOUBLE)"
            amounts[Column(OWN, position, period)] = f"CASE WHEN {flag} THEN {amount} END"
    valid = rows.where(F.col("invalid_reason").isNull())
    frame = valid.select("user_id", "day", "time", *flags, *map(_amount_name, metrics))
    return UserSource(frame, amounts, count, indicators=[Column(OWN, position) for position in rates])


def mixed_currencies(rows: DataFrame, columns: Mapping[str, str]) -> dict[str, tuple[str, str]]:
    """Two currencies of each metric that has several. `columns` has the column of each metric to look at."""
    if "currency" not in rows.columns or not columns:
        return {}
    ends = []
    for at, column in enumerate(columns.values()):
        currency = F.when(F.col(column) != 0, F.col("currency"))
        ends += [F.min(currency).alias(f"first_{at}"), F.max(currency).alias(f"last_{at}")]
    found = rows.agg(*ends).collect()[0]
    pairs = zip(found[::2], found[1::2], strict=True)
    return {metric: pair for metric, pair in zip(columns, pairs, strict=True) if pair[0] != pair[1]}


@dataclass(frozen=True)
class CountedTable:
    table: MetricTable
    counts: MetricCounts
    source: UserSource
    currencies: dict[str, tuple[str, str]]
    """See `mixed_currencies`."""


def money_columns(metrics: Mapping[str, MetricSource], column_of: Callable[[int], str]) -> dict[str, str]:
    """By name, the column of each of these metrics that may be in a currency."""
    return {name: column_of(index) for index, name in enumerate(metrics) if may_be_money(metrics[name])}


@contextmanager
def metric_tables(spark: SparkSession, task: Task) -> Iterator[list[CountedTable]]:
    """The task's days of each table, which are read afresh in every run. On leaving, none must have lost rows."""
    partitions = partitions_of(task.days, task.config) if task.days.bounded else None
    tables = read_metric_tables(spark, task.config, task.metric_frames, partitions=partitions)
    with ExitStack() as guards:
        yield [_counted(table, task, guards) for table in tables]


def _counted(table: MetricTable, task: Task, guards: ExitStack) -> CountedTable:
    rows, name = table.frame.where(within_or_undated(task.days)), f"{table.role} table"
    guards.enter_context(unchanged(rows.sparkSession, table.listing, name))
    with stage(rows.sparkSession, "Reading the table of a per-user metric"):
        counts = count_metric_rows(rows, table.metrics, task.window)
    require_valid(rows, name, counts.invalid, table.max_invalid_fraction, table.remedy)
    if not table.listing.complete:
        guards.enter_context(no_rows_lost(rows, counts.invalid.rows, name))

    rates = [index for index, metric in table.metrics.items() if task.config.metrics[metric].aggregate == "any"]
    source = metric_source(rows, table.metrics, rates, task.windows, counts.invalid.rows)
    money = money_columns(task.config.user_metrics, _amount_name)
    currencies = mixed_currencies(rows, {name: money[name] for name in table.metrics.values() if name in money})
    return CountedTable(table, counts, source, currencies)
