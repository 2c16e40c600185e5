"""CUPED: in each arm, regress the vector U on the pre-period's X, and move its mean to the pooled mean of X.

The answer is adjusted means with their noise, so that any statistic can be applied to them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from flywheel_spark.stats.columns import Column
from flywheel_spark.stats.metrics import Metric
from flywheel_spark.stats.moments import ArmMeans, Array, Moments, merged
from flywheel_spark.stats.statistics import Undefined
from flywheel_spark.stats.users import Block, Key, Users

_COLLINEAR = 1e-10
_LEVERAGE_FLOOR = 1e-12


class Adjustment(NamedTuple):
    """Columns whose means are adjusted together, and the pre-period's columns that adjust them."""

    columns: tuple[Column, ...]
    covariates: tuple[Column, ...]


@dataclass(frozen=True, eq=False)
class Regression:
    """One group's columns U regressed on its covariates X. Below, u and x are one user's, less their means.

    The user's residual is r = u - x · slopes, the weight in the adjusted mean is 1/n + x · tilt, and the leverage is
    h = 1/n + |leverage_axes · x|².
    """

    users: int
    adjustment: Adjustment
    mean: Array
    covariate_mean: Array
    slopes: Array
    tilt: Array
    leverage_axes: Array

    def hc3(self, block: Block) -> Array:
        """What these users add to the covariance of the adjusted means: the outer squares of weight · r / (1 - h).

        A user who alone determines a coefficient has h = 1 and r = 0, and counts with u. A team counts as one
        user at its means, whose weight and leverage are those of all its users.
        """
        # With one row for each column, every step runs along memory.
        u = (block.matrix(self.adjustment.columns) - self.mean).T
        x = (block.matrix(self.adjustment.covariates) - self.covariate_mean).T
        residual = u - self.slopes.T @ x
        sizes = block.sizes
        leverage = sizes * (1 / self.users + np.sum((self.leverage_axes @ x) ** 2, axis=0))
        in_mean = sizes * (1 / self.users + self.tilt @ x)
        weight = block.copies * in_mean**2 / ((1 - leverage) ** 2 + _LEVERAGE_FLOOR)
        return np.asarray((residual * weight) @ residual.T + _LEVERAGE_FLOOR * (u * weight) @ u.T)


def adjusted_means(
    users: Users[Key], populations: Sequence[Sequence[Key]], adjustments: Mapping[Metric, Adjustment]
) -> dict[Metric, dict[Key, ArmMeans]]:
    """By metric and group, the adjusted means, from one pass. Each population lists the groups that are its arms.

    Their noise has two parts: the arm's residuals (HC3), and the pooled mean of X, which all arms share. That second
    part cancels when the arms have the same slopes, as in an A/A test. With a real effect the slopes differ, and
    leaving it out makes the interval too short.
    """
    if not adjustments:
        return {}
    moments = users.moments()
    means: dict[Metric, dict[Key, ArmMeans]] = {metric: {} for metric in adjustments}
    fits: dict[Key, dict[Metric, Regression]] = {group: {} for group in moments}
    for (metric, adjustment), groups in product(adjustments.items(), populations):
        histories = [moments[group].select(adjustment.covariates) for group in groups]
        everyone = merged(histories)
        noise = ArmMeans.of(everyone).cov
        if users.in_teams:
            noise = np.sum([(own.users / everyone.users) ** 2 * ArmMeans.of(own).cov for own in histories], axis=0)
        for group in groups:
            plain = ArmMeans.of(moments[group].select(adjustment.columns))
            try:
                fit = _fit(moments[group], adjustment, everyone)
            except Undefined as reason:
                means[metric][group] = replace(plain, unadjusted_because=str(reason))
                continue
            fits[group][metric] = fit
            mean = fit.mean + (everyone.mean - fit.covariate_mean) @ fit.slopes
            means[metric][group] = replace(plain, mean=mean, shared=fit.slopes.T @ _root(noise))

    def residual_noise(group: Key, block: Block) -> dict[Metric, Array]:
        return {metric: fit.hc3(block) for metric, fit in fits[group].items()}

    for group, by_metric in users.teams().summarise(residual_noise).items():
        for metric, cov in by_metric.items():
            means[metric][group] = replace(means[metric][group], cov=cov)
    return means


def _fit(moments: Moments, adjustment: Adjustment, everyone: Moments) -> Regression:
    """A reason has the field {role}, for what the arm is called."""
    columns, covariates = adjustment
    joint = moments.select(columns + covariates)
    if not (np.isfinite(joint.cov).all() and np.isfinite(everyone.cov).all()):
        raise Undefined("The pre-period values in {role} are too large to compute with.")
    before = joint.select(covariates)
    whiten = whitening(before.cov, before.mean)
    if joint.users < len(whiten) + 2:
        raise Undefined(f"There are too few users in {{role}} to fit {len(whiten)} pre-period covariates.")
    inverse = whiten.T @ whiten
    return Regression(
        users=joint.users,
        adjustment=adjustment,
        mean=joint.select(columns).mean,
        covariate_mean=before.mean,
        slopes=inverse @ joint.cross(covariates, columns),
        tilt=inverse @ (everyone.mean - before.mean) / (joint.users - 1),
        leverage_axes=whiten / np.sqrt(joint.users - 1),
    )


def whitening(cov: Array, mean: Array) -> Array:
    """A matrix W with W · cov · W' = I, which ignores constant and collinear columns whatever their scale."""
    spread = np.sqrt(np.diag(cov))
    varies = spread > 1e-13 * np.abs(mean)
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
    values, vectors = np.linalg.eigh(cov * np.outer(scale, scale))
    kept = values > _COLLINEAR
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale


def _root(cov: Array) -> Array:
    """A matrix L with L · L' = cov, whatever the columns' scales."""
    spread = np.sqrt(np.diag(cov))
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    values, vectors = np.linalg.eigh(cov * np.outer(scale, scale))
    return np.asarray(spread[:, None] * vectors * np.sqrt(np.where(values > _COLLINEAR, values, 0)))
