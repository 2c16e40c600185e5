"""Replications in which a metric's true lift lies exactly on its threshold, so that any clear verdict is wrong."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from flywheel_spark.documents.results import Goal, Row
from flywheel_spark.simulate.cascades import treated_from
from flywheel_spark.simulate.experiment import SimulatedRun, run_experiment, watch_seconds
from flywheel_spark.simulate.studies.definition import EVENTS
from flywheel_spark.simulate.studies.replications import ALPHA, DESIGN, TREATED, Replication, estimate_by, evidence_of
from flywheel_spark.simulate.world import CONTROL, MEAN_WATCH_SECONDS, TREATMENT, World
from flywheel_spark.stats.columns import OWN, SINCE, Column
from flywheel_spark.stats.decisions import choose, judge
from flywheel_spark.stats.estimators import tested
from flywheel_spark.stats.metrics import Metric, metrics_of
from flywheel_spark.stats.moments import Array
from flywheel_spark.stats.results import row_of

_REPORTS_PER_USER = 0.05
_REPORTS_LIFT = 0.2


def wrong_launches(world: World, rng: np.random.Generator) -> Replication:
    """An experiment whose true effects lie exactly on their thresholds, so that every launch is wrong.

    For each case of `_goals`, with one look and with daily looks: 1 if the decision is ever to launch.
    """
    experiment, days = run_experiment(world, rng), world.scenario.days
    seconds = watch_seconds(world, experiment, slice(None), rng)
    metrics = metrics_of(["watch_time"], ["reports"], reactivation=False)
    reports = np.zeros(len(experiment.arms))
    cases = _goals(world)
    launched: dict[str, bool] = {}
    for day in range(1, days + 1):
        reports += _daily_reports(world, experiment, day, _REPORTS_PER_USER, rng)
        rows = _headlines(world, experiment, day, metrics, [seconds], [reports])
        for case, goals in cases.items():
            fixed, sequential = (
                choose(judge(rows, [TREATED], goals, ALPHA, progress)[TREATED]) == "launch"
                for progress in (None, day / days)
            )
            launched[f"{case}_once"] = fixed
            launched[f"{case}_daily"] = sequential or launched.get(f"{case}_daily", False)
    return {name: [float(ever)] for name, ever in launched.items()}


def wrong_verdicts(world: World, rng: np.random.Generator) -> Replication:
    """Guardrails on rare and on common events, of views and of users. Each has about so many of the EVENTS in all.

    For each, with one look and with daily looks: 1 if it is ever called met, and 1 if it is ever called missed.
    """
    experiment, scenario = run_experiment(world, rng), world.scenario
    valued, per_user = ([f"{kind}_{events}" for events in EVENTS] for kind in ("valued", "user"))
    metrics = metrics_of(valued, per_user, reactivation=False)[1:]
    views = world.network.users * world.launches[CONTROL].sum()
    outcomes = [rng.poisson(events / views, len(experiment.views.time)).astype(float) for events in EVENTS]
    reports = np.zeros((len(EVENTS), len(experiment.arms)))
    lifts = dict.fromkeys(valued, world.lift) | dict.fromkeys(per_user, _REPORTS_LIFT)
    goals = [Goal(metric=name, role="guardrail", better="lower", threshold=lift) for name, lift in lifts.items()]

    called: dict[str, bool] = {}
    for day in range(1, scenario.days + 1):
        for own, events in zip(reports, EVENTS, strict=True):
            own += _daily_reports(world, experiment, day, events / world.network.users / scenario.exposure, rng)
        rows = _headlines(world, experiment, day, metrics, outcomes, list(reports))
        fixed, sequential = (judge(rows, [TREATED], goals, ALPHA, at)[TREATED] for at in (None, day / scenario.days))
        for (once, daily), status in product(zip(fixed, sequential, strict=True), ("met", "missed")):
            name = f"{once.metric}_{status}"
            called[f"{name}_once"] = once.status == status
            called[f"{name}_daily"] = daily.status == status or called.get(f"{name}_daily", False)
    return {name: [float(ever)] for name, ever in called.items()}


def _headlines(
    world: World,
    experiment: SimulatedRun,
    day: int,
    metrics: tuple[Metric, ...],
    outcomes: Sequence[Array],
    values: Sequence[Array],
) -> list[Row]:
    """At the end of this day. `outcomes` has each valued metric by view, and `values` each per-user metric so far."""
    own: dict[Column, Array] = {}
    for position, value in enumerate(values):
        own |= dict.fromkeys((Column(OWN, position), Column(OWN, position, SINCE)), value)
    design = replace(DESIGN, metrics=metrics, progress=day / world.scenario.days)
    evidence = evidence_of(world.scenario, experiment, design, outcomes=outcomes, until=day, given=own)
    rows = []
    for metric in metrics:
        name = tested(design, metric).name
        found = estimate_by(name, metric, evidence)
        rows.append(row_of(found, design, headline=True, metric=metric.name, estimator=name, arm=TREATED))
    return rows


def _goals(world: World) -> dict[str, list[Goal]]:
    """By which goal is on its threshold. When that is a guardrail, the primary only has to rise, and clearly does."""
    views = world.launches[CONTROL].sum()
    lift = world.launches[TREATMENT].sum() / views - 1
    watch_lift = world.watch_time_effect / (MEAN_WATCH_SECONDS * views)
    rises = Goal(metric="share_views", role="primary", better="higher", threshold=0)
    return {
        "primary": [Goal(metric="share_views", role="primary", better="higher", threshold=lift)],
        "valued_guardrail": [rises, Goal(metric="watch_time", role="guardrail", better="lower", threshold=watch_lift)],
        "user_guardrail": [rises, Goal(metric="reports", role="guardrail", better="lower", threshold=_REPORTS_LIFT)],
    }


def _daily_reports(
    world: World, experiment: SimulatedRun, day: int, per_user: float, rng: np.random.Generator
) -> Array:
    """A rare event of each user's own, such as a spam report, since their assignment. Active users have more."""
    activeness = world.parameters.activeness
    rate = per_user * activeness / activeness.mean() / world.scenario.days
    is_treated = np.isfinite(treated_from(world, experiment.arms, experiment.assigned))
    present = np.clip(day - experiment.assigned, 0, 1)
    return rng.poisson(rate * present * np.where(is_treated, 1 + _REPORTS_LIFT, 1)).astype(float)
