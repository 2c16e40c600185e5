"""The lift in what users send, by their days since assignment: does the effect wear off, or build up?"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import zip_longest

from flywheel_spark.documents.results import Band
from flywheel_spark.stats.columns import Column, Y, distinct, from_day
from flywheel_spark.stats.delta import contrast
from flywheel_spark.stats.metrics import VIEWS, Design
from flywheel_spark.stats.moments import Group, Moments, means_of
from flywheel_spark.stats.statistics import Comparison, Numbers, Point, Points, Statistic

_EDGES = (0, 1, 3, 7, 14, 28)
_SPLITS = (3, 7)
"""A novelty shows at the first. Behind links that are opened late, it may peak after that."""


def band_edges(warm_up_days: int) -> list[int]:
    """The days since assignment after which a band begins. They widen anew from the end of a warm-up."""
    if not warm_up_days:
        return list(_EDGES)
    within = [edge for edge in _EDGES if edge < warm_up_days]
    return within + [warm_up_days + edge for edge in _EDGES if edge != 1]


def band_columns(warm_up_days: int, length: int) -> tuple[Column, ...]:
    """For each band within a window of this many days, what a user sent in it and in all later ones."""
    return tuple(_from(edge) for edge in band_edges(warm_up_days) if edge < length)


def bands_of(design: Design, moments: Mapping[Group, Moments], length: int) -> dict[str, list[Band]]:
    """By treatment. `moments` are of the `band_columns`. A band in which the control sent nothing is left out."""
    edges, means = _edges_in(design, moments), means_of(moments)
    found: dict[str, list[Band]] = {}
    for arm in design.treatments:
        comparison = design.comparison(VIEWS, arm)
        for first, until in zip_longest(edges, edges[1:]):
            lift = contrast(_Days(first, until).statistic(comparison), comparison, means, design.alpha)
            if lift.relative is None:
                continue
            figures = {name: value for name, value in vars(lift).items() if name in Band.model_fields}
            found.setdefault(arm, []).append(Band(first_day=first + 1, last_day=until or length, **figures))
    return found


@dataclass(frozen=True)
class Change:
    """A treatment's lift in each user's first days after any warm-up, against its lift later."""

    arm: str
    split: int
    """The days since assignment after which "later" begins."""
    first: float
    later: float
    p_value: float


def changes(design: Design, moments: Mapping[Group, Moments]) -> Iterator[Change]:
    """For each treatment and each split that the window reaches beyond."""
    warm_up, means = design.anchor.rollout.warm_up_days, means_of(moments)
    splits = [warm_up + days for days in _SPLITS if warm_up + days in _edges_in(design, moments)]
    for arm in design.treatments:
        comparison = design.comparison(VIEWS, arm)
        for split in splits:
            ratios = _ratios(comparison, _Days(warm_up, split), _Days(split, None))
            gap = contrast(ratios, comparison, means, design.alpha)
            if gap.control is not None and gap.treatment is not None and gap.p_value is not None:
                yield Change(arm, split, gap.control - 1, gap.treatment - 1, gap.p_value)


@dataclass(frozen=True)
class _Days:
    """From one edge to another, or to the window's end."""

    first: int
    until: int | None

    @property
    def columns(self) -> tuple[Column, ...]:
        return (_from(self.first),) if self.until is None else (_from(self.first), _from(self.until))

    def sent(self, arm: Point) -> Numbers:
        return arm[_from(self.first)] - (0 if self.until is None else arm[_from(self.until)])

    def statistic(self, comparison: Comparison) -> Statistic:
        def levels(points: Points) -> tuple[Numbers, Numbers]:
            control, treatment = comparison.pair(points)
            return self.sent(control), self.sent(treatment)

        return Statistic(self.columns, levels)


def _ratios(comparison: Comparison, first: _Days, later: _Days) -> Statistic:
    """Its two levels are the treatment's views over the control's, in the first days and later."""

    def levels(points: Points) -> tuple[Numbers, Numbers]:
        control, treatment = comparison.pair(points)
        return first.sent(treatment) / first.sent(control), later.sent(treatment) / later.sent(control)

    return Statistic(first.columns, levels)


def _from(edge: int) -> Column:
    return Y.over(from_day(edge))


def _edges_in(design: Design, moments: Mapping[Group, Moments]) -> list[int]:
    counted = distinct(*(own.names for own in moments.values()))
    return [edge for edge in band_edges(design.anchor.rollout.warm_up_days) if _from(edge) in counted]
