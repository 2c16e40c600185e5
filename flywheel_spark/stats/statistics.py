"""Each estimator as a smooth function of one arm's means, with its gradient.

The functions take means along the last axis, so that thousands of A/A splits go through in one call.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flywheel_spark.stats.moments import COUNTS, Array


class Undefined(Exception):
    """An estimate cannot be computed. The message is the reason, in plain words."""


@dataclass(frozen=True)
class Statistic:
    names: tuple[str, ...]
    function: Callable[[Array], tuple[Array, Array]]
    cascades: bool = True
    """Whether it multiplies out a cascade, and so needs q < 1. The first three names are then COUNTS."""


def flywheel(values: tuple[str, str] | None = None) -> Statistic:
    """The impact of sharing: in views, or in the outcome whose (o_d, o_s) columns are named."""
    return Statistic(COUNTS + values, _valued_impact) if values else Statistic(COUNTS, _impact)


def poisson() -> Statistic:
    return Statistic(COUNTS, _poisson)


def total(names: tuple[str, ...]) -> Statistic:
    """The plain sum of columns, whose contrast is a difference in means."""
    return Statistic(names, lambda mean: (mean.sum(axis=-1), np.ones_like(mean)), cascades=False)


def subcritical(mean: Array) -> NDArray[np.bool_]:
    """Whether q = y_s / w_s is below 1, by more than the rounding of two means of equal sums."""
    return np.asarray((mean[..., 2] > 0) & (mean[..., 2] - mean[..., 1] > 1e-12 * mean[..., 2]))


def require_subcritical(mean: Array, arm: str) -> None:
    if mean[2] <= 0:
        raise Undefined(f"No user in {arm} received a shared view, so the reshare rate q is unknown.")
    if not subcritical(mean):
        raise Undefined(
            f"Users in {arm} pass on at least as many views as they receive (q = {mean[1] / mean[2]:.3g}), "
            "so the cascade has no finite size."
        )


def _impact(mean: Array) -> tuple[Array, Array]:
    """g(U) = d / (1 - s/w), the paper's equation for the proposed estimator."""
    d, s, w = np.moveaxis(mean, -1, 0)
    gap = w - s
    return d * w / gap, np.stack([w / gap, d * w / gap**2, -d * s / gap**2], axis=-1)


def _valued_impact(mean: Array) -> tuple[Array, Array]:
    """o_d + o_s · d/(w - s): counts give the cascade's size, and only its last step is valued."""
    d, s, w, o_d, o_s = np.moveaxis(mean, -1, 0)
    gap = w - s
    slope = o_s * d / gap**2
    return o_d + o_s * d / gap, np.stack([o_s / gap, slope, -slope, np.ones_like(d), d / gap], axis=-1)


def _poisson(mean: Array) -> tuple[Array, Array]:
    impact, gradient = _impact(mean)
    return -np.expm1(-impact), np.exp(-impact)[..., None] * gradient
