"""One replication of an experiment that is tested at the end of every day."""

from collections.abc import Iterator

import numpy as np

from flywheel_spark.simulate.cascades import DISCOVERED, Index, ShareViews, enrolment
from flywheel_spark.simulate.experiment import SimulatedRun, run_experiment
from flywheel_spark.simulate.parameters import ARMS, CONTROL, HOLDOUT, TREATMENT
from flywheel_spark.simulate.studies.counting import per_user
from flywheel_spark.simulate.studies.experiments import ALPHA, Replication
from flywheel_spark.simulate.world import World
from flywheel_spark.stats import Estimate, estimate
from flywheel_spark.stats.columns import COUNTS
from flywheel_spark.stats.corrections import sequential_p_value
from flywheel_spark.stats.estimators import BY_NAME
from flywheel_spark.stats.evidence import Evidence
from flywheel_spark.stats.metrics import VIEWS, Design
from flywheel_spark.stats.moments import moments_of


def daily_looks(world: World, rng: np.random.Generator) -> Replication:
    """By rule, 1 if it ever raises an alarm. The two sequential rules differ in how they measure progress."""
    experiment, days = run_experiment(world, rng), world.scenario.days
    planned = np.count_nonzero(experiment.arms != HOLDOUT)
    if world.scenario.rollout or world.scenario.affects_receivers:
        looks = anchored_estimates(world, experiment)
    else:
        looks = daily_estimates(world, experiment.arms, experiment.views)
    lowest = dict.fromkeys(("last_day", "naive", "sequential_by_days", "sequential_by_users"), 1.0)
    for day, (users, found) in enumerate(looks, start=1):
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


def anchored_estimates(world: World, experiment: SimulatedRun) -> Iterator[tuple[int, Estimate]]:
    """As `daily_estimates`, by the only estimator that allows for rollouts and receivers."""
    for day in range(1, world.scenario.days + 1):
        users, anchor = per_user(world.scenario, experiment, until=day)
        design = Design(ARMS[CONTROL], (ARMS[TREATMENT],), anchor, alpha=ALPHA)
        evidence = Evidence(design, users.moments())
        size = sum(moments.users for moments in users.moments().values())
        yield size, BY_NAME["anchored"].estimate(design.comparison(VIEWS, ARMS[TREATMENT]), evidence)


def daily_estimates(world: World, arms: Index, views: ShareViews) -> Iterator[tuple[int, Estimate]]:
    """At the end of each day: the users in arms so far, and the paper's estimate from the window so far."""
    joined, days = enrolment(world, views), world.scenario.days
    order = np.lexsort((joined, arms))  # each arm's users so far are then one slice
    place = np.argsort(order)
    spans = [np.searchsorted(arms[order], [arm, arm + 1]) for arm in (CONTROL, TREATMENT)]
    by_day = np.argsort(views.time)
    cuts = np.searchsorted(views.time[by_day], np.arange(days + 1))
    columns, joined = np.zeros((len(COUNTS), len(arms))), joined[order]
    for day in range(1, days + 1):
        new = by_day[cuts[day - 1] : cuts[day]]
        np.add.at(columns, ((views.parent[new] != DISCOVERED).astype(int), place[views.sender[new]]), 1)
        np.add.at(columns[2], place[views.receiver[new]], 1)
        control, treatment = (
            moments_of(columns[:, first : first + np.searchsorted(joined[first:stop], day)].T, COUNTS)
            for first, stop in spans
        )
        yield control.users + treatment.users, estimate(control, treatment, alpha=ALPHA)
