"""Times of any type, as an instant and as a day in the configured zone. The session's zone plays no part.

Text is parsed with regular expressions that mean the same to Python, Spark and Sail. Spark's own parsers depend on
the session's time zone and parser policy, and some of them raise on bad text.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from pyspark.sql import functions as F

from flywheel_spark.advice import Message, Setting
from flywheel_spark.engine.frames import stacked
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.inputs.cells import SPACES, CellReader
from flywheel_spark.inputs.source_table import Cell, Part, SourceTable, unsupported
from flywheel_spark.inputs.sql import NO_DAY, NO_NUMBER, Steps, case, floor_div, lit, matches, replaced
from flywheel_spark.inputs.zones import instant_of, is_fixed, wall_of

FIELDS = ("year", "month", "day", "hour", "minute", "second", "half", "offset")
EPOCH_UNITS = {"epoch_seconds": 10**9, "epoch_millis": 10**6, "epoch_micros": 10**3, "epoch_nanos": 1}
"""In nanoseconds."""
SPREADSHEET = "spreadsheet"

_MONTH = (
    r"(jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    r"|nov(?:ember)?|dec(?:ember)?)\.?"
)
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_SECOND = r"(\d\d(?:[.,]\d+)?)"
_OFFSET = r"(z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?)"
_CLOCK = rf"(?:(?:t|,?\s+)(\d\d?):(\d\d)(?::{_SECOND})?[\s{chr(0x202F)}]*([ap]m)?\s*{_OFFSET}?)?"

_TOKENS = {
    "%Y|yyyy|YYYY|uuuu": (r"(\d{4})", "year"),
    "%y|yy|YY": (r"(\d\d)", "year"),
    "%[bB]|MMMM?": (_MONTH, "month"),
    "%-?m|MM?": (r"(\d\d?)", "month"),
    "%-?d|dd?|DD": (r"(\d\d?)", "day"),
    "%-?[HI]|HH?|hh?": (r"(\d\d?)", "hour"),
    "%M|mm": (r"(\d\d)", "minute"),
    r"%S(?:[.,]%f)?|ss(?:[.,]S+)?": (_SECOND, "second"),
    "%[aA]|E+": (_WEEKDAY, None),
    "%p|a": ("([ap]m)", "half"),
    "%[zZ]|X+|x+|Z+|z+": (_OFFSET, "offset"),
}

DAY = 86_400 * 10**6

_EPOCH_SECONDS = (631_152_000, 4_102_444_800)
"""1990 to 2100. Within these years a number's size tells its unit, and sets it apart from yyyymmddhhmmss."""
_NUMBER = r"^-?\d+([.,]\d+)?(E\d+)?$"
_DATE_AND_HOUR = r"20[0-3]\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-3])"
_COMPACT_NUMBER = r"(19|20)(\d{6}|\d{10}|\d{12})(\.0+)?|[12]\.\d+E(7|11|13)"
"""A time like 20261114060016 in a column of numbers, also as Java writes it when it is a float."""
_MONTHS = "   janfebmaraprmayjunjulaugsepoctnovdec"


class Spelling(NamedTuple):
    pattern: str
    fields: Sequence[str]
    """What each group holds."""

    @property
    def regex(self) -> str:
        return f"(?i)^{self.pattern}$"

    @property
    def replacement(self) -> str:
        """Rewrites a match as all of FIELDS, with semicolons between them."""
        return ";".join(f"${self.fields.index(name) + 1}" if name in self.fields else "" for name in FIELDS)


def _with_clock(date: str, *fields: str) -> Spelling:
    return Spelling(date + _CLOCK, (*fields, *FIELDS[3:]))


