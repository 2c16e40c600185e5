"""The kinds of metric, and the design that lists an analysis's metrics.

A metric owns its columns and its statistic. The rows, CUPED, segments, A/A tests and heavy users follow from those.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, TypeVar

from flywheel_spark.documents.results import REACTIVATION, SHARE_VIEWS
from flywheel_spark.stats.columns import (
    COUNTED,
    COUNTS,
    DIRECT_OUTCOME,
    OWN,
    RECEIVED_OUTCOME,
    RESHARED_OUTCOME,
    W_S,
    Y_D,
    Y_S,
    Amount,
    Column,
    distinct,
)
from flywheel_spark.stats.statistics import Anchor, Comparison, Numbers, Points, Requirement, Statistic

HALVES = ("one half", "the other")
"""The arms of an A/A test."""
_ROUNDING = 1e-14

Kind: TypeAlias = Literal["views", "valued", "per_user", "reactivation"]
Formulas: TypeAlias = Mapping[Kind, Callable[[Comparison], Statistic]]
"""An estimator's formula for each kind of metric that it estimates."""


@dataclass(frozen=True)
class Metric(ABC):
    name: str
    kind: Kind
    """Which estimators it gets."""

    @property
    @abstractmethod
    def parts(self) -> tuple[Column, ...]:
        """The columns that add up to a user's value."""

    @property
    def columns(self) -> tuple[Column, ...]:
        """Its vector. CUPED's covariates are these columns over the pre-period."""
        return self.parts

    def statistic(self, formulas: Formulas, comparison: Comparison) -> Statistic:
        return formulas[self.kind](comparison.of(self))


@dataclass(frozen=True)
class LogMetric(Metric):
    """A sum over the log's views, credited to their senders."""

    direct: Column = Y_D
    """The sum over a user's direct views."""
    reshared: Column = Y_S
    """The sum over the views that the user caused by resharing."""
    received: Column = W_S
    """The sum over the views that the user received."""

    @property
    def parts(self) -> tuple[Column, ...]:
        return self.direct, self.reshared

    @property
    def columns(self) -> tuple[Column, ...]:
        return distinct(COUNTS, self.parts)

    @property
    def position(self) -> int | None:
        """Among the configuration's valued metrics."""
        return self.direct.metric


@dataclass(frozen=True)
class UserMetric(Metric):
    """A value of the user's own, from a table such as the orders."""

    column: Column

    @property
    def parts(self) -> tuple[Column, ...]:
        return (self.column,)


@dataclass(frozen=True)
class Ratio(Metric):
    """One metric's level over another's, by the same estimator.

    Of two metrics of the log, its kind is "valued". Any other is an own effect, in which a metric of the log stands for
    what the user sent.
    """

    numerator: Metric
    denominator: Metric
    waiting: str = ""
    """Why no user counts for it yet, if none does."""

    @property
    def parts(self) -> tuple[Column, ...]:
        return distinct(self.numerator.parts, self.denominator.parts)

    @property
    def columns(self) -> tuple[Column, ...]:
        return distinct(self.numerator.columns, self.denominator.columns)

    def statistic(self, formulas: Formulas, comparison: Comparison) -> Statistic:
        top, bottom = (formulas[self.kind](comparison.of(part)) for part in (self.numerator, self.denominator))

        def levels(points: Points) -> tuple[Numbers, Numbers]:
            (control, treatment), (per_control, per_treatment) = top.levels(points), bottom.levels(points)
            return control / per_control, treatment / per_treatment

        def requirements(points: Points) -> Iterator[Requirement]:
            yield from top.requirements(points)
            arms = zip(comparison.pair(points), bottom.levels(points), comparison.roles.values(), strict=True)
            for arm, level, role in arms:
                yield self._divisible(arm.users, level, role)

        return Statistic(distinct(top.columns, bottom.columns), levels, requirements)

    def _divisible(self, users: Numbers, level: Numbers, role: str) -> Requirement:
        return Requirement(
            abs(level) > _ROUNDING, lambda: self.waiting or f"Its denominator, {self.denominator.name}, is 0 in {role}."
        )


