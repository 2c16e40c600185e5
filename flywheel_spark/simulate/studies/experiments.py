"""One replication of a randomised experiment, through the statistics of the Spark job."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln, logit, ndtri, softmax

from flywheel_spark.simulate.cascades import reactivated, spread
from flywheel_spark.simulate.experiment import SimulatedRun, run_experiment, watch_seconds
from flywheel_spark.simulate.parameters import ARMS, CONTROL, TREATMENT
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.studies.counting import counts, exposure, per_user
from flywheel_spark.simulate.world import World
from flywheel_spark.stats.delta import Estimate
from flywheel_spark.stats.estimators import BY_NAME, estimators_of
from flywheel_spark.stats.evidence import Evidence, overall_evidence
from flywheel_spark.stats.metrics import VIEWS, Design, metrics_of
from flywheel_spark.stats.moments import arm_of

ALPHA = 0.05

Replication = dict[str, list[float]]
"""One replication's numbers by name: for an estimator, the effect and then any interval. Undefined ones are absent."""


def bernoulli(world: World, rng: np.random.Generator) -> Replication:
    experiment = run_experiment(world, rng)
    return replication_of(world, experiment, estimates(world.scenario, experiment))


def watched(world: World, rng: np.random.Generator) -> Replication:
    """The same for watch time."""
    experiment = run_experiment(world, rng)
    seconds = watch_seconds(world, experiment, np.arange(len(experiment.views.time)), rng)
    users, anchor = per_user(world.scenario, experiment, [seconds])
    design = Design(ARMS[CONTROL], (ARMS[TREATMENT],), anchor, metrics_of(["watch_time"]), alpha=ALPHA)
    evidence, metric = overall_evidence(users, design), design.summed_metrics[-1]
    comparison = design.comparison(metric, ARMS[TREATMENT])
    found = {one.name: one.estimate(comparison, evidence) for one in estimators_of(design, metric)}
    return replication_of(world, experiment, found)


def replication_of(world: World, experiment: SimulatedRun, found: dict[str, Estimate]) -> Replication:
    """Effects are per user who can be listed. With `assign_on_sharing`, those listed vary from run to run."""
    listed = experiment.eligible_users / int(world.parameters.eligible.sum())
    return {
        name: [listed * number for number in (one.effect, one.ci_low, one.ci_high) if number is not None]
        for name, one in found.items()
        if one.status == "ok"
    }


def estimates(scenario: Scenario, experiment: SimulatedRun) -> dict[str, Estimate]:
    """Every estimator of share views and of reactivation, by name. Nothing when an arm is empty."""
    users, anchor = per_user(scenario, experiment)
    if len(set(map(arm_of, users.moments()))) < 2:
        return {}
    cuped = scenario.pre_period_days > 0
    design = Design(ARMS[CONTROL], (ARMS[TREATMENT],), anchor, alpha=ALPHA, cuped=cuped, baselines=True)
    evidence = overall_evidence(users, design, {ARMS[TREATMENT]: exposure(experiment.views, experiment.arms)})
    found = {
        one.name: one.estimate(design.comparison(metric, ARMS[TREATMENT]), evidence)
        for metric in design.metrics
        for one in estimators_of(design, metric)
    }
    found |= _other_intervals(found["anchored"])
    return found | ({"cuped_hc3_only": _hc3_only(evidence.by_arm)} if design.cuped else {})


def _other_intervals(found: Estimate) -> dict[str, Estimate]:
    """The anchored estimate with a symmetric interval, and with Fieller's for a launch level of the form d/(1 - q).

    With the noise all in q, Fieller's is symmetric in the level's reciprocal, and unbounded once that may be zero.
    """
    if found.effect is None or found.se is None or not found.treatment or found.control is None:
        return {}
    half = -float(ndtri(ALPHA / 2)) * found.se
    low, high = (found.treatment / max(1 + side * half / found.treatment, 1e-100) - found.control for side in (1, -1))
    return {
        "anchored_symmetric": replace(found, ci_low=found.effect - half, ci_high=found.effect + half),
        "anchored_fieller": replace(found, ci_low=low, ci_high=high),
    }


def _hc3_only(evidence: Evidence) -> Estimate:
    """CUPED as if the pooled pre-period mean were known, to show what the term for its noise adds."""
    means = {arm: replace(one, shared=None) for arm, one in evidence.adjusted[VIEWS].items()}
    comparison = evidence.design.comparison(VIEWS, ARMS[TREATMENT])
    return BY_NAME["flywheel_cuped"].estimate(comparison, replace(evidence, adjusted={VIEWS: means}))


def clustered(world: World, rng: np.random.Generator) -> Replication:
    """Graph cluster randomisation over all users, given that each arm has a cluster."""
    cluster = world.network.clusters
    sizes = np.bincount(cluster)
    if len(sizes) < 2:
        return {}
    treated = _both_arms(len(sizes), world.scenario.split, rng)
    views = spread(world, np.where(treated[cluster], TREATMENT, CONTROL), rng)
    y_d, y_s, w_s = counts(views, len(cluster), views.time >= 0).T
    means = {"gcr_sent": np.bincount(cluster, y_d + y_s) / sizes, "gcr_received": np.bincount(cluster, w_s) / sizes}
    return {name: [float(mean[treated].mean() - mean[~treated].mean())] for name, mean in means.items()}


def _both_arms(clusters: int, split: float, rng: np.random.Generator) -> np.ndarray:
    """Independent coin flips, conditional on not all being equal."""
    sizes = np.arange(1, clusters)
    binomial = softmax(sizes * logit(split) - gammaln(sizes + 1) - gammaln(clusters - sizes + 1))
    return np.asarray(rng.permutation(clusters) < rng.choice(sizes, p=binomial))


def launch(world: World, rng: np.random.Generator) -> Replication:
    """One draw of the true effect on reactivation, which has no closed form."""
    return {"reactivation": [reactivated(world, TREATMENT, rng) - reactivated(world, CONTROL, rng)]}
