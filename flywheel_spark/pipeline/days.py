"""The log day by day: which days are there, and what each holds."""

import datetime as dt
import statistics
import zoneinfo
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from pyspark.sql import functions as F

from flywheel_spark.documents.results import MOST_DAYS
from flywheel_spark.pipeline.census import RowCount, on_days
from flywheel_spark.pipeline.log import PreparedLog
from flywheel_spark.pipeline.rows import USED, is_counted, is_filled, value_names, weight
from flywheel_spark.pipeline.sample import ViewSample
from flywheel_spark.pipeline.task import Task
from flywheel_spark.window import Window, day_number

_QUARTER_HOUR = 900 * 10**6
_SANE_TIMES = (0, 4_102_444_800 * 10**6)


@dataclass(frozen=True)
class DayCounts:
    day: int
    views: int
    observed: int
    """The rows behind the figures: a sample's, or all of them with their copies."""
    reshare_share: float | None
    filled: tuple[float, ...] | None
    """By valued metric, the share of views whose outcome is neither empty nor zero."""


def latest_days(task: Task, log: PreparedLog, sample: ViewSample) -> list[DayCounts]:
    """The window's latest days that have views. Without a window, they are estimated from the sample."""
    if not task.window.bounded:
        return _sampled_days(sample, task.config.timezone)[-MOST_DAYS:]
    days = days_of(log.row_counts, task.window)[-MOST_DAYS:]
    if log.all_views:  # origins are looked up, so the rows' own say nothing
        return [replace(day, reshare_share=None) for day in days]
    return days


def days_of(row_counts: Iterable[RowCount], window: Window) -> list[DayCounts]:
    """The window's days that have views, in order."""
    by_day: dict[int, list[RowCount]] = defaultdict(list)
    for count in on_days(row_counts, window):
        if count.status == USED and count.day is not None:
            by_day[count.day].append(count)
    days = (_day(day, by_day[day], window) for day in sorted(by_day))
    return [day for day in days if day.views]


def _sampled_days(sample: ViewSample, zone: str) -> list[DayCounts]:
    """The same from the sample's times, for an analysis that has no window and so has not counted by day."""
    timed = sample.views.where(F.col("time").between(*_SANE_TIMES))
    filled = [F.sum(is_filled(name)) for name in value_names(timed)]
    groups = timed.groupBy(F.floor(F.col("time") / _QUARTER_HOUR).alias("quarter"), F.col("generation") > 1)
    local, counts = dt.timezone.utc if zone == "UTC" else zoneinfo.ZoneInfo(zone), []
    for quarter, reshare, rows, views, *fills in groups.agg(F.count("*"), F.sum(weight(timed)), *filled).collect():
        day = day_number(dt.datetime.fromtimestamp(quarter * _QUARTER_HOUR / 10**6, local).date())
        counts.append(RowCount(day, None, USED, None, reshare, None, None, rows, filled=tuple(fills), weights=views))
    return [replace(day, views=day.views * sample.step) for day in days_of(counts, Window())]


def absent_days(row_counts: Iterable[RowCount], window: Window) -> list[int]:
    """The window's days without a row, or without their partition. An open side ends where the log does."""
    cells: dict[int, Counter[int | None]] = defaultdict(Counter)
    for count in on_days(row_counts, window):
        if count.day is not None:
            lag = None if count.partition is None else count.partition - count.day
            cells[count.day][lag] += count.rows
    if not cells and None in (window.first, window.last):
        return []
    present = set(cells) - _without_their_partition(cells)
    first = min(present) if window.first is None else window.first
    last = max(present) if window.last is None else window.last
    return [day for day in range(first, last + 1) if day in window and day not in present]


def _without_their_partition(cells: Mapping[int, Counter[int | None]]) -> set[int]:
    """The days that have only what usually spills into other partitions. `cells` has each day's rows by their lag.

    Partitions may be named for the day of loading, or cut in another zone, so the usual lag is taken from the log.
    A day that was merely loaded at another lag than usual has all its rows, and is not among these.
    """
    if not cells:
        return set()
    usual = sum(cells.values(), Counter()).most_common(1)[0][0]
    whole = [lags for lags in cells.values() if lags[usual]]
    size = statistics.median(lags.total() for lags in whole)
    spill = statistics.median(lags.total() - lags[usual] for lags in whole)
    return {
        day for day, lags in cells.items() if not lags[usual] and lags.total() <= min(2 * spill + size / 20, 0.8 * size)
    }


def _day(day: int, counts: Sequence[RowCount], window: Window) -> DayCounts:
    rows = 0
    views = reshared = total = 0.0
    for count in counts:
        rows += count.rows
        total += count.views
        if is_counted(day, count.previous_day, window):
            views += count.views
        if count.reshare:
            reshared += count.views

    reshare_share = None
    if total and all(count.reshare is not None for count in counts):
        reshare_share = reshared / total

    filled = None
    fills = [count.filled for count in counts if count.filled is not None]
    if len(fills) == len(counts):
        filled = tuple(sum(metric) / rows for metric in zip(*fills, strict=True))
    return DayCounts(day, round(views), rows, reshare_share, filled)
