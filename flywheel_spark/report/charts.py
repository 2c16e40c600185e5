"""The geometry of each chart. The templates draw it as inline SVG."""

import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

from flywheel_spark.report import axes, calibration, numbers
from flywheel_spark.report.axes import Axis
from flywheel_spark.report.planning import Grid
from flywheel_spark.report.reading import Document, Span

_BINS = 20
_OUTLYING = 8


@dataclass(frozen=True)
class Point:
    """In percent of the plot, from its top left corner. `low` and `high` are the ends of an interval."""

    x: float
    y: float
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class Line:
    label: str
    runs: list[list[Point]]
    """Stretches of consecutive points. A missing value is a gap, never bridged."""


@dataclass(frozen=True)
class Plot:
    x: Axis
    y: Axis
    lines: list[Line]


@dataclass(frozen=True)
class Histogram:
    x: Axis
    y: Axis
    counts: list[int]
    expected: float


def span_axis(spans: Iterable[Span], relative: bool = False) -> Axis:
    """One axis for all of the spans that are in the given unit."""
    ends = [end for span in spans if span.relative == relative for end in (span.value, span.low, span.high)]
    return axes.linear(ends, relative)


def typical(spans: Iterable[Span]) -> list[Span]:
    """The spans, less any that hold zero and dwarf the rest, as where q is near 1: they would flatten the chart."""
    widths = [(span, span.high - span.low) for span in spans if span.low is not None and span.high is not None]
    usual = statistics.median_low(width for _, width in widths) if widths else 0
    return [span for span, width in widths if span.excludes_zero or width <= _OUTLYING * usual]


def line(label: str, spans: Sequence[tuple[int, Span]], x: Axis, y: Axis) -> Line:
    def down(value: float | None) -> float | None:
        return round(100 - y.at(value), 2) if numbers.known(value) else None

    def point(day: int, span: Span) -> Point | None:
        if (middle := down(span.value)) is None:
            return None
        return Point(x.at(day), middle, down(span.low), down(span.high)) if span.bounded else Point(x.at(day), middle)

    runs = groupby((point(day, span) for day, span in spans), key=lambda one: one and one.low is None)
    return Line(label, [[one for one in run if one] for key, run in runs if key is not None])


def plan_plot(grid: Grid) -> Plot | None:
    """Detectable lift by days, with one line per share of users."""
    lifts = {key: lift for key, cell in grid.cells.items() if numbers.known(lift := cell["detectable"]) and lift > 0}
    if not lifts:
        return None
    x, y = axes.days(grid.days), axes.logarithmic(lifts.values())
    lines = [
        line(numbers.level(share), [(days, Span(lifts.get((days, share)))) for days in grid.days], x, y)
        for share in grid.shares
    ]
    return Plot(x, y, lines)


def p_value_histogram(test: Document) -> Histogram | None:
    if not len(test["p_values"]):
        return None
    counts = calibration.histogram(test["p_values"], _BINS)
    x = Axis(0, 1, tuple((at / 4, f"{at / 4:g}") for at in range(5)))
    return Histogram(x, axes.linear([*counts, 4], signed=False), counts, sum(counts) / _BINS)
