"""The day of a partition, and the choice of partitions to read."""

import calendar
import datetime as dt
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from flywheel_spark.inputs.source_table import Cell, unsupported
from flywheel_spark.inputs.sql import NO_DAY, case, matches, replaced
from flywheel_spark.inputs.times import typed_day
from flywheel_spark.inputs.zones import micros_of
from flywheel_spark.window import Window, day_date, day_number

_DAY = r"^\s*((?:19|2\d)\d\d)[-/._]?(\d\d)[-/._]?(\d\d)(?:\d\d|[-T _.].*)?$"
_UNPADDED_DAY = r"^\s*((?:19|2\d)\d\d)[-/._](\d\d?)[-/._](\d\d?)(?:[-T _.].*)?$"

_YEARS = range(2013, 2040)
"""Names that begin with these are surely years. 20112026 may be a day written first, and 20758 a day's number."""

_Span = tuple[str | None, str | None]
"""SQL literals for a range's start and for its end, which it excludes. None leaves that side open."""


@dataclass(frozen=True)
class Pruning:
    """A partition whose day cannot be read is always wanted, so that its rows do not vanish."""

    column: str
    windows: Sequence[Window]

    def wants(self, value: str | None) -> bool:
        day = folder_day(value)
        return day is None or any(day in window for window in self.windows)

    def condition(self, cell: Cell, zone: str) -> str:
        """A filter that keeps the wanted days, and that a table's format can use to skip files.

        Iceberg only gets comparisons of a column with literals. So for text and numbers, a first term of such
        comparisons rules out the usual spellings of other days. A second term parses the day and rules out the rest.
        """
        if cell.kind in ("date", "timestamp", "timestamp_ntz", "wall"):
            return _within(cell.sql, self._spans(lambda day: _midnight(cell, day, zone)))
        exact = _within(partition_day(cell, zone), self._spans(str))
        if cell.kind == "string":
            unwanted = sorted({*self._unwanted("-"), *self._unwanted("")})
            return f"({_outside(cell.sql, [(repr(low), repr(high)) for low, high in unwanted])}) AND ({exact})"
        if cell.kind == "integer":  # yyyymmdd, and yyyymmddhh
            numbers = [(low.ljust(8, "0"), high.ljust(8, "0")) for low, high in self._unwanted("")]
            with_hours = [(f"{low}00", f"{high}00") for low, high in numbers]
            return f"({_outside(cell.sql, numbers + with_hours)}) AND ({exact})"
        return exact

    def _spans(self, literal: Callable[[int], str]) -> list[_Span]:
        """Each window from its first day to the day after its last."""
        spans = []
        for window in self.windows:
            start = None if window.first is None else literal(window.first)
            end = None if window.last is None else literal(window.last + 1)
            spans.append((start, end))
        return spans

    def _unwanted(self, dash: str) -> Iterator[tuple[str, str]]:
        """Sorted ranges of names that hold no wanted day, however it is spelt. A range excludes its end."""
        for wanted, run in groupby(_YEARS, lambda year: self._wants_any(dt.date(year, 1, 1), dt.date(year, 12, 31))):
            years = list(run)
            if not wanted:
                yield str(years[0]), str(years[-1] + 1)
                continue
            for year in years:
                for month in range(1, 13):
                    prefix = f"{year}{dash}{month:02}{dash}"
                    for first, last in self._unwanted_days(year, month):
                        # With a dash, day 2 lies between 19 and 20, and a colon follows 9.
                        end = f"{last // 10}:" if dash and last % 10 == 9 else f"{last + 1:02}"
                        yield f"{prefix}{first:02}", prefix + end

    def _unwanted_days(self, year: int, month: int) -> list[tuple[int, int]]:
        """The whole month, or else runs of days that share their first digit."""
        days = [dt.date(year, month, day + 1) for day in range(calendar.monthrange(year, month)[1])]
        if not self._wants_any(days[0], days[-1]):
            return [(1, len(days))]
        runs = groupby(days, lambda day: (self._wants_any(day, day), day.day // 10))
        unwanted = [list(run) for (wanted, _), run in runs if not wanted]
        return [(run[0].day, run[-1].day) for run in unwanted]

    def _wants_any(self, first: dt.date, last: dt.date) -> bool:
        before, until = day_number(first) - 1, day_number(last)
        return any(not window.after(before).until(until).empty for window in self.windows)


def folder_day(value: str | None) -> int | None:
    found = re.match(_DAY, value or "") or re.match(_UNPADDED_DAY, value or "")
    try:
        return day_number(dt.date(*map(int, found.groups()))) if found else None
    except ValueError:
        return None


def partition_day(cell: Cell, zone: str) -> str:
    """SQL for the day number that a `date_column` names, or null."""
    if cell.folder_day:
        return cell.folder_day
    if cell.kind == "null":
        return NO_DAY
    if (day := typed_day(cell, zone)) is not None:
        return day
    if cell.kind == "string":
        text = cell.sql
    elif cell.kind in ("integer", "double") or cell.kind.startswith("decimal"):
        text = f"CAST(TRY_CAST({cell.sql} AS BIGINT) AS STRING)"
    else:
        raise unsupported(cell, "a day")
    # This runs once per row of the log, so the two usual spellings meet no regular expression.
    dashed = f"concat_ws('-', substring({text}, 1, 4), substring({text}, 5, 2), substring({text}, 7, 2))"
    has_dashes = f"instr({text}, '-') = 5 AND substring({text}, 8, 1) = '-'"
    iso = case(
        (f"octet_length({text}) = 10 AND {text} LIKE '20%' AND {has_dashes}", text),
        (f"octet_length({text}) = 8 AND {text} LIKE '20%' AND TRY_CAST({text} AS INT) > 0", dashed),
        *((matches(text, day), replaced(text, day, "$1-$2-$3")) for day in (_DAY, _UNPADDED_DAY)),
    )
    return f"unix_date(TRY_CAST({iso} AS DATE))"


def _midnight(cell: Cell, day: int, zone: str) -> str:
    """The start of a day, as a literal of the column's type."""
    date = day_date(day)
    if cell.kind in ("date", "timestamp_ntz"):
        return f"DATE '{date}'" if cell.kind == "date" else f"TIMESTAMP_NTZ '{date} 00:00:00'"
    micros = micros_of(dt.datetime.combine(date, dt.time()), zone if cell.kind == "timestamp" else "UTC")
    return f"timestamp_micros({micros}L)" if cell.kind == "timestamp" else f"{micros}L"


def _within(value: str, spans: Sequence[_Span]) -> str:
    """Whether the value is null, or lies in a span."""
    ranges = []
    for span in spans:
        bounds = [f"{value} {sign} {bound}" for sign, bound in zip((">=", "<"), span, strict=True) if bound]
        ranges.append(f"({' AND '.join(bounds) or 'TRUE'})")
    return " OR ".join([f"{value} IS NULL", *ranges])


def _outside(value: str, spans: Sequence[tuple[str, str]]) -> str:
    starts, ends = [None, *(end for _, end in spans)], [*(start for start, _ in spans), None]
    return _within(value, [span for span in zip(starts, ends, strict=True) if span[0] is None or span[0] != span[1]])
