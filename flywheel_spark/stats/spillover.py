"""What a view leads to: the contacts of treated senders, against those of the control's.

docs/reference/method.md has the formulas, under the letters that the comments here use.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from flywheel_spark.documents.results import Breakdown, PerView, Spillover
from flywheel_spark.stats import paper
from flywheel_spark.stats.anchored import ROUNDING, Counterfactual, anchored, arms_of, opened, worlds
from flywheel_spark.stats.columns import PRE, W_S, Y_D, Column, distinct, over
from flywheel_spark.stats.cuped import whitening
from flywheel_spark.stats.delta import Estimate, Means, contrast, points_of, undefined
from flywheel_spark.stats.metrics import VIEWS, Design, LogMetric, UserMetric
from flywheel_spark.stats.moments import Array, Linear, Moments, arm_of, merged
from flywheel_spark.stats.statistics import Comparison, Numbers, Points, Requirement, Statistic

LEAST_FIRST_STAGE = 4
"""In standard errors. A ratio with a less certain denominator is biased, and its interval misleads."""

_AIM = 6
"""Standard errors. That leaves room for chance, and for added views that reach contacts less than the usual ones."""
_FEW_REGULARS = 0.1
_RECEIVED, _SHARED = W_S.of_contacts(), Y_D.of_contacts()


@dataclass(frozen=True)
class Parts:
    """A per-user metric's total effect is `own` + `views` · `worth`."""

    own: Numbers
    views: Numbers
    worth: Numbers


def contact_outcomes(metrics: Iterable[UserMetric]) -> tuple[Column, ...]:
    """The columns that are followed to a user's contacts."""
    return (W_S, Y_D, *(metric.column for metric in metrics))


def per_view(comparison: Comparison, outcome: Column) -> Statistic:
    """What one more view received adds to this column: β for a per-user metric's, and γ for y_d."""
    column = outcome.of_contacts()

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


def parts(comparison: Comparison[UserMetric], points: Points) -> Parts:
    """Over the whole window. Where users came late, a launch would act on them for longer than the experiment did."""
    column, of_views = comparison.metric.column, comparison.of(VIEWS)
    arms, _ = arms_of(of_views, points)
    longer = arms.reached(comparison.treatment, comparison.anchor.rollout.on_exposure, arms, opened) / arms.users
    control, treated = comparison.pair(points)
    before, after = with_loop(of_views).levels(points)
    return Parts(
        own=longer * (treated[column] - control[column]),
        views=after - before - longer * (treated["w_s"] - control["w_s"]),
        worth=_per_view(comparison, points, column.of_contacts()),
    )


def with_worth(comparison: Comparison[UserMetric]) -> Statistic:
    column, views = comparison.metric.column, with_loop(comparison.of(VIEWS))

    def levels(points: Points) -> tuple[Numbers, Numbers]:
        control, _ = comparison.pair(points)
        found = parts(comparison, points)
        return control[column], control[column] + found.own + found.views * found.worth

    return Statistic(distinct(views.columns, (column, column.of_contacts())), levels, views.requirements)


def with_loop(comparison: Comparison[LogMetric]) -> Statistic:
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

    return Statistic(distinct(open_loop.columns, (_RECEIVED, _SHARED)), levels, requirements, log_scale="effect")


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


@dataclass(frozen=True)
class Regulars:
    """Of the window's views that users in arms sent."""

    share: float
    """Those whose sender had reached the same receiver in the pre-period."""
    weight: float
    """Their mean a_ij, which is 0 for the others: what one more view adds to its sender's c_w."""


def residuals(receivers: Mapping[int, Moments], outcomes: tuple[Column, ...]) -> dict[Column, dict[int, Linear]]:
    """By outcome and group, the form that gives a user's residual.

    `receivers` are the users who received a view in the pre-period: each treatment's, and all others. Least squares
    with an indicator for each group is least squares on the values less their group's means.
    """
    covariates = over(PRE, outcomes)
    slopes = _slopes(list(receivers.values()), outcomes, covariates)
    forms: dict[Column, dict[int, Linear]] = {}
    for outcome, own_slopes in zip(outcomes, slopes.T, strict=True):
        names, weights = (outcome, *covariates), np.array([1, *-own_slopes])
        forms[outcome] = {group: Linear(names, own.select(names).mean, weights) for group, own in receivers.items()}
    return forms


def _slopes(groups: list[Moments], outcomes: tuple[Column, ...], covariates: tuple[Column, ...]) -> Array:
    users = sum(group.users for group in groups)

    def within(names: tuple[Column, ...]) -> Array:
        return np.asarray(sum((group.users - 1) / users * group.cross(covariates, names) for group in groups))

    if not np.isfinite(within(covariates + outcomes)).all():
        return np.zeros((len(covariates), len(outcomes)))
    whiten = whitening(within(covariates), merged([group.select(covariates) for group in groups]).mean)
    return np.asarray(whiten.T @ whiten @ within(outcomes))


def spillover_of(design: Design, means: Means, arm: str, regulars: Regulars | None) -> Spillover:
    """The worth of a view and the loop for the result, or why they cannot be measured."""
    of_views = design.comparison(VIEWS, arm)
    stage = first_stage(of_views, means, design.alpha)
    reason = users_needed = None
    if abs(strength(stage)) < LEAST_FIRST_STAGE:
        reason, users_needed = _weakness(design, of_views, means, stage, regulars)

    worth, breakdowns = {}, {}
    for metric in design.user_metrics:
        comparison = design.comparison(metric, arm)
        if found := _measured(comparison, metric.column, means, design.alpha):
            worth[metric.name] = found
        if found and contrast(with_worth(comparison), comparison, means, design.alpha).status == "ok":
            split = parts(comparison, points_of(means))
            breakdowns[metric.name] = Breakdown(own_effect=float(split.own), added_views=float(split.views))
    return Spillover(
        first_stage=strength(stage),
        regular_share=regulars.share if regulars else None,
        reason=reason,
        users_needed=users_needed,
        loop=_measured(of_views, Y_D, means, design.alpha),
        worth=worth,
        breakdowns=breakdowns,
    )


def _measured(comparison: Comparison, outcome: Column, means: Means, alpha: float) -> PerView | None:
    found = estimated(per_view(comparison, outcome), comparison, means, alpha)
    if found.status != "ok":
        return None
    return PerView(**{name: getattr(found, name) for name in PerView.model_fields})


def _weakness(
    design: Design, comparison: Comparison, means: Means, stage: Estimate, regulars: Regulars | None
) -> tuple[str, int | None]:
    """Why the first stage is weak, and the users that it needs.

    A weak first stage is too noisy to plan with. So it is foretold from the views that treated users send more.
    """
    if regulars is None or not regulars.share or stage.se is None:
        return "No user in an arm was seen to share with the same person in the pre-period and in the window.", None
    sent = contrast(paper.since_assignment(comparison), comparison, means, design.alpha)
    if sent.effect is None or sent.p_value is None or sent.p_value >= design.alpha:
        return "The treatment does not clearly change how much users share, so their contacts cannot differ.", None

    foretold = abs(sent.effect) * regulars.weight / stage.se
    users = sum(own.users for group, own in means.items() if arm_of(group) in comparison.roles)
    # Where the foretold stage is strong enough, this experiment was unlucky or the added views go to other people.
    expected = foretold if foretold < _AIM else max(abs(strength(stage)), 1)
    reason = "The experiment is too small to show that its added views reach the senders' regular contacts."
    if regulars.share < _FEW_REGULARS:
        reason = "Few views go to someone whom their sender had reached in the pre-period."
    return reason, math.ceil(users * (_AIM / expected) ** 2)
