"""The smallest relative effect that an experiment can detect."""

import math
from dataclasses import replace

from scipy.optimize import brentq
from scipy.special import ndtri

from flywheel_spark.stats.delta import Means, covariance, evaluate
from flywheel_spark.stats.estimators import tested
from flywheel_spark.stats.lift import as_student
from flywheel_spark.stats.metrics import HALVES, Design, Metric
from flywheel_spark.stats.moments import ArmMeans, Moments
from flywheel_spark.stats.statistics import Undefined


def detectable_effect(design: Design, metric: Metric, history: Moments, share: float, power: float) -> float:
    """The relative lift r that a fixed-horizon test finds with this power.

    A `share` of the users of `history` is split evenly in two. The treated arm is taken to keep the relative noise
    c of the control, so r solves r = (z_α + z_power) · c · sqrt(1 + (1 + r)²).
    """
    k = _errors(design, history, power, share) ** 2 * _noise(design, metric, history) / share
    if k >= 1:
        raise Undefined("There are too few users to detect a lift of any size.")
    return (k + math.sqrt(k * (2 - k))) / (1 - k)


def share_needed(design: Design, metric: Metric, history: Moments, lift: float, power: float) -> float:
    """The share at which `detectable_effect` is this lift. It is over 1 when all the users are too few."""
    per_square = _noise(design, metric, history) * (1 + (1 + lift) ** 2) / lift**2
    least, most = (per_square * _errors(design, history, power, share) ** 2 for share in (math.inf, 0))
    if least == most:
        return least
    return float(brentq(lambda share: share - per_square * _errors(design, history, power, share) ** 2, least, most))


def _errors(design: Design, history: Moments, power: float, share: float) -> float:
    """z_α + z_power. With teams they are those of Student's t, which depend on the share of them in the test."""
    teams = ArmMeans.of(history).teams
    degrees = max(share * teams.effective - 2, 2) if teams else math.inf
    return as_student(float(ndtri(power)), degrees) + as_student(-float(ndtri(design.alpha / 2)), degrees)


def _noise(design: Design, metric: Metric, history: Moments) -> float:
    """c², with all the users in the test."""
    design = replace(design, anchor=replace(design.anchor, traffic=1.0))
    comparison = replace(design.halves(metric), called="the log")
    statistic = tested(design).statistic(comparison)
    whole = ArmMeans.of(history.select(statistic.columns))
    means: Means = dict.fromkeys(HALVES, replace(whole, users=whole.users / 2, cov=2 * whole.cov))
    found = evaluate(statistic, comparison, means)
    _, variance = covariance(found, means).diagonal()
    if found.control == 0 or variance == 0:
        raise Undefined("The metric is zero, or does not vary between users.")
    return float(variance / 2 / found.control**2)
