"""The delta method: from a statistic and arm moments to an effect, its interval and its p-value."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from flywheel_spark.stats.moments import Array, Moments
from flywheel_spark.stats.statistics import Statistic, Undefined, require_subcritical

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Estimate:
    """A treatment against the control. When it cannot be computed, the numbers are None and `reason` says why."""

    status: str = "ok"
    reason: str | None = None
    control: float | None = None
    treatment: float | None = None
    effect: float | None = None
    se: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    p_value: float | None = None
    relative: float | None = None
    relative_ci_low: float | None = None
    relative_ci_high: float | None = None


@dataclass(frozen=True, eq=False)
class Level:
    """A statistic in one arm, with its gradient and its sampling variance."""

    value: float
    gradient: Array
    variance: float


def undefined(reason: object) -> Estimate:
    return Estimate(status="undefined", reason=str(reason))


def level(statistic: Statistic, moments: Moments, arm: str) -> Level:
    moments = moments.select(statistic.names)
    if moments.users < 2:
        raise Undefined(f"There are fewer than two users in {arm}, so there is no variance to estimate.")
    if not (np.isfinite(moments.mean).all() and np.isfinite(moments.cov).all()):
        raise Undefined(f"The means or covariances in {arm} are not finite numbers.")
    if statistic.cascades:
        require_subcritical(moments.mean, arm)
    value, gradient = statistic.function(moments.mean)
    variance = float(gradient @ moments.cov @ gradient)
    if variance <= _ROUNDING * (np.abs(gradient) @ np.abs(moments.cov) @ np.abs(gradient)):
        variance = 0.0  # the terms cancel, and what is left is rounding
    return Level(float(value), gradient, variance / moments.users)


def contrast(statistic: Statistic, control: Moments, treatment: Moments, alpha: float) -> Estimate:
    try:
        c, t = level(statistic, control, "the control"), level(statistic, treatment, "the treatment")
    except Undefined as reason:
        return undefined(reason)
    return compare(c.value, t.value, np.diag([c.variance, t.variance]), alpha)


def compare(control: float, treatment: float, cov: Array, alpha: float) -> Estimate:
    """The difference and the ratio of two levels whose joint covariance is `cov`."""

    def error(weights: list[float]) -> float:
        return math.sqrt(max(np.array(weights) @ cov @ np.array(weights), 0))

    effect, se, z = treatment - control, error([-1, 1]), -float(ndtri(alpha / 2))
    if not math.isfinite(effect + se):
        return undefined("The values are too large to compute with; rescale the metric.")
    if se <= _ROUNDING * max(abs(control), abs(treatment)):
        return undefined("The metric has zero variance: it is the same for every user of an arm.")
    relative: list[float | None] = [None, None, None]
    if control != 0:
        ratio, half = effect / control, z * error([-treatment / control, 1]) / abs(control)
        relative = [ratio, ratio - half, ratio + half]
    p_value = 2 * float(ndtr(-abs(effect) / se))
    return Estimate("ok", None, control, treatment, effect, se, effect - z * se, effect + z * se, p_value, *relative)
