"""From the tables of per-user metrics to sources of per-user sums."""

import datetime as dt
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.config import MetricSource, loose_key
from flywheel_spark.engine.frames import looked_up, reused
from flywheel_spark.engine.stages import stage
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.inputs import MetricTable, may_be_money, no_rows_lost, read_metric_tables, unchanged
from flywheel_spark.inputs.metrics import amount_name, mark_name
from flywheel_spark.pipeline.cohort import Cohort, users_listed
from flywheel_spark.pipeline.log import PreparedLog, partitions_of
from flywheel_spark.pipeline.metric_values import (
    WHOLE,
    Doubts,
    OwnWindows,
    Value,
    by_user,
    latest_rows,
    with_listed_ids,
)
from flywheel_spark.pipeline.per_user import Term, UserSource, narrowed, same_ids
from flywheel_spark.pipeline.rows import InvalidRows, bounded_day, is_filled, require_valid, within, within_or_undated
from flywheel_spark.pipeline.task import Task
from flywheel_spark.stats.columns import COUNTED, MAIN, OWN, PRE, SINCE, Column, Period, after_warm_up
from flywheel_spark.window import Window, day_date, local_day

_MANY_DATES = 0.1
"""With this share of its rows at midnight, a table has dates without a time. Times cut to the hour give 1 in 24."""


@dataclass
class MetricCounts:
    invalid: InvalidRows = field(default_factory=InvalidRows)
    by_day: Counter[int | None] = field(default_factory=Counter)
    """The valid rows of the experiment's own window."""
    rows_with: Counter[str] = field(default_factory=Counter)
    """Of those, by column: the rows with an amount, with a mark, with `is_date`, or with capitals in their user_id."""

    @property
    def has_dates(self) -> bool:
        return self.rows_with["is_date"] > _MANY_DATES * self.by_day.total()


def count_metric_rows(rows: DataFrame, table: MetricTable, window: Window) -> MetricCounts:
    figures = {name: F.sum(is_filled(name)) for name in map(amount_name, table.metrics)}
    figures |= {name: F.count(name) for name in map(mark_name, range(len(table.marks)))}
    figures["is_date"] = F.count(F.when(F.col("is_date"), 1))
    if dict(rows.dtypes)["user_id"] == "string":
        figures["user_id"] = F.count(F.when(F.col("user_id") != F.lower("user_id"), 1))
    groups = rows.groupBy(bounded_day().alias("day"), "invalid_reason", "fatal").agg(F.count("*"), *figures.values())
    counts = MetricCounts()
    for day, invalid_reason, fatal, size, *found in groups.collect():
        counts.invalid.add(size, invalid_reason, fatal)
        if invalid_reason is None and (day is None or day in window):
            counts.by_day[day] += size
            counts.rows_with.update(dict(zip(figures, found, strict=True)))
    return counts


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
    rows: DataFrame
    """The valid rows of the task's days."""
    users: DataFrame
    columns: tuple[Column, ...]
    """See `metric_values.by_user` for both."""
    doubts: Mapping[int, Doubts]
    sources: list[UserSource]
    ready_on: Mapping[int, dt.date | None]
    """For each metric with a window for which no user counts yet, the day on which the first will, if any will."""
    currencies: dict[str, tuple[str, str]]
    """See `mixed_currencies`."""


def money_columns(metrics: Mapping[str, MetricSource], column_of: Callable[[int], str]) -> dict[str, str]:
    """By name, the column of each of these metrics that may be in a currency."""
    return {name: column_of(index) for index, name in enumerate(metrics) if may_be_money(metrics[name])}


@contextmanager
def metric_tables(log: PreparedLog, task: Task, cohort: Cohort | None) -> Iterator[list[CountedTable]]:
    """The task's days of each table, which are read afresh in every run. On leaving, none must have lost rows."""
    spark, partitions = log.views.sparkSession, partitions_of(task.days, task.config) if task.days.bounded else None
    tables = read_metric_tables(spark, task.config, task.metric_frames, partitions=partitions, only=task.metric_names)
    with ExitStack() as caches:
        listed = caches.enter_context(reused(users_listed(cohort))) if cohort and tables else None
        reader = _Reader(task, cohort, listed, log.last_day(task.window), caches)
        yield [reader.counted(table) for table in tables]


