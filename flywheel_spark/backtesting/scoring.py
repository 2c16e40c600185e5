"""From the replicates to each estimator's score, and to the one to trust."""

from collections.abc import Mapping, Sequence

import numpy as np

from flywheel_spark.documents.pretests import QUANTILES, Score
from flywheel_spark.stats.monte_carlo import accuracy, mean_with_error

_MOST_UNDEFINED = 0.1
_MOST_BIAS = 0.15
_COVERAGE_SHORTFALL = 0.05
_AS_GOOD = 1.25
_PREFERRED = (("anchored", "anchored_capped", "flywheel"), ("dm_fo", "dm"))
"""The baselines miss part of any effect, however large the log, so they count only if all the others have a fault.
Among estimators that are about as good, the one with the fewest assumptions comes first."""


def score(name: str, outcomes: Sequence[Mapping[str, list[float]]], truth: float, alpha: float) -> Score:
    """A replicate without an estimate finds nothing, and is left out of the other figures."""
    rows = np.array([outcome[name] for outcome in outcomes if name in outcome])
    found = np.zeros(len(outcomes))
    found[: len(rows)] = [low > 0 or high < 0 for _, low, high in rows]
    figures = (accuracy(rows, truth, 0) if len(rows) > 1 else {}) | {"power": mean_with_error(found)}
    fields: dict[str, object] = {"estimator": name, "undefined": len(outcomes) - len(rows)}
    for figure in ("bias", "mse", "coverage", "power"):
        fields[figure], fields[f"{figure}_se"] = figures.get(figure, (None, None))
    fields["quantiles"] = np.quantile(rows[:, 0], QUANTILES).tolist() if len(rows) > 1 else None
    return Score.model_validate(
        fields | {"objection": _objection(figures, 1 - len(rows) / len(outcomes), truth, alpha)}
    )


def trusted(scores: Sequence[Score]) -> str | None:
    """The estimator of least error among those with no objection."""
    sound = {one.estimator: one.mse for one in scores if one.objection is None and one.mse is not None}
    for names in _PREFERRED:
        if errors := {name: sound[name] for name in names if name in sound}:
            return next(name for name, error in errors.items() if error <= _AS_GOOD * min(errors.values()))
    return None


def _objection(figures: Mapping[str, tuple[float, float]], undefined: float, truth: float, alpha: float) -> str | None:
    """Only what is clear beyond two Monte Carlo errors counts against an estimator."""
    if undefined > _MOST_UNDEFINED or "bias" not in figures:
        return f"It has no estimate in {undefined:.0%} of the replicates."
    (bias, bias_se), (coverage, coverage_se) = figures["bias"], figures["coverage"]
    if truth > 0 and abs(bias) - 2 * bias_se > _MOST_BIAS * truth:
        return f"It is too {'high' if bias > 0 else 'low'} by {abs(bias) / truth:.0%} of the effect."
    if coverage + 2 * coverage_se < 1 - alpha - _COVERAGE_SHORTFALL:
        return f"Its interval holds the truth in only {coverage:.0%} of the replicates."
    return None
