"""One simulated experiment on disk: its tables, its truth, and a configuration that analyses it.

A new log replaces an earlier one, and no other file is touched.
"""

import datetime as dt
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import fs

from flywheel_spark.errors import InputError
from flywheel_spark.simulate.cascades import DISCOVERED, enrolment
from flywheel_spark.simulate.experiment import (
    Sessions,
    SimulatedRun,
    draw_sessions,
    minutes_effects,
    run_experiment,
    watch_seconds,
)
from flywheel_spark.simulate.graphs import read_edge_list
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.world import ARMS, CONTROL, TREATMENT, UNLISTED, World, build_world, late_share
from flywheel_spark.stats.moments import Array
from flywheel_spark.stats.monte_carlo import stream
from flywheel_spark.storage import Folder, parquet_bytes
from flywheel_spark.window import day_date, day_number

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

_DAY = 86_400_000_000
_TIMESTAMP = pa.timestamp("us", "UTC")

GENERATOR = "flywheel simulate"
PART = "flywheel-simulated.parquet"
CONFIG_HEADING = f"# Written by {GENERATOR}, which replaces this file when it runs again."

_TABLES = ("events", "assignments", "sessions")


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
    days, truth = event_tables(world, experiment, ids, rng), _truth(world, experiment, seed)
    contents = {f"events/dt={day}/{PART}": parquet_bytes(table) for day, table in days.items()}
    contents[f"assignments/{PART}"] = parquet_bytes(assignments_table(world, experiment, ids))
    if scenario.worth is not None:
        sessions = draw_sessions(world, experiment, rng)
        contents[f"sessions/{PART}"] = parquet_bytes(sessions_table(world, sessions, ids))
    everyone_listed = experiment.eligible_users == len(ids)
    contents["flywheel.toml"] = _config(scenario, max(days), everyone_listed=everyone_listed).encode()
    contents["truth.json"] = (json.dumps(truth, indent=2, allow_nan=False) + "\n").encode()
    replace_log(folder, contents)
    return truth


def _truth(world: World, experiment: SimulatedRun, seed: int) -> dict[str, Any]:
    scenario, per_eligible = world.scenario, world.network.users / experiment.eligible_users
    control, treatment = (per_eligible * float(world.launches[arm].sum()) for arm in (CONTROL, TREATMENT))
    lags = 24 * scenario.days / scenario.lag_hours
    late = late_share(world.launches[TREATMENT], lags, scenario.staggered) if scenario.truncate else 0.0
    novel = {"first_window_gte": per_eligible * world.first_window_effect} if scenario.novelty else {}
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
        "relative": world.lift if control else None,
        "watch_time_gte": per_eligible * world.watch_time_effect,
        **minutes,
        **novel,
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
    if traffic := scenario.traffic(everyone_listed):
        text += f"traffic = {traffic}\n"
    if scenario.unit != "user":
        text += 'unit = "team_id"\n'
    if scenario.warm_up_days:
        text += f"warm_up_days = {scenario.warm_up_days}\n"
    if scenario.rollout:
        text += 'enrolment = "rollout"\n'
    if scenario.affects_receivers:
        text += 'affects = "both"\n'
    elif (
        scenario.pre_period_days
        and (scenario.loop or minutes)
        and not scenario.warm_up_days
        and scenario.unit == "user"
    ):
        text += "spillover = true\n"
    if scenario.early_split is not None:
        start = scenario.start + dt.timedelta(scenario.change_time)
        text += f"\n[[experiments.phases]]\nstart = {start}\nsplit = {_split(scenario.split)}\n"
    return text


def _split(treated: float) -> str:
    return f"{{ control = {1 - treated:.12g}, treatment = {treated:.12g} }}"


