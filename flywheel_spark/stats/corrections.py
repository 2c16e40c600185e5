"""Corrections for looking every day, and for testing many arms and metrics."""

import math
from collections.abc import Sequence


def sequential_multiplier(progress: float, alpha: float) -> float:
    """Standard errors in the half-width of an asymptotic confidence sequence (Waudby-Smith et al.).

    `progress` is the share of the planned sample that has arrived. The sequence is narrowest near 1.
    """
    x = _intrinsic_time(progress, alpha)
    return math.sqrt((1 + 1 / x) * math.log((1 + x) / alpha**2))


def sequential_p_value(z: float, progress: float, alpha: float) -> float:
    """The smallest level at which the sequence that is tuned for `alpha` excludes zero."""
    x = _intrinsic_time(progress, alpha)
    return min(1.0, math.sqrt(1 + x) * math.exp(-z * z * x / (2 * (1 + x))))


def _intrinsic_time(progress: float, alpha: float) -> float:
    return progress * (-2 * math.log(alpha) + math.log(1 - 2 * math.log(alpha)))


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's step-down adjustment, in the order given."""
    adjusted, floor = [1.0] * len(p_values), 0.0
    for rank, at in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        floor = adjusted[at] = max(floor, min(1.0, (len(p_values) - rank) * p_values[at]))
    return adjusted
