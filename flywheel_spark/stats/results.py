"""From the evidence to the rows of the result, with their corrections for daily looks and for many tests."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import product

from scipy.special import ndtri

from flywheel_spark.documents.results import Row
from flywheel_spark.stats.delta import Estimate, LiftEstimate, undefined
from flywheel_spark.stats.estimators import estimators_of
from flywheel_spark.stats.evidence import Evidence
from flywheel_spark.stats.lift import LiftTest, as_normal, as_student
from flywheel_spark.stats.metrics import Design, Metric, Ratio

_WITHHELD = "The arms are not split alike across this column's values, so within one value they are not comparable."
_NOT_STORED = "This metric came or changed after days of the window had expired from the log."


class LiftRow(Row):
    """A row that this run has made. The test is for the decision, and is not stored."""

    test: LiftTest | None


_FIELDS = set(LiftRow.model_fields)
"""All rows share this set of their given fields. Each would otherwise have its own, which is larger than its values."""


def overall_rows(evidence: Evidence) -> list[Row]:
    return _corrected(rows_of(evidence, evidence.design.metrics))


def segment_rows(segments: Mapping[Hashable, Evidence], withheld: Collection[Hashable] = ()) -> list[Row]:
    """All segments together are one family for Holm. The rows of those that are `withheld` have no numbers."""
    rows = []
    for label, evidence in segments.items():
        rows += rows_of(evidence, evidence.design.summed_metrics, str(label), withheld=label in withheld)
    return _corrected(rows)


def rows_of(
    evidence: Evidence, metrics: Sequence[Metric], segment: str | None = None, withheld: bool = False
) -> list[Row]:
    """One row per metric, treatment and estimator, without Holm's correction."""
    design, rows = evidence.design, []
    for metric, arm in product(metrics, design.treatments):
        comparison = design.comparison(metric, arm)
        estimators = estimators_of(design, metric)
        found = {}
        for estimator in estimators:
            found[estimator.name] = undefined(_WITHHELD) if withheld else estimator.estimate(comparison, evidence)

        leading = [estimator for estimator in estimators if estimator.leads_in(design, metric)]
        headline = min(leading, key=lambda estimator: (found[estimator.name].status != "ok", estimator.rank))
        key = {"metric": metric.name, "arm": arm, "segment": segment}
        for name, estimate in found.items():
            rows.append(row_of(estimate, design, estimator=name, headline=name == headline.name, **key))
    return rows


def row_of(estimate: Estimate, design: Design, **key: str | bool | None) -> Row:
    """The estimate with its sequential figures. `key` has the metric, estimator, arm, segment and headline."""
    empty = dict.fromkeys(LiftRow.model_fields)
    row = LiftRow.model_validate(empty | vars(estimate) | _sequential(estimate, design) | key)
    return LiftRow.model_construct(_FIELDS, **vars(row))


def without_metrics(rows: Sequence[Row], design: Design, positions: Collection[int]) -> list[Row]:
    """The rows, with no numbers for the valued metrics that the daily state lacks, nor for their ratios."""
    lacking = {metric.name for metric in design.valued_metrics if metric.position in positions}
    for metric in design.metrics:
        if isinstance(metric, Ratio) and {metric.numerator.name, metric.denominator.name} & lacking:
            lacking.add(metric.name)
    found = []
    for row in rows:
        if row.metric in lacking:
            key = row.model_dump(include={"metric", "estimator", "arm", "segment", "headline"})
            row = row_of(undefined(_NOT_STORED), design, **key)
        found.append(row)
    return found


def _sequential(found: Estimate, design: Design) -> dict[str, float | None]:
    """The same intervals, with more standard errors."""
    if not isinstance(found, LiftEstimate) or found.test is None or found.se is None:
        return {}
    effect, z = found.test.effect, sequential_multiplier(design.progress, design.alpha)
    degrees = found.test.degrees
    wider = as_student(z, degrees) / as_student(critical_z(design.alpha), degrees)
    score = as_normal(effect / found.se, degrees)
    figures: dict[str, float | None] = {}
    figures["sequential_p_value"] = sequential_p_value(score, design.progress, design.alpha)
    for end in ("ci_low", "ci_high"):
        figures[f"sequential_{end}"] = effect + wider * (getattr(found, end) - effect)
    figures["sequential_relative_ci_low"], figures["sequential_relative_ci_high"] = found.test.interval(z)
    return figures


def _corrected(rows: list[Row]) -> list[Row]:
    """Holm's correction over the headline rows that are defined."""
    family = {
        at: (row.p_value, row.sequential_p_value)
        for at, row in enumerate(rows)
        if row.headline and row.p_value is not None and row.sequential_p_value is not None
    }
    fixed, sequential = holm([p for p, _ in family.values()]), holm([p for _, p in family.values()])
    for at, p_holm, sequential_p_holm in zip(family, fixed, sequential, strict=True):
        rows[at] = rows[at].model_copy(update={"p_holm": p_holm, "sequential_p_holm": sequential_p_holm})
    return rows


def critical_z(alpha: float, progress: float | None = None, level: float | None = None) -> float:
    """Standard errors in an interval's half-width: for one look, or with `progress` for daily ones."""
    if progress is None:
        return -float(ndtri((level or alpha) / 2))
    return sequential_multiplier(progress, alpha, level)


def sequential_multiplier(progress: float, alpha: float, level: float | None = None) -> float:
    """Standard errors in the half-width of an asymptotic confidence sequence (Waudby-Smith et al.).

    `progress` is the share of the planned sample that has arrived. The sequence is narrowest near 1. It is tuned for
    `alpha`, which is also its `level` unless another is given.
    """
    x = _intrinsic_time(progress, alpha)
    return math.sqrt((1 + 1 / x) * math.log((1 + x) / (level or alpha) ** 2))


def sequential_p_value(z: float, progress: float, alpha: float, dimensions: int = 1) -> float:
    """The smallest level at which the sequence that is tuned for `alpha` excludes zero.

    With more `dimensions`, z is the root of a χ² with as many degrees of freedom.
    """
    x = _intrinsic_time(progress, alpha)
    return math.exp(min(0.0, dimensions * math.log1p(x) / 2 - z * z * x / (2 * (1 + x))))


def _intrinsic_time(progress: float, alpha: float) -> float:
    return progress * (-2 * math.log(alpha) + math.log(1 - 2 * math.log(alpha)))


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's step-down adjustment, in the order given."""
    adjusted, floor = [1.0] * len(p_values), 0.0
    for rank, at in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        floor = adjusted[at] = max(floor, min(1.0, (len(p_values) - rank) * p_values[at]))
    return adjusted
