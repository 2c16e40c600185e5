"""The cumulative effect on share views, day by day."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

from flywheel_spark.report import axes, charts, numbers
from flywheel_spark.report.charts import Plot
from flywheel_spark.report.reading import CUPED, Document, Reading, Span

_WIDEST = 3
"""Intervals set the scale only up to this many times the width of the arm's latest one."""


@dataclass(frozen=True)
class Trend:
    plots: dict[str, Plot]
    """One per arm, on shared axes."""
    days: list[tuple[str, str, Span]]
    """Arm, day and effect."""
    relative: bool
    clipped: bool
    without_cuped: bool
    """Whether the headline is adjusted by CUPED while the chart ends on an estimate that is not."""


def trend(points: Sequence[Document], headlines: Sequence[Reading]) -> Trend | None:
    """None when no day has an estimate."""
    defined = [point for point in points if numbers.known(point.get("effect"))]
    if not defined:
        return None
    relative = all(numbers.known(point.get("relative")) for point in defined)
    arms: dict[str, list[tuple[int, Span]]] = {point["arm"]: [] for point in points}
    for point in sorted(points, key=lambda point: point["day"]):
        arms[point["arm"]].append((date.fromisoformat(point["day"]).toordinal(), _span(point, relative)))
    x = axes.dates(day for spans in arms.values() for day, _ in spans)
    y = charts.span_axis([span for spans in arms.values() for span in _to_scale(spans)], relative)
    days = [(arm, date.fromordinal(day).isoformat(), span) for arm, spans in arms.items() for day, span in spans]
    return Trend(
        plots={arm: Plot(x, y, [charts.line(arm, spans, x, y)]) for arm, spans in arms.items()},
        days=days,
        relative=relative,
        clipped=any(numbers.known(end) and not y.low <= end <= y.high for *_, s in days for end in (s.low, s.high)),
        without_cuped=any(_differs(row, defined) for row in headlines if row.estimator == CUPED),
    )


def _span(point: Document, relative: bool) -> Span:
    if relative:
        return Span(point.get("relative"), point.get("relative_ci_low"), point.get("relative_ci_high"), True)
    return Span(point.get("effect"), point.get("ci_low"), point.get("ci_high"))


def _to_scale(days: Sequence[tuple[int, Span]]) -> list[Span]:
    """The spans without the very wide intervals of the first days, which would flatten the rest."""
    widths = {day: span.high - span.low for day, span in days if span.low is not None and span.high is not None}
    limit = _WIDEST * widths[max(widths)] if widths else 0
    return [span if widths.get(day, 0) <= limit else Span(span.value, relative=span.relative) for day, span in days]


def _differs(row: Reading, defined: Sequence[Document]) -> bool:
    last = max((point for point in defined if point["arm"] == row.arm), key=lambda point: point["day"], default=None)
    headline = row.lead.effect.value
    return last is not None and headline is not None and not math.isclose(last["effect"], headline, rel_tol=1e-9)
