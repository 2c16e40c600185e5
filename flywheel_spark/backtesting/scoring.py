"""The replicates of a backtest, each estimator's score, and which estimator to trust."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flywheel_spark.advice import ExperimentSetting, Message, Setting, Text, joined
from flywheel_spark.backtesting.forest import Forest, Thinning
from flywheel_spark.documents.pretests import QUANTILES, Score
from flywheel_spark.pipeline.log import Depths
from flywheel_spark.pipeline.task import Task
from flywheel_spark.stats.counting import Mask, Periods, in_arms
from flywheel_spark.stats.delta import Estimate
from flywheel_spark.stats.estimators import BY_NAME, columns_needed
from flywheel_spark.stats.evidence import overall_evidence
from flywheel_spark.stats.metrics import VIEWS, Design
from flywheel_spark.stats.moments import Group
from flywheel_spark.stats.monte_carlo import accuracy, mean_with_error, stream

SCORED = ("dm", "dm_fo", "flywheel", "anchored", "anchored_capped")

_MOST_UNDEFINED = 0.1
_MOST_BIAS = 0.15
_COVERAGE_SHORTFALL = 0.05
_AS_GOOD = 1.25
_PREFERRED = (("anchored", "anchored_capped", "flywheel"), ("dm_fo", "dm"))
"""The baselines miss part of any effect, however large the log, so they count only if all the others have a fault.
Among estimators that are about as good, the one with the fewest assumptions comes first."""

_GENERATIONS = Message(
    " It was scored with generations: set ", Setting("events", "derive_depth", True), ", or log a depth column."
)


@dataclass(frozen=True)
class Trial:
    """The experiment that each replicate runs."""

    thinning: Thinning
    traffic: float
    cap: float
    alpha: float
    seed: int


def draw(forest: Forest, trial: Trial, replicate: int) -> tuple[dict[Group, Mask], Mask]:
    """Each arm's users, and the views that remain."""
    rng = stream(trial.seed, "backtest", replicate)
    place = rng.random(forest.views.users) / trial.traffic
    treated = forest.eligible & (place < 0.5)
    arms: dict[Group, Mask] = {"control": forest.eligible & ~treated & (place < 1), "treatment": treated}
    return arms, forest.thinned(trial.thinning, treated, rng)


def estimates(forest: Forest, trial: Trial, arms: dict[Group, Mask], kept: Mask) -> dict[str, Estimate]:
    """By estimator. Empty when an arm has no users, or no view remains."""
    if not (kept.any() and all(members.any() for members in arms.values())):
        return {}
    anchor = forest.views.anchor(kept, trial.traffic, depths=True)
    design = Design("control", ("treatment",), anchor, (VIEWS,), trial.alpha, baselines=True, cap=trial.cap)
    columns = {column: forest.views.count(column, Periods(kept)) for column in columns_needed(design)}
    evidence = overall_evidence(in_arms(columns, arms), design)
    return {name: BY_NAME[name].estimate(design.comparison(VIEWS, "treatment"), evidence) for name in SCORED}


def run_batch(forest: Forest, trial: Trial, replicates: range) -> str:
    """JSON: for each replicate, each defined estimator's effect and interval."""
    outcomes = []
    for replicate in replicates:
        found = estimates(forest, trial, *draw(forest, trial, replicate))
        defined = {name: result for name, result in found.items() if result.status == "ok"}
        outcomes.append({name: [result.effect, result.ci_low, result.ci_high] for name, result in defined.items()})
    return json.dumps(outcomes)


def score(name: str, outcomes: Sequence[Mapping[str, list[float]]], truth: float, alpha: float) -> Score:
    """A replicate without an estimate counts against the power, and is left out of the other figures."""
    rows = np.array([outcome[name] for outcome in outcomes if name in outcome])
    found = np.zeros(len(outcomes))
    found[: len(rows)] = [low > 0 or high < 0 for _, low, high in rows]
    figures = (accuracy(rows, truth, 0) if len(rows) > 1 else {}) | {"power": mean_with_error(found)}
    fields: dict[str, object] = {"estimator": name, "undefined": len(outcomes) - len(rows)}
    for figure in ("bias", "mse", "coverage", "power"):
        fields[figure], fields[f"{figure}_se"] = figures.get(figure, (None, None))
    fields["quantiles"] = np.quantile(rows[:, 0], QUANTILES).tolist() if len(rows) > 1 else None
    fields["objection"] = _objection(figures, 1 - len(rows) / len(outcomes), truth, alpha)
    return Score.model_validate(fields)


def trusted(scores: Sequence[Score]) -> str | None:
    """The estimator of least error among those with no objection."""
    sound = {own.estimator: own.mse for own in scores if own.objection is None and own.mse is not None}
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


def how_to_adopt(trusted: str | None, task: Task, cap: float, depths: Depths) -> Text:
    """What to change so that analyses lead with this estimator. Empty for a baseline, which cannot be the headline."""
    if trusted is None or (headline := BY_NAME[trusted].leads) is None:
        return ""
    anchored, capped = BY_NAME[trusted].anchored, BY_NAME[trusted].capped
    changes: list[Text] = []
    if task.headline != headline:
        changes.append("set " + ExperimentSetting("headline", headline))
    if anchored and not capped and task.experiment.cap:
        changes.append("remove cap")
    if capped and not task.experiment.cap:
        changes.append("set " + ExperimentSetting("cap", cap, " under [[experiments]]"))
    advice = Message("With these settings it is the headline.")
    if changes:
        advice = Message("To make it an analysis's headline, ", joined(changes, " and "), ".")
    return advice + _GENERATIONS if anchored and depths == "absent" else advice
