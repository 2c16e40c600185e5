"""The study `random`: whole platforms that mix the simulator's settings, each analysed as its team would.

Unlike the other studies it runs the real pipeline, with its checks. It asks how often a headline is wrong, and
whether a warning said so.
"""

import datetime as dt
import json
import math
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import SparkSession
from scipy.special import ndtri

from flywheel_spark.analysis.run import analyze_task
from flywheel_spark.config import Config, revised, validated
from flywheel_spark.documents.results import SHARE_VIEWS, Row
from flywheel_spark.engine.workers import code_digest
from flywheel_spark.errors import InputError
from flywheel_spark.pipeline.task import Task
from flywheel_spark.report.terminal import progress, table_text
from flywheel_spark.simulate.experiment import run_experiment
from flywheel_spark.simulate.log import assignments_table, event_tables
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.studies.replications import lifts
from flywheel_spark.simulate.world import CONTROL, World, build_world
from flywheel_spark.stats.delta import stretch
from flywheel_spark.stats.lift import as_student
from flywheel_spark.stats.monte_carlo import stream
from flywheel_spark.stats.results import LiftRow
from flywheel_spark.storage import Folder
from flywheel_spark.watchers import watched

PLATFORMS = 300
SCHEMA_VERSION = 1
KINDS = ("right", "right but warned", "wrong but warned", "wrong in silence")

_ERROR_TO_SHOW = 0.25
"""As a share of the lift. The 99% interval of a platform should reach no further than this."""
_PILOT_USERS = 10_000
_PILOTS = 3
_Z_95, _Z_99 = -float(ndtri(0.025)), -float(ndtri(0.005))
_ROOM_FOR_CHANCE = 1.3
_MOST_USERS, _MOST_VIEWS = 200_000, 1_000_000
_AT_ONCE = 3


@dataclass(frozen=True)
class Outcome:
    scenario: dict[str, Any]
    """The settings that differ from the defaults."""
    truth: float
    """A launch's lasting lift in share views."""
    lift: float | None
    low: float | None
    high: float | None
    warnings: list[str]
    """The checks that warned or failed. A headline without an estimate says so, and counts as warned."""

    @property
    def kind(self) -> str:
        if self.lift is None:
            return "wrong but warned"
        if (self.low is None or self.low <= self.truth) and (self.high is None or self.truth <= self.high):
            return "right but warned" if self.warnings else "right"
        return "wrong but warned" if self.warnings else "wrong in silence"

    @property
    def is_large_enough(self) -> bool:
        return (
            self.low is not None and self.high is not None and self.high - self.low <= 2 * _ERROR_TO_SHOW * self.truth
        )


def draw_scenario(rng: np.random.Generator) -> Scenario:
    """Any platform that the simulator allows, of the pilot's size. Each complication has a chance of its own."""
    while True:
        settings = _network(rng) | _audience(rng) | _enrolment(rng) | _feature(rng) | _log(rng) | _teams(rng)
        with suppress(InputError):  # some settings exclude each other
            return validated(Scenario, settings | {"users": _PILOT_USERS})


