"""A parsed condition as SQL for one part of a table, with each column read as what it is compared with.

The SQL means the same in any session and on both engines. It is written from the tree, because casts put into the
user's own text are not enough: `CAST(event_time AS BIGINT)` and `datediff(DAY, a, b)` must be replaced whole, a long
chain of ORs must be regrouped, and only sqlglot knows spellings such as `n NOTNULL`.
"""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import NamedTuple
from zoneinfo import ZoneInfo

from sqlglot import exp

from flywheel_spark.errors import quoted
from flywheel_spark.inputs.cells import LABEL_NULLS, SPACES, CellReader, number
from flywheel_spark.inputs.source_table import Cell
from flywheel_spark.inputs.sql import among, case, lit, matches, replaced
from flywheel_spark.inputs.times import ISO, TimeColumn, as_timestamp, typed_wall, wall_timestamp
from flywheel_spark.inputs.user_sql import InvalidSql
from flywheel_spark.inputs.where.kinds import (
    ARITHMETIC,
    DEFAULTS,
    INEXACT,
    NUMBERS,
    TIMES,
    TO_TIME,
    Operands,
    cast_kind,
    cell_kind,
    kind_of,
    mark_kinds,
    operands_in,
)
from flywheel_spark.inputs.where.syntax import (
    Constant,
    Node,
    column_of,
    constant_of,
    deep_recursion,
    function_of,
    has_unit,
    leaf,
    replace_with_sql,
    sql_of,
    time_of,
)
from flywheel_spark.inputs.zones import instant_of, micros_of, wall_of

_MANY_TERMS = 100
_COMPARISONS = ("equality", "order")
_PLAIN = ("text", "truth", *NUMBERS, *TIMES)
_IDS = ("sender_id", "receiver_id", "event_id", "parent_event_id", "content_id", "user_id")
_TRUE = ("true", "t", "yes", "y", "1", "1.0")
_FALSE = ("false", "f", "no", "n", "0", "0.0")
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?"
_NO_TIME, _NO_NUMBER = f"{-(2**62)}L", "-1.7976931348623157E308D"
"""What a text is taken for when it is no time or number, so that it differs from every literal."""
_HAS_ZONE = r":\d\d?(\.\d*)?\s*[-+A-Za-z]"
_ZONE_LETTERS = re.compile("[XxZzOV]")
_RELATIVE = ("now", "today", "yesterday", "tomorrow")
_SHORT_INTERVAL = re.compile(r"INTERVAL (\d{1,5}) (HOUR|MINUTE|SECOND)S?", re.IGNORECASE)
_HOURS = {"DAY": 24, "WEEK": 168}

_Comparison = tuple[str, Sequence[str]]
"""SQL for a column, and for the constants that it is compared with."""


class Rewritten(NamedTuple):
    sql: str
    columns: dict[str, str]
    """The user's name for each column, by its name in `sql`."""
    suits_a_filter: bool
    """In a filter Sail cannot find the columns of a lambda, and Spark joins all terms again into one deep chain."""


def rewrite(tree: Node, reader: CellReader, zone: str) -> Rewritten:
    rewriter = _Rewriter(reader, zone)
    terms = 1 + len(list(tree.find_all(exp.And, exp.Or, exp.Between)))
    has_lambda = tree.find(exp.Lambda) is not None
    tree = tree.copy()
    with deep_recursion():
        _respell(tree)
        mark_kinds(tree, rewriter.columns.cell, rewriter.columns.shows_times)
        for operands in operands_in(tree):
            rewriter.rewrite(operands)
        sql = sql_of(tree)
    suits_a_filter = terms <= _MANY_TERMS and not has_lambda and not rewriter.clock.wrote_lambda
    return Rewritten(sql, rewriter.names, suits_a_filter)


