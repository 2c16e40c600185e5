"""One replication of planning an experiment from a log, and then running it."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from flywheel_spark.simulate.cascades import assign, spread
from flywheel_spark.simulate.parameters import CONTROL, TREATMENT
from flywheel_spark.simulate.scenario import MAX_VIEWS
from flywheel_spark.simulate.studies.counting import counts
from flywheel_spark.simulate.studies.experiments import ALPHA, Replication
from flywheel_spark.simulate.world import World
from flywheel_spark.stats import estimate
from flywheel_spark.stats.columns import COUNTS
from flywheel_spark.stats.metrics import VIEWS, Design
from flywheel_spark.stats.moments import moments_of
from flywheel_spark.stats.power import detectable_effect
from flywheel_spark.stats.statistics import Anchor, Undefined

POWER = 0.8

_CONVERGED = 1e-4
_PAPERS = Design("control", (), Anchor({}), alpha=ALPHA, headline="flywheel")


def planned_experiment(world: World, rng: np.random.Generator) -> Replication:
    """Whether an experiment finds the lift that `flywheel plan` calls detectable, and that lift."""
    users = world.network.users
    past = spread(world, np.full(users, CONTROL), rng)
    try:
        history = moments_of(counts(past, users, past.time >= 0), COUNTS)
        lift = detectable_effect(_PAPERS, VIEWS, history, world.scenario.exposure, POWER)
        lifted = with_lift(world, lift)
    except Undefined:
        return {}
    arms = assign(lifted, rng)
    views = spread(lifted, arms, rng)
    rows = counts(views, users, views.time >= 0)
    control, treatment = (moments_of(rows[arms == arm], COUNTS) for arm in (CONTROL, TREATMENT))
    found = estimate(control, treatment, alpha=ALPHA)
    return {"flywheel": [float(found.p_value is not None and found.p_value < ALPHA), lift]}


def with_lift(world: World, lift: float) -> World:
    """The world whose treatment multiplies all the control's φ by the one factor that raises IS by `lift`.

    The factor enters once per generation, so IS is a power series in it.
    """
    terms = world.launches[CONTROL]
    depth, target = np.arange(1, len(terms) + 1), (1 + lift) * terms.sum()
    with np.errstate(over="ignore"):
        factor = brentq(lambda one: min(terms @ one**depth, 2 * target) - target, 1, 2 + lift)
    if terms[-1] * factor ** len(terms) > _CONVERGED * target or target * world.network.users > MAX_VIEWS:
        raise Undefined("So large a lift would make sharing critical.")
    sharing, resharing = world.parameters.sharing.copy(), world.parameters.resharing.copy()
    sharing[TREATMENT], resharing[TREATMENT] = factor * sharing[CONTROL], factor * resharing[CONTROL]
    return replace(world, parameters=replace(world.parameters, sharing=sharing, resharing=resharing))
