"""One replicate: draw arms, thin the untreated users' shares, and run the statistics of `analyze` on what is left."""

import json
from dataclasses import dataclass

from flywheel_spark.backtesting.forest import Forest, Thinning
from flywheel_spark.stats.counting import Mask, in_arms
from flywheel_spark.stats.delta import Estimate
from flywheel_spark.stats.estimators import BY_NAME
from flywheel_spark.stats.evidence import overall_evidence
from flywheel_spark.stats.metrics import VIEWS, Design
from flywheel_spark.stats.moments import Group
from flywheel_spark.stats.monte_carlo import stream

SCORED = ("dm", "dm_fo", "flywheel", "anchored", "anchored_capped")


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
    """By estimator. Nothing when an arm is empty, or no view remains."""
    if not (kept.any() and all(members.any() for members in arms.values())):
        return {}
    anchor = forest.views.anchor(kept, trial.traffic, depths=True)
    design = Design("control", ("treatment",), anchor, alpha=trial.alpha, cap=trial.cap)
    evidence = overall_evidence(in_arms(forest.views.columns(kept, anchor), arms), design)
    return {name: BY_NAME[name].estimate(design.comparison(VIEWS, "treatment"), evidence) for name in SCORED}


def run_block(forest: Forest, trial: Trial, replicates: range) -> str:
    """JSON: for each replicate, each defined estimator's effect and interval."""
    found = (estimates(forest, trial, *draw(forest, trial, replicate)) for replicate in replicates)
    return json.dumps(
        [
            {name: [one.effect, one.ci_low, one.ci_high] for name, one in some.items() if one.status == "ok"}
            for some in found
        ]
    )
