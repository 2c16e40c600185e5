"""Chart axes. Positions are percentages, so that a chart stretches with the page while its text keeps its size."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date

from flywheel_spark.report import numbers

_STEPS = 4
_MARGIN = 0.05
_SMALLEST, _LARGEST = 1e-300, 1e300


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    marks: tuple[tuple[float, str], ...] = ()
    logarithmic: bool = False

    def at(self, value: float) -> float:
        """Percent of the way from `low` to `high`. It may lie outside, but not so far that a browser gives up."""
        scale: Callable[[float], float] = math.log if self.logarithmic else float
        share = (scale(value) - scale(self.low)) / (scale(self.high) - scale(self.low))
        return round(100 * min(max(share, -100), 100), 2)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        return [(self.at(value), label) for value, label in self.marks]


def linear(values: Iterable[float | None], relative: bool = False, signed: bool = True) -> Axis:
    """An axis over the values and zero, with ticks at round numbers. Unless signed, it starts at zero."""
    found = [0.0, *(min(max(value, -_LARGEST), _LARGEST) for value in values if numbers.known(value))]
    low, high = (min(found), max(found)) if max(found) - min(found) > _SMALLEST else (-1.0 * signed, 1.0)
    margin = _MARGIN * (high - low)
    low, high = low - margin * signed, high + margin
    step = _step((high - low) / (_STEPS + 1))
    marks = [at * step for at in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return Axis(low, high, tuple((mark, _label(mark, relative, signed)) for mark in marks))


def logarithmic(fractions: Iterable[float]) -> Axis:
    """An axis over positive fractions, from one round percentage to another."""
    found = list(fractions)
    powers = range(math.floor(math.log10(min(found))) - 1, math.ceil(math.log10(max(found))) + 2)
    marks = [digit * 10.0**power for power in powers for digit in ((1, 2, 5) if len(powers) < 8 else (1,))]
    low, high = max(mark for mark in marks if mark < min(found)), min(mark for mark in marks if mark > max(found))
    marks = [mark for mark in marks if low <= mark <= high]
    return Axis(low, high, tuple((mark, _label(mark, True, False)) for mark in marks[:: len(marks) // 10 + 1]), True)


def days(values: Iterable[int], label: Callable[[int], str] = str) -> Axis:
    """An axis over whole days, with ticks at days that are present, as many as fit on a phone."""
    found = sorted(set(values))
    margin = 0.04 * (found[-1] - found[0]) or 1
    room = (found[-1] - found[0]) * (0.04 + 0.035 * max(len(label(day)) for day in found))
    marks = [found[-1]]
    for day in reversed(found[:-1]):
        if marks[-1] - day >= room:
            marks.append(day)
    return Axis(found[0] - margin, found[-1] + margin, tuple((day, label(day)) for day in reversed(marks)))


def dates(ordinals: Iterable[int]) -> Axis:
    found = list(ordinals)
    if max(found) - min(found) > 300:
        return days(found, lambda day: date.fromordinal(day).isoformat())
    return days(found, lambda day: date.fromordinal(day).ctime()[4:10].replace("  ", " "))  # "Nov 7" in any locale


def _step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next((digit * power for digit in (1, 2, 5) if digit * power >= least), 10 * power)


def _label(value: float, relative: bool, signed: bool) -> str:
    if value == 0:
        return "0"
    return f"{value * (100 if relative else 1):{'+' if signed else ''},.5g}{'%' if relative else ''}"
