"""A condition's columns, and the constants that they are compared with, as SQL that means the same in any session."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

from flywheel_spark.inputs.cells import LABEL_NULLS, SPACES, CellReader, number
from flywheel_spark.inputs.request import is_folder_cell
from flywheel_spark.inputs.source_table import Cell
from flywheel_spark.inputs.sql import among, case, lit, matches, replaced
from flywheel_spark.inputs.times import TimeColumn, as_timestamp
from flywheel_spark.inputs.where.clock import instant_on_clock, require_real
from flywheel_spark.inputs.where.constants import Constant, time_of
from flywheel_spark.inputs.where.kinds import INEXACT, NUMBERS, TIMES, cell_kind
from flywheel_spark.inputs.where.words import Unfit
from flywheel_spark.inputs.zones import micros_of

_IDS = ("sender_id", "receiver_id", "event_id", "parent_event_id", "content_id", "user_id")
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), "TRUE") | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0"), "FALSE"
)
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?"
_NO_TIME, _NO_NUMBER = f"{-(2**62)}L", "-1.7976931348623157E308D"
"""What a text is taken for when it is no time or number, so that it differs from every literal."""

Operands = tuple[str, Sequence[str]]
"""The column, and the literals that it is compared with."""


@dataclass(frozen=True)
class OperandReader:
    reader: CellReader
    zone: str

    def cell(self, column: str) -> Cell:
        return self.reader.table.cell(self.reader.part, column)

    def read(self, column: str, kind: str) -> str:
        """The column as a value of its group's kind."""
        cell = self.cell(column)
        own = cell_kind(cell)
        if kind == "truth":
            return self._truth(cell)
        if kind == "instant":
            return self._instant(column)
        if own == "date":
            return cell.sql
        if kind in ("time", "day"):
            return as_timestamp(self.reader, self._instant(column), self.zone)
        if own == "array<timestamp>":
            return f"transform({cell.sql}, _item -> {instant_on_clock('_item', self.zone)})"
        if own != "text":
            return f"CAST({cell.sql} AS DOUBLE)" if kind == "double" else cell.sql
        if kind == "whole":
            return self._whole(cell)
        if kind in ("number", "double"):
            return number(self.reader, cell, strict=False)
        return self._id(cell) if self.is_id(column) else self.reader.text(cell, self._nulls(column))

    def compared(self, column: str, usage: str, constants: Sequence[Constant], *, has_default: bool) -> Operands:
        """`has_default` says that one of the constants stands in for the column's nulls."""
        return (
            self._as_times(column, usage, constants)
            or self._as_truths(column, constants)
            or self._as_numbers(column, usage, constants)
            or self._as_texts(column, constants, has_default)
        )

    def is_untyped(self, column: str) -> bool:
        """Whether it is a text only because its source spells out numbers, truths and nulls too."""
        cell = self.cell(column)
        return self.reader.part.is_untyped or is_folder_cell(cell) or cell.in_json

    def is_id(self, column: str) -> bool:
        return any(self.reader.table.same(column, self.reader.table.theirs(ours)) for ours in _IDS)

    def is_own_time(self, column: str) -> bool:
        table = self.reader.table
        return any(table.same(column, table.theirs(ours)) for ours in ("event_time", "assigned_at"))

    def shows_numbers(self, column: str) -> bool:
        return self._shows(column, lambda value: bool(re.fullmatch(_NUMBER, value)))

    def shows_times(self, column: str) -> bool:
        """Versions look like dates with dots, so a few such values do not make a column one of times."""
        are_all_times = not self._shows(column, lambda value: _is_dotted(value) and time_of(value) is None, share=0)
        return are_all_times and self._shows(column, lambda value: time_of(value) is not None)

    def _as_times(self, column: str, usage: str, constants: Sequence[Constant]) -> Operands | None:
        cell = self.cell(column)
        is_typed = cell_kind(cell) in TIMES or any(one.kind in TIMES for one in constants)
        times = [time_of(one.value) for one in constants]
        if None in times:
            self._require_no_time(column, constants[times.index(None)])
            return None
        is_version = any(_is_dotted(one.value) for one in constants) and cell.kind == "string"
        if is_version and not (is_typed or self.is_own_time(column) or self.shows_times(column)):
            return None
        instant = self._instant(column)
        if usage == "equality" and cell.kind == "string":
            given = self.reader.text(cell) if self.is_untyped(column) else cell.sql
            instant = case((f"{given} IS NOT NULL", f"coalesce({instant}, {_NO_TIME})"))
        return instant, [f"{micros_of(time, self.zone)}L" for time in times if time]

    def _require_no_time(self, column: str, constant: Constant) -> None:
        """Of a column that is compared with a constant in which there is none."""
        is_time = cell_kind(self.cell(column)) in TIMES
        looks_like_date = bool(re.match(r"\d{4}[-/]", constant.value))
        if is_time or self.is_own_time(column) or (looks_like_date and self.shows_times(column)):
            require_real(constant)
        if is_time:
            raise Unfit(f"compares the time {column} with {constant.sql}; write one like '2026-11-01 08:00'")

    def _as_truths(self, column: str, constants: Sequence[Constant]) -> Operands | None:
        cell, words = self.cell(column), [one.value.lower() for one in constants]
        if cell.kind != "boolean" and any(word not in ("true", "false") for word in words):
            return None
        if cell.kind == "string" and all(one.kind == "text" for one in constants) and not self.is_untyped(column):
            return None
        if any(word not in _TRUTHS for word in words):
            raise Unfit(f"compares {cell.name}, which is true or false, with another value")
        return self._truth(cell), [_TRUTHS[word] for word in words]

    def _as_numbers(self, column: str, usage: str, constants: Sequence[Constant]) -> Operands | None:
        cell = self.cell(column)
        kind = cell_kind(cell)
        if not all(re.fullmatch(_NUMBER, one.value) for one in constants):
            is_number = kind in NUMBERS or any(one.kind == "number" for one in constants)
            if is_number and usage == "order":
                raise Unfit(f"compares the number {column} with a text")
            return None
        if kind in INEXACT:
            return f"CAST({cell.sql} AS DOUBLE)", [_double(one) for one in constants]
        if kind == "number":
            return cell.sql, [one.value for one in constants]
        if kind != "text" or all(one.kind == "text" for one in constants):
            return None
        values = [Decimal(one.value) for one in constants]
        whole = all(value == int(value) for value in values)
        if whole and usage == "equality" and self.is_id(column):
            return self._id(cell), [lit(str(int(value))) for value in values]
        if whole and max(map(abs, values)) >= 2**53:  # beyond a double's exact range
            return self._whole(cell), [f"CAST('{int(value)}' AS DECIMAL(38, 0))" for value in values]
        value = number(self.reader, cell, strict=False)
        if usage == "equality":
            value = case(
                (f"{self.reader.text(cell, self._nulls(column))} IS NOT NULL", f"coalesce({value}, {_NO_NUMBER})")
            )
        return value, [f"{value:f}D" for value in values]

    def _as_texts(self, column: str, constants: Sequence[Constant], has_default: bool) -> Operands:
        """A spelling of null that the condition names is a value, and so are the spaces around a text."""
        cell, named = self.cell(column), {one.value.lower() for one in constants}
        text = self.reader.text(cell, set(self._nulls(column)) - named)
        if not "".join(named).isascii():
            self.reader.fatal_if_undecoded(cell, text)
        if padded := [one.value for one in constants if one.value != one.value.strip(SPACES)]:
            whole = f"CAST({cell.sql} AS STRING)"
            text = case((among(whole, padded), whole), otherwise=text)
        if "" in named and not has_default and self.is_untyped(column):
            text = f"coalesce({text}, '')"
        return text, [lit(one.value) for one in constants]

    def _nulls(self, column: str) -> Sequence[str]:
        return LABEL_NULLS if self.is_untyped(column) else ()

    def _truth(self, cell: Cell) -> str:
        if cell.kind == "boolean":
            return cell.sql
        word = f"lower({self.reader.text(cell)})"
        sides = ((among(word, (one for one in _TRUTHS if _TRUTHS[one] == side)), side) for side in ("TRUE", "FALSE"))
        return case(*sides)

    def _whole(self, cell: Cell) -> str:
        text = self.reader.text(cell)
        return case((matches(text, r"^-?\d+(\.0+)?$"), f"TRY_CAST({text} AS DECIMAL(38, 0))"))

    def _id(self, cell: Cell) -> str:
        return replaced(self.reader.text(cell), r"^(-?\d+)(\.0+|,00?)$", "$1")

    def _instant(self, column: str) -> str:
        """`time_format` is that of the table's own time. Another column is read by it only where it fits."""
        table = self.reader.table
        own = self.is_own_time(column) or not table.source.time_format
        instant = TimeColumn(table, column, self.zone, needed=own, scan=table.scan).instant(self.reader)
        if own:
            return instant
        plain = replace(table, source=table.source.model_copy(update={"time_format": None}))
        detected = TimeColumn(plain, column, self.zone, needed=False, scan=False)
        return f"coalesce({instant}, {detected.instant(self.reader)})"

    def _shows(self, column: str, test: Callable[[str], bool], share: float = 0.5) -> bool:
        """Whether more than this share of a text's first values pass the test."""
        cell = self.cell(column)
        sample = self.reader.part.sample(cell) if cell.kind == "string" else []
        values = [value for value in sample if value.lower() not in LABEL_NULLS]
        return sum(map(test, values)) > share * len(values)


def _is_dotted(text: str) -> bool:
    return bool(re.fullmatch(r"\d{4}\.\d+\.\d+", text))


def _double(constant: Constant) -> str:
    """Spark compares a float with any number as doubles. Sail, left to itself, rounds the float to a decimal."""
    is_float = constant.kind == "number" and constant.sql.endswith("F")
    return f"CAST({constant.sql} AS DOUBLE)" if is_float else f"{float(constant.value)!r}D"
