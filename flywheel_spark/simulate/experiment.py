"""One run of a scenario's experiment: the arms, the share views, their watch time, and users' own sessions."""

import math
from dataclasses import dataclass, replace

import numpy as np

from flywheel_spark.simulate.cascades import (
    Index,
    Sharers,
    ShareViews,
    assign,
    assignment_times,
    behaviour,
    spread,
    treated_from,
)
from flywheel_spark.simulate.world import MEAN_WATCH_SECONDS, TREATMENT, UNLISTED, World
from flywheel_spark.stats.moments import Array

_MEAN_MINUTES = 4.0


@dataclass(frozen=True, eq=False)
class SimulatedRun:
    views: ShareViews
    arms: Index
    """By user: CONTROL, TREATMENT, HOLDOUT, or UNLISTED for one who is not in the assignments table."""
    eligible_users: int
    """The listed users, the holdout included."""
    truth: float
    """A launch's exact effect on all share views, divided by `eligible_users`. NaN when nobody is listed."""
    opened: Array | None
    """With `assign_on_sharing`, when each user first opened the share sheet; infinite for one who never did."""
    assigned: Array
    """When each user's arm began to act."""
    units: Index | None = None
    """See `World.units`."""


@dataclass(frozen=True, eq=False)
class Sessions:
    """One entry per session. Times are in days from the window's start."""

    user: Index
    time: Array
    minutes: Array


def run_experiment(world: World, rng: np.random.Generator) -> SimulatedRun:
    assigned = assignment_times(world, rng)
    arms, opened = assign(world, rng, assigned), None
    if world.scenario.assign_on_sharing:
        views, opened = spread_through_sheet(world, arms, rng)
        arms = np.where(np.isfinite(opened), arms, UNLISTED)
    else:
        views = spread(world, arms, rng, assigned=assigned)
    listed = int(np.count_nonzero(arms != UNLISTED))
    truth = world.views_effect * (len(arms) / listed) if listed else math.nan
    return SimulatedRun(views, arms, listed, truth, opened, assigned, world.units)


def watch_seconds(world: World, experiment: SimulatedRun, order: Index | slice, rng: np.random.Generator) -> Array:
    """For the views at these positions: log-normal, and longer for a treated receiver."""
    views = experiment.views
    treated = treated_from(world, experiment.arms, experiment.assigned)
    is_treated = views.time[order] >= treated[views.receiver[order]]
    seconds = rng.lognormal(math.log(MEAN_WATCH_SECONDS) - 1 / 2, 1, len(is_treated))
    return seconds * np.where(is_treated, 1 + world.scenario.watch_lift, 1)


def spread_through_sheet(world: World, arms: Index, rng: np.random.Generator) -> tuple[ShareViews, Array]:
    """The share views, and when each user first opened the share sheet in the window.

    Everyone opens the sheet as often as a treated user shares, since no arm shares more. Only then does the user's
    arm act: it keeps each would-be view with probability φ / the treatment's φ, which gives that arm's distribution.
    Before the window everyone behaves as the control does. So a user's first opening does not depend on their arm.
    """
    parameters, used, opened = world.parameters, behaviour(arms), np.full(len(arms), np.inf)

    def send(sharers: Sharers) -> Sharers:
        opening = np.flatnonzero((sharers.offspring > 0) & (sharers.time >= 0))
        user, offspring = sharers.user[opening], sharers.offspring.copy()
        np.minimum.at(opened, user, sharers.time[opening])
        strength = parameters.resharing if sharers.depth else parameters.sharing
        offspring[opening] = rng.binomial(offspring[opening], strength[used[user], user] / strength[TREATMENT, user])
        return replace(sharers, offspring=offspring)

    views = spread(world, np.full(len(arms), TREATMENT), rng, thin=send)
    inside = views.time >= 0  # a share from before the window lists its sender when it is viewed in the window
    np.minimum.at(opened, views.sender[inside], views.time[inside])
    return views, opened


def draw_sessions(world: World, experiment: SimulatedRun, rng: np.random.Generator) -> Sessions:
    """A user has Poisson(a) sessions over the window, and one for each view. Their lengths are exponential."""
    scenario, parameters, views = world.scenario, world.parameters, experiment.views
    rate = parameters.activeness * (1 + scenario.pre_period_days / scenario.days)
    user = np.repeat(np.arange(len(rate)), rng.poisson(rate))
    time = rng.uniform(-scenario.pre_period_days, scenario.days, len(user))
    present = (time < 0) | (time >= scenario.days * parameters.arrival[user])
    user, time = user[present], time[present]

    is_treated = time >= treated_from(world, experiment.arms, experiment.assigned)[user]
    own = _MEAN_MINUTES * np.where(is_treated, 1 + scenario.own_lift, 1)
    means = np.concatenate([own, np.full(len(views.time), scenario.worth or 0.0)])
    return Sessions(np.concatenate([user, views.receiver]), np.concatenate([time, views.time]), rng.exponential(means))


def minutes_effects(world: World) -> tuple[float, float]:
    """A launch's own effect on minutes and its total effect, per user over all users."""
    scenario, parameters = world.scenario, world.parameters
    sessions = np.mean(parameters.activeness * (1 - parameters.arrival) * parameters.eligible)
    own = float(scenario.own_lift * _MEAN_MINUTES * sessions)
    return own, own + (scenario.worth or 0.0) * world.views_effect
