"""The worth of a view and the loop for the result, or why they cannot be measured."""

import math
from dataclasses import asdict

from flywheel_spark.documents.results import Breakdown, PerView, Spillover
from flywheel_spark.stats import paper, spillover
from flywheel_spark.stats.columns import VIEWS, user_metrics
from flywheel_spark.stats.contacts import Regulars
from flywheel_spark.stats.delta import Estimate, Means, contrast, points_of
from flywheel_spark.stats.evidence import Evidence
from flywheel_spark.stats.moments import arm_of, means_of
from flywheel_spark.stats.statistics import Comparison, Design

_AIM = 6
"""Standard errors. That leaves room for chance, and for added views that reach contacts less than the usual ones."""
_FEW_REGULARS = 0.1


def spillover_of(evidence: Evidence, arm: str, regulars: Regulars | None) -> Spillover:
    design, means = evidence.design, means_of(evidence.moments)
    of_views = design.comparison(VIEWS, arm)
    stage = spillover.first_stage(of_views, means, design.alpha)
    reason = users_needed = None
    if abs(spillover.strength(stage)) < spillover.LEAST_FIRST_STAGE:
        reason, users_needed = _weakness(design, of_views, means, stage, regulars)

    worth, breakdowns = {}, {}
    for metric in user_metrics(design.per_user):
        comparison = design.comparison(metric, arm)
        if found := _per_view(comparison, means, design.alpha):
            worth[metric.name] = found
        if found and contrast(spillover.spillover(comparison), comparison, means, design.alpha).status == "ok":
            parts = spillover.parts(comparison, points_of(means))
            breakdowns[metric.name] = Breakdown(own_effect=float(parts.own), added_views=float(parts.views))
    return Spillover(
        first_stage=spillover.strength(stage),
        regular_share=regulars.share if regulars else None,
        reason=reason,
        users_needed=users_needed,
        loop=_per_view(of_views, means, design.alpha),
        worth=worth,
        breakdowns=breakdowns,
    )


def _per_view(comparison: Comparison, means: Means, alpha: float) -> PerView | None:
    found = spillover.estimated(spillover.per_view(comparison), comparison, means, alpha)
    if found.status != "ok":
        return None
    return PerView(**{name: asdict(found)[name] for name in PerView.model_fields})


def _weakness(
    design: Design, comparison: Comparison, means: Means, stage: Estimate, regulars: Regulars | None
) -> tuple[str, int | None]:
    """Why the first stage is weak, and the users that it needs.

    A weak first stage is too noisy to plan with. So it is foretold from the views that treated users send more.
    """
    if regulars is None or not regulars.share or stage.se is None:
        return "No user in an arm was seen to share with the same person in the pre-period and in the window.", None
    since = design.anchor.rollout.prefix
    sent = contrast(paper.total(comparison, f"{since}y_d", f"{since}y_s"), comparison, means, design.alpha)
    if sent.effect is None or sent.p_value is None or sent.p_value >= design.alpha:
        return "The treatment does not clearly change how much users share, so their contacts cannot differ.", None

    foretold = abs(sent.effect) * regulars.weight / stage.se
    users = sum(own.users for group, own in means.items() if arm_of(group) in comparison.roles)
    # Where the foretold stage is strong enough, this experiment was unlucky or the added views go to other people.
    expected = foretold if foretold < _AIM else max(abs(spillover.strength(stage)), 1)
    reason = "The experiment is too small to show that its added views reach the senders' regular contacts."
    if regulars.share < _FEW_REGULARS:
        reason = "Few views go to someone whom their sender had reached in the pre-period."
    return reason, math.ceil(users * (_AIM / expected) ** 2)
