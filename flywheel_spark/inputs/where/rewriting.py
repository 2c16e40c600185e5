"""A parsed condition as SQL for one part of a table, with the values of each group brought to one type."""

import re
from collections.abc import Sequence

from sqlglot import exp

from flywheel_spark.errors import quoted
from flywheel_spark.inputs.cells import CellReader
from flywheel_spark.inputs.where import clock
from flywheel_spark.inputs.where.constants import Constant, time_of
from flywheel_spark.inputs.where.kinds import ARITHMETIC, DEFAULTS, INEXACT, NUMBERS, TIMES, kind_of, mark_kinds
from flywheel_spark.inputs.where.operands import OperandReader
from flywheel_spark.inputs.where.parsing import (
    Node,
    column_of,
    constant_of,
    deep_recursion,
    function_of,
    sql_of,
    write,
)
from flywheel_spark.inputs.where.respelling import respell
from flywheel_spark.inputs.where.usage import Group, groups_of
from flywheel_spark.inputs.zones import micros_of

_COMPARISONS = ("equality", "order")
_PLAIN = ("text", "number", "truth", "date", "time")


def rewritten(tree: Node, reader: CellReader, zone: str) -> tuple[str, dict[str, str]]:
    """The condition, and the user's name for each of its columns."""
    rewriter = _Rewriter(OperandReader(reader, zone))
    root = exp.Paren(this=tree.copy())
    with deep_recursion():
        respell(root)
        mark_kinds(root, rewriter.operands.cell, rewriter.operands.shows_times)
        for group in groups_of(root):
            rewriter.read(group)
        return sql_of(root), rewriter.names


