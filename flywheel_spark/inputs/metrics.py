"""What a row adds to a metric, and the tables of per-user metrics in canonical form."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from flywheel_spark.advice import Message, Setting
from flywheel_spark.config import METRIC_COLUMNS, OF_ONE_METRIC, Config, MetricSource, loose_key, name_key
from flywheel_spark.engine.frames import stacked
from flywheel_spark.errors import quoted
from flywheel_spark.inputs.cells import CellReader, has_whole_ids, no_rows, number
from flywheel_spark.inputs.failures import explained
from flywheel_spark.inputs.partitions import Pruning
from flywheel_spark.inputs.query import open_source
from flywheel_spark.inputs.request import ReadRequest
from flywheel_spark.inputs.source_table import Part, ReadTable, SourceTable, column_keys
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
    metrics: Mapping[int, str]
    """Their names, by their position among all per-user metrics."""
    frame: DataFrame
    """One row per input row that meets the `where` of any of them:

    user_id                 bigint or string
    time, day               as in an EventLog; null unless it is `timed`
    amount_0, amount_1, ... a double for each of their positions
    currency                only where the table has one that matters

    and then invalid_reason, invalid_value and fatal as in an EventLog.
    """
    timed: bool
    max_invalid_fraction: float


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
) -> list[MetricTable]:
    """`given` has DataFrames by the `table` that stands for each. The keywords are as in `read_events`."""
    by_table: dict[str, dict[int, MetricColumn]] = {}
    for index, (name, source) in enumerate(config.user_metrics.items()):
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
    wanted = column_keys(names)
    request = ReadRequest(spark, role, source, wanted, wanted, scan)
    table = open_source(request, config, given.get(source.table or ""), pruning)

    if not table.parts:  # it has no partition of the wanted days
        amounts = {f"amount_{index}": "DOUBLE" for index in metrics}
        frame, timed = no_rows(spark, {"user_id": "BIGINT", "time": "BIGINT", "day": "INT"} | amounts), True
    else:
        with explained(source.place):
            time_column = _checked(table, first, names)
            table = pruned(table, pruning, zone)
            for metric in metrics.values():
                metric.check(table)
            time = TimeColumn(table, time_column, zone, needed=True, scan=scan) if time_column else None
            frame = stacked(_canonical(table, part, metrics, time) for part in table.parts)
            timed = time is not None
    metric_names = {index: metric.name for index, metric in metrics.items()}
    return MetricTable(table, role, metric_names, frame, timed, source.max_invalid_fraction)


def _checked(table: SourceTable, metric: MetricColumn, used: Sequence[str]) -> str | None:
    """The column that tells each row's time, in a table that has all the columns that it needs."""
    source, columns = metric.source, table.present(METRIC_COLUMNS)
    mapping = Setting(table.role, "columns", {"user_id": "..."}, "before")
    table.require(table.theirs("user_id"), "Name yours " + mapping + ".")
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
    table: SourceTable, part: Part, metrics: Mapping[int, MetricColumn], time: TimeColumn | None
) -> DataFrame:
    reader = CellReader(table, part)
    remedy = "Fill in the user, or leave these rows out with where."
    row = {"user_id": reader.required_id("user_id", remedy, whole=has_whole_ids(table, "user_id"))}
    row["time"], row["day"] = time.read(reader) if time else (NO_NUMBER, NO_DAY)
    for index, metric in metrics.items():
        row[f"amount_{index}"] = metric.read(reader)
    row |= currency(reader, metrics.values())
    if not all(metric.source.where for metric in metrics.values()):
        return reader.select(row)

    # A broken line stays, to be counted as invalid.
    tests = [metric.condition.holds(reader) for metric in metrics.values()]
    tests += [rule.condition for rule in part.invalid_if]
    return reader.select(row | {"wanted": " OR ".join(tests)}).where("wanted").drop("wanted")
