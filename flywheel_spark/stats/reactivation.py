"""Reactivation beyond the Poisson formula: the rescaled estimator, and the paper's exposure-weighted baselines."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flywheel_spark.stats.delta import Estimate, Means, compare, evaluate, selected, undefined, with_pooled_noise
from flywheel_spark.stats.moments import ArmMeans, Array, Group, Histogram, sampling_covariance
from flywheel_spark.stats.statistics import Comparison, Statistic, Undefined

_LARGEST_SCALE = 2
_NO_INTERVAL = "The paper gives this baseline no standard error."
_UNKNOWN_POPULATION = "The number of all users is unknown: list the holdout, or set population."


def rescaled(
    scale: Statistic, comparison: Comparison, means: Means, histograms: Mapping[Group, Histogram], alpha: float
) -> Estimate:
    """RA = 1 - mean((1 - c)^w_s) over all users in arms, where c is a level of `scale`."""
    means = selected(means, scale)
    try:
        found = evaluate(scale, comparison, means)
    except Undefined as reason:
        return undefined(reason)
    scales = np.array([found.control, found.treatment])
    for factor, role in zip(scales, comparison.roles.values(), strict=True):
        if factor > _LARGEST_SCALE:
            return undefined(
                f"For {role}, this estimator would have to scale each user's received views by {factor:.3g}, "
                f"and that is sound up to {_LARGEST_SCALE} times only."
            )
    users = sum(own.users for own in means.values())
    kept = 1 - scales[:, None]
    received = {group: np.rint(histogram.column("w_s")) for group, histogram in histograms.items()}
    missed = {group: kept**views for group, views in received.items()}
    levels = 1 - sum(missed[group] @ histogram.copies for group, histogram in histograms.items()) / users
    if not np.all((levels >= -1e-12) & (levels <= 1 + 1e-12)):
        return undefined(
            "Rescaling gives a share of users outside 0 to 100%. That happens when nearly every assigned user receives "
            "a view already."
        )
    slopes = sum((w * kept ** np.maximum(w - 1, 0)) @ histograms[arm].copies for arm, w in received.items()) / users
    to_effect, pooled = np.array([[1, 0], [-1, 1]]), with_pooled_noise(comparison, means)
    usual_cov, pooled_cov = np.zeros((2, 2)), np.zeros((2, 2))
    for arm, histogram in histograms.items():
        of_scales = np.array([found.of_control[arm], found.of_control[arm] + found.of_effect[arm]])
        gradients, terms = to_effect @ np.diag(slopes) @ of_scales, to_effect @ -missed[arm] * means[arm].users / users
        usual_cov += _covariance(means[arm], histogram, gradients, terms)
        pooled_cov += _covariance(pooled[arm], histogram, gradients, terms)
    control, treatment = np.asarray(levels).tolist()
    return compare(control, treatment, [usual_cov, pooled_cov], alpha, never_negative=True)


def _covariance(means: ArmMeans, histogram: Histogram, gradients: Array, terms: Array) -> Array:
    """The covariance of two means over one arm's users, each of `gradients · U` plus a term that depends on w_s."""
    terms = terms - (terms @ histogram.copies / means.users)[:, None]
    weighted = terms * histogram.copies
    cross = weighted @ (histogram.columns(means.names) - means.mean) @ gradients.T
    of_terms = sampling_covariance(cross + cross.T + weighted @ terms.T, means.users)
    return np.asarray(gradients @ means.cov @ gradients.T + of_terms)


@dataclass(frozen=True)
class Exposure:
    """For one treatment, the paper's credit r_i summed over all users, and over the users in no arm."""

    everyone: float
    outside: float
    population: int | None
    """The number of all users."""
    in_arms: int


def exposure_weighted(exposure: Exposure) -> Estimate:
    if exposure.population is None:
        return undefined(_UNKNOWN_POPULATION)
    return Estimate(reason=_NO_INTERVAL, effect=exposure.everyone / exposure.population)


def holdout_weighted(exposure: Exposure) -> Estimate:
    if exposure.population is None:
        return undefined(_UNKNOWN_POPULATION)
    if exposure.population <= exposure.in_arms:
        return undefined("There is no holdout: every user is in an arm.")
    return Estimate(reason=_NO_INTERVAL, effect=exposure.outside / (exposure.population - exposure.in_arms))
