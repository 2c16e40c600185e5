"""Reactivation beyond the Poisson formula: the rescaled estimator, and the paper's exposure-weighted baselines."""

from dataclasses import dataclass

import numpy as np

from flywheel_spark.stats.columns import W_S, Amount, Column
from flywheel_spark.stats.delta import (
    Estimate,
    Means,
    compare,
    degrees_of,
    evaluate,
    selected,
    undefined,
    with_pooled_noise,
)
from flywheel_spark.stats.moments import ArmMeans, Array, Group, Histogram, means_of, sampling_covariance
from flywheel_spark.stats.statistics import Comparison, Statistic, Undefined
from flywheel_spark.stats.users import Block, Users

_LARGEST_SCALE = 2
_LINEARISED = tuple(Column(Amount(name, counts_views=False)) for name in ("of_control", "of_effect"))
_NO_INTERVAL = "The paper gives this baseline no standard error."
_UNKNOWN_POPULATION = "The number of all users is unknown: list the holdout, or set population."


def rescaled(scale: Statistic, comparison: Comparison, means: Means, table: Users[Group], alpha: float) -> Estimate:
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
    users, histograms = sum(own.users for own in means.values()), table.histograms()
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
    to_effect = np.array([[1, 0], [-1, 1]])
    gradients, of_missed = {}, {}
    for arm in histograms:
        of_scales = np.array([found.of_control[arm], found.of_control[arm] + found.of_effect[arm]])
        gradients[arm], of_missed[arm] = to_effect @ np.diag(slopes) @ of_scales, -to_effect * means[arm].users / users

    def linearised(arm: Group, block: Block) -> dict[str, Array]:
        values = gradients[arm] @ block.matrix(columns).T + of_missed[arm] @ kept ** np.rint(block[W_S])
        return dict(zip(_LINEARISED, values, strict=True))

    columns, pooled = scale.columns, with_pooled_noise(comparison, means)
    if table.in_teams:
        usual = sum(own.cov for own in means_of(table.with_columns(linearised, _LINEARISED).moments()).values())
    else:
        usual = sum(
            _covariance(means[arm], histograms[arm], gradients[arm], of_missed[arm] @ missed[arm]) for arm in missed
        )
    pooling = sum(own @ (pooled[arm].cov - means[arm].cov) @ own.T for arm, own in gradients.items())
    control, treatment = np.asarray(levels).tolist()
    covariances, degrees = [np.asarray(usual), np.asarray(usual + pooling)], degrees_of(comparison, means)
    return compare(control, treatment, covariances, alpha, never_negative=True, degrees=degrees)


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
