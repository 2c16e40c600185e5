"""How much of an estimate's variance single users hold."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass

from flywheel_spark.stats.delta import Estimate, contrast, level, undefined
from flywheel_spark.stats.moments import Linear, Moments
from flywheel_spark.stats.results import Design
from flywheel_spark.stats.statistics import Statistic, Undefined
from flywheel_spark.stats.users import Users

_HEAVY_SHARE = 0.05
_HEAVY_TIMES_AVERAGE = 20
_MOST = 0.5


@dataclass(frozen=True)
class Dominance:
    """The heavy users of one comparison and their share of its variance. `without` is set when that is most of it."""

    metric: str
    arm: str
    users: int
    share: float
    without: Estimate | None


def variance_shares(statistic: Statistic, moments: Mapping[str, Moments]) -> dict[str, Linear]:
    """For each arm with a defined estimate, the form whose square is a user's share of that arm's variance."""
    forms = {}
    for arm, whole in moments.items():
        with contextlib.suppress(Undefined):
            found, used = level(statistic, whole, arm), whole.select(statistic.names)
            if found.variance > 0:
                scale = math.sqrt(found.variance * used.users * (used.users - 1))
                forms[arm] = Linear(used.names, used.mean, found.gradient[None, :] / scale)
    return forms


def dominance(users: Users, design: Design) -> list[Dominance]:
    """A user is heavy who holds over 5% of an arm's variance, and over 20 times the average share."""
    moments, statistics = users.moments(), design.statistics()
    shares = {metric: variance_shares(statistic, moments) for metric, statistic in statistics.items()}
    floor = max(_HEAVY_SHARE, _HEAVY_TIMES_AVERAGE * len(moments) / sum(arm.users for arm in moments.values()))
    heavy, found = users.heavy(shares, floor), []
    for metric, statistic in statistics.items():
        light = None
        for treatment in design.treatments:
            pair = design.control, treatment
            if not all(arm in shares[metric] for arm in pair):
                continue
            variance = {arm: level(statistic, moments[arm], arm).variance for arm in pair}
            share = sum(heavy[metric][arm][1] * variance[arm] for arm in pair) / sum(variance.values())
            without = None
            if share > _MOST:
                light = light or users.moments_without(shares[metric], floor)
                without = undefined("No users are left.")
                if all(arm in light for arm in pair):
                    without = contrast(statistic, light[design.control], light[treatment], design.alpha)
            found.append(Dominance(metric, treatment, sum(heavy[metric][arm][0] for arm in pair), share, without))
    return found
