"""The smallest relative effect that an experiment can detect."""

import math

from scipy.special import ndtri

from flywheel_spark.stats.delta import level
from flywheel_spark.stats.moments import Moments
from flywheel_spark.stats.statistics import Statistic, Undefined


def detectable_effect(statistic: Statistic, history: Moments, share: float, alpha: float, power: float) -> float:
    """The relative lift r that a fixed-horizon test finds with this power.

    A `share` of the users of `history` is split evenly in two. The treated arm is taken to keep the relative noise
    c of the control, so r solves r = (z_α + z_power) · c · sqrt(1 + (1 + r)²).
    """
    found = level(statistic, history, "the log")
    if found.value == 0 or found.variance == 0:
        raise Undefined("The metric is zero, or does not vary between users.")
    k = float(ndtri(power) - ndtri(alpha / 2)) ** 2 * found.variance / (share / 2) / found.value**2
    if k >= 1:
        raise Undefined("There are too few users to detect a lift of any size.")
    return (k + math.sqrt(k * (2 - k))) / (1 - k)
