"""Every estimator, declared once. The rows, the per-user columns, the headline and the reports follow from this."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from flywheel_spark.documents.results import SPILLOVER
from flywheel_spark.stats import anchored, paper, reactivation, spillover
from flywheel_spark.stats.columns import PRE, Column, distinct, over
from flywheel_spark.stats.cuped import Adjustment
from flywheel_spark.stats.delta import Estimate, contrast, undefined
from flywheel_spark.stats.metrics import VIEWS, Design, Formulas, Metric, Ratio
from flywheel_spark.stats.moments import by_phase
from flywheel_spark.stats.statistics import Comparison, Statistic, against

if TYPE_CHECKING:  # evidence is gathered as the estimators need it, so it imports this module
    from flywheel_spark.stats.evidence import Evidence

_ACROSS_PHASES = "This estimator pools phases with different splits, so it is not valid here."


def _by_delta_method(estimator: "Estimator", comparison: Comparison, evidence: "Evidence") -> Estimate:
    """What is undefined without adjustment stays undefined with it."""
    columns = estimator.statistic(comparison).columns

    def found(adjusted: bool) -> Estimate:
        own, means = evidence.prepared(comparison, columns, adjusted)
        return contrast(estimator.statistic(own), own, means, evidence.design.alpha)

    plain = found(adjusted=False)
    return found(adjusted=True) if estimator.adjusted and plain.status == "ok" else plain


def _by_rescaling(estimator: "Estimator", comparison: Comparison, evidence: "Evidence") -> Estimate:
    scale = estimator.statistic(comparison)
    return reactivation.rescaled(scale, comparison, evidence.means, evidence.table, evidence.design.alpha)


def _by_contacts(estimator: "Estimator", comparison: Comparison, evidence: "Evidence") -> Estimate:
    return spillover.estimated(estimator.statistic(comparison), comparison, evidence.means, evidence.design.alpha)


@dataclass(frozen=True)
class Estimator:
    name: str
    label: str
    meaning: str
    formulas: Formulas
    rank: int
    """Reports show low ranks first. Of the estimators that lead, the defined one of lowest rank is the headline."""
    leads: str | None = None
    """The value of the `headline` setting under which it leads. Any estimator of a per-user metric leads."""
    adjusted: bool = False
    """Whether its means are adjusted by CUPED, so that it needs a pre-period."""
    capped: bool = False
    """Whether it uses capped columns, so that it needs `cap`."""
    baseline: bool = False
    """Whether it is computed only on request, and not within segments."""
    contacts: bool = False
    """Whether it follows views to each user's contacts, so that it needs `spillover`."""
    late: bool = False
    """Whether it differs from another only in counting users from their assignment, so that it needs late users."""
    method: Callable[["Estimator", Comparison, "Evidence"], Estimate] = _by_delta_method
    lacking: str = ""
    """The reason to give when the log cannot supply its columns."""

    def statistic(self, comparison: Comparison[Metric]) -> Statistic:
        own = comparison.metric.statistic(self.formulas, comparison)
        if comparison.rival is None:
            return own
        return against(own, self.statistic(replace(comparison, treatment=comparison.rival, rival=None)))

    def estimate(self, comparison: Comparison[Metric], evidence: "Evidence") -> Estimate:
        if self.lacking:
            needed = set(self.statistic(comparison).columns)
            if not all(needed <= set(moments.names) for moments in evidence.moments.values()):
                return undefined(self.lacking)
        if comparison.metric.kind == "per_user":
            return self.method(self, comparison, evidence)
        found = self.method(self, comparison, self.view(evidence))
        if not self.within_phases and len(by_phase(evidence.moments)) > 1 and found.status == "ok":
            return replace(found, reason=_ACROSS_PHASES)
        return found

    @property
    def anchored(self) -> bool:
        return self.leads == "anchored" or self.contacts

    @property
    def within_phases(self) -> bool:
        return self.anchored or self.late

    @property
    def uses_pre_period(self) -> bool:
        return self.adjusted or self.contacts

    def leads_in(self, design: Design, metric: Metric) -> bool:
        if self.uses_pre_period and not design.cuped_leads:
            return False
        return self.leads == design.headline or metric.kind == "per_user"

    def view(self, evidence: "Evidence") -> "Evidence":
        """The evidence as this estimator uses it for the metrics of views."""
        if not self.within_phases:
            return evidence.by_arm
        return evidence.capped if self.capped and evidence.capped else evidence


_PAPER: Formulas = {"views": paper.flywheel, "valued": paper.flywheel}
_ANCHORED: Formulas = {"views": anchored.anchored, "valued": anchored.anchored}
_OWN_EFFECT: Formulas = {"per_user": paper.after_any_warm_up}