def _respell(tree: Node) -> None:
    """Replace what an engine would get wrong by another spelling with the same meaning."""
    for node in reversed(list(tree.walk())):
        if time := _converted_time(node) or _shifted_time(node):  # as a constant, it can be compared as an instant
            node.replace(leaf(constant=Constant("time", time, f"TIMESTAMP {lit(time)}")))
        elif days := _whole_days(node):
            node.replace(days)


def _converted_time(node: Node) -> str | None:
    """The text in CAST('2026-11-01T08:00:00Z' AS TIMESTAMP) and its like."""
    if isinstance(node, exp.Cast) and cast_kind(node) == "time":
        constant = constant_of(node.this)
    elif function_of(node) in TO_TIME and len(node.expressions) == 1:
        constant = constant_of(node.expressions[0])
    else:
        return None
    return constant.value if constant and time_of(constant.value) else None


def _shifted_time(node: Node) -> str | None:
    """The result of a time with an offset, plus or minus less than a day. Whole days follow the calendar instead."""
    if not isinstance(node, exp.Add | exp.Sub):
        return None
    start, interval = constant_of(node.this.unnest()), constant_of(node.expression)
    time = time_of(start.value) if start else None
    found = _SHORT_INTERVAL.fullmatch(interval.value) if interval else None
    if not (time and time.tzinfo and found and 1 < time.year < 9999):
        return None
    shift = dt.timedelta(**{f"{found[2].lower()}s": int(found[1])})
    if shift.days:
        return None
    return (time + shift if isinstance(node, exp.Add) else time - shift).isoformat()


def _whole_days(node: Node) -> Node | None:
    """In datediff(DAY, a, b) Spark counts spans of 24 hours, and Sail would count midnights."""
    if not (has_unit(node) and function_of(node).endswith("DIFF")):
        return None
    unit, start, end = node.expressions
    if unit.name.upper() not in _HOURS:
        return None
    hours = exp.Anonymous(this="TIMESTAMPDIFF", expressions=[exp.Var(this="HOUR"), start, end])
    return exp.Paren(this=exp.IntDiv(this=hours, expression=exp.Literal.number(_HOURS[unit.name.upper()])))


