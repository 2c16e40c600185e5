"""How much of an estimate's variance single users hold."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from flywheel_spark.documents.results import SPILLOVER
from flywheel_spark.stats.columns import Metric
from flywheel_spark.stats.delta import Estimate, arm_covariance, contrast, evaluate
from flywheel_spark.stats.estimators import BY_NAME, tested
from flywheel_spark.stats.evidence import Evidence
from flywheel_spark.stats.moments import Group, Linear, Moments, arm_of, means_of
from flywheel_spark.stats.statistics import Comparison, Statistic, Undefined

_HEAVY_SHARE = 0.05
_HEAVY_TIMES_AVERAGE = 20
_MOST = 0.5


@dataclass(frozen=True)
class Dominance:
    """One comparison's heavy users and their share of its variance. The estimates are set when that is most of it."""

    metric: str
    arm: str
    users: int
    share: float
    with_all: Estimate | None
    without: Estimate | None


@dataclass(frozen=True, eq=False)
class _Noise:
    """What one group adds to an effect's variance, and the form whose square is a user's share of that."""

    variance: float
    form: Linear


def own_variance_shares(statistic: Statistic, halves: Comparison, moments: Moments) -> Linear | None:
    """The form whose square is a user's share of the variance, in an A/A test of these users. None without one."""
    noise = _noise(statistic, halves, dict.fromkeys(halves.roles, moments))
    return noise[halves.treatment].form if noise else None


def dominance(evidence: Evidence, spilling: Collection[tuple[str, str]] = ()) -> list[Dominance]:
    """A user is heavy who holds over 5% of a group's variance, and over 20 times the average share.

    The control's users are judged by its first comparison that has an estimate. `spilling` has each metric and arm
    whose headline is `spillover`, where a user's contacts count too.
    """
    design = evidence.design
    users = tested(design).view(evidence).table
    moments = users.moments()

    def statistic(metric: Metric, arm: str) -> tuple[Statistic, Comparison]:
        comparison = design.comparison(metric, arm)
        estimator = BY_NAME[SPILLOVER] if (metric.name, arm) in spilling else tested(design, metric)
        return estimator.statistic(comparison), comparison

    pairs = [(metric, arm) for metric in design.summed_metrics for arm in design.treatments]
    noises = {pair: noise for pair in pairs if (noise := _noise(*statistic(*pair), moments))}
    shares: dict[str, dict[Group, Linear]] = {}
    for (metric, _), noise in noises.items():
        shares[metric.name] = {arm: one.form for arm, one in noise.items()} | shares.get(metric.name, {})
    floor = max(_HEAVY_SHARE, _HEAVY_TIMES_AVERAGE * len(moments) / sum(arm.users for arm in moments.values()))
    heavy, light, found = users.heavy(shares, floor), {}, []
    for (metric, treatment), noise in noises.items():
        own = heavy[metric.name]
        share = sum(own[arm].share * one.variance for arm, one in noise.items())
        share /= sum(one.variance for one in noise.values())
        with_all = without = None
        if share > _MOST:
            if metric not in light:
                light[metric] = means_of(users.moments_without(shares[metric.name], floor))
            without = contrast(*statistic(metric, treatment), light[metric], design.alpha)
            with_all = contrast(*statistic(metric, treatment), means_of(moments), design.alpha)
        found.append(Dominance(metric.name, treatment, sum(own[arm].users for arm in noise), share, with_all, without))
    return found


def _noise(
    statistic: Statistic, comparison: Comparison, moments: Mapping[Group, Moments]
) -> dict[Group, _Noise] | None:
    """For the groups of the comparison's two arms that vary; None unless it has an estimate and both arms do."""
    means = {group: own.select(statistic.names) for group, own in means_of(moments).items()}
    try:
        found = evaluate(statistic, comparison, means)
    except Undefined:
        return None
    noise = {}
    for group, own in means.items():
        _, variance = arm_covariance(found, group, own).diagonal()
        if arm_of(group) in comparison.roles and 0 < variance < math.inf:
            weights = found.of_effect[group] / math.sqrt(variance * own.users * (own.users - 1))
            noise[group] = _Noise(variance, Linear(own.names, own.mean, weights))
    return noise if set(map(arm_of, noise)) == set(comparison.roles) else None
