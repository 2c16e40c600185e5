"""Simulated views to per-user columns, by the counting rules of the Spark job."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from flywheel_spark.simulate.cascades import Index, ShareViews
from flywheel_spark.simulate.experiment import SimulatedRun
from flywheel_spark.simulate.parameters import ARMS, CONTROL, TREATMENT, UNLISTED
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.stats.columns import COUNTS, EARLY, PRE, SINCE, Y_D, Y_S, Column, receiver_columns, vector
from flywheel_spark.stats.counting import Mask, ViewArrays, in_arms
from flywheel_spark.stats.moments import Array, Group, PhaseArm
from flywheel_spark.stats.reactivation import Exposure
from flywheel_spark.stats.statistics import Anchor, Rollout
from flywheel_spark.stats.users import ArrayUsers


def arrays(views: ShareViews, users: int, outcomes: Sequence[Array] = ()) -> ViewArrays:
    return ViewArrays(users, views.sender, views.receiver, views.parent, views.depth, outcomes)


def counts(views: ShareViews, users: int, kept: Mask) -> Array:
    """One row per user: y_d, y_s and w_s over the kept views."""
    return np.column_stack(list(arrays(views, users).count(COUNTS, kept).values()))


def per_user(
    scenario: Scenario,
    experiment: SimulatedRun,
    outcomes: Sequence[Array] = (),
    until: float = np.inf,
    more: Mapping[Column, Array] | None = None,
) -> tuple[ArrayUsers[Group], Anchor]:
    """The users of the two arms and the log's totals, as `flywheel simulate` configures them, up to a time.

    `more` has other columns, over all users.
    """
    views, arms = experiment.views, experiment.arms
    log, inside = arrays(views, len(arms), outcomes), (views.time >= 0) & (views.time < until)
    traffic = scenario.exposure if np.any(arms == UNLISTED) else None
    rollout = Rollout(late=scenario.rollout is not None, receivers=scenario.affects_receivers)
    anchor = replace(log.anchor(inside, traffic, scenario.write_depth), rollout=rollout)

    columns = log.columns(inside, anchor)
    received = receiver_columns(len(outcomes)) if rollout.receivers else ()
    if rollout.late:
        timed = (*vector(len(outcomes), anchor.generations), *received)
        for end, users in (("sender", views.sender), ("receiver", views.receiver)):
            since = inside & (views.time >= experiment.assigned[users])
            counted = log.count([column for column in timed if column.amount.end == end], since)
            columns |= {column.over(SINCE): values for column, values in counted.items()}
        columns[EARLY] = columns[Y_D] + columns[Y_S] - columns[Y_D.over(SINCE)] - columns[Y_S.over(SINCE)]
    else:
        columns |= log.count(received, inside)
    if scenario.pre_period_days:
        before = log.count(vector(len(outcomes)), views.time < 0)
        columns |= {column.over(PRE): values for column, values in before.items()}
    columns |= more or {}
    return in_arms(columns, _members(scenario, experiment, until)), anchor


def _members(scenario: Scenario, experiment: SimulatedRun, until: float) -> dict[Group, Mask]:
    members: dict[Group, Mask] = {}
    later = experiment.assigned >= scenario.change_time
    for arm in (CONTROL, TREATMENT):
        own = (experiment.arms == arm) & (experiment.assigned < until)
        if scenario.early_split is None:
            members[ARMS[arm]] = own
        else:
            members[PhaseArm(0, ARMS[arm])] = own & ~later
            members[PhaseArm(1, ARMS[arm])] = own & later
    return members


def exposure(views: ShareViews, arms: Index) -> Exposure:
    """The sums of the paper's reactivation credit r_i."""
    inside, assigned = views.time >= 0, np.isin(arms, (CONTROL, TREATMENT))
    senders, receivers = arms[views.sender[inside]], views.receiver[inside]
    treated, control = (
        np.bincount(receivers[senders == arm], minlength=len(arms)) / np.count_nonzero(arms == arm)
        for arm in (TREATMENT, CONTROL)
    )
    credit = np.divide(treated - control, treated + control, out=np.zeros(len(arms)), where=treated + control > 0)
    return Exposure(float(credit.sum()), float(credit[~assigned].sum()), len(arms), int(assigned.sum()))
