"""Units of work. Replication r of a scenario is the same in every study, on every worker."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from flywheel_spark.errors import InputError
from flywheel_spark.simulate.edge_list import EdgeList
from flywheel_spark.simulate.parameters import CONTROL, TREATMENT
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.sessions import minutes_effects
from flywheel_spark.simulate.studies.decisions import launches
from flywheel_spark.simulate.studies.definition import CLUSTERED, Study
from flywheel_spark.simulate.studies.experiments import Replication, bernoulli, clustered, launch, watched
from flywheel_spark.simulate.studies.looks import daily_looks
from flywheel_spark.simulate.studies.power import planned_experiment
from flywheel_spark.simulate.studies.spillover import spilled
from flywheel_spark.simulate.world import World, build_world
from flywheel_spark.stats.monte_carlo import stream

_REPLICATIONS: dict[str, Callable[[World, np.random.Generator], Replication]] = {
    "experiment": bernoulli,
    "watch_time": watched,
    "clustered": clustered,
    "launch": launch,
    "looks": daily_looks,
    "power": planned_experiment,
    "decisions": launches,
    "spillover": spilled,
}
_LAUNCHES = 100
"""Runs behind a simulated truth. Their mean has about a hundredth of one run's variance."""

_LARGEST_BLOCK = 100
_USERS_PER_BLOCK = 5_000_000


@dataclass(frozen=True)
class Block:
    """Consecutive replications of one kind: what a checkpoint holds."""

    scenario: Scenario
    kind: str
    replicates: range


def kind_of(study: Study, estimator: str) -> str:
    if study.measure in ("watch_time", "looks", "power", "decisions", "spillover"):
        return study.measure
    return "clustered" if estimator in CLUSTERED else "experiment"


def estimand_of(study: Study, estimator: str) -> str:
    """Which of a block's truths the estimator is held against."""
    if study.measure == "spillover":
        return estimator.partition("_")[0]
    return "watch_time" if study.measure == "watch_time" else "views"


def blocks_of(study: Study, scenario: Scenario) -> list[Block]:
    wanted = {kind_of(study, estimator): study.replicates for estimator in study.compared}
    if study.measure == "reactivation":
        wanted["launch"] = _LAUNCHES
    size = min(_LARGEST_BLOCK, _USERS_PER_BLOCK // scenario.users)
    return [
        Block(scenario, kind, range(first, min(first + size, count)))
        for kind, count in wanted.items()
        for first in range(0, count, size)
    ]


def tasks_of(blocks: Sequence[Block]) -> list[list[Block]]:
    """Blocks that share a world go together, and tasks that share a graph follow each other: a worker keeps one."""
    tasks: dict[tuple[Scenario, int], list[Block]] = {}
    for block in blocks:
        tasks.setdefault((block.scenario, block.replicates.start), []).append(block)
    return sorted(tasks.values(), key=lambda task: _graph_of(task[0].scenario))


def _graph_of(scenario: Scenario) -> tuple[object, ...]:
    return -scenario.users, -scenario.degree, scenario.graph, scenario.rewiring, scenario.blocks


def run_task(task: Sequence[Block], seed: int, edges: EdgeList | None) -> str:
    """JSON with each block's `truths` and `outcomes`; or an `input_error`, since Spark retries exceptions."""
    try:
        world = build_world(task[0].scenario, seed, edges)
    except InputError as error:
        return json.dumps({"input_error": str(error)})
    truths = [_truths(world, block.kind) for block in task]
    outcomes = [
        [_REPLICATIONS[block.kind](world, stream(seed, block.kind, replicate)) for replicate in block.replicates]
        for block in task
    ]
    return json.dumps({"truths": truths, "outcomes": outcomes}, allow_nan=False)


def _truths(world: World, kind: str) -> dict[str, float]:
    """By estimand. Effects are per eligible user."""
    eligible = float(world.parameters.eligible.mean())
    truths = {"views": float(world.launches[TREATMENT].sum() - world.launches[CONTROL].sum()) / eligible}
    if kind == "watch_time":
        truths["watch_time"] = world.watch_time_effect / eligible
    if kind == "spillover":
        _, minutes = minutes_effects(world)
        loop = float(world.parameters.loop.mean())
        truths |= {"minutes": minutes / eligible, "worth": world.scenario.worth or 0.0, "loop": loop}
    return truths
