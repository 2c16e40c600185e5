"""Reactivation beyond the Poisson formula: the rescaled estimator, and the paper's exposure-weighted baselines."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flywheel_spark.stats.delta import Estimate, compare, level, undefined
from flywheel_spark.stats.moments import COUNTS, Array, Histogram, Moments
from flywheel_spark.stats.statistics import Undefined, flywheel

_LARGEST_SCALE = 2
_NO_INTERVAL = "The paper gives this baseline no standard error."


def rescaled(
    moments: Mapping[str, Moments], histograms: Mapping[str, Histogram], control: str, treatment: str, alpha: float
) -> Estimate:
    """RA = 1 - mean((1 - c)^w_s) over all users in arms, where c is an arm's impact over the mean of w_s."""
    received = np.concatenate([histogram.vectors[:, 2] for histogram in histograms.values()])
    copies = np.concatenate([histogram.copies for histogram in histograms.values()])
    users = copies.sum()
    mean = copies @ received / users
    values, on_counts, on_received = [], [], []
    for arm, name in ((control, "the control"), (treatment, "the treatment")):
        try:
            impact = level(flywheel(), moments[arm], name)
        except Undefined as reason:
            return undefined(reason)
        scale = impact.value / mean
        if scale > _LARGEST_SCALE:
            return undefined(
                f"Launching {name} would multiply shared views by {scale:.3g}; "
                f"the log supports rescaling up to {_LARGEST_SCALE} times only."
            )
        missed = (1 - scale) ** received
        rate = copies @ (received * (1 - scale) ** np.maximum(received - 1, 0)) / users / mean
        values.append(1 - float(copies @ missed / users))
        on_counts.append(rate * impact.gradient / moments[arm].users)
        on_received.append(-(missed + rate * scale * received) / users)

    cov, start = np.zeros((2, 2)), 0
    for arm, histogram in histograms.items():
        weights = np.array([on_counts[0] * (arm == control), on_counts[1] * (arm == treatment)])
        stop = start + len(histogram.copies)
        cov += _covariance(moments[arm].select(COUNTS), histogram, weights, np.array(on_received)[:, start:stop])
        start = stop
    return compare(values[0], values[1], cov, alpha)


def _covariance(moments: Moments, histogram: Histogram, weights: Array, terms: Array) -> Array:
    """The covariance of two sums over one arm's users, each of `weights · U` plus a term that depends on w_s."""
    terms = terms - (terms @ histogram.copies / moments.users)[:, None]
    weighted = terms * histogram.copies / max(moments.users - 1, 1)
    cross = weighted @ (histogram.vectors - moments.mean) @ weights.T
    return moments.users * (weights @ moments.cov @ weights.T + cross + cross.T + weighted @ terms.T)


@dataclass(frozen=True)
class Exposure:
    """For one treatment, the paper's credit r_i summed over all users, and over the users in no arm."""

    everyone: float
    outside: float


def exposure_weighted(exposure: Exposure, population: int | None, in_arms: int) -> dict[str, Estimate]:
    """The estimators `ew` and `hew`."""
    if population is None:
        unknown = undefined("The number of all users is unknown: list the holdout, or set population.")
        return {"ew": unknown, "hew": unknown}
    ew = Estimate(reason=_NO_INTERVAL, effect=exposure.everyone / population)
    if population <= in_arms:
        return {"ew": ew, "hew": undefined("There is no holdout: every user is in an arm.")}
    return {"ew": ew, "hew": Estimate(reason=_NO_INTERVAL, effect=exposure.outside / (population - in_arms))}