class _Rewriter:
    def __init__(self, operands: OperandReader) -> None:
        self.operands, self.zone = operands, operands.zone
        self.names: dict[str, str] = {}

    def read(self, group: Group) -> None:
        if group.usage in _COMPARISONS and self._read_against_constants(group):
            return
        kind = "whole" if self._is_remainder_of_id(group) else self._common_kind(group)
        for member in group.members:
            if column := column_of(member):
                self._write_column(member, self.operands.read(column, kind))
            elif constant := constant_of(member):
                write(member, self._constant(constant, kind))
            elif sql := self._expression(member, kind):
                write(member, sql)

    def _read_against_constants(self, group: Group) -> bool:
        """The usual case, of one column and nothing else but constants."""
        columns = [member for member in group.members if column_of(member)]
        constants = [(member, one) for member in group.members if (one := constant_of(member)) and one.kind in _PLAIN]
        if len(columns) != 1 or not constants or len(constants) + 1 != len(group.members):
            return False
        values = [constant for _, constant in constants]
        (column,) = columns
        if any(_is_unusual_time(constant, kind_of(column)) for constant in values):
            return False
        has_default = function_of(column.parent or column) in DEFAULTS
        sql, literals = self.operands.compared(str(column_of(column)), group.usage, values, has_default=has_default)
        self._write_column(column, sql)
        for (member, _), literal in zip(constants, literals, strict=True):
            write(member, literal)
        return True

    def _is_remainder_of_id(self, group: Group) -> bool:
        """Whether it is either side of user_id % 10. A double would lose the last digits of a long id."""
        operation = group.members[0].parent if group.usage == "number" and group.members else None
        if operation is None or not (isinstance(operation, exp.Mod) or function_of(operation) in ("MOD", "PMOD")):
            return False
        column = column_of(next(operation.iter_expressions()))
        return column is not None and self.operands.is_id(column)

    def _common_kind(self, group: Group) -> str:
        """time, day, instant, truth, double, number, or "" where each member stays what it is."""
        kinds = {kind_of(member) for member in group.members}
        if "interval" in kinds:
            return ""
        if "time" in kinds or group.usage == "time":
            return _kind_of_times(group)
        if "date" in kinds or group.usage == "day":
            return "day"
        if "truth" in kinds or group.usage == "truth":
            return "truth"
        if group.usage in _COMPARISONS and kinds & INEXACT:
            return "double"
        if group.usage == "number":
            return "double" if _meets_inexact(group.members) else "number"
        if kinds & NUMBERS:
            return "" if group.usage == "equality" else "number"  # a double cannot hold every id
        return self._kind_of_texts(group) if group.usage in _COMPARISONS else ""

    def _kind_of_texts(self, group: Group) -> str:
        """Where nothing in a comparison has a telling type, the columns' first values tell."""
        columns = [column for member in group.members if (column := column_of(member))]
        if not columns or any(kind_of(member) == "text" and not _is_leaf(member) for member in group.members):
            return ""
        if any(map(self.operands.is_own_time, columns)):
            return _kind_of_times(group)
        if group.usage == "equality":
            return ""
        if all(map(self.operands.shows_times, columns)):
            return _kind_of_times(group)
        if any(map(constant_of, group.members)) or not all(map(self.operands.shows_numbers, columns)):
            return ""
        if any(map(self.operands.is_untyped, columns)) or len(columns) < len(group.members):
            return "number"
        self.operands.reader.table.notes.append(
            f"A condition compares {quoted(columns)} as the texts that they are, so '10' comes before '9'. "
            "Write CAST(... AS DOUBLE) to compare numbers, or CAST(... AS STRING) to confirm that texts are meant."
        )
        return ""

    def _constant(self, constant: Constant, kind: str) -> str:
        if kind == "instant" and (time := time_of(constant.value)):
            return f"{micros_of(time, self.zone)}L"
        if constant.kind == "time" or (constant.kind in ("text", "number") and kind == "time"):
            return clock.constant_on_clock(constant, self.zone)
        if constant.kind == "date" or (constant.kind == "text" and kind == "day"):
            clock.require_real(constant)
        return f"CAST({constant.sql} AS DOUBLE)" if kind == "double" else constant.sql

    def _expression(self, node: Node, kind: str) -> str | None:
        """None where it stays as it is."""
        if sql := clock.put_on_clock(node, self.zone):
            return sql
        if kind == "time" and kind_of(node) in ("text", ""):
            return clock.text_on_clock(sql_of(node), self.zone)
        if kind == "time" and kind_of(node) in NUMBERS:
            return clock.instant_on_clock(f"CAST({sql_of(node)} AS TIMESTAMP)", self.zone)
        return f"CAST({sql_of(node)} AS DOUBLE)" if kind == "double" else None

    def _write_column(self, node: Node, sql: str) -> None:
        name = sql if sql.isidentifier() else self.operands.reader.steps.let(sql)
        self.names[name] = str(column_of(node))
        write(node, name)


def _kind_of_times(group: Group) -> str:
    """The clock shows some times twice, so those that need no clock are compared as instants."""
    for member in group.members:
        constant = constant_of(member)
        if not (column_of(member) or (constant and time_of(constant.value))):
            return "time"
    return "instant" if group.usage in _COMPARISONS else "time"


def _is_unusual_time(constant: Constant, column_kind: str) -> bool:
    """Whether it is a time in a spelling that only the engine may know, such as one with a zone's name."""
    is_time = constant.kind in TIMES or (column_kind in TIMES and re.match(r"\d{4}-\d", constant.value))
    return bool(is_time) and time_of(constant.value) is None


def _is_leaf(node: Node) -> bool:
    return isinstance(node, exp.Column)


def _meets_inexact(operands: Sequence[Node]) -> bool:
    """Whether arithmetic joins these with a double, or a float with an exact number. Spark then works in doubles."""
    operation = operands[0].parent if operands else None
    while isinstance(operation, exp.Paren):
        operation = operation.parent
    if not isinstance(operation, ARITHMETIC) or isinstance(operation, exp.IntDiv):
        return False
    return kind_of(operation) == "double"
