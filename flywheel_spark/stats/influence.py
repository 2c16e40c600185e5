"""How much of an estimate's variance single users hold."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from flywheel_spark.documents.results import SPILLOVER
from flywheel_spark.stats.columns import Column, distinct
from flywheel_spark.stats.delta import Estimate, Means, arm_covariance, contrast, evaluate, selected
from flywheel_spark.stats.estimators import BY_NAME, tested
from flywheel_spark.stats.evidence import Evidence
from flywheel_spark.stats.metrics import Metric
from flywheel_spark.stats.moments import ArmMeans, Array, Group, Linear, Moments, arm_of, means_of, sampling_covariance
from flywheel_spark.stats.statistics import Comparison, Statistic, Undefined
from flywheel_spark.stats.users import Block

_HEAVY_SHARE = 0.05
_HEAVY_TIMES_AVERAGE = 20
_MOST = 0.5

Forms = Mapping[Group, Mapping[Metric, Linear]]
"""By group and metric, the form whose square is a user's share of the group's variance."""


@dataclass(frozen=True)
class Dominance:
    """One comparison's heavy users and their share of its variance. The estimates are set when that is most of it."""

    metric: str
    arm: str
    users: int
    share: float
    their_arms: tuple[str, ...]
    with_all: Estimate | None = None
    without: Estimate | None = None


@dataclass(frozen=True, eq=False)
class _Noise:
    """What one group adds to an effect's variance, and the form whose square is a user's share of that."""

    variance: float
    form: Linear


def own_variance_shares(statistic: Statistic, halves: Comparison, means: ArmMeans) -> Linear | None:
    """The form whose square is a user's share of the variance, in an A/A test of these users. None without one."""
    noise = _noise(statistic, halves, dict.fromkeys(halves.roles, means))
    return noise[halves.treatment].form if noise else None


def dominance(evidence: Evidence, spilling: Collection[tuple[str, str]] = ()) -> list[Dominance]:
    """A user is heavy who holds over 5% of a group's variance, and over 20 times the average share.

    The control's users are judged by its first comparison that has an estimate. `spilling` has each metric and arm
    whose headline is `spillover`, where a user's contacts count too.
    """
    design = evidence.design
    view = tested(design).view(evidence)
    tests: dict[tuple[Metric, str], tuple[Statistic, Comparison]] = {}
    noises = {}
    forms: dict[Group, dict[Metric, Linear]] = {group: {} for group in view.moments}
    for metric, arm in product(design.summed_metrics, design.treatments):
        comparison = design.comparison(metric, arm)
        estimator = BY_NAME[SPILLOVER] if (metric.name, arm) in spilling else tested(design, metric)
        tests[metric, arm] = estimator.statistic(comparison), comparison
        if noise := _noise(*tests[metric, arm], view.means):
            noises[metric, arm] = noise
            for group, own in noise.items():
                forms[group].setdefault(metric, own.form)
    if not noises:
        return []

    users = sum(moments.users for moments in view.moments.values())
    floor = max(_HEAVY_SHARE, _HEAVY_TIMES_AVERAGE * len(view.moments) / users)
    heavy = view.table.summarise(partial(_count_heavy, forms, floor))
    found = {}
    for (metric, arm), noise in noises.items():
        count = sum(heavy[group][metric][0] for group in noise)
        held = sum(heavy[group][metric][1] * own.variance for group, own in noise.items())
        share = held / sum(own.variance for own in noise.values())
        their_arms = distinct(arm_of(group) for group in noise if heavy[group][metric][0])
        found[metric, arm] = Dominance(metric.name, arm, int(count), float(share), their_arms)

    dominated = [pair for pair in found if found[pair].share > _MOST]
    columns: dict[Metric, tuple[Column, ...]] = {}
    for metric, arm in dominated:
        columns[metric] = distinct(columns.get(metric, ()), tests[metric, arm][0].columns)
    light = view.table.summarise(partial(_moments_without_heavy, forms, floor, columns)) if dominated else {}
    for metric, arm in dominated:
        means = means_of({group: by_metric[metric] for group, by_metric in light.items()})
        with_all = contrast(*tests[metric, arm], view.means, design.alpha)
        without = contrast(*tests[metric, arm], means, design.alpha)
        found[metric, arm] = replace(found[metric, arm], with_all=with_all, without=without)
    return list(found.values())


def _count_heavy(forms: Forms, floor: float, group: Group, block: Block) -> dict[Metric, Array]:
    """By metric: the heavy users, and their share of the group's variance."""
    found = {}
    for metric, form in forms[group].items():
        shares = block.apply(form) ** 2
        heavy = block.copies * (shares > floor)
        found[metric] = np.array([heavy.sum(), heavy @ shares])
    return found


def _moments_without_heavy(
    forms: Forms, floor: float, columns: Mapping[Metric, tuple[Column, ...]], group: Group, block: Block
) -> dict[Metric, Moments]:
    found = {}
    for metric, names in columns.items():
        form = forms[group].get(metric)
        light = block if form is None else block.take(block.apply(form) ** 2 <= floor)
        found[metric] = light.moments(names)
    return found


def _noise(statistic: Statistic, comparison: Comparison, means: Means) -> dict[Group, _Noise] | None:
    """For the groups of the comparison's two arms that vary; None unless it has an estimate and both arms do."""
    means = selected(means, statistic)
    try:
        found = evaluate(statistic, comparison, means)
    except Undefined:
        return None
    noise = {}
    for group, own in means.items():
        _, variance = arm_covariance(found, group, own).diagonal()
        if arm_of(group) in comparison.roles and 0 < variance < math.inf:
            weights = found.of_effect[group] * np.sqrt(sampling_covariance(1 / variance, own.users))
            noise[group] = _Noise(variance, Linear(statistic.columns, own.mean, weights))
    return noise if set(map(arm_of, noise)) == set(comparison.roles) else None
