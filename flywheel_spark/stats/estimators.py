"""Every estimator, declared once. The rows, the per-user columns, the headline and the reports follow from this."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from flywheel_spark.documents.results import SPILLOVER
from flywheel_spark.stats import anchored, paper, reactivation, spillover
from flywheel_spark.stats.columns import VIEWS, Metric, joined, pre_period
from flywheel_spark.stats.delta import Estimate, Means, contrast, undefined
from flywheel_spark.stats.evidence import ColumnBlock, Evidence
from flywheel_spark.stats.moments import by_phase
from flywheel_spark.stats.statistics import HALVES, Comparison, Design, Statistic

_SUMS, _VIEWS, _OWN, _REACH = ("views", "valued"), ("views",), ("per_user",), ("reactivation",)
_ACROSS_PHASES = "This estimator pools phases with different splits, so it is not valid here."


def _by_delta_method(estimator: "Estimator", comparison: Comparison, evidence: Evidence) -> Estimate:
    """What is undefined without adjustment stays undefined with it."""

    def found(adjusted: bool) -> Estimate:
        own, means = applied(comparison, evidence, adjusted)
        return contrast(estimator.statistic(own), own, means, evidence.design.alpha)

    plain = found(adjusted=False)
    return found(adjusted=True) if estimator.adjusted and plain.status == "ok" else plain


def _by_rescaling(estimator: "Estimator", comparison: Comparison, evidence: Evidence) -> Estimate:
    means, scale = evidence.means(comparison.metric.name, False), estimator.statistic(comparison)
    return reactivation.rescaled(scale, comparison, means, evidence.table.histograms(), evidence.design.alpha)


def _by_contacts(estimator: "Estimator", comparison: Comparison, evidence: Evidence) -> Estimate:
    means = evidence.means(comparison.metric.name, False)
    return spillover.estimated(estimator.statistic(comparison), comparison, means, evidence.design.alpha)


def applied(comparison: Comparison, evidence: Evidence, adjusted: bool) -> tuple[Comparison, Means]:
    """The comparison and its means, as they are or after CUPED."""
    metric = comparison.metric.name
    return replace(comparison, adjusted=adjusted, others=evidence.others(metric, adjusted)), evidence.means(
        metric, adjusted
    )


@dataclass(frozen=True)
class Estimator:
    name: str
    label: str
    meaning: str
    metrics: tuple[str, ...]
    """The kinds of metric that it estimates."""
    statistic: Callable[[Comparison], Statistic]
    """Its `names` are the columns that the estimator needs."""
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
    method: Callable[["Estimator", Comparison, Evidence], Estimate] = _by_delta_method
    lacking: str = ""
    """The reason to give when the log cannot supply its columns."""

    def estimate(self, comparison: Comparison, evidence: Evidence) -> Estimate:
        names = set(self.statistic(comparison).names)
        if self.lacking and not all(names <= set(one.names) for one in evidence.moments.values()):
            return undefined(self.lacking)
        if comparison.metric.own:
            return self.method(self, comparison, evidence)
        found = self.method(self, comparison, self.view(evidence))
        if not self.anchored and len(by_phase(evidence.moments)) > 1 and found.status == "ok":
            return replace(found, reason=_ACROSS_PHASES)
        return found

    @property
    def anchored(self) -> bool:
        return self.leads == "anchored" or self.contacts

    @property
    def uses_pre_period(self) -> bool:
        return self.adjusted or self.contacts

    def leads_in(self, design: Design, metric: Metric) -> bool:
        if self.uses_pre_period and not design.cuped_leads:
            return False
        return self.leads == design.headline or metric.kind == "per_user"

    def view(self, evidence: Evidence) -> Evidence:
        """The evidence as this estimator uses it for the metrics of views."""
        if not self.anchored:
            return evidence.by_arm
        return evidence.capped if self.capped and evidence.capped else evidence


ESTIMATORS = (
    Estimator(
        "flywheel",
        "Flywheel",
        "The paper's estimator: takes the arms to stand for all viewers",
        _SUMS,
        paper.flywheel,
        rank=21,
        leads="flywheel",
    ),
    Estimator(
        "dm",
        "Difference in means",
        "An ordinary A/B test: ignores what receivers pass on",
        _SUMS + _OWN,
        paper.difference_in_means,
        rank=31,
    ),
    Estimator(
        "dm_cuped",
        "Difference in means + CUPED",
        "An ordinary A/B test, with less noise",
        _OWN,
        paper.difference_in_means,
        rank=30,
        adjusted=True,
    ),
    Estimator(
        "flywheel_cuped",
        "Flywheel + CUPED",
        "The paper's estimator, with less noise",
        _SUMS,
        paper.flywheel,
        rank=20,
        leads="flywheel",
        adjusted=True,
    ),
    Estimator(
        "dm_fo",
        "First order (DM-FO)",
        "Follows one round of resharing only",
        _VIEWS,
        paper.first_order,
        rank=30,
        baseline=True,
        lacking="The log needs both event_id and parent_event_id, and no weights.",
    ),
    Estimator(
        "rescaled",
        "Rescaled",
        "Scales each user's own rate of shared views, by the paper's estimator",
        _REACH,
        paper.launch_scale,
        rank=20,
        leads="flywheel",
        method=_by_rescaling,
    ),
    Estimator("poisson", "Poisson", "The paper's formula: treats all users as alike", _REACH, paper.poisson, rank=30),
    Estimator(
        "ew",
        "Exposure-weighted (EW)",
        "A baseline over all users",
        _REACH,
        paper.difference_in_means,
        rank=31,
        baseline=True,
        method=lambda _, comparison, evidence: reactivation.exposure_weighted(evidence.exposures[comparison.treatment]),
    ),
    Estimator(
        "hew",
        "Holdout-weighted (HEW)",
        "A baseline over the holdout",
        _REACH,
        paper.difference_in_means,
        rank=32,
        baseline=True,
        method=lambda _, comparison, evidence: reactivation.holdout_weighted(evidence.exposures[comparison.treatment]),
    ),
    Estimator(
        "anchored",
        "Anchored",
        "The whole cascade, in the shape that the whole log shows",
        _SUMS,
        anchored.anchored,
        rank=13,
        leads="anchored",
    ),
    Estimator(
        "anchored_cuped",
        "Anchored + CUPED",
        "The whole cascade, with less noise",
        _SUMS,
        anchored.anchored,
        rank=12,
        leads="anchored",
        adjusted=True,
    ),
    Estimator(
        "anchored_capped",
        "Anchored, capped",
        "Heavy senders are capped: less noise, but too small a size",
        _SUMS,
        anchored.anchored,
        rank=11,
        leads="anchored",
        capped=True,
    ),
    Estimator(
        "anchored_capped_cuped",
        "Anchored, capped + CUPED",
        "Heavy senders are capped: the least noise, but too small a size",
        _SUMS,
        anchored.anchored,
        rank=10,
        leads="anchored",
        adjusted=True,
        capped=True,
    ),
    Estimator(
        "anchored_rescaled",
        "Anchored, rescaled",
        "Scales each user's own rate of shared views",
        _REACH,
        anchored.launch_scale,
        rank=10,
        leads="anchored",
        method=_by_rescaling,
    ),
    Estimator(
        SPILLOVER,
        "Spillover",
        "Adds what receivers go on to do, as the senders' contacts show it",
        _VIEWS + _OWN,
        spillover.spillover,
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
            estimator.adjusted <= design.cuped
            and estimator.baseline <= design.baselines
            and estimator.capped <= bool(design.cap)
            and estimator.contacts <= design.spillover
        )

    return [estimator for estimator in ESTIMATORS if metric.kind in estimator.metrics and available(estimator)]


def tested(design: Design, metric: Metric = VIEWS) -> Estimator:
    """The metric's headline without a pre-period, which A/A tests, planning and the checks of influence are about."""
    leading = [estimator for estimator in estimators_of(design, metric) if estimator.leads_in(design, metric)]
    return min(leading, key=lambda estimator: (estimator.uses_pre_period, estimator.rank))


def blocks_of(design: Design) -> dict[str, ColumnBlock]:
    """By metric, the columns that its estimators need."""
    found = {}
    for metric in design.metrics:
        comparison = design.comparison(metric, HALVES[0])
        block = ColumnBlock(metric.names)
        for estimator in estimators_of(design, metric):
            names = estimator.statistic(comparison).names
            if estimator.contacts:
                block = replace(block, with_contacts=names)
            else:
                block = replace(block, names=joined(block.names, names))
            if estimator.adjusted:
                block = replace(block, covariates=pre_period(metric.names))
        found[metric.name] = block
    return found
