"""What a view leads to: the contacts of treated senders, against those of the control's.

docs/reference/method.md has the formulas, under the letters that the comments here use.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from flywheel_spark.stats import paper
from flywheel_spark.stats.anchored import ROUNDING, Counterfactual, anchored, arms_of, worlds
from flywheel_spark.stats.columns import CONTACTS, VIEWS, joined
from flywheel_spark.stats.delta import Estimate, Means, contrast, undefined
from flywheel_spark.stats.statistics import Comparison, Numbers, Points, Requirement, Statistic

LEAST_FIRST_STAGE = 4
"""In standard errors. A ratio with a less certain denominator is biased, and its interval misleads."""

_RECEIVED, _SHARED = CONTACTS + "w_s", CONTACTS + "y_d"


@dataclass(frozen=True)
class Parts:
    """A per-user metric's total effect is `own` + `views` · `worth`."""

    own: Numbers
    views: Numbers
    worth: Numbers


def spillover(comparison: Comparison) -> Statistic:
    return _with_worth(comparison) if comparison.metric.own else _with_loop(comparison)


def per_view(comparison: Comparison) -> Statistic:
    """Its effect is β for a per-user metric, and γ for share views."""
    column = CONTACTS + comparison.metric.own if comparison.metric.own else _SHARED

    def levels(points: Points) -> tuple[Numbers, Numbers]:
        ratio = _per_view(comparison, points, column)
        return 0 * ratio, ratio

    return Statistic((_RECEIVED, column), levels)


def first_stage(comparison: Comparison, means: Means, alpha: float) -> Estimate:
    """Δc_w: how much more the contacts of treated senders receive."""
    return contrast(paper.total(comparison, _RECEIVED), comparison, means, alpha)


def strength(stage: Estimate) -> float:
    """In standard errors."""
    return stage.effect / stage.se if stage.effect is not None and stage.se else 0.0


def estimated(statistic: Statistic, comparison: Comparison, means: Means, alpha: float) -> Estimate:
    """A statistic that divides by the first stage."""
    found = strength(first_stage(comparison, means, alpha))
    if abs(found) < LEAST_FIRST_STAGE:
        return undefined(
            "The arms' contacts differ too little in the views that they receive: "
            f"by {int(10 * abs(found)) / 10} standard errors, where {LEAST_FIRST_STAGE} are needed."
        )
    return contrast(statistic, comparison, means, alpha)


def parts(comparison: Comparison, points: Points) -> Parts:
    """Over the whole window. Where users came late, a launch would act on them for longer than the experiment did."""
    column, of_views = comparison.metric.own, replace(comparison, metric=VIEWS)
    assert column is not None
    arms, _ = arms_of(of_views, points)
    longer = arms.reached(comparison.treatment, comparison.anchor.rollout.on_exposure) / arms.users
    control, treated = comparison.pair(points)
    before, after = _with_loop(of_views).levels(points)
    return Parts(
        own=longer * (treated[column] - control[column]),
        views=after - before - longer * (treated["w_s"] - control["w_s"]),
        worth=_per_view(comparison, points, CONTACTS + column),
    )


def _with_worth(comparison: Comparison) -> Statistic:
    column, views = comparison.metric.own, _with_loop(replace(comparison, metric=VIEWS))
    assert column is not None

    def levels(points: Points) -> tuple[Numbers, Numbers]:
        control, _ = comparison.pair(points)
        found = parts(comparison, points)
        return control[column], control[column] + found.own + found.views * found.worth

    return Statistic(joined(views.names, (column, CONTACTS + column)), levels, views.requirements)


def _with_loop(comparison: Comparison) -> Statistic:
    open_loop = anchored(comparison)

    def closed(world: Counterfactual, loop: Numbers) -> Numbers:
        """The log's direct views, less those that its own views led to, go round the loop afresh."""
        multiplier = world.views / world.direct  # m
        return (world.direct - loop * comparison.anchor.views) * multiplier / (1 - loop * multiplier)

    def levels(points: Points) -> tuple[Numbers, Numbers]:
        loop = _per_view(comparison, points, _SHARED)
        found = worlds(comparison, points, loop)
        return closed(found.control, loop) / found.eligible, closed(found.treatment, loop) / found.eligible

    def requirements(points: Points) -> Iterator[Requirement]:
        yield from open_loop.requirements(points)
        loop = _per_view(comparison, points, _SHARED)
        found = worlds(comparison, points, loop)
        yield _ends(found.control, loop, "With nobody treated")
        yield _ends(found.treatment, loop, "After a launch")

    return Statistic(joined(open_loop.names, (_RECEIVED, _SHARED)), levels, requirements, log_scale="effect")


def _per_view(comparison: Comparison, points: Points, column: str) -> Numbers:
    control, treated = comparison.pair(points)
    return (treated[column] - control[column]) / (treated[_RECEIVED] - control[_RECEIVED])


def _ends(world: Counterfactual, loop: Numbers, when: str) -> Requirement:
    again = loop * world.views / world.direct
    return Requirement(
        again < 1 - ROUNDING,
        lambda: (
            f"{when}, a direct view and its reshares would lead to {again:.3g} new direct views, "
            "so the loop has no finite size."
        ),
    )
