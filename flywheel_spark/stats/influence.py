"""How much of an estimate's variance single users hold. Where teams were randomised, read teams for users."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from flywheel_spark.documents.results import SPILLOVER
from flywheel_spark.stats.columns import Column, distinct
from flywheel_spark.stats.delta import Estimate, Means, arm_covariance, contrast, evaluate, selected
from flywheel_spark.stats.estimators import BY_NAME, tested
from flywheel_spark.stats.evidence import Evidence
from flywheel_spark.stats.metrics import Metric
from flywheel_spark.stats.moments import ArmMeans, Array, Group, Linear, arm_of, means_of
from flywheel_spark.stats.statistics import Comparison, Statistic, Undefined
from flywheel_spark.stats.users import TEAM, Block, Tally

_HEAVY_SHARE = 0.05
_HEAVY_TIMES_AVERAGE = 20
_MOST = 0.5


@dataclass(frozen=True, eq=False)
class VarianceShares(Linear):
    """For one group, which has this many users."""

    users: float

    def of(self, block: Block) -> Array:
        """Each row's share of the group's variance."""
        return np.asarray((block.sizes * block.apply(self)) ** 2 / np.maximum(self.users - block.sizes, 1))


Forms = Mapping[Group, Mapping[Metric, VarianceShares]]


@dataclass(frozen=True)
class Dominance:
    """One comparison's heavy users and their share of its variance. The estimates are set when that is most of it."""

    metric: str
    arm: str
    users: int
    share: float
    their_arms: tuple[str, ...]
    heaviest_team: int | None
    """Its code, where teams were randomised."""
    with_all: Estimate | None = None
    without: Estimate | None = None


@dataclass(frozen=True, eq=False)
class _Noise:
    """What one group adds to an effect's variance, and its users' shares of that."""

    variance: float
    form: VarianceShares


def own_variance_shares(statistic: Statistic, halves: Comparison, means: ArmMeans) -> VarianceShares | None:
    """In an A/A test of these users. None without one."""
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
    forms: dict[Group, dict[Metric, VarianceShares]] = {group: {} for group in view.moments}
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

    floor = max(_HEAVY_SHARE, _HEAVY_TIMES_AVERAGE * len(view.means) / sum(own.units for own in view.means.values()))
    heavy = view.table.teams().summarise(partial(_count_heavy, forms, floor))
    found = {}
    for (metric, arm), noise in noises.items():
        counts = {group: heavy[group][metric]["users"] for group in noise}
        held = {group: heavy[group][metric]["share"] * own.variance for group, own in noise.items()}
        share = sum(held.values()) / sum(own.variance for own in noise.values())
        their_arms = distinct(arm_of(group) for group in noise if counts[group])
        heaviest = heavy[max(held, key=held.__getitem__)][metric].get("heaviest")
        team = None if heaviest is None else int(heaviest.keys[0, 1])
        found[metric, arm] = Dominance(metric.name, arm, int(sum(counts.values())), float(share), their_arms, team)

    dominated = [pair for pair in found if found[pair].share > _MOST]
    columns: tuple[Column, ...] = distinct(*(tests[pair][0].columns for pair in dominated))
    are_light = {metric: partial(_are_light, forms, floor, metric) for metric, _ in dominated}
    light = view.table.teams().subsets(are_light, columns)
    for metric, arm in dominated:
        means = means_of({group: own for (of, group), own in light.moments().items() if of == metric})
        with_all = contrast(*tests[metric, arm], view.means, design.alpha)
        without = contrast(*tests[metric, arm], means, design.alpha)
        found[metric, arm] = replace(found[metric, arm], with_all=with_all, without=without)
    return list(found.values())


def _count_heavy(forms: Forms, floor: float, group: Group, block: Block) -> dict[Metric, dict[str, Any]]:
    """By metric: the heavy users, their share of the group's variance, and any heaviest team."""
    found = {}
    for metric, form in forms[group].items():
        shares = form.of(block)
        heavy = block.copies * (shares > floor)
        found[metric] = {"users": heavy.sum(), "share": heavy @ shares}
        if TEAM in block.columns:
            found[metric]["heaviest"] = Tally.of([-shares, block[TEAM]], [shares], limit=1)
    return found


def _are_light(forms: Forms, floor: float, metric: Metric, group: Group, block: Block) -> np.ndarray:
    form = forms[group].get(metric)
    return np.ones(len(block.copies), dtype=bool) if form is None else form.of(block) <= floor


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
            weights = found.of_effect[group] * np.sqrt(1 / variance / own.users)
            noise[group] = _Noise(variance, VarianceShares(statistic.columns, own.mean, weights, own.users))
    return noise if set(map(arm_of, noise)) == set(comparison.roles) else None
