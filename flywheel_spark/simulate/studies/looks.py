"""One replication of an experiment that is tested at the end of every day."""

from collections.abc import Iterator

import numpy as np

from flywheel_spark.simulate.cascades import Index, Views, assign, enrolment, spread
from flywheel_spark.simulate.parameters import CONTROL, HOLDOUT, TREATMENT
from flywheel_spark.simulate.studies.counting import counts
from flywheel_spark.simulate.studies.experiments import ALPHA, Outcome
from flywheel_spark.simulate.world import World
from flywheel_spark.stats.corrections import sequential_p_value
from flywheel_spark.stats.delta import Estimate, contrast
from flywheel_spark.stats.moments import COUNTS, moments_of
from flywheel_spark.stats.statistics import flywheel


def daily_looks(world: World, rng: np.random.Generator) -> Outcome:
    """By rule, 1 if it ever raises an alarm. The two sequential rules differ in how they measure progress."""
    arms, days = assign(world, rng), world.scenario.days
    planned = np.count_nonzero(arms != HOLDOUT)
    lowest = dict.fromkeys(("last_day", "naive", "sequential_by_days", "sequential_by_users"), 1.0)
    for day, (users, found) in enumerate(daily_estimates(world, arms, spread(world, arms, rng)), start=1):
        if found.effect is None or found.se is None or found.p_value is None:
            continue
        p_values = {
            "last_day": found.p_value if day == days else 1.0,
            "naive": found.p_value,
            "sequential_by_days": sequential_p_value(found.effect / found.se, day / days, ALPHA),
            "sequential_by_users": sequential_p_value(found.effect / found.se, users / planned, ALPHA),
        }
        lowest = {rule: min(lowest[rule], p_value) for rule, p_value in p_values.items()}
    return {rule: [float(p_value < ALPHA)] for rule, p_value in lowest.items()}


def daily_estimates(world: World, arms: Index, views: Views) -> Iterator[tuple[int, Estimate]]:
    """At the end of each day: the users in arms so far, and the estimate from the window so far."""
    joined = enrolment(world, views)
    members = [np.flatnonzero(arms == arm) for arm in (CONTROL, TREATMENT)]
    for day in range(1, world.scenario.days + 1):
        rows = counts(views, len(arms), (views.time >= 0) & (views.time < day))
        control, treatment = (moments_of(rows[users[joined[users] < day]], COUNTS) for users in members)
        yield control.users + treatment.users, contrast(flywheel(), control, treatment, ALPHA)