class _Rewriter:
    def __init__(self, reader: CellReader, zone: str) -> None:
        self.columns = _Columns(reader, zone)
        self.clock = _Clock(zone)
        self.names: dict[str, str] = {}

    def rewrite(self, operands: Operands) -> None:
        if operands.usage in _COMPARISONS and self._rewrite_against_constants(operands):
            return
        kind = "whole" if self._is_remainder_of_id(operands) else self._common_kind(operands)
        for member in operands.members:
            if column := column_of(member):
                self._write_column(member, self.columns.read(column, kind))
            elif constant := constant_of(member):
                replace_with_sql(member, self._constant(constant, kind))
            elif sql := self._expression(member, kind):
                replace_with_sql(member, sql)

    def _rewrite_against_constants(self, operands: Operands) -> bool:
        """The usual case, as in `depth IN (1, 2)`: one column, and constants. False for any other."""
        columns = [member for member in operands.members if column_of(member)]
        others = [member for member in operands.members if not column_of(member)]
        constants = [constant for constant in map(constant_of, others) if constant and constant.kind in _PLAIN]
        if len(columns) != 1 or not constants or len(constants) != len(others):
            return False
        (column,) = columns
        if any(_is_unusual_time(constant, kind_of(column)) for constant in constants):
            return False
        has_default = function_of(column.parent or column) in DEFAULTS
        sql, literals = self.columns.compared(str(column_of(column)), operands.usage, constants, has_default)
        self._write_column(column, sql)
        for member, literal in zip(others, literals, strict=True):
            replace_with_sql(member, literal)
        return True

    def _is_remainder_of_id(self, operands: Operands) -> bool:
        """Whether it is either side of user_id % 10. A double would lose the last digits of a long id."""
        operation = operands.members[0].parent if operands.usage == "number" and operands.members else None
        if operation is None or not (isinstance(operation, exp.Mod) or function_of(operation) in ("MOD", "PMOD")):
            return False
        column = column_of(next(operation.iter_expressions()))
        return column is not None and self.columns.is_id(column)

    def _common_kind(self, operands: Operands) -> str:
        """time (on the clock), instant (in microseconds), day, truth, double, number, or "" to convert nothing."""
        kinds = {kind_of(member) for member in operands.members}
        if "interval" in kinds:
            return ""
        if "time" in kinds or operands.usage == "time":
            return _kind_of_times(operands)
        if "date" in kinds or operands.usage == "day":
            return "day"
        if "truth" in kinds or operands.usage == "truth":
            return "truth"
        if operands.usage in _COMPARISONS and kinds & INEXACT:
            return "double"
        if operands.usage == "number":
            return "double" if _meets_inexact(operands.members) else "number"
        if kinds & NUMBERS:
            return "" if operands.usage == "equality" else "number"  # a double cannot hold every id
        return self._kind_of_texts(operands) if operands.usage in _COMPARISONS else ""

    def _kind_of_texts(self, operands: Operands) -> str:
        """For a comparison of texts alone, such as `began < ended`, the columns' first values decide."""
        columns = [column for member in operands.members if (column := column_of(member))]
        expressions = [member for member in operands.members if not isinstance(member, exp.Column)]
        if not columns or "text" in map(kind_of, expressions):
            return ""
        if any(map(self.columns.is_own_time, columns)):
            return _kind_of_times(operands)
        if operands.usage == "equality":
            return ""
        if all(map(self.columns.shows_times, columns)):
            return _kind_of_times(operands)
        if any(map(constant_of, operands.members)) or not all(map(self.columns.shows_numbers, columns)):
            return ""
        if any(map(self.columns.is_untyped, columns)) or len(columns) < len(operands.members):
            return "number"
        self.columns.reader.table.notes.append(
            f"A condition compares {quoted(columns)} as the texts that they are, so '10' comes before '9'. "
            "Write CAST(... AS DOUBLE) to compare numbers, or CAST(... AS STRING) to confirm that texts are meant."
        )
        return ""

    def _constant(self, constant: Constant, kind: str) -> str:
        if kind == "instant" and (time := time_of(constant.value)):
            return f"{micros_of(time, self.clock.zone)}L"
        if constant.kind == "time" or (constant.kind in ("text", *NUMBERS) and kind == "time"):
            return self.clock.from_constant(constant)
        if constant.kind == "date" or (constant.kind == "text" and kind == "day"):
            _require_real_time(constant)
        return f"CAST({constant.sql} AS DOUBLE)" if kind == "double" else constant.sql

    def _expression(self, node: Node, kind: str) -> str | None:
        """None where it stays as it is."""
        if sql := self.clock.conversion(node):
            return sql
        if kind == "time" and kind_of(node) in ("text", ""):
            return self.clock.from_text(sql_of(node))
        if kind == "time" and kind_of(node) in NUMBERS:
            return self.clock.from_instant(f"CAST({sql_of(node)} AS TIMESTAMP)")
        return f"CAST({sql_of(node)} AS DOUBLE)" if kind == "double" else None

    def _write_column(self, node: Node, sql: str) -> None:
        name = sql if sql.isidentifier() else self.columns.reader.steps.let(sql)
        self.names[name] = str(column_of(node))
        replace_with_sql(node, name)


def _kind_of_times(operands: Operands) -> str:
    """The clock shows an hour twice when summer time ends, so plain columns and constants are compared as instants."""
    for member in operands.members:
        constant = constant_of(member)
        if not (column_of(member) or (constant and time_of(constant.value))):
            return "time"
    return "instant" if operands.usage in _COMPARISONS else "time"


def _is_unusual_time(constant: Constant, column_kind: str) -> bool:
    """Whether it is a time in a spelling that only the engine may know, such as one with a zone's name."""
    is_time = constant.kind in TIMES or (column_kind in TIMES and re.match(r"\d{4}-\d", constant.value))
    return bool(is_time) and time_of(constant.value) is None


