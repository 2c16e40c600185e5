"""A time zone's offsets as arithmetic. They come from `zoneinfo`, since an engine's own tables may be years older.

A zone is a step function from a time to an offset. Most of its steps follow a yearly rule, such as "the last Sunday
in March", so each run of such years becomes one formula, and only the other steps are spelt out.
"""

import datetime as dt
import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from flywheel_spark.inputs.sql import case

_SECOND = 10**6
_DAY, _WEEK = 86_400, 7 * 86_400
_DAYS = range(-2, 47_484)
"""1970 to 2099, in which every fourth year is a leap year. Times beyond keep the offset at the nearer end."""
_WEEK_QUARTERS, _YEAR_QUARTERS = 28, 1461
"""A week and a mean year, in quarters of a day."""
_LEAD_WEEKS, _LEAD_YEARS = 60, 2
"""Counts begin this far ahead, so that nothing negative is divided."""
_SHORTEST_SEASON = 21 * _DAY
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.timezone.utc)


class _Change(NamedTuple):
    """From the instant `at`, the zone has this offset. Both are in seconds."""

    at: int
    offset: int


def is_fixed(zone: str) -> bool:
    return not _changes(zone)[1]


def wall_of(instant: str, zone: str) -> str:
    """The clock's time at an instant. Both are microseconds since 1970. The argument is mentioned many times."""
    first, changes = _changes(zone)
    return f"({instant} + {_offset(instant, first, changes)})" if first or changes else instant


def instant_of(wall: str, zone: str) -> str:
    """The reverse of `wall_of`. A time that the clocks skip or repeat takes the offset from before the change."""
    first, changes = _changes(zone)
    before = [first, *(change.offset for change in changes)]
    shifted = [_Change(at + max(old, new), new) for old, (at, new) in zip(before, changes, strict=False)]
    return f"({wall} - {_offset(wall, first, shifted)})" if first or changes else wall


def micros_of(time: dt.datetime, zone: str) -> int:
    """The instant of a time, which is in this zone unless it has an offset."""
    aware = time if time.tzinfo else time.replace(tzinfo=ZoneInfo(zone))
    return (aware - _EPOCH) // dt.timedelta(microseconds=1)


@cache
def _changes(name: str) -> tuple[int, tuple[_Change, ...]]:
    """The first offset and its changes. `zoneinfo` does not list them, so they are sought day by day."""
    if name == "UTC":
        return 0, ()
    zone = ZoneInfo(name)

    def offset(second: int) -> int:
        shift = (_EPOCH + dt.timedelta(seconds=second)).astimezone(zone).utcoffset()
        return int(shift.total_seconds()) if shift else 0

    first = current = offset(_DAYS[0] * _DAY)
    changes = []
    for day in _DAYS[1:]:
        low, high = (day - 1) * _DAY, day * _DAY
        if offset(high) != current:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offset(middle) == current else (low, middle)
            current = offset(high)
            changes.append(_Change(high, current))
    return first, tuple(changes)


def _offset(time: str, first: int, changes: Sequence[_Change]) -> str:
    """Pieces are tested from the latest back, in batches, so that even an irregular zone costs a row few tests."""
    pieces = [(f"{time} >= {at * _SECOND}L", offset) for at, offset in _pieces(time, changes)][::-1]
    size = max(math.isqrt(len(pieces)), 4)
    batches = [pieces[start : start + size] for start in range(0, len(pieces), size)]
    branches = [(batch[-1][0], case(*batch[:-1], otherwise=batch[-1][1])) for batch in batches]
    return case(*branches, otherwise=f"{first * _SECOND}L")


def _pieces(time: str, changes: Sequence[_Change]) -> Iterator[tuple[int, str]]:
    """Pairs of an instant and of SQL for the offset from then on."""
    start = 0
    while start < len(changes):
        end = start + 2
        while end <= len(changes) and _is_yearly(changes[start:end]):
            end += 1
        run = changes[start : end - 1]
        if len(run) < 6:
            yield run[0].at, f"{run[0].offset * _SECOND}L"
            start += 1
            continue
        level = f"{_years(time, run[::2])} = {_years(time, run[1::2])}"
        yield run[0].at, case((level, f"{run[1].offset * _SECOND}L"), otherwise=f"{run[0].offset * _SECOND}L")
        start += len(run) - 1  # the rule is not known to hold beyond its last change


def _is_yearly(run: Sequence[_Change]) -> bool:
    """Whether the changes alternate by two yearly rules. All but the last are already known to."""
    return run[-1].at - run[-2].at >= _SHORTEST_SEASON and _phase(run[(len(run) - 1) % 2 :: 2]) is not None


def _phase(changes: Sequence[_Change]) -> int | None:
    """The number with which `_years` goes up by one at each of these changes and nowhere else, if there is one."""
    first = changes[0]
    if any((at - first.at) % _WEEK or offset != first.offset for at, offset in changes):
        return None
    least = [
        _YEAR_QUARTERS * year - _WEEK_QUARTERS * ((change.at - first.at) // _WEEK + _LEAD_WEEKS)
        for year, change in enumerate(changes, _LEAD_YEARS)
    ]
    return max(least) if max(least) - min(least) < _WEEK_QUARTERS else None


def _years(time: str, changes: Sequence[_Change]) -> str:
    """One more than the number of these changes up to the time: whole weeks, rounded down to years."""
    weeks = f"(({time} - ({(changes[0].at - _LEAD_WEEKS * _WEEK) * _SECOND}L)) DIV {_WEEK * _SECOND}L)"
    return f"(({weeks} * {_WEEK_QUARTERS} + {_phase(changes)}) DIV {_YEAR_QUARTERS})"
