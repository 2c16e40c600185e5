"""Blocks of replications, and their checkpoints. Replication r of a scenario is the same in every study and worker."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache
from importlib import resources

import igraph
import numpy as np

from flywheel_spark.errors import InputError
from flywheel_spark.simulate.experiment import minutes_effects
from flywheel_spark.simulate.graphs import EdgeList
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.studies.definition import CLUSTERED, Study
from flywheel_spark.simulate.studies.replications import (
    Replication,
    bernoulli,
    clustered,
    daily_looks,
    launch,
    launches,
    planned_experiment,
    spilled,
    watched,
)
from flywheel_spark.simulate.world import CONTROL, TREATMENT, World, build_world
from flywheel_spark.stats.monte_carlo import stream
from flywheel_spark.storage import Folder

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

_CHECKPOINT_VERSION = 1


@dataclass(frozen=True)
class Block:
    """Consecutive replications of one kind: what a checkpoint holds."""

    scenario: Scenario
    kind: str
    replicates: range


@dataclass(frozen=True)
class Finished:
    """One outcome per replication of a block, and the true effects in the world that they ran in."""

    truths: dict[str, float]
    outcomes: list[Replication]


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


@dataclass(frozen=True)
class Checkpoints:
    folder: Folder
    seed: int
    edge_lists: Mapping[str, EdgeList]

    def load(self, block: Block) -> Finished | None:
        """None when the block has not been run, or its file is damaged."""
        with suppress(ValueError, KeyError, TypeError):
            stored = json.loads(self.folder.read(self._name(block)) or b"")
            if stored["schema_version"] == _CHECKPOINT_VERSION and len(stored["outcomes"]) == len(block.replicates):
                return Finished(stored["truths"], stored["outcomes"])
        return None

    def save(self, block: Block, finished: Finished) -> None:
        stored = {"schema_version": _CHECKPOINT_VERSION, **asdict(finished)}
        self.folder.write({self._name(block): json.dumps(stored).encode()})

    def _name(self, block: Block) -> str:
        scenario = block.scenario.model_dump(mode="json")
        if block.scenario.edge_list:
            scenario["edge_list"] = self.edge_lists[block.scenario.edge_list].digest
        versions = _CHECKPOINT_VERSION, _code_digest(), np.__version__, igraph.__version__
        key = json.dumps([versions, self.seed, scenario, block.kind, block.replicates.start, block.replicates.stop])
        return f"{block.kind}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.json"


@cache
def _code_digest() -> str:
    """Of the simulator and the statistics, so that a study never reports what other code computed."""
    packages = [resources.files(f"flywheel_spark.{name}") for name in ("simulate", "simulate.studies", "stats")]
    modules = [file for package in packages for file in sorted(package.iterdir(), key=lambda file: file.name)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in modules if file.name.endswith(".py"))).hexdigest()
