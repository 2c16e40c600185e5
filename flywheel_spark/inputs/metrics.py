"""What a row adds to a metric, and the tables of per-user metrics in canonical form."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from flywheel_spark.advice import Message, Setting
from flywheel_spark.config import METRIC_COLUMNS, OF_ONE_METRIC, Config, MetricSource, loose_key, name_key
from flywheel_spark.engine.frames import stacked
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.inputs import order_columns
from flywheel_spark.inputs.cells import CellReader, has_whole_ids, no_rows, number
from flywheel_spark.inputs.failures import explained
from flywheel_spark.inputs.order_columns import Mark
from flywheel_spark.inputs.partitions import Pruning
from flywheel_spark.inputs.query import open_source
from flywheel_spark.inputs.request import ReadRequest
from flywheel_spark.inputs.source_table import ReadTable, SourceTable, column_keys
from flywheel_spark.inputs.sources import pruned
from flywheel_spark.inputs.sql import NO_DAY, NO_NUMBER, NO_TEXT, case
from flywheel_spark.inputs.times import TimeColumn
from flywheel_spark.inputs.where.condition import Condition
from flywheel_spark.window import Window

CURRENCY = ("currency", "currency_code")
_NAMES_A_UNIT = re.compile(
    r"(^|_)(usd|eur|gbp|cny|jpy|inr|ms|millis|secs?|seconds|mins?|minutes|hours|duration|time|count|quantity|qty)(_|$)"
)

_NAMES_A_TIME = re.compile(r"(?i:(^|[\W_])(at|on|ts|ds|dt|day)|time|date|timestamp|^created)$|[a-z](At|On|Day)$")


@dataclass(frozen=True)
class MetricColumn:
    name: str
    source: MetricSource
    condition: Condition

    @classmethod
    def of(cls, name: str, source: MetricSource, zone: str) -> "MetricColumn":
        return cls(name, source, Condition.of(f"metrics.{name}", source, zone))

    @property
    def needs(self) -> list[str]:
        """The user's columns that it is made from."""
        return [self.source.column, *self.condition.columns] if self.source.column else list(self.condition.columns)

    def check(self, table: SourceTable) -> None:
        if column := self.source.column:
            table.require(column, f"Correct the column of the metric {quoted([self.name])}.", everywhere=False)
            table.notes.extend(table.gaps(column, f"their rows add nothing to the metric {quoted([self.name])}"))
        self.condition.check(table, whole=False)

    def read(self, reader: CellReader) -> str:
        """A double, which is null for a row that adds nothing. Only a row that meets `where` can be invalid by it."""
        if not self.source.where:
            return self._value(reader)
        kept, earlier = self.condition.holds(reader), len(reader.invalid_if)
        value = self._value(reader)
        for at in range(earlier, len(reader.invalid_if)):
            rule = reader.invalid_if[at]
            reader.invalid_if[at] = rule._replace(condition=f"({kept} AND ({rule.condition}))")
        return case((kept, value))

    def _value(self, reader: CellReader) -> str:
        if self.source.column is None:
            return "1D"
        cell = reader.table.cell(reader.part, self.source.column)
        if self.source.aggregate == "count":
            return case((f"{reader.text(cell)} IS NOT NULL", "1D"))
        value = number(reader, cell)
        if self.source.aggregate == "any":
            return case((f"{value} != 0", "1D"))
        if cap := self.source.value_cap:
            return case((f"abs({value}) > {cap!r}D", f"signum({value}) * {cap!r}D"), otherwise=value)
        return value


@dataclass(frozen=True)
class MetricTable(ReadTable):
    role: str
    """The configuration's section of its first metric."""
    metrics: Mapping[int, MetricColumn]
    """By their position among all per-user metrics."""
    frame: DataFrame
    """One row per input row. Without `unique_by`, only those that meet the `where` of any metric:

    user_id                 bigint or string
    time, day               as in an EventLog; null unless it is `timed`
    is_date                 whether the time is midnight, as that of a date alone is
    amount_0, amount_1, ... a double for each of their positions
    key                     the `key` column as text, or null
    mark_0, mark_1, ...     for each of the `marks`, its value where that speaks against the row
    currency                only where the table has one that matters

    and then invalid_reason, invalid_value and fatal as in an EventLog.
    """
    timed: bool
    key: str | None = None
    """The column that `unique_by` names, or else one that seems to hold an order's id."""
    marks: tuple[Mark, ...] = ()

    @property
    def source(self) -> MetricSource:
        """For the keys that describe the table, which all its metrics share."""
        return next(iter(self.metrics.values())).source


def amount_name(position: int) -> str:
    """The table's column that has what a row adds to the per-user metric at this position."""
    return f"amount_{position}"


def mark_name(position: int) -> str:
    return f"mark_{position}"


def may_be_money(metric: MetricSource) -> bool:
    """Whether it sums a column whose name does not say its unit."""
    return metric.aggregate == "sum" and not _NAMES_A_UNIT.search(name_key(metric.column or ""))


def currency(reader: CellReader, metrics: Iterable[MetricColumn]) -> dict[str, str]:
    """The column `currency`, if the table has one and a metric may be in it."""
    table = reader.table
    name = next((name for name in CURRENCY if table.has(name)), None)
    if name is None or not any(may_be_money(metric.source) for metric in metrics):
        return {}
    cell = table.cell(reader.part, name)
    return {"currency": f"upper({reader.text(cell)})" if cell.kind in ("string", "integer") else NO_TEXT}


