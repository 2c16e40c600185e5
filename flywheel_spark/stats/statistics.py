"""A statistic: the levels of the control and of one treatment, as a smooth function of the arms' means.

It is written once, in plain arithmetic. `delta` differentiates it by passing complex means, and thousands of A/A
splits go through it in one call, as arrays.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from flywheel_spark.stats.columns import (
    FEWEST_DEEP_VIEWS,
    MOST_GENERATIONS,
    REACHED,
    SINCE,
    VIEWS,
    Metric,
    sent_by_generation,
    sent_from,
    user_metrics,
    valued_metrics,
)
from flywheel_spark.stats.moments import Array, Group, phase_weight, shared_phases

Numbers: TypeAlias = Any
"""A number or an array of them, real or complex."""


LogScale: TypeAlias = Literal["level", "effect"] | None
"""What is taken on the log scale, for the end of an interval that lies away from zero; see `delta.stretch`."""


class Undefined(Exception):
    """An estimate cannot be computed. The message is the reason, in plain words."""


@dataclass(frozen=True, eq=False)
class Point:
    """One group of users, as a statistic sees it: `point["y_d"]` is a mean."""

    users: Numbers
    means: Mapping[str, Numbers]

    def __getitem__(self, name: str) -> Numbers:
        return self.means[name]


Points: TypeAlias = Mapping[Group, Point]


class Requirement(NamedTuple):
    """What must hold for a statistic to be defined. `reason` is called only for a single estimate that fails it."""

    holds: Numbers
    reason: Callable[[], str]


@dataclass(frozen=True, eq=False)
class Statistic:
    names: tuple[str, ...]
    """The columns that it uses."""
    levels: Callable[[Points], tuple[Numbers, Numbers]]
    requirements: Callable[[Points], Iterable[Requirement]] = lambda _: ()
    cascades: Callable[[Points], tuple[list[float], list[float]]] | None = None
    """For a statistic that multiplies out a cascade, each level's views as `cascade_of` gives them."""
    log_scale: LogScale = None


@dataclass(frozen=True)
class Rollout:
    """When users came into the arms, and whom the treatment acts on."""

    late: bool = False
    """Whether any user was assigned after the window began."""
    on_exposure: bool = False
    """Whether the feature could not have reached users before they were assigned, even after a launch."""
    receivers: bool = False
    """Whether the treatment also changes what its users receive."""

    @property
    def prefix(self) -> str:
        """Of the columns that count from a user's assignment."""
        return SINCE if self.late else ""


@dataclass(frozen=True, eq=False)
class Anchor:
    """What the whole log and the configuration say, beyond the arms' means."""

    totals: Mapping[str, float]
    """The columns of what users sent, summed over all senders, whether in an arm or not."""
    generations: int = 1
    traffic: float | None = None
    rollout: Rollout = Rollout()

    @classmethod
    def of(cls, totals: Mapping[str, float], traffic: float | None = None) -> "Anchor":
        """With as many generations as have enough views below them. One without views would break the chain."""
        possible = [
            count
            for count in range(2, MOST_GENERATIONS + 1)
            if totals.get(sent_from(count + 1), 0) >= FEWEST_DEEP_VIEWS and min(sent_by_generation(totals, count)) > 0
        ]
        return cls(totals, max(possible, default=1), traffic)

    @property
    def views(self) -> float:
        return self.totals["y_d"] + self.totals["y_s"]


class Others(NamedTuple):
    """The users of a group who are not in a segment."""

    users: float
    sums: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Comparison:
    """What a statistic is built for."""

    metric: Metric
    control: str
    treatment: str
    anchor: Anchor
    others: Mapping[Group, Others] | None = None
    """When the means are one segment's."""
    adjusted: bool = False
    """Whether the means are adjusted by CUPED, which only the wording of a reason depends on."""
    called: str | None = None
    """What a reason calls both arms, when they are no control and treatment."""

    @property
    def roles(self) -> dict[str, str]:
        """What the two arms are called in a reason."""
        return {self.control: self.called or "the control", self.treatment: self.called or "the treatment"}

    def pair(self, points: Points) -> tuple[Point, Point]:
        return paired(points, self.control, self.treatment)


def paired(points: Points, control: str, treatment: str) -> tuple[Point, Point]:
    """The two arms' means. Both mix their phases with the same weights, so that they differ only within phases."""
    pairs = shared_phases(points, control, treatment)
    if len(pairs) == 1:
        return pairs[0]
    weights = [phase_weight(base.users, treated.users) for base, treated in pairs]
    controls, treatments = zip(*pairs, strict=True)
    return _mixed(controls, weights), _mixed(treatments, weights)


def _mixed(points: Sequence[Point], weights: Sequence[Numbers]) -> Point:
    means = {}
    for name in points[0].means:
        means[name] = sum(weight * point[name] for weight, point in zip(weights, points, strict=True)) / sum(weights)
    return Point(sum(point.users for point in points), means)


def pooled(points: Points, name: str) -> Numbers:
    """A column's mean over the users of all arms."""
    return sum(one.users * one[name] for one in points.values()) / sum(one.users for one in points.values())


def point_of(users: Numbers, names: Iterable[str], mean: Array) -> Point:
    """From means that lie along the last axis."""
    return Point(users, dict(zip(names, np.moveaxis(mean, -1, 0), strict=True)))


def cascade_of(direct: float, rates: Sequence[float]) -> list[float]:
    """The views at each depth up to MOST_GENERATIONS, and then all deeper ones. The last rate goes on for ever."""
    views = [float(direct)]
    for depth in range(MOST_GENERATIONS):
        views.append(views[-1] * float(rates[min(depth, len(rates) - 1)]))
    return [*views[:-1], views[-1] / (1 - float(rates[-1]))]


# MERGED: What to estimate.


HALVES = ("one half", "the other")
"""The arms of an A/A test."""


@dataclass(frozen=True)
class Design:
    control: str
    treatments: tuple[str, ...]
    anchor: Anchor
    valued: tuple[str, ...] = ()
    """The valued metrics' names, in the order of their columns."""
    alpha: float = 0.05
    cuped: bool = False
    cuped_leads: bool = True
    """False when the pre-period is in doubt. The rows with CUPED are then given, but are no headline."""
    baselines: bool = False
    progress: float = 1.0
    """The share of the planned experiment that has passed, for sequential intervals."""
    headline: Literal["anchored", "flywheel"] = "anchored"
    cap: float | None = None
    """The share of senders who are left uncapped."""
    per_user: tuple[str, ...] = ()
    """The per-user metrics' names, in the order of their columns."""
    reactivation: bool = True
    spillover: bool = False
    """Whether the per-user table has the columns of each user's contacts."""

    @property
    def summed_metrics(self) -> tuple[Metric, ...]:
        """Those that have a value for each user."""
        return (VIEWS, *valued_metrics(self.valued), *user_metrics(self.per_user))

    @property
    def metrics(self) -> tuple[Metric, ...]:
        return (*self.summed_metrics, REACHED) if self.reactivation else self.summed_metrics

    def comparison(self, metric: Metric, treatment: str) -> Comparison:
        return Comparison(metric, self.control, treatment, self.anchor)

    def halves(self, metric: Metric, share: float = 1.0) -> Comparison:
        """The comparison of one half of the control with the other. The control is this share of the users in arms."""
        traffic = self.anchor.traffic
        return Comparison(metric, *HALVES, replace(self.anchor, traffic=traffic and traffic * share))