def _meets_inexact(operands: Sequence[Node]) -> bool:
    """Whether arithmetic joins these with a double, or a float with an exact number. Spark then works in doubles."""
    operation = operands[0].parent if operands else None
    while isinstance(operation, exp.Paren):
        operation = operation.parent
    if not isinstance(operation, ARITHMETIC) or isinstance(operation, exp.IntDiv):
        return False
    return kind_of(operation) == "double"


@dataclass(frozen=True)
class _Columns:
    """The columns of one part, each as SQL for the type that it is used as."""

    reader: CellReader
    zone: str

    def cell(self, column: str) -> Cell:
        return self.reader.table.cell(self.reader.part, column)

    def read(self, column: str, kind: str) -> str:
        """The column as a kind of `_common_kind`, or as "whole": an integer of up to 38 digits."""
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
            return f"transform({cell.sql}, _item -> {_Clock(self.zone).from_instant('_item')})"
        if own != "text":
            return f"CAST({cell.sql} AS DOUBLE)" if kind == "double" else cell.sql
        if kind == "whole":
            return self._whole(cell)
        if kind in ("number", "double"):
            return number(self.reader, cell, strict=False)
        return self._id(cell) if self.is_id(column) else self.reader.text(cell, self._nulls(column))

    def compared(self, column: str, usage: str, constants: Sequence[Constant], has_default: bool) -> _Comparison:
        """By the first reading that fits. With `has_default`, a constant replaces nulls, as in coalesce(ref, '')."""
        return (
            self._as_times(column, usage, constants)
            or self._as_truths(column, constants)
            or self._as_numbers(column, usage, constants)
            or self._as_texts(column, constants, has_default)
        )

    def is_untyped(self, column: str) -> bool:
        """Whether its text may stand for a number, a truth or a null, as in CSV."""
        cell = self.cell(column)
        return self.reader.part.is_untyped or cell.folder_day is not None or cell.in_json

    def is_id(self, column: str) -> bool:
        return any(self.reader.table.same(column, self.reader.table.theirs(ours)) for ours in _IDS)

    def is_own_time(self, column: str) -> bool:
        table = self.reader.table
        return any(table.same(column, table.theirs(ours)) for ours in ("event_time", "assigned_at"))

    def shows_numbers(self, column: str) -> bool:
        return self._shows(column, lambda value: bool(re.fullmatch(_NUMBER, value)))

    def shows_times(self, column: str) -> bool:
        """Versions such as 2026.4.1 look like dates. One that is no date, such as 2026.45.1, gives them away."""
        are_all_times = not self._shows(column, lambda value: _is_dotted(value) and time_of(value) is None, share=0)
        return are_all_times and self._shows(column, lambda value: time_of(value) is not None)

    def _as_times(self, column: str, usage: str, constants: Sequence[Constant]) -> _Comparison | None:
        cell = self.cell(column)
        is_typed = cell_kind(cell) in TIMES or any(constant.kind in TIMES for constant in constants)
        times = [time_of(constant.value) for constant in constants]
        if None in times:
            self._refuse_if_time_column(column, constants[times.index(None)])
            return None
        is_version = any(_is_dotted(constant.value) for constant in constants) and cell.kind == "string"
        if is_version and not (is_typed or self.is_own_time(column) or self.shows_times(column)):
            return None
        instant = self._instant(column)
        if usage == "equality" and cell.kind == "string":
            given = self.reader.text(cell) if self.is_untyped(column) else cell.sql
            instant = case((f"{given} IS NOT NULL", f"coalesce({instant}, {_NO_TIME})"))
        return instant, [f"{micros_of(time, self.zone)}L" for time in times if time]

    def _refuse_if_time_column(self, column: str, constant: Constant) -> None:
        """Refuse to compare a column of times with a constant that is no time, such as 'soon' or '2026-02-30'."""
        is_time = cell_kind(self.cell(column)) in TIMES
        looks_like_date = bool(re.match(r"\d{4}[-/]", constant.value))
        if is_time or self.is_own_time(column) or (looks_like_date and self.shows_times(column)):
            _require_real_time(constant)
        if is_time:
            raise InvalidSql(f"compares the time {column} with {constant.sql}; write one like '2026-11-01 08:00'")

    def _as_truths(self, column: str, constants: Sequence[Constant]) -> _Comparison | None:
        cell = self.cell(column)
        words = [constant.value.lower() for constant in constants]
        if cell.kind != "boolean" and any(word not in ("true", "false") for word in words):
            return None
        in_quotes = all(constant.kind == "text" for constant in constants)
        if cell.kind == "string" and in_quotes and not self.is_untyped(column):
            return None
        if any(word not in _TRUE + _FALSE for word in words):
            raise InvalidSql(f"compares {cell.name}, which is true or false, with another value")
        return self._truth(cell), ["TRUE" if word in _TRUE else "FALSE" for word in words]

    def _as_numbers(self, column: str, usage: str, constants: Sequence[Constant]) -> _Comparison | None:
        cell = self.cell(column)
        kind = cell_kind(cell)
        if not all(re.fullmatch(_NUMBER, constant.value) for constant in constants):
            is_number = kind in NUMBERS or any(constant.kind in NUMBERS for constant in constants)
            if is_number and usage == "order":
                raise InvalidSql(f"compares the number {column} with a text")
            return None
        if kind in INEXACT:
            return f"CAST({cell.sql} AS DOUBLE)", [_double(constant) for constant in constants]
        if kind == "number":
            return cell.sql, [constant.value for constant in constants]
        if kind != "text" or all(constant.kind == "text" for constant in constants):
            return None
        values = [Decimal(constant.value) for constant in constants]
        whole = all(value == int(value) for value in values)
        if whole and usage == "equality" and self.is_id(column):
            return self._id(cell), [lit(str(int(value))) for value in values]
        if whole and max(map(abs, values)) >= 2**53:  # beyond a double's exact range
            return self._whole(cell), [f"CAST('{int(value)}' AS DECIMAL(38, 0))" for value in values]
        value = number(self.reader, cell, strict=False)
        if usage == "equality":
            text = self.reader.text(cell, self._nulls(column))
            value = case((f"{text} IS NOT NULL", f"coalesce({value}, {_NO_NUMBER})"))
        return value, [f"{value:f}D" for value in values]

    def _as_texts(self, column: str, constants: Sequence[Constant], has_default: bool) -> _Comparison:
        """In ref = 'N/A', that spelling of null is a value. In ref = ' a', the space counts."""
        cell = self.cell(column)
        named = {constant.value.lower() for constant in constants}
        text = self.reader.text(cell, set(self._nulls(column)) - named)
        if not "".join(named).isascii():
            self.reader.fatal_if_undecoded(cell, text)
        if padded := [constant.value for constant in constants if constant.value != constant.value.strip(SPACES)]:
            whole = f"CAST({cell.sql} AS STRING)"
            text = case((among(whole, padded), whole), otherwise=text)
        if "" in named and not has_default and self.is_untyped(column):
            text = f"coalesce({text}, '')"
        return text, [lit(constant.value) for constant in constants]

    def _nulls(self, column: str) -> Sequence[str]:
        return LABEL_NULLS if self.is_untyped(column) else ()

    def _truth(self, cell: Cell) -> str:
        if cell.kind == "boolean":
            return cell.sql
        word = f"lower({self.reader.text(cell)})"
        return case((among(word, _TRUE), "TRUE"), (among(word, _FALSE), "FALSE"))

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
    return f"CAST({constant.sql} AS DOUBLE)" if constant.kind == "float" else f"{float(constant.value)!r}D"


