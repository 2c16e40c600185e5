"""One replication of an experiment in which views lead to minutes and to other shares."""

import numpy as np

from flywheel_spark.documents.results import SPILLOVER
from flywheel_spark.simulate.experiment import SimulatedRun, run_experiment
from flywheel_spark.simulate.parameters import ARMS, CONTROL, TREATMENT
from flywheel_spark.simulate.sessions import Sessions, draw_sessions
from flywheel_spark.simulate.studies.counting import arrays, per_user
from flywheel_spark.simulate.studies.experiments import ALPHA, Replication, replication_of
from flywheel_spark.simulate.world import World
from flywheel_spark.stats import spillover
from flywheel_spark.stats.columns import COUNTS, MAIN, OWN, PRE, SINCE, W_S, Y_D, Column, over
from flywheel_spark.stats.delta import Estimate, compare
from flywheel_spark.stats.estimators import BY_NAME
from flywheel_spark.stats.evidence import Evidence
from flywheel_spark.stats.metrics import VIEWS, Design, UserMetric
from flywheel_spark.stats.moments import Array, arm_of, means_of, moments_of
from flywheel_spark.stats.spillover import contact_outcomes, residuals

_OWN_MINUTES = UserMetric("minutes", "per_user", Column(OWN, 0))
_MINUTES = _OWN_MINUTES.column


def spilled(world: World, rng: np.random.Generator) -> Replication:
    experiment = run_experiment(world, rng)
    found = estimates(world, experiment, draw_sessions(world, experiment, rng))
    return replication_of(world, experiment, found)


def estimates(world: World, experiment: SimulatedRun, sessions: Sessions) -> dict[str, Estimate]:
    """By names that begin with what they estimate. Nothing when an arm is empty."""
    columns = _totals(experiment, sessions)
    users, anchor = per_user(world.scenario, experiment, more=columns | _contact_columns(experiment, columns))
    if len(set(map(arm_of, users.moments()))) < 2:
        return {}
    design = Design(ARMS[CONTROL], (ARMS[TREATMENT],), anchor, (VIEWS, _OWN_MINUTES), ALPHA, spillover=True)
    evidence, means = Evidence(design, users.moments()), means_of(users.moments())
    views, minutes = (design.comparison(metric, ARMS[TREATMENT]) for metric in design.summed_metrics)
    return {
        "worth": spillover.estimated(spillover.per_view(minutes, _MINUTES), minutes, means, ALPHA),
        "worth_regression": _regression(columns[_MINUTES], columns[W_S]),
        "loop": spillover.estimated(spillover.per_view(views, Y_D), views, means, ALPHA),
        "loop_regression": _regression(columns[Y_D], columns[W_S]),
        "views": BY_NAME[SPILLOVER].estimate(views, evidence),
        "views_anchored": BY_NAME["anchored"].estimate(views, evidence),
        "views_dm": BY_NAME["dm"].estimate(views, evidence),
        "minutes": BY_NAME[SPILLOVER].estimate(minutes, evidence),
        "minutes_dm": BY_NAME["dm"].estimate(minutes, evidence),
    }


def _totals(experiment: SimulatedRun, sessions: Sessions) -> dict[Column, Array]:
    """Every user's counts and minutes, in the window and in the pre-period."""
    views, users = experiment.views, len(experiment.arms)
    columns = {}
    for period, kept in ((MAIN, views.time >= 0), (PRE, views.time < 0)):
        for name, column in arrays(views, users).count(COUNTS, kept).items():
            columns[name.over(period)] = column
    periods = {
        MAIN: sessions.time >= 0,
        PRE: sessions.time < 0,
        SINCE: sessions.time >= experiment.assigned[sessions.user],
    }
    for period, kept in periods.items():
        columns[_MINUTES.over(period)] = np.bincount(sessions.user[kept], sessions.minutes[kept], users).astype(float)
    return columns


def _contact_columns(experiment: SimulatedRun, columns: dict[Column, Array]) -> dict[Column, Array]:
    outcomes = contact_outcomes([_OWN_MINUTES])
    names = outcomes + over(PRE, outcomes)
    table = np.column_stack([columns[name] for name in names])
    group = (experiment.arms == TREATMENT).astype(int)
    is_receiver = columns[W_S.over(PRE)] > 0
    receivers = {}
    for code in np.unique(group[is_receiver]):
        receivers[int(code)] = moments_of(table[is_receiver & (group == code)], names)
    if not receivers:
        return {outcome.of_contacts(): np.zeros(len(table)) for outcome in outcomes}

    views, earlier = experiment.views, experiment.views.time < 0
    sender, receiver = views.sender[earlier], views.receiver[earlier]
    root = np.sqrt(np.maximum(np.bincount(sender, minlength=len(table)), 1))
    found = {}
    for outcome, forms in residuals(receivers, outcomes).items():
        residual = np.zeros(len(table))
        for code, form in forms.items():
            values = np.column_stack([columns[name][group == code] for name in form.names])
            residual[group == code] = (values - form.centre) @ form.weights
        found[outcome.of_contacts()] = np.bincount(sender, residual[receiver], len(table)) / root
    return found


def _regression(outcome: Array, received: Array) -> Estimate:
    """The slope of least squares over all users, with a standard error that allows for unequal variances."""
    centred = received - received.mean()
    spread = max(float(centred @ centred), 1e-300)
    slope = float(centred @ outcome) / spread
    noise = centred * (outcome - outcome.mean() - slope * centred) / spread
    return compare(0.0, slope, np.diag([0, noise @ noise]), ALPHA)