ESTIMATORS = (
    Estimator(
        "flywheel",
        "The paper's estimator",
        "Takes the arms to stand for all viewers",
        _PAPER,
        rank=21,
        leads="flywheel",
    ),
    Estimator(
        "dm",
        "Difference in means",
        "Compares the arms as they are: ignores what receivers pass on",
        {"views": paper.difference_in_means, "valued": paper.difference_in_means, **_OWN_EFFECT},
        rank=31,
    ),
    Estimator(
        "dm_assigned",
        "Difference in means since assignment",
        "An ordinary A/B test: counts each user from their assignment",
        {"views": paper.since_assignment, "valued": paper.since_assignment},
        rank=30,
        late=True,
    ),
    Estimator(
        "dm_cuped",
        "Difference in means + CUPED",
        "An ordinary A/B test, with less noise",
        _OWN_EFFECT,
        rank=30,
        adjusted=True,
    ),
    Estimator(
        "flywheel_cuped",
        "The paper's + CUPED",
        "The same, with less noise",
        _PAPER,
        rank=20,
        leads="flywheel",
        adjusted=True,
    ),
    Estimator(
        "dm_fo",
        "First order (DM-FO)",
        "Follows one round of resharing only",
        {"views": paper.first_order},
        rank=30,
        baseline=True,
        lacking="The log needs both event_id and parent_event_id, and no weights.",
    ),
    Estimator(
        "rescaled",
        "Rescaled",
        "Scales each user's own rate of shared views, by the paper's estimator",
        {"reactivation": paper.launch_scale},
        rank=20,
        leads="flywheel",
        method=_by_rescaling,
    ),
    Estimator(
        "poisson", "Poisson", "The paper's formula: treats all users as alike", {"reactivation": paper.poisson}, rank=30
    ),
    Estimator(
        "ew",
        "Exposure-weighted (EW)",
        "A baseline over all users",
        {"reactivation": paper.difference_in_means},
        rank=31,
        baseline=True,
        method=lambda _, comparison, evidence: reactivation.exposure_weighted(evidence.exposures[comparison.treatment]),
    ),
    Estimator(
        "hew",
        "Holdout-weighted (HEW)",
        "A baseline over the holdout",
        {"reactivation": paper.difference_in_means},
        rank=32,
        baseline=True,
        method=lambda _, comparison, evidence: reactivation.holdout_weighted(evidence.exposures[comparison.treatment]),
    ),
    Estimator(
        "anchored",
        "Anchored",
        "The whole cascade, in the shape that the whole log shows",
        _ANCHORED,
        rank=13,
        leads="anchored",
    ),
    Estimator(
        "anchored_cuped",
        "Anchored + CUPED",
        "The whole cascade, with less noise",
        _ANCHORED,
        rank=12,
        leads="anchored",
        adjusted=True,
    ),
    Estimator(
        "anchored_capped",
        "Anchored, capped",
        "Heavy senders are capped: less noise, but too small a size",
        _ANCHORED,
        rank=11,
        leads="anchored",
        capped=True,
    ),
    Estimator(
        "anchored_capped_cuped",
        "Anchored, capped + CUPED",
        "Heavy senders are capped: the least noise, but too small a size",
        _ANCHORED,
        rank=10,
        leads="anchored",
        adjusted=True,
        capped=True,
    ),
    Estimator(
        "anchored_rescaled",
        "Anchored, rescaled",
        "Scales each user's own rate of shared views",
        {"reactivation": anchored.launch_scale},
        rank=10,
        leads="anchored",
        method=_by_rescaling,
    ),
    Estimator(
        SPILLOVER,
        "Spillover",
        "Adds what receivers go on to do, as the senders' contacts show it",
        {"views": spillover.with_loop, "per_user": spillover.with_worth},
        rank=14,
        contacts=True,
        method=_by_contacts,
    ),
)
"""In the order of their rows."""

BY_NAME = {estimator.name: estimator for estimator in ESTIMATORS}


def estimators_of(design: Design, metric: Metric) -> list[Estimator]:
    def available(estimator: Estimator) -> bool:
        return (
            (design.cuped or not estimator.adjusted)
            and (design.baselines or not estimator.baseline)
            and (design.cap is not None or not estimator.capped)
            and ((design.spillover and not isinstance(metric, Ratio)) or not estimator.contacts)
            and (design.anchor.rollout.late or not estimator.late)
        )

    return [estimator for estimator in ESTIMATORS if metric.kind in estimator.formulas and available(estimator)]


def leading(design: Design, metric: Metric) -> Estimator:
    """The metric's headline, unless it turns out to be undefined."""
    candidates = [estimator for estimator in estimators_of(design, metric) if estimator.leads_in(design, metric)]
    return min(candidates, key=lambda estimator: estimator.rank)


def tested(design: Design, metric: Metric = VIEWS) -> Estimator:
    """The same without a pre-period, which A/A tests and the checks of influence are about."""
    return leading(replace(design, cuped_leads=False), metric)


def columns_needed(design: Design) -> tuple[Column, ...]:
    """The columns of the per-user table that the design's estimators use."""
    columns: list[Column] = []
    for metric in design.metrics:
        columns += _columns_used(design, metric, estimators_of(design, metric))
    for adjustment in adjustments_of(design).values():
        columns += adjustment.covariates
    return distinct(columns)


def adjustments_of(design: Design) -> dict[Metric, Adjustment]:
    """For each metric that has an estimator with CUPED, the columns that it adjusts."""
    found = {}
    for metric in design.metrics:
        adjusting = [estimator for estimator in estimators_of(design, metric) if estimator.adjusted]
        if adjusting:
            found[metric] = Adjustment(_columns_used(design, metric, adjusting), over(PRE, metric.columns))
    return found


def _columns_used(design: Design, metric: Metric, estimators: Iterable[Estimator]) -> tuple[Column, ...]:
    comparison = design.halves(metric)
    return distinct(metric.columns, *(estimator.statistic(comparison).columns for estimator in estimators))
