"""The geometry of each chart. The templates draw it as inline SVG."""

import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

from flywheel_spark.documents.pretests import AATest
from flywheel_spark.report import axes, calibration, numbers
from flywheel_spark.report.axes import Axis
from flywheel_spark.report.planning import Grid
from flywheel_spark.report.rows import Interval

_BINS = 20
_OUTLYING = 8


@dataclass(frozen=True)
class Dot:
    """In percent of the plot, from its top left corner. `low` and `high` are the ends of an interval."""

    x: float
    y: float
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Line:
    label: str
    runs: list[list[Dot]]
    """Stretches of consecutive points. A missing value is a gap, never bridged."""


@dataclass(frozen=True)
class Plot:
    x: Axis
    y: Axis
    lines: list[Line]


@dataclass(frozen=True)
class Bars:
    x: Axis
    y: Axis
    counts: list[int]
    expected: float


def interval_axis(intervals: Iterable[Interval], relative: bool = False) -> Axis:
    """One axis for all of the intervals that are in the given unit."""
    ends = [
        end
        for interval in intervals
        if interval.relative == relative
        for end in (interval.value, interval.low, interval.high)
    ]
    return axes.linear(ends, relative)


def threshold_axis(interval: Interval, threshold: float | None) -> Axis:
    return axes.linear([interval.value, interval.low, interval.high, threshold], interval.relative)


def typical(intervals: Iterable[Interval]) -> list[Interval]:
    """The intervals, less any that hold zero and dwarf the rest, as where q is near 1: they would flatten the chart."""
    widths = [
        (interval, interval.high - interval.low)
        for interval in intervals
        if interval.low is not None and interval.high is not None
    ]
    usual = statistics.median_low(width for _, width in widths) if widths else 0
    return [interval for interval, width in widths if interval.excludes_zero or width <= _OUTLYING * usual]


def line(label: str, intervals: Sequence[tuple[int, Interval]], x: Axis, y: Axis) -> Line:
    def down(value: float | None) -> float | None:
        return round(100 - y.at(value), 2) if numbers.known(value) else None

    def point(day: int, interval: Interval) -> Dot | None:
        if (middle := down(interval.value)) is None:
            return None
        return (
            Dot(x.at(day), middle, down(interval.low), down(interval.high))
            if interval.bounded
            else Dot(x.at(day), middle)
        )

    runs = groupby((point(day, interval) for day, interval in intervals), key=lambda one: one and one.low is None)
    return Line(label, [[one for one in run if one] for key, run in runs if key is not None])


def plan_plot(grid: Grid) -> Plot | None:
    """Detectable lift by days, with one line per share of users."""
    lifts = {key: cell.detectable for key, cell in grid.cells.items() if cell.detectable}
    if not lifts:
        return None
    x, y = axes.days(grid.days), axes.logarithmic(lifts.values())
    lines = [
        line(numbers.level(share), [(days, Interval(lifts.get((days, share)))) for days in grid.days], x, y)
        for share in grid.shares
    ]
    return Plot(x, y, lines)


def p_value_histogram(test: AATest) -> Bars:
    counts = calibration.histogram(test.p_values, _BINS)
    x = Axis(0, 1, tuple((at / 4, f"{at / 4:g}") for at in range(5)))
    return Bars(x, axes.linear([*counts, 4], signed=False), counts, sum(counts) / _BINS)
