"""One replication of an experiment whose true effects lie exactly on their thresholds, so that no launch is right."""

import numpy as np

from flywheel_spark.documents.results import Goal
from flywheel_spark.simulate.cascades import treated_from
from flywheel_spark.simulate.experiment import SimulatedRun, run_experiment, watch_seconds
from flywheel_spark.simulate.parameters import ARMS, CONTROL, TREATMENT
from flywheel_spark.simulate.studies.counting import per_user
from flywheel_spark.simulate.studies.experiments import ALPHA, Replication
from flywheel_spark.simulate.world import MEAN_WATCH_SECONDS, World
from flywheel_spark.stats.columns import OWN, SINCE, Column
from flywheel_spark.stats.decisions import choose, judge
from flywheel_spark.stats.estimators import tested
from flywheel_spark.stats.evidence import Evidence
from flywheel_spark.stats.metrics import Design, metrics_of
from flywheel_spark.stats.moments import Array
from flywheel_spark.stats.results import row_of

_REPORTS_PER_USER = 0.05
_REPORTS_LIFT = 0.2


def launches(world: World, rng: np.random.Generator) -> Replication:
    """By which goal is on its threshold and by when it is looked at, 1 if the decision is ever to launch."""
    experiment, days = run_experiment(world, rng), world.scenario.days
    seconds = watch_seconds(world, experiment, np.arange(len(experiment.views.time)), rng)
    reports = np.zeros(len(experiment.arms))
    cases = _goals(world)
    launched: dict[str, bool] = {}
    for day in range(1, days + 1):
        reports += _daily_reports(world, experiment, day, rng)
        own = dict.fromkeys((Column(OWN, 0), Column(OWN, 0, SINCE)), reports)
        users, anchor = per_user(world.scenario, experiment, [seconds], until=day, more=own)
        design = Design(
            ARMS[CONTROL],
            (ARMS[TREATMENT],),
            anchor,
            metrics_of(["watch_time"], ["reports"]),
            ALPHA,
            progress=day / days,
        )
        evidence, rows = Evidence(design, users.moments()), []
        for metric in design.summed_metrics:
            estimator = tested(design, metric)
            found = estimator.estimate(design.comparison(metric, ARMS[TREATMENT]), evidence)
            key = {"metric": metric.name, "estimator": estimator.name, "arm": ARMS[TREATMENT]}
            rows.append(row_of(found, design, headline=True, **key))

        for name, goals in cases.items():
            fixed, sequential = (
                choose(judge(rows, design.treatments, goals, ALPHA, progress)[ARMS[TREATMENT]]) == "launch"
                for progress in (None, design.progress)
            )
            launched[f"{name}_once"] = fixed
            launched[f"{name}_daily"] = sequential or launched.get(f"{name}_daily", False)
    return {name: [float(ever)] for name, ever in launched.items()}


def _goals(world: World) -> dict[str, list[Goal]]:
    """Beside a guardrail, the primary only has to rise, as it clearly does."""
    views = world.launches[CONTROL].sum()
    lift = world.launches[TREATMENT].sum() / views - 1
    watch_lift = world.watch_time_effect / (MEAN_WATCH_SECONDS * views)
    rises = Goal(metric="share_views", role="primary", better="higher", threshold=0)
    return {
        "primary": [Goal(metric="share_views", role="primary", better="higher", threshold=lift)],
        "valued_guardrail": [rises, Goal(metric="watch_time", role="guardrail", better="lower", threshold=watch_lift)],
        "user_guardrail": [rises, Goal(metric="reports", role="guardrail", better="lower", threshold=_REPORTS_LIFT)],
    }


def _daily_reports(world: World, experiment: SimulatedRun, day: int, rng: np.random.Generator) -> Array:
    """A rare event of each user's own, such as a spam report, since their assignment. Active users have more."""
    activeness = world.parameters.activeness
    rate = _REPORTS_PER_USER * activeness / activeness.mean() / world.scenario.days
    is_treated = np.isfinite(treated_from(world, experiment.arms, experiment.assigned))
    present = np.clip(day - experiment.assigned, 0, 1)
    return rng.poisson(rate * present * np.where(is_treated, 1 + _REPORTS_LIFT, 1)).astype(float)