def event_tables(
    world: World, experiment: SimulatedRun, ids: pa.Array, rng: np.random.Generator
) -> dict[dt.date, pa.Table]:
    """Each day's share views in order of time, with no day left out. Event ids count from 1."""
    scenario, views = world.scenario, experiment.views
    order = np.argsort(views.time, kind="stable")
    event_id = np.empty_like(order)
    event_id[order] = np.arange(1, len(order) + 1)
    parent, time = views.parent[order], _microseconds(world, views.time[order])
    table = pa.table(
        {
            "event_id": event_id[order],
            "parent_event_id": pa.array(event_id[parent], mask=parent == DISCOVERED),
            "sender_id": ids.take(views.sender[order]),
            "receiver_id": ids.take(views.receiver[order]),
            "content_id": views.content[order] + 1,
            "event_time": pa.array(time, _TIMESTAMP),
            "watch_seconds": watch_seconds(world, experiment, order, rng).round(1),
        }
    )
    if scenario.write_depth:
        table = table.append_column("depth", pa.array(views.depth[order]))
    if scenario.write_shared_at:
        table = table.append_column("shared_at", pa.array(_microseconds(world, views.shared[order]), _TIMESTAMP))
    start = day_number(scenario.start)
    last = int(np.max(time // _DAY, initial=start + scenario.days - 1))
    days = range(start - scenario.pre_period_days, last + 1)
    cuts = np.searchsorted(time // _DAY, [*days, last + 1])
    return {day_date(day): table[first:stop] for day, (first, stop) in zip(days, pairwise(cuts), strict=True)}


def assignments_table(world: World, experiment: SimulatedRun, ids: pa.Array) -> pa.Table:
    """One row per listed user, the holdout included. The segments are the eligible users' halves by activeness."""
    parameters, listed = world.parameters, np.flatnonzero(experiment.arms != UNLISTED)
    active = parameters.activeness[listed] > np.median(parameters.activeness[parameters.eligible])
    columns = {
        "user_id": ids.take(listed),
        "arm": pa.array(ARMS).take(experiment.arms[listed]),
        "segment": pa.array(["casual", "regular"]).take(active.astype(int)),
    }
    if world.units is not None:
        columns["team_id"] = pa.array(world.units[listed] + 1)
    joined = experiment.opened
    if joined is None and world.scenario.staggered:
        joined = enrolment(world, experiment.views)
    if world.scenario.rollout:
        joined = experiment.assigned
    if joined is not None:
        columns["assigned_at"] = pa.array(_microseconds(world, joined[listed]), _TIMESTAMP)
    return pa.table(columns)


def sessions_table(world: World, drawn: Sessions, ids: pa.Array) -> pa.Table:
    """One row per session, in order of time. Sessions of no length are left out."""
    order = np.argsort(drawn.time, kind="stable")
    order = order[drawn.minutes[order] > 0]
    time = pa.array(_microseconds(world, drawn.time[order]), _TIMESTAMP)
    return pa.table({"user_id": ids.take(drawn.user[order]), "event_time": time, "minutes": drawn.minutes[order]})


def _microseconds(world: World, time: Array) -> NDArray[np.int64]:
    return np.floor(time * _DAY).astype(np.int64) + day_number(world.scenario.start) * _DAY


def require_replaceable(folder: Folder, with_sessions: bool) -> None:
    """Refuse a folder in which the log would overwrite, or be read together with, files from elsewhere."""
    tables = _TABLES if with_sessions else _TABLES[:-1]
    folder.require_writable()
    entries = {entry.base_name: entry for entry in folder.entries()}
    foreign = [name for name in tables if name in entries and entries[name].is_file]
    foreign += [name for name in ("truth.json", "flywheel.toml") if name in entries and not _is_ours(folder, name)]
    foreign = foreign or [name for name in _table_files(folder, tables) if not _is_harmless(name)]
    if foreign:
        raise InputError(f"{folder / foreign[0]} is not part of a simulated log. Move it, or choose another --out.")


def replace_log(folder: Folder, contents: Mapping[str, bytes]) -> None:
    """Write these files, whose names may have folders, and then remove what is left of an earlier log."""
    try:
        folder.write(contents)
        for name in _table_files(folder, _TABLES):
            if name.endswith(f"/{PART}") and name not in contents:
                folder.remove(name)
    finally:
        with suppress(OSError):
            _remove_empty_days(folder / "events")


def _is_ours(folder: Folder, name: str) -> bool:
    with suppress(OSError, ValueError, AttributeError):
        text = (folder.read(name) or b"").decode()
        return text.startswith(CONFIG_HEADING) or json.loads(text).get("generator") == GENERATOR
    return False


def _is_harmless(name: str) -> bool:
    """Our own files, and those that Spark does not read."""
    return name.endswith(f"/{PART}") or name.rpartition("/")[2].startswith((".", "_"))


def _table_files(folder: Folder, tables: Sequence[str]) -> list[str]:
    present = [entry.base_name for entry in folder.entries() if entry.base_name in tables and not entry.is_file]
    selectors = [fs.FileSelector((folder / name).path, recursive=True) for name in present]
    entries = [entry for selector in selectors for entry in folder.files.get_file_info(selector)]
    return sorted(entry.path[len(folder.path) + 1 :] for entry in entries if entry.is_file)


def _remove_empty_days(events: Folder) -> None:
    for entry in events.entries():
        if not entry.is_file and entry.base_name.startswith("dt=") and not (events / entry.base_name).entries():
            events.remove(entry.base_name)
