"""One simulated experiment on disk: its log, its truth, and a configuration that analyses it."""

import datetime as dt
import json
from typing import Any

import numpy as np
import pyarrow as pa

from flywheel_spark.errors import InputError
from flywheel_spark.simulate import tables
from flywheel_spark.simulate.edge_list import read_edge_list
from flywheel_spark.simulate.experiment import SimulatedRun, run_experiment
from flywheel_spark.simulate.folder import CONFIG_HEADING, GENERATOR, PART, replace_log, require_replaceable
from flywheel_spark.simulate.parameters import CONTROL, TREATMENT
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.sessions import draw_sessions, minutes_effects
from flywheel_spark.simulate.truth import late_share
from flywheel_spark.simulate.world import World, build_world
from flywheel_spark.stats.monte_carlo import stream
from flywheel_spark.storage import Folder, parquet_bytes

SCHEMA_VERSION = 1

_CONFIG = """{heading}
version = 1
timezone = "UTC"

[events]
path = "events"
date_column = "dt"

[assignments]
path = "assignments"

[metrics.watch_time]
column = "watch_seconds"
{minutes}
[[experiments]]
id = "simulated"
start = {scenario.start}
end = {end}
split = {split}
segments = ["segment"]
pre_period_days = {scenario.pre_period_days}
"""

_MINUTES = """
[metrics.minutes]
path = "sessions"
column = "minutes"
"""


def write_log(scenario: Scenario, seed: int, out: str) -> dict[str, Any]:
    """Write the tables, flywheel.toml and truth.json to the folder `out`, and return that truth."""
    folder = Folder.at(out)
    require_replaceable(folder, with_sessions=scenario.worth is not None)
    edges = read_edge_list(scenario.edge_list) if scenario.edge_list else None
    world, rng = build_world(scenario, seed, edges), stream(seed, "experiment")
    ids = pa.array(np.arange(1, scenario.users + 1)) if edges is None else edges.ids
    experiment = run_experiment(world, rng)
    if not experiment.eligible_users:
        raise InputError(
            f"assign_on_sharing is set, and none of the {len(ids):,} users was listed. Raise users or receptivity."
        )
    days, truth = tables.daily_events(world, experiment, ids, rng), _truth(world, experiment, seed)
    contents = {f"events/dt={day}/{PART}": parquet_bytes(table) for day, table in days.items()}
    contents[f"assignments/{PART}"] = parquet_bytes(tables.assignments(world, experiment, ids))
    if scenario.worth is not None:
        sessions = draw_sessions(world, experiment, rng)
        contents[f"sessions/{PART}"] = parquet_bytes(tables.sessions(world, sessions, ids))
    contents["flywheel.toml"] = _config(
        scenario, max(days), everyone_listed=experiment.eligible_users == len(ids)
    ).encode()
    contents["truth.json"] = (json.dumps(truth, indent=2, allow_nan=False) + "\n").encode()
    replace_log(folder, contents)
    return truth


def _truth(world: World, experiment: SimulatedRun, seed: int) -> dict[str, Any]:
    scenario, per_eligible = world.scenario, world.network.users / experiment.eligible_users
    control, treatment = (per_eligible * float(world.launches[arm].sum()) for arm in (CONTROL, TREATMENT))
    lags = 24 * scenario.days / scenario.lag_hours
    late = late_share(world.launches[TREATMENT], lags, scenario.staggered) if scenario.truncate else 0.0
    minutes = {}
    if scenario.worth is not None:
        own, total = minutes_effects(world)
        minutes = {"minutes_own_effect": per_eligible * own, "minutes_gte": per_eligible * total}
    return {
        "schema_version": SCHEMA_VERSION,
        "generator": GENERATOR,
        "gte": experiment.truth,
        "is_treatment": treatment,
        "is_control": control,
        "relative": treatment / control - 1 if control else None,
        "watch_time_gte": per_eligible * world.watch_time_effect,
        **minutes,
        "late_share": late,
        "seed": seed,
        "scenario": scenario.model_dump(mode="json"),
        "users": world.network.users,
        "eligible_users": experiment.eligible_users,
        "events": len(experiment.views.time),
    }


def _config(scenario: Scenario, end: dt.date, *, everyone_listed: bool) -> str:
    split = _split(scenario.early_split or scenario.split)
    minutes = "" if scenario.worth is None else _MINUTES
    text = _CONFIG.format(heading=CONFIG_HEADING, scenario=scenario, end=end, split=split, minutes=minutes)
    if not everyone_listed:
        text += f"traffic = {scenario.exposure}\n"
    if scenario.rollout:
        text += 'enrolment = "rollout"\n'
    if scenario.affects_receivers:
        text += 'affects = "both"\n'
    elif scenario.pre_period_days and (scenario.loop or minutes):
        text += "spillover = true\n"
    if scenario.early_split is not None:
        start = scenario.start + dt.timedelta(scenario.change_time)
        text += f"\n[[experiments.phases]]\nstart = {start}\nsplit = {_split(scenario.split)}\n"
    return text


def _split(treated: float) -> str:
    return f"{{ control = {1 - treated:.12g}, treatment = {treated:.12g} }}"