ISO = _with_clock(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", "year", "month", "day")
COMPACT = Spelling(
    rf"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t ]?(\d\d):?(\d\d):?{_SECOND}?{_OFFSET}?)?", (*FIELDS[:6], "offset")
)
UNAMBIGUOUS = (
    ISO,
    COMPACT,
    _with_clock(rf"(?:{_WEEKDAY},? )?(\d\d?)[- ]{_MONTH}[- ](\d{{4}})", "day", "month", "year"),
    _with_clock(rf"(?:{_WEEKDAY},? )?{_MONTH} (\d\d?),? (\d{{4}})", "month", "day", "year"),
    _with_clock(r"(\d\d?)\.(\d\d?)\.(\d{4})", "day", "month", "year"),
    _with_clock(r"(\d{4})年(\d\d?)月(\d\d?)日", "year", "month", "day"),
    Spelling(
        rf"{_WEEKDAY} {_MONTH} +(\d\d?) (\d\d):(\d\d):{_SECOND} (?:{_OFFSET} )?(\d{{4}})",
        (*FIELDS[1:6], "offset", "year"),
    ),
)
DAY_FIRST = _with_clock(r"(\d\d?)[-/](\d\d?)[-/](\d{4})", "day", "month", "year")
MONTH_FIRST = _with_clock(r"(\d\d?)[-/](\d\d?)[-/](\d{4})", "month", "day", "year")


def spelling_of(time_format: str) -> Spelling:
    """A pattern in Spark's letters or in strftime's. One that gives only the date may be followed by any clock time."""
    pattern, fields, rest = "", [], time_format
    while rest:
        length, piece, name = _token(rest, strftime="%" in time_format)
        pattern, rest = pattern + piece, rest[length:]
        fields += [name] if name else []
    hour_unclear = re.search("%-?I" if "%" in time_format else "h", time_format) and "half" not in fields
    if hour_unclear or len(set(fields)) < len(fields) or not {*FIELDS[:3]} <= set(fields) <= set(FIELDS):
        raise InputError(
            f"time_format {quoted([time_format])} is not a pattern with one year, month and day, and a 24-hour or "
            f'am/pm clock. Write it like "dd/MM/yyyy HH:mm:ss" or "%d/%m/%Y", or as one of '
            f"{quoted([*EPOCH_UNITS, SPREADSHEET])}."
        )
    return _with_clock(pattern, *fields) if len(fields) == 3 else Spelling(pattern, fields)


def _token(rest: str, *, strftime: bool) -> tuple[int, str, str | None]:
    """The length, regular expression and field of the pattern's next token."""
    if not strftime and (quote := re.match("'([^']*)'", rest)):
        return quote.end(), "".join(map(_literal, quote[1])), None
    if rest[0] == "%" or not strftime:
        for letters, (piece, name) in _TOKENS.items():
            if found := re.match(letters, rest):
                return found.end(), piece, name
        if re.match("[%A-SU-Za-z]", rest):
            return 1, "", "unknown"
    return 1, _literal(rest[0]), None


def _literal(char: str) -> str:
    return "\\" + char if char in r"\.+*?()|[]{}^$" else char


def day_of(micros: str) -> str:
    return f"CAST({floor_div(micros, DAY)} AS INT)"


def typed_day(cell: Cell, zone: str) -> str | None:
    """The day of a date or a timestamp; None for a column of another type."""
    if cell.kind in ("date", "timestamp_ntz"):
        return f"unix_date(CAST({cell.sql} AS DATE))"
    if cell.kind == "timestamp":
        return day_of(wall_of(f"unix_micros({cell.sql})", zone))
    return day_of(cell.sql) if cell.kind == "wall" else None


def as_timestamp(reader: CellReader, instant: str, zone: str) -> str:
    """The clock's time at an instant, as a timestamp without a zone."""
    return reader.steps.call(wall_timestamp, _converted(reader.steps, wall_of, instant, zone))


def wall_timestamp(wall: str) -> str:
    """A clock's time in microseconds since 1970, as a timestamp without a zone."""
    seconds = f"CAST(pmod({wall}, {DAY}L) AS DECIMAL(11, 0)) * 0.000001"
    return f"TIMESTAMP_NTZ '1970-01-01 00:00:00' + make_dt_interval({day_of(wall)}, 0, 0, {seconds})"


@dataclass(frozen=True)
class TimeColumn:
    table: SourceTable
    column: str
    zone: str
    needed: bool
    """Whether a time that cannot be read makes its row invalid. Otherwise it is only null."""
    scan: bool

    def read(self, reader: CellReader, *, optional: bool = False) -> tuple[str, str]:
        """Microseconds since 1970, and the day number. An empty cell is invalid unless `optional`."""
        cell = self.table.cell(reader.part, self.column)
        time, given = self._instant(reader, cell)
        if _is_spelt(cell):
            day = _spelt_day(_converted(reader.steps, wall_of, time, self.zone))
        elif cell.kind == "timestamp":
            day = day_of(_converted(reader.steps, wall_of, time, self.zone))
        else:
            day = typed_day(cell, self.zone) or NO_DAY
        if self.needed:
            empty = f"{given} IS NULL"
            unreadable = f"{time} IS NULL" if _is_spelt(cell) else empty
            remedy = Message(
                "Correct the times, or say how they are written, such as ",
                Setting(self.table.role, "time_format", "dd/MM/yy HH:mm"),
                '. For numbers, the formats are "epoch_seconds" and "spreadsheet".',
            )
            reader.invalid(cell, f"{unreadable} AND NOT {empty}" if optional else unreadable, remedy)
        return time, day

    def is_midnight(self, reader: CellReader) -> str:
        """On the zone's clock. A date without a time is read as its midnight."""
        cell = self.table.cell(reader.part, self.column)
        if cell.kind == "date":
            return "TRUE"
        return f"pmod({_converted(reader.steps, wall_of, self.instant(reader), self.zone)}, {DAY}L) = 0"

    def instant(self, reader: CellReader) -> str:
        """Microseconds since 1970; null when the cell is empty or unreadable."""
        return self._instant(reader, self.table.cell(reader.part, self.column))[0]

    def _instant(self, reader: CellReader, cell: Cell) -> tuple[str, str]:
        """The instant, and an expression that is null when the cell is empty."""
        if cell.kind == "timestamp":
            return f"unix_micros({cell.sql})", cell.sql
        if cell.kind in ("date", "timestamp_ntz", "wall"):
            return _converted(reader.steps, instant_of, typed_wall(cell), self.zone), cell.sql
        if _is_spelt(cell):
            return self._spelt(reader, cell)
        if cell.kind == "null" or not self.needed:
            return NO_NUMBER, cell.sql
        raise unsupported(cell, "a time")

    def _spelt(self, reader: CellReader, cell: Cell) -> tuple[str, str]:
        steps, named = reader.steps, self.table.source.time_format
        unit = named.lower() if named and named.lower() in (*EPOCH_UNITS, SPREADSHEET) else None
        sample = [] if named else reader.part.sample(cell)
        if unit:
            spellings = []
        elif named:
            spellings = [spelling_of(named)]
        else:
            spellings = self._spellings(cell, sample)
        if cell.kind == "integer" and not spellings and unit != SPREADSHEET:
            return steps.let(_epoch(cell.sql, "0L", unit)), cell.sql
        text = reader.text(cell)
        plain = text if cell.kind in ("string", "integer") else steps.let(_digits(cell))
        parsed = [self._written(steps, plain, spellings)] if spellings else []
        if unit or (not named and (not sample or any(re.match(_NUMBER, value) for value in sample))):
            parsed.append(self._numeric(steps, plain, unit))
        return steps.let(f"coalesce({', '.join([*parsed, NO_NUMBER])})"), text

    def _spellings(self, cell: Cell, sample: list[str]) -> list[Spelling]:
        """The spellings that the sample shows. A time in any other spelling is unreadable, and so is never misread."""
        if self.needed and sample and all(re.fullmatch(_DATE_AND_HOUR, value) for value in sample):
            doubt = f"holds {quoted(sample, 1)}, which is a date and hour or seconds since 1970"
            raise self._ambiguous(cell, doubt, "yyyyMMddHH", "epoch_seconds")
        if cell.kind != "string":
            compact = any(re.fullmatch(_COMPACT_NUMBER, value) for value in sample)
            return [COMPACT] if compact else []
        found = [spelling for spelling in UNAMBIGUOUS if spelling is ISO or not sample or _shows(spelling, sample)]
        return [*found, self._order] if _shows(DAY_FIRST, sample) and self._order else found

    @cached_property
    def _order(self) -> Spelling | None:
        """Whether 03/04/2026 gives the day or the month first, as told by the dates that are possible one way only."""
        cells = [(part, self.table.cell(part, self.column)) for part in self.table.parts]
        cells = [(part, cell) for part, cell in cells if cell.kind == "string"]
        dates = [found for part, cell in cells for found in _shows(DAY_FIRST, part.sample(cell))]
        pairs = {(int(found[1]), int(found[2])) for found in dates}
        if self.needed and self.scan and max(map(max, pairs)) <= 12:
            pairs |= _all_pairs(cells)
        day_first, month_first = (any(pair[side] > 12 for pair in pairs) for side in (0, 1))
        if day_first != month_first:
            return DAY_FIRST if day_first else MONTH_FIRST
        if self.needed and (self.scan or day_first):
            doubt = f"holds dates like {quoted([dates[0][0]])}, and none shows whether the day or the month comes first"
            raise self._ambiguous(cells[0][1], doubt, "dd/MM/yyyy", "MM/dd/yyyy")
        return None

    def _ambiguous(self, cell: Cell, doubt: str, either: str, other: str) -> InputError:
        choice = Setting(self.table.role, "time_format", either, alternative=other)
        return InputError(Message(f"The {self.table.role} column {quoted([cell.name])} {doubt}. Set ", choice, "."))

    def _written(self, steps: Steps, text: str, spellings: Sequence[Spelling]) -> str:
        rewritten = [(matches(text, form.regex), replaced(text, form.regex, form.replacement)) for form in spellings]
        fields = steps.let(f"split(lower({case(*rewritten)}), ';')")
        year, month, day, hour, minute, second, half, offset = (f"{fields}[{index}]" for index in range(8))
        year = case((f"length({year}) = 2", f"concat('20', {year})"), otherwise=year)
        month = f"coalesce(TRY_CAST({month} AS INT), instr('{_MONTHS}', left({month}, 3)) DIV 3)"
        date = f"unix_date(TRY_CAST(concat({year}, '-', CAST({month} AS STRING), '-', {day}) AS DATE))"
        wall = steps.let(f"CAST({date} AS BIGINT) * {DAY}L + {_clock(hour, minute, second, half)}")
        return case(
            (f"{offset} = ''", _converted(steps, instant_of, wall, self.zone)), otherwise=f"{wall} - {_offset(offset)}"
        )

    def _numeric(self, steps: Steps, text: str, unit: str | None) -> str:
        exact = steps.let(case((matches(text, _NUMBER), f"TRY_CAST(translate({text}, ',', '.') AS DECIMAL(30, 10))")))
        if unit == SPREADSHEET:
            seconds = f"CAST(round(CAST({exact} AS DOUBLE) * 86400) AS BIGINT) - 25569L * 86400"
            wall = case((f"{exact} BETWEEN 61 AND 999999", f"({seconds}) * 1000000L"))
            return _converted(steps, instant_of, wall, self.zone)
        whole = steps.let(f"TRY_CAST({exact} - {exact} % 1 AS BIGINT)")
        return _epoch(whole, f"CAST({exact} % 1 * 1000000 AS BIGINT)", unit)


def _is_spelt(cell: Cell) -> bool:
    """Whether the column holds times as text or as numbers, which must be parsed."""
    return cell.kind in ("string", "integer", "double") or cell.kind.startswith("decimal")


def _spelt_day(wall: str) -> str:
    """Like `day_of`, for the years 0 to 9999. It mentions the time only once, since that is costly to parse."""
    return f"CAST(({wall} + {10**6 * DAY}L) DIV {DAY}L - {10**6} AS INT)"


def _shows(spelling: Spelling, sample: list[str]) -> list[re.Match[str]]:
    return [found for value in sample if (found := re.match(spelling.regex, value))]


def _digits(cell: Cell) -> str:
    return replaced(f"CAST(TRY_CAST({cell.sql} AS DECIMAL(26, 6)) AS STRING)", r"\.0+$")


def _all_pairs(cells: Sequence[tuple[Part, Cell]]) -> set[tuple[int, int]]:
    """The distinct first two numbers of all dates like 03/04/2026. This takes a pass over the table."""
    pattern, frames = DAY_FIRST.regex, []
    for part, cell in cells:
        text = f"btrim({cell.sql}, {lit(SPACES)})"
        frames.append(part.frame.selectExpr(case((matches(text, pattern), replaced(text, pattern, "$1 $2"))) + " AS p"))
    rows = stacked(frames).where(F.col("p").isNotNull()).distinct().collect()
    return {(int(row[0].split()[0]), int(row[0].split()[1])) for row in rows}


def _epoch(whole: str, millionths: str, unit: str | None) -> str:
    """Microseconds from a count of this unit. Without one, the unit is that which gives a year from 1990 to 2099."""
    branches = []
    for name, nanos in EPOCH_UNITS.items():
        low, high = (seconds * 10**9 // nanos for seconds in (_EPOCH_SECONDS if unit is None else (0, 9 * 10**9)))
        micros = f"{whole} * {nanos // 1000}L + {millionths} DIV {10**9 // nanos}" if nanos > 1 else f"{whole} DIV 1000"
        if unit in (None, name):
            branches.append((f"{whole} BETWEEN {low}L AND {high}L", micros))
    return case(*branches)


def _clock(hour: str, minute: str, second: str, half: str) -> str:
    """Microseconds since midnight, from fields that may be empty; null when one is out of range."""
    hours, minutes = (f"CAST(concat('0', {field}) AS BIGINT)" for field in (hour, minute))
    micros = f"CAST(rpad(concat('0', translate({second}, '.,', '')), 9, '0') AS BIGINT)"
    hours = case(
        (f"{half} = '' AND {hours} < 24", hours),
        (f"{hours} BETWEEN 1 AND 12", f"{hours} % 12 + " + case((f"{half} = 'pm'", "12"), otherwise="0")),
    )
    return case((f"{minutes} < 60 AND {micros} < 61000000", f"({hours} * 60 + {minutes}) * 60000000L + {micros}"))


def _offset(text: str) -> str:
    hhmm = f"CAST(rpad(translate({text}, '+-:zutcgm', ''), 4, '0') AS BIGINT)"
    sign = case((f"instr({text}, '-') > 0", "-60000000L"), otherwise="60000000L")
    return case((f"{hhmm} <= 1800", f"({hhmm} DIV 100 * 60 + {hhmm} % 100) * {sign}"))


def typed_wall(cell: Cell) -> str:
    """A date or a time without a zone, in microseconds since 1970."""
    if cell.kind == "wall":
        return cell.sql
    midnight = f"CAST(unix_date(CAST({cell.sql} AS DATE)) AS BIGINT) * {DAY}L"
    if cell.kind == "date":
        return f"({midnight})"
    minutes = f"CAST(hour({cell.sql}) * 60 + minute({cell.sql}) AS BIGINT)"
    return f"({midnight} + {minutes} * 60000000L + CAST(extract(SECOND FROM {cell.sql}) * 1000000 AS BIGINT))"


def _converted(steps: Steps, convert: Callable[[str, str], str], micros: str, zone: str) -> str:
    """Apply `wall_of` or `instant_of`. In a zone whose offset changes, that is a long formula, and is computed once."""
    if is_fixed(zone):
        return convert(micros, zone)
    return steps.call(lambda time: convert(time, zone), micros)