@dataclass(frozen=True)
class Windowed(Ratio):
    """A per-user metric with from_day or until_day: its values, over the share of users who count for it."""

    def _divisible(self, users: Numbers, level: Numbers, role: str) -> Requirement:
        return Requirement(
            users * level > 1.5, lambda: self.waiting or f"Fewer than two users in {role} count for it so far."
        )


VIEWS = LogMetric(SHARE_VIEWS, "views")
REACHED = LogMetric(REACTIVATION, "reactivation")

AnyMetric = TypeVar("AnyMetric", bound=Metric)


def valued_metric(name: str, position: int | None) -> LogMetric:
    """Without a position, its columns are plain o_d and o_s."""
    direct, reshared = Column(DIRECT_OUTCOME, position), Column(RESHARED_OUTCOME, position)
    return LogMetric(name, "valued", direct, reshared, Column(RECEIVED_OUTCOME, position))


def user_metric(name: str, position: int) -> UserMetric:
    return UserMetric(name, "per_user", Column(OWN, position))


def windowed_metric(name: str, position: int, waiting: str) -> Windowed:
    counted = UserMetric(name, "per_user", Column(COUNTED, position))
    return Windowed(name, "per_user", user_metric(name, position), counted, waiting)


def ratio_metric(name: str, position: int, numerator: Metric, denominator: Metric, waiting: str = "") -> Ratio:
    """Where a part has a window, both are summed over the users who count for every part."""
    parts = {"numerator": numerator, "denominator": denominator}
    counted = [part.denominator.parts[0] for part in parts.values() if isinstance(part, Windowed)]
    if not counted:
        of_the_log = all(isinstance(part, LogMetric) for part in parts.values())
        return Ratio(name, "valued" if of_the_log else "per_user", numerator, denominator)

    restricted = []
    for role, part in parts.items():
        terms = part.numerator.parts if isinstance(part, Windowed) else part.parts
        amount = Amount(role, counts_views=False, terms=terms, among=tuple(counted))
        restricted.append(UserMetric(part.name, "per_user", Column(amount, position)))
    return Ratio(name, "per_user", restricted[0], restricted[1], waiting)


def metrics_of(
    valued: Iterable[str] = (), per_user: Iterable[str] = (), reactivation: bool = True
) -> tuple[Metric, ...]:
    """Share views and the metrics of these names, in the order of their rows."""
    metrics: list[Metric] = [VIEWS]
    for position, name in enumerate(valued):
        metrics.append(valued_metric(name, position))
    for position, name in enumerate(per_user):
        metrics.append(user_metric(name, position))
    if reactivation:
        metrics.append(REACHED)
    return tuple(metrics)


@dataclass(frozen=True)
class Design:
    """What to estimate."""

    control: str
    treatments: tuple[str, ...]
    anchor: Anchor
    metrics: tuple[Metric, ...] = (VIEWS, REACHED)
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
    spillover: bool = False
    """Whether the per-user table has the columns of each user's contacts."""

    @property
    def summed_metrics(self) -> list[Metric]:
        """All but reactivation, which has no value for a single user."""
        return [metric for metric in self.metrics if metric.kind != "reactivation"]

    @property
    def valued_metrics(self) -> list[LogMetric]:
        return [metric for metric in self.metrics if isinstance(metric, LogMetric) and metric.kind == "valued"]

    @property
    def user_metrics(self) -> list[UserMetric]:
        """Without those that have a window of their own."""
        return [metric for metric in self.metrics if isinstance(metric, UserMetric)]

    def comparison(self, metric: AnyMetric, treatment: str) -> Comparison[AnyMetric]:
        return Comparison(metric, self.control, treatment, self.anchor)

    def halves(self, metric: AnyMetric, share: float = 1.0) -> Comparison[AnyMetric]:
        """The comparison of one half of the control with the other. The control is this share of the users in arms."""
        traffic = self.anchor.traffic
        return Comparison(metric, *HALVES, replace(self.anchor, traffic=traffic and traffic * share))