@dataclass(frozen=True)
class _Reader:
    task: Task
    cohort: Cohort | None
    listed: DataFrame | None
    """The cohort's `users_listed`."""
    last_of_log: int | None
    caches: ExitStack

    def counted(self, table: MetricTable) -> CountedTable:
        with stage(table.frame.sparkSession, "Reading the table of a per-user metric"):
            rows, counts = self._valid(table)
            of_users = self._with_users(rows, table, counts)
            windows = self._own_windows(table, counts)
            values, doubts = {}, {}
            for position in table.metrics:
                values[position] = self._value(table, position, windows, "other_case" in of_users.columns)
                doubts[position] = self._doubts(table, position, counts, values[position])
            users, columns = by_user(of_users, self.task, values, doubts, counts.has_dates)
            users = self.caches.enter_context(reused(users))

            sources, ready_on = [self._source(users, columns, counts)], {}
            windowed = {position: value.metric for position, value in values.items() if value.metric.has_window}
            if windows and self.listed is not None:
                sources.append(self._who_counts(self.listed, windows, windowed))
                ready_on = _ready_on(self.listed, windows, windowed)
            money = money_columns(self.task.config.user_metrics, amount_name)
            names = [metric.name for metric in table.metrics.values()]
            currencies = mixed_currencies(rows, {name: money[name] for name in names if name in money})
        return CountedTable(table, counts, rows, users, columns, doubts, sources, ready_on, currencies)

    def _valid(self, table: MetricTable) -> tuple[DataFrame, MetricCounts]:
        rows, name = table.frame.where(within_or_undated(self.task.days)), f"{table.role} table"
        self.caches.enter_context(unchanged(rows.sparkSession, table.listing, name))
        counts = count_metric_rows(rows, table, self.task.window)
        require_valid(rows, name, counts.invalid, table.source.max_invalid_fraction, table.remedy)
        if not table.listing.complete:
            self.caches.enter_context(no_rows_lost(rows, counts.invalid.rows, name))
        return rows.where(F.col("invalid_reason").isNull()).drop("invalid_reason", "invalid_value", "fatal"), counts

    def _with_users(self, rows: DataFrame, table: MetricTable, counts: MetricCounts) -> DataFrame:
        """The rows that `by_user` takes."""
        count = counts.invalid.rows
        if table.source.unique_by:
            rows = latest_rows(rows, table.metrics)
        elif table.key is None and not counts.has_dates:
            rows = rows.withColumn("key", F.col("time"))
        for flag, period in {"in_window": MAIN, "in_pre_period": PRE}.items():
            if period in self.task.windows:  # rows without a day are for the window alone
                inside = F.when(F.col("day").isNull(), period == MAIN).otherwise(within(self.task.windows[period]))
                rows = rows.withColumn(flag, inside)
        if self.cohort is None or self.listed is None:
            return rows.withColumns(dict.fromkeys(("arm", "assigned", "assigned_day"), F.lit(None).cast("long")))

        rows = same_ids(rows, self.listed)
        if _has_capitals(self.listed, counts):
            rows = with_listed_ids(rows, self.listed, count)
        elif not self.task.spillover:  # which needs the values of contacts in no arm
            rows = narrowed(rows, self.listed.where("arm >= 0").select("user_id"), self.cohort.rows, count)
        return looked_up(rows, self.listed, "user_id", count)

    def _own_windows(self, table: MetricTable, counts: MetricCounts) -> OwnWindows | None:
        """The analysed days end where both the log and the table do, if that is before the window's end."""
        windowed = [metric.name for metric in table.metrics.values() if metric.source.has_window]
        if not windowed or self.cohort is None:
            return None
        if self.task.begins is None and not self.cohort.late:
            raise InputError(
                f"The days of the metric {quoted(windowed[:1])} count from each user's assignment. Set start, or give "
                "the assignments an assigned_at column."
            )
        last_day = max((day for day in (self.last_of_log, *counts.by_day) if day is not None), default=0)
        return OwnWindows(self.task, last_day, by_days=counts.rows_with["is_date"] == counts.by_day.total() > 0)

    def _value(self, table: MetricTable, position: int, windows: OwnWindows | None, other_case: bool) -> Value:
        metric = table.metrics[position].source
        return Value(
            metric,
            position,
            amount=f"CAST({amount_name(position)} AS DOUBLE)",
            from_day=(metric.from_day or 0) if metric.has_window else self.task.experiment.warm_up_days,
            counts=windows.counts(metric) if windows and metric.has_window else "TRUE",
            matches="NOT coalesce(other_case, FALSE)" if other_case and not metric.ignore_id_case else "TRUE",
        )

    def _doubts(self, table: MetricTable, position: int, counts: MetricCounts, value: Value) -> Doubts:
        """A metric that names a mark's column has taken it into account."""
        if self.cohort is None:
            return Doubts()
        metric = table.metrics[position]
        named = set(map(loose_key, metric.needs))
        marks = [at for at, mark in enumerate(table.marks) if loose_key(mark.column) not in named]
        # Without an id, only a sum shows its repeats: the same amount at the same moment.
        by_time = metric.source.aggregate == "sum" and table.timed and not counts.has_dates
        has_key = metric.source.aggregate != "any" if table.key else by_time
        return Doubts(
            marks=[at for at in marks if counts.rows_with[mark_name(at)]],
            repeats=has_key and metric.source.unique_by is None,
            other_case=value.matches != "TRUE",
            late=self.cohort.late and table.timed,
        )

    def _source(self, users: DataFrame, columns: tuple[Column, ...], counts: MetricCounts) -> UserSource:
        """A user's value already counts from their assignment or their warm-up, so it serves each of those periods."""
        stands_for: dict[Column, Column] = {}
        for own in columns:
            if own.amount == OWN:
                periods = [PRE] if own.period == PRE else self._periods_in_window
                stands_for |= {own.over(period): own for period in periods}
        stands_for |= {Column(OWN, whole.metric): whole for whole in columns if whole.amount == WHOLE}
        amounts = {column: Term(f"CAST({name} AS DOUBLE)") for column, name in stands_for.items()}
        return UserSource(users.select("user_id", *dict.fromkeys(stands_for.values())), amounts, counts.invalid.rows)

    def _who_counts(self, listed: DataFrame, windows: OwnWindows, metrics: Mapping[int, MetricSource]) -> UserSource:
        flags = []
        amounts: dict[Column, Term] = {}
        for position, metric in metrics.items():
            flag = Column(COUNTED, position)
            flags.append(f"{windows.counts(metric)} AS {flag}")
            amounts |= {
                flag.over(period): Term(f"CAST({flag} AS DOUBLE)") for period in (*self._periods_in_window, PRE)
            }
        return UserSource(listed.where("arm >= 0").selectExpr("user_id", *flags), amounts, rows=0)

    @property
    def _periods_in_window(self) -> list[Period]:
        return [MAIN, SINCE, after_warm_up(self.task.experiment.warm_up_days)]


def _has_capitals(listed: DataFrame, counts: MetricCounts) -> bool:
    """Whether the ids are text, and not all in lower case in both tables."""
    if dict(listed.dtypes)["user_id"] != "string":
        return False
    return bool(counts.rows_with["user_id"] or listed.where(F.col("user_id") != F.lower("user_id")).limit(1).count())


def _ready_on(listed: DataFrame, windows: OwnWindows, metrics: Mapping[int, MetricSource]) -> dict[int, dt.date | None]:
    firsts = [f"min({windows.ready(metric)}) AS first_{position}" for position, metric in metrics.items()]
    zone = "UTC" if windows.by_days else windows.task.config.timezone
    found: dict[int, dt.date | None] = {}
    for position, first in zip(metrics, listed.where("arm >= 0").selectExpr(*firsts).collect()[0], strict=True):
        if first is None:
            found[position] = None
        elif local_day(first, zone) > windows.last_day:
            found[position] = day_date(local_day(first, zone))
    return found
