"""What one row adds to a metric, in the log or in a table of the metric's own."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from flywheel_spark.config import MetricSource, name_key
from flywheel_spark.errors import quoted
from flywheel_spark.inputs.cells.numbers import number
from flywheel_spark.inputs.cells.reader import CellReader
from flywheel_spark.inputs.source_table import SourceTable
from flywheel_spark.inputs.sql import NO_TEXT, case
from flywheel_spark.inputs.where.condition import Condition

CURRENCY = ("currency", "currency_code")
_NAMES_A_UNIT = re.compile(
    r"(^|_)(usd|eur|gbp|cny|jpy|inr|ms|millis|secs?|seconds|mins?|minutes|hours|duration|time|count|quantity|qty)(_|$)"
)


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