@dataclass
class _Clock:
    """Writes times as the clock of `zone` shows them. They are TIMESTAMP_NTZ, so the session's zone plays no part."""

    zone: str
    wrote_lambda: bool = False

    def from_constant(self, constant: Constant) -> str:
        if constant.kind in NUMBERS:
            return self.from_instant(f"CAST({constant.sql} AS TIMESTAMP)")
        _require_real_time(constant)
        time = time_of(constant.value)
        if time is None:  # Spark knows more spellings, such as those with a zone's name
            return self.from_text(lit(constant.value), cast="CAST")
        if time.tzinfo:
            with suppress(OverflowError):  # the last hours of the year 9999 stand for "never"
                time = time.astimezone(ZoneInfo(self.zone))
        return f"TIMESTAMP_NTZ '{time.replace(tzinfo=None).isoformat(' ')}'"

    def from_text(self, value: str, cast: str = "TRY_CAST") -> str:
        """The text may have an offset. A value of any other type is first cast to text."""
        zoned = self.from_instant(f"{cast}(_text AS TIMESTAMP)")
        either = case((matches("_text", _HAS_ZONE), zoned), otherwise=f"{cast}(_text AS TIMESTAMP_NTZ)")
        return self._bind(f"CAST({value} AS STRING)", "_text", either)

    def from_instant(self, timestamp: str) -> str:
        return self._bind(f"unix_micros({timestamp})", "_at", wall_timestamp(wall_of("_at", self.zone)))

    def to_instant(self, time: str) -> str:
        wall = self._bind(time, "_time", typed_wall(Cell("_time", "timestamp_ntz", "")))
        return f"timestamp_micros({self._bind(wall, '_wall', instant_of('_wall', self.zone))})"

    def conversion(self, node: Node) -> str | None:
        """SQL for a cast or function that would use the session's zone, or None. Its arguments are on the clock."""
        function = function_of(node)
        if isinstance(node, exp.Cast) and kind_of(node) == "time":
            return f"CAST({sql_of(node.this)} AS TIMESTAMP_NTZ)"
        if isinstance(node, exp.Cast) and kind_of(node) in NUMBERS and kind_of(node.this) == "time":
            return f"CAST({self.to_instant(sql_of(node.this))} AS {sql_of(node.to)})"
        if function not in (*TO_TIME, "MAKE_TIMESTAMP", "MAKE_TIMESTAMP_LTZ") or not node.expressions:
            return None
        arguments = [sql_of(argument) for argument in node.expressions]
        if function in TO_TIME and len(arguments) == 1:
            return f"CAST({arguments[0]} AS TIMESTAMP_NTZ)"
        if _names_zone(node):
            return self.from_instant(sql_of(node))
        if function == "TRY_TO_TIMESTAMP":
            return case((f"{sql_of(node)} IS NOT NULL", f"to_timestamp_ntz({', '.join(arguments)})"))
        return f"{'to' if function in TO_TIME else 'make'}_timestamp_ntz({', '.join(arguments)})"

    def _bind(self, value: str, name: str, formula: str) -> str:
        """The formula, with the value computed once under this name. Unlike a step, it works inside a user's lambda."""
        self.wrote_lambda = True
        return f"transform(array({value}), {name} -> {formula})[0]"


def _names_zone(call: Node) -> bool:
    if function_of(call) not in TO_TIME:
        return len(call.expressions) == 7
    pattern = constant_of(call.expressions[-1])
    if pattern is None:
        raise InvalidSql(f"gives {function_of(call).lower()} a pattern that is not a text in quotes")
    return bool(_ZONE_LETTERS.search(re.sub("'[^']*'", "", pattern.value)))


def _require_real_time(constant: Constant) -> None:
    if constant.value.strip().lower() in _RELATIVE:
        raise InvalidSql(
            f"has the time {quoted([constant.value])}, but every pass must keep the same rows; write one like "
            "'2026-11-01 08:00'"
        )
    if re.match(ISO.regex, constant.value.strip()) and time_of(constant.value) is None:
        raise InvalidSql(f"has the time {quoted([constant.value])}, which does not exist")