def _one_of(rng: np.random.Generator, *choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def _sometimes(rng: np.random.Generator, chance: float, **settings: Any) -> dict[str, Any]:
    return settings if rng.random() < chance else {}


def _network(rng: np.random.Generator) -> dict[str, Any]:
    settings = {
        "graph": _one_of(rng, "barabasi_albert", "watts_strogatz", "block_model"),
        "degree": _one_of(rng, 10, 20, 30),
        "contents": _one_of(rng, 200, 2_000),
        "distribution": _one_of(rng, "uniform", "lognormal", "gamma"),
        "coupled": _one_of(rng, True, False),
        "spectral_radius": rng.uniform(0.3, 0.95),
    }
    if settings["graph"] == "watts_strogatz":
        settings["rewiring"] = rng.uniform(0.05, 0.3)
    if settings["graph"] == "block_model":
        settings["blocks"] = _one_of(rng, 3, 10)
    settings |= _sometimes(rng, 0.3, close_contacts=rng.uniform(2, 6))
    settings |= _sometimes(rng, 0.3, active_friends=True)
    settings |= _sometimes(rng, 0.2, homogeneous=True)
    settings |= _sometimes(rng, 0.3, depth_gain=rng.uniform(1.2, 2))
    return settings | _sometimes(rng, 0.15, loop=rng.uniform(0.05, 0.2))


def _audience(rng: np.random.Generator) -> dict[str, Any]:
    share = rng.uniform(0.2, 0.7)
    forwarding = {"visitors": share, "forwarding": rng.uniform(0.3, 1.2)}
    settings: dict[str, Any] = _one_of(rng, {}, {}, {"visitors": share}, forwarding, {"invitees": share})
    return settings | _sometimes(rng, 0.2, eligible=rng.uniform(0.4, 0.9))


def _enrolment(rng: np.random.Generator) -> dict[str, Any]:
    settings = {"exposure": _one_of(rng, 0.3, 0.5, 1.0), "split": _one_of(rng, 0.5, 0.5, 0.3)}
    rollout = {"rollout": _one_of(rng, "ramp", "even", "active_first")} | _sometimes(rng, 0.3, early_split=0.15)
    if rollout["rollout"] == "ramp":
        rollout |= {"change_day": _one_of(rng, 3, 5, 7), "early_exposure": _one_of(rng, 0.05, 0.1)}
    joining: dict[str, Any] = _one_of(
        rng, {}, {}, {}, rollout, rollout, {"staggered": True}, {"assign_on_sharing": True}
    )
    return settings | joining


def _feature(rng: np.random.Generator) -> dict[str, Any]:
    settings = {"delta": rng.uniform(0.15, 0.5)}
    settings |= _sometimes(rng, 0.15, open_lift=rng.uniform(0.05, 0.2))
    settings |= _sometimes(rng, 0.1, watch_lift=rng.uniform(0.05, 0.2))
    return settings | _sometimes(rng, 0.2, novelty=rng.uniform(0.3, 1.5), half_life_days=rng.uniform(1, 4))


def _log(rng: np.random.Generator) -> dict[str, Any]:
    """A platform without earlier days began to share with the experiment."""
    return {
        "days": _one_of(rng, 7, 14, 14, 28),
        "pre_period_days": _one_of(rng, 14, 14, 14, 0),
        "lag_hours": math.exp(rng.uniform(math.log(0.25), math.log(48))),
        "write_depth": _one_of(rng, True, False),
        "write_shared_at": _one_of(rng, True, False),
    }


def _teams(rng: np.random.Generator) -> dict[str, Any]:
    """Most products for teams randomise them whole."""
    teams = {"team_size": _one_of(rng, 4, 10, 30), "leaving": rng.uniform(0.1, 0.6)}
    return _sometimes(rng, 0.25, unit=_one_of(rng, "team", "team", "team", "user"), **teams)


def draw_world(seed: int, number: int) -> World:
    """Sized by pilots, of which only the width of the intervals is used. One that needs too large a log is redrawn."""
    rng = stream(seed, "platform", number)
    while True:
        scenario, own_seed = draw_scenario(rng), int(rng.integers(2**32))
        with suppress(InputError):  # such as a loop without an end
            pilot = build_world(scenario, own_seed)
            users = _users_needed(pilot, rng)
            views = users * pilot.launches[CONTROL].sum() * (1 + scenario.pre_period_days / scenario.days)
            if users <= _MOST_USERS and views <= _MOST_VIEWS:
                return build_world(revised(scenario, users=math.ceil(users)), own_seed)


def _users_needed(pilot: World, rng: np.random.Generator) -> float:
    widths = []
    for _ in range(_PILOTS):
        _, low, high = lifts(pilot, rng).get("anchored", (0, 0, math.inf))
        widths.append((high - low) * _Z_99 / _Z_95)
    too_wide = float(np.median(widths)) / (2 * _ERROR_TO_SHOW * pilot.lift)
    return _PILOT_USERS * max(_ROOM_FOR_CHANCE * too_wide**2, 1)


def team_config(scenario: Scenario) -> Config:
    """What a team knows: its columns, its dates and split, who is eligible, and whom its feature is shown to.

    It does not know of a novelty, a loop, late views or forwarding, and so sets nothing for them.
    """
    first_split = scenario.early_split or scenario.split
    experiment: dict[str, Any] = {
        "id": "random",
        "start": scenario.start,
        "end": scenario.start + dt.timedelta(scenario.days - 1),
        "split": {"control": 1 - first_split, "treatment": first_split},
        "pre_period_days": scenario.pre_period_days,
    }
    if scenario.eligible < 1 or scenario.assign_on_sharing:
        experiment["traffic"] = scenario.exposure
    if scenario.rollout:
        experiment["enrolment"] = "rollout"
    if scenario.staggered or scenario.assign_on_sharing:
        experiment["enrolment"] = "exposure"
    if scenario.early_split:
        split = {"control": 1 - scenario.split, "treatment": scenario.split}
        experiment["phases"] = [{"start": scenario.start + dt.timedelta(scenario.change_time), "split": split}]
    if scenario.unit != "user":
        experiment["unit"] = "team_id"
    if scenario.affects_receivers:
        experiment["affects"] = "both"
    return validated(Config, {"events": {}, "assignments": {}, "experiments": [experiment]})


def try_platform(spark: SparkSession, seed: int, number: int) -> Outcome:
    world, rng = draw_world(seed, number), stream(seed, "platform's experiment", number)
    experiment, ids = run_experiment(world, rng), pa.array(np.arange(1, world.network.users + 1))
    events = pa.concat_tables(event_tables(world, experiment, ids, rng).values())
    config = team_config(world.scenario)
    task = Task(config, config.experiment(None))
    results, _ = analyze_task(spark, task, events, assignments_table(world, experiment, ids), with_trend=False)
    (row,) = (row for row in results.results if row.headline and row.metric == SHARE_VIEWS)
    warnings = [check.name for check in results.checks if check.status != "ok"]
    settings = world.scenario.model_dump(mode="json", exclude_defaults=True)
    return Outcome(settings, world.lift, row.relative, *_at_99(row), warnings)


def _at_99(row: Row) -> tuple[float | None, float | None]:
    """The ends of the lift's interval, as `delta.compare` gives them for that level. The team's own level is 95%."""
    if not isinstance(row, LiftRow) or row.test is None:
        return None, None
    assert row.se is not None and row.control is not None and row.treatment is not None
    far = stretch(as_student(_Z_99, row.test.degrees) * row.se, row.control, row.treatment, "level")
    return replace(row.test, far=far).interval(_Z_99)


def run_platforms(count: int, seed: int, out: str, session: Callable[[], SparkSession]) -> list[Outcome]:
    """Write random.json, and return the outcomes. `session` is called only if the checkpoints lack some."""
    folder = Folder.at(out)
    checkpoints = folder / "checkpoints"
    checkpoints.require_writable()
    outcomes = {number: found for number in range(count) if (found := _saved(checkpoints, seed, number))}
    left = [number for number in range(count) if number not in outcomes]
    if left:
        spark, pool = session(), ThreadPoolExecutor(_AT_ONCE)
        try:
            with progress(len(outcomes), count) as advance, watched(None):
                for number, found in zip(left, pool.map(partial(try_platform, spark, seed), left), strict=True):
                    checkpoints.write({_checkpoint_name(seed, number): json.dumps(asdict(found)).encode()})
                    outcomes[number] = found
                    advance(1)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    ordered = [outcomes[number] for number in range(count)]
    document = {
        "schema_version": SCHEMA_VERSION,
        "study": "random",
        "seed": seed,
        "headlines": tally(ordered),
        "platforms": [asdict(outcome) | {"kind": outcome.kind} for outcome in ordered],
    }
    folder.write({"random.json": (json.dumps(document, indent=2, allow_nan=False) + "\n").encode()})
    return ordered


def _saved(checkpoints: Folder, seed: int, number: int) -> Outcome | None:
    """None when the platform has not been run, or its file is damaged."""
    with suppress(ValueError, TypeError):
        return Outcome(**json.loads(checkpoints.read(_checkpoint_name(seed, number)) or b""))
    return None


def _checkpoint_name(seed: int, number: int) -> str:
    return f"random-{code_digest('flywheel_spark')}-{np.__version__}-{seed}-{number}.json"


def tally(outcomes: Sequence[Outcome]) -> dict[str, int]:
    counts = Counter(outcome.kind for outcome in outcomes)
    return {kind: counts[kind] for kind in KINDS}


def tally_text(outcomes: Sequence[Outcome]) -> str:
    """The headlines of each kind, with the checks that warned most often."""
    rows = []
    for kind, count in tally(outcomes).items():
        checks = Counter(name for outcome in outcomes if outcome.kind == kind for name in outcome.warnings)
        commonest = ", ".join(f"{name} {times}" for name, times in checks.most_common(3))
        rows.append([kind, count, f"{count / len(outcomes):.1%}", commonest])
    large = sum(outcome.is_large_enough for outcome in outcomes)
    lines = [
        f"random: {len(outcomes):,} platforms. A headline is right if its 99% interval holds the true lift.",
        table_text(["headlines", "platforms", "share", "warned by"], rows),
        f"In {large:,} of them, that interval reaches at most a quarter of the lift to each side.",
    ]
    return "\n".join(lines)