def read_metric_tables(
    spark: SparkSession,
    config: Config,
    given: Mapping[str, Any],
    *,
    partitions: Window | None = None,
    scan: bool = True,
    only: Collection[str] | None = None,
) -> list[MetricTable]:
    """Of all per-user metrics, or `only` of some. `given` has DataFrames by the `table` that stands for each.

    The other keywords are as in `read_events`.
    """
    by_table: dict[str, dict[int, MetricColumn]] = {}
    for index, (name, source) in enumerate(config.user_metrics.items()):
        if only is None or name in only:
            key = source.model_dump_json(exclude=OF_ONE_METRIC)
            by_table.setdefault(key, {})[index] = MetricColumn.of(name, source, config.timezone)
    return [_read(spark, metrics, given, partitions, config, scan) for metrics in by_table.values()]


def _read(
    spark: SparkSession,
    metrics: Mapping[int, MetricColumn],
    given: Mapping[str, Any],
    partitions: Window | None,
    config: Config,
    scan: bool,
) -> MetricTable:
    first = next(iter(metrics.values()))
    role, source, zone = f"metrics.{first.name}", first.source, config.timezone
    names = [*(source.columns.get(ours, ours) for ours in METRIC_COLUMNS), *CURRENCY]
    for metric in metrics.values():
        names += metric.needs
    pruning = None
    if source.date_column:
        names.append(source.date_column)
        pruning = Pruning(source.date_column, [partitions]) if partitions else None
    if source.unique_by:
        names.append(source.unique_by)
    expected = column_keys(names)
    request = ReadRequest(spark, role, source, expected | order_columns.NAMES, expected, scan)
    table = open_source(request, config, given.get(source.table or ""), pruning)

    if not table.parts:  # it has no partition of the wanted days
        types = {"user_id": "BIGINT", "time": "BIGINT", "day": "INT", "is_date": "BOOLEAN", "key": "STRING"}
        amounts = dict.fromkeys(map(amount_name, metrics), "DOUBLE")
        return MetricTable(table, role, metrics, no_rows(spark, types | amounts), timed=True)
    with explained(source.place):
        time_column = _checked(table, first, names)
        table = pruned(table, pruning, zone)
        for metric in metrics.values():
            metric.check(table)
            _require_times(metric, time_column)
        time = TimeColumn(table, time_column, zone, needed=True, scan=scan) if time_column else None
        key = order_columns.order_id_of(table) if source.unique_by is None else source.unique_by or None
        marks = order_columns.marks_of(table)
        frame = stacked(_canonical(CellReader(table, part), metrics, time, key, marks) for part in table.parts)
    return MetricTable(table, role, metrics, frame, time is not None, key, marks)


def _require_times(metric: MetricColumn, time_column: str | None) -> None:
    if metric.source.has_window and time_column is None:
        mapping = Setting(f"metrics.{metric.name}", "columns", {"event_time": "..."}, "before")
        raise InputError(
            f"The metric {quoted([metric.name])} has from_day or until_day, but its rows have no time. Remove any "
            "for_window, and name their time " + mapping + "."
        )


def _checked(table: SourceTable, metric: MetricColumn, used: Sequence[str]) -> str | None:
    """The column that tells each row's time, in a table that has all the columns that it needs."""
    source, columns = metric.source, table.present(METRIC_COLUMNS)
    mapping = Setting(table.role, "columns", {"user_id": "..."}, "before")
    table.require(table.theirs("user_id"), "Name yours " + mapping + ".")
    if source.unique_by:
        table.require(source.unique_by, f"Correct unique_by of the metric {quoted([metric.name])}.")
    if source.for_window:
        return None
    table.require_date_column(source.date_column)
    if "event_time" in columns:
        table.require_ours("event_time", columns)
        return table.theirs("event_time")
    if source.date_column is None and (unused := _unused_time(table, used)):
        note = Message(
            f"The {table.role} table has no event_time, so all its rows count, whatever their day. ",
            f"If {quoted([unused])} is their time, set " + Setting(table.role, "columns", {"event_time": unused}),
            ". If its values are already for the window, set " + Setting(table.role, "for_window", True, "unsaid"),
            ".",
        )
        table.notes.append(note)
    return source.date_column


def _unused_time(table: SourceTable, used: Sequence[str]) -> str | None:
    names = list(table.parts[0].header)
    for files in table.files.files.values():
        if files and table.files.complete:
            names += files[0].partition
    taken = set(map(loose_key, used))
    return next((name for name in names if loose_key(name) not in taken and _NAMES_A_TIME.search(name.strip())), None)


def _canonical(
    reader: CellReader,
    metrics: Mapping[int, MetricColumn],
    time: TimeColumn | None,
    key: str | None,
    marks: Sequence[Mark],
) -> DataFrame:
    table, unique_by = reader.table, next(iter(metrics.values())).source.unique_by
    remedy = "Fill in the user, or leave these rows out with where."
    row = {"user_id": reader.required_id("user_id", remedy, whole=has_whole_ids(table, "user_id"))}
    row["time"], row["day"] = time.read(reader) if time else (NO_NUMBER, NO_DAY)
    row["is_date"] = time.is_midnight(reader) if time else "FALSE"
    for index, metric in metrics.items():
        row[amount_name(index)] = metric.read(reader)
    if unique_by:
        row["key"] = reader.id(table.cell(reader.part, unique_by), whole=False)
    else:
        row["key"] = order_columns.read_order_id(reader, key) if key else NO_TEXT
    for index, mark in enumerate(marks):
        row[mark_name(index)] = mark.read(reader)
    row |= currency(reader, metrics.values())
    # An order's latest row counts even if it fails `where`, as a cancellation does.
    if unique_by or not all(metric.source.where for metric in metrics.values()):
        return reader.select(row)

    # A broken line stays, to be counted as invalid.
    tests = [metric.condition.holds(reader) for metric in metrics.values()]
    tests += [rule.condition for rule in reader.part.invalid_if]
    return reader.select(row | {"wanted": " OR ".join(tests)}).where("wanted").drop("wanted")
