"""CUPED for the flywheel estimator: regress U on the pre-period's U in each arm, then apply g."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flywheel_spark.stats.delta import Estimate, compare, level
from flywheel_spark.stats.moments import Array, Linear, Moments
from flywheel_spark.stats.statistics import Statistic, Undefined, require_subcritical
from flywheel_spark.stats.users import pre_columns

_COLLINEAR = 1e-10


@dataclass(frozen=True, eq=False)
class Fit:
    """One arm's level after its means are moved to the pooled mean of the covariates X."""

    value: float
    slope: Array
    """How the level moves with that pooled mean."""
    forms: Linear
    """Per user: the residual r along the gradient; the same before adjustment; the user's weight in the adjusted
    mean, less 1/n; then X, whitened so that its squared length is the leverage h, less 1/n.

    The HC3 variance is the sum of (weight · r / (1 - h))². A user who alone determines a coefficient has h = 1 and
    r = 0, and counts with the unadjusted residual.
    """


def pooled_covariates(statistic: Statistic, arms: Mapping[str, Moments]) -> Moments:
    parts = [moments.select(pre_columns(statistic.names)) for moments in arms.values()]
    users = sum(part.users for part in parts)
    mean = np.sum([part.users * part.mean for part in parts], axis=0) / users
    scatter = sum((part.users - 1) * part.cov + part.users * np.outer(*[part.mean - mean] * 2) for part in parts)
    return Moments(users, mean, scatter / max(users - 1, 1), parts[0].names)


def fit(statistic: Statistic, moments: Moments, pooled: Moments, arm: str) -> Fit:
    level(statistic, moments, arm)  # what is undefined without adjustment stays undefined
    size = len(statistic.names)
    joint = moments.select(statistic.names + pooled.names)
    if not np.isfinite(joint.cov).all():
        raise Undefined(f"The pre-period values in {arm} are too large to compute with.")
    whiten = _whitening(joint.cov[size:, size:], joint.mean[size:])
    if moments.users < len(whiten) + 2:
        raise Undefined(f"There are too few users in {arm} to fit {len(whiten)} pre-period covariates.")
    inverse = whiten.T @ whiten
    coefficients = inverse @ joint.cov[size:, :size]
    shift = pooled.mean - joint.mean[size:]
    adjusted = joint.mean[:size] + shift @ coefficients
    require_subcritical(adjusted, f"{arm}, after adjustment,")
    value, gradient = statistic.function(adjusted)
    slope, none, spare = coefficients @ gradient, np.zeros(size), moments.users - 1
    axes = np.vstack([whiten / np.sqrt(spare), np.zeros((size - len(whiten), size))])
    weights = np.block([[gradient, -slope], [gradient, none], [none, inverse @ shift / spare], [0 * axes, axes]])
    return Fit(float(value), slope, Linear(joint.names, joint.mean, weights))


def contrast(control: Fit, treatment: Fit, variances: tuple[float, float], pooled: Moments, alpha: float) -> Estimate:
    """The residual variances, plus the noise of the pooled mean of X, which both arms share.

    That noise cancels when the arms have the same slope, as in an A/A test. With a real effect the slopes differ,
    and leaving it out makes the interval too short.
    """
    slopes = np.array([control.slope, treatment.slope])
    cov = np.diag(variances) + slopes @ pooled.cov @ slopes.T / pooled.users
    return compare(control.value, treatment.value, cov, alpha)


def _whitening(cov: Array, mean: Array) -> Array:
    """A matrix W with W · cov · W' = I, which ignores constant and collinear columns whatever their scale."""
    spread = np.sqrt(np.diag(cov))
    varies = spread > 1e-13 * np.abs(mean)
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
    values, vectors = np.linalg.eigh(cov * np.outer(scale, scale))
    kept = values > _COLLINEAR
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale
