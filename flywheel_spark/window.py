"""Windows of whole days. Inside Spark a day is its number since 1970-01-01."""

import datetime as dt
import zoneinfo
from collections.abc import Iterable
from dataclasses import dataclass

MICROSECONDS_A_DAY = 86_400 * 10**6

_EPOCH = dt.date(1970, 1, 1)


def day_number(day: dt.date) -> int:
    return (day - _EPOCH).days


def day_date(number: int) -> dt.date:
    return _EPOCH + dt.timedelta(days=number)


def midnight(day: int, zone: str) -> int:
    """When this day begins in the zone, in microseconds since 1970."""
    return round(dt.datetime.combine(day_date(day), dt.time(), _zone(zone)).timestamp()) * 10**6


def local_day(time: int, zone: str) -> int:
    """The zone's day at this many microseconds since 1970."""
    return day_number(dt.datetime.fromtimestamp(time // 10**6, _zone(zone)).date())


def _zone(name: str) -> dt.tzinfo:
    return dt.timezone.utc if name == "UTC" else zoneinfo.ZoneInfo(name)


@dataclass(frozen=True)
class Window:
    """The day numbers `first` to `last`, both included, without the `excluded` ones. None leaves that side open."""

    first: int | None = None
    last: int | None = None
    excluded: tuple[int, ...] = ()
    """In order, and all between the ends."""

    @classmethod
    def between(cls, start: dt.date | None, end: dt.date | None) -> "Window":
        return cls(day_number(start) if start else None, day_number(end) if end else None)

    @classmethod
    def around(cls, windows: "Iterable[Window]") -> "Window":
        """The shortest window that holds all of these, with no day excluded."""
        firsts, lasts = zip(*((window.first, window.last) for window in windows), strict=True)
        return cls(None if None in firsts else min(firsts), None if None in lasts else max(lasts))

    @property
    def bounded(self) -> bool:
        return self.first is not None or self.last is not None or bool(self.excluded)

    def __contains__(self, day: int) -> bool:
        between_ends = (self.first is None or self.first <= day) and (self.last is None or day <= self.last)
        return between_ends and day not in self.excluded

    def without(self, days: Iterable[int]) -> "Window":
        excluded = {*self.excluded, *(day for day in days if day in self)}
        return Window(self.first, self.last, tuple(sorted(excluded)))

    def after(self, day: int | None) -> "Window":
        """The part of the window that follows this day; all of it for None."""
        if day is None:
            return self
        return Window(day + 1 if self.first is None else max(self.first, day + 1), self.last).without(self.excluded)

    def until(self, day: int) -> "Window":
        return Window(self.first, day if self.last is None else min(self.last, day)).without(self.excluded)

    @property
    def empty(self) -> bool:
        return self.first is not None and self.last is not None and self.last < self.first

    def widened(self, before: int, after: int) -> "Window":
        return Window(
            None if self.first is None else self.first - before, None if self.last is None else self.last + after
        )

    def __str__(self) -> str:
        first = "the log's start" if self.first is None else day_date(self.first)
        last = "the log's end" if self.last is None else day_date(self.last)
        return f"{first} to {last}" + (" without its excluded_days" if self.excluded else "")
