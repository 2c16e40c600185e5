"""Who knows whom. igraph draws and clusters the graphs; the sampler reads them as sparse matrices."""

import random
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import igraph
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv
from scipy import sparse

from flywheel_spark.simulate.edge_list import EdgeList
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.stats.monte_carlo import stream

_BETWEEN_BLOCKS = 0.2
"""The chance of an edge between two blocks, over that within one."""

_CLOSE_SHARE = 0.8
"""Of all weight, what the ties between close contacts have over and above an even share of the rest."""
_SMOOTHING_STEPS = 3


@dataclass(frozen=True, eq=False)
class Network:
    """An undirected graph without loops or repeated edges. Its ties' weights are 1 on average."""

    adjacency: sparse.csr_matrix
    seed: int

    @property
    def users(self) -> int:
        return int(self.adjacency.shape[0])

    @property
    def mean_degree(self) -> float:
        return float(self.adjacency.nnz / self.users)

    @cached_property
    def clusters(self) -> NDArray[np.intp]:
        """Each user's Leiden community, by modularity."""
        upper = sparse.triu(self.adjacency, format="coo")
        graph = igraph.Graph(self.users, zip(upper.row.tolist(), upper.col.tolist(), strict=True))
        with _seeded(self.seed, "clusters"):
            return np.array(graph.community_leiden(objective_function="modularity").membership)


def network(scenario: Scenario, seed: int, edges: EdgeList | None) -> Network:
    if edges is None:
        graph = _generated(scenario.graph, scenario.users, scenario.degree, scenario.rewiring, scenario.blocks, seed)
    else:
        graph = Network(_adjacency(len(edges.ids), edges.pairs[:, 0], edges.pairs[:, 1]), seed)
    if scenario.close_contacts is None or scenario.close_contacts >= graph.mean_degree:
        return graph
    return _with_close_ties(graph, scenario.close_contacts / graph.mean_degree)


def friendly_ranks(graph: Network) -> NDArray[np.intp]:
    """A rank for each user that is near those of the user's contacts: noise, averaged a few times along the ties."""
    field = stream(graph.seed, "friends").standard_normal(graph.users)
    weights = np.maximum(graph.adjacency @ np.ones(graph.users), 1e-12)
    for _ in range(_SMOOTHING_STEPS):
        field = (field + graph.adjacency @ field / weights) / 2
    return np.argsort(np.argsort(field))


def _with_close_ties(graph: Network, chance: float) -> Network:
    upper = sparse.triu(graph.adjacency, format="csr")
    is_close = stream(graph.seed, "close ties").random(upper.nnz) < chance
    upper.data = 1 - _CLOSE_SHARE + _CLOSE_SHARE * is_close / chance
    return Network(upper + upper.T, graph.seed)


@lru_cache(maxsize=1)
def _generated(kind: str, users: int, degree: int, rewiring: float, blocks: int, seed: int) -> Network:
    with _seeded(seed, "graph"):
        if kind == "barabasi_albert":
            graph = igraph.Graph.Barabasi(users, degree // 2, outpref=True, zero_appeal=0)
        elif kind == "watts_strogatz":
            # igraph rewires each end by itself, while `rewiring` is the share of edges that change.
            graph = igraph.Graph.Watts_Strogatz(1, users, degree // 2, 1 - (1 - rewiring) ** 0.5)
        else:
            graph = _block_model(users, degree, blocks)
    ends = _ends(graph)
    del graph
    return Network(_adjacency(users, *ends), seed)


def _block_model(users: int, degree: int, blocks: int) -> igraph.Graph:
    sizes = [users // blocks + (block < users % blocks) for block in range(blocks)]
    within = degree / (users / blocks - 1 + _BETWEEN_BLOCKS * (users - users / blocks))
    chances = (within * np.where(np.eye(blocks), 1, _BETWEEN_BLOCKS)).tolist()
    if igraph.__version__.startswith("0."):
        return igraph.Graph.SBM(users, chances, sizes)
    return igraph.Graph.SBM(chances, sizes)


def _ends(graph: igraph.Graph) -> list[NDArray[np.int32]]:
    """Both ends of each edge. They pass through a file, as igraph's list of tuples takes 130 bytes an edge."""
    if not graph.ecount():
        return [np.zeros(0, np.int32)] * 2
    with tempfile.TemporaryDirectory(prefix="flywheel-") as folder:
        path = str(Path(folder) / "edges")
        graph.write_edgelist(path)
        table = csv.read_csv(
            path,
            csv.ReadOptions(column_names=["one", "other"], use_threads=False),
            csv.ParseOptions(delimiter=" "),
            csv.ConvertOptions(column_types={"one": pa.int32(), "other": pa.int32()}),
        )
    return [column.to_numpy() for column in table.columns]


def _adjacency(users: int, one: NDArray[np.int32], other: NDArray[np.int32]) -> sparse.csr_matrix:
    half = sparse.csr_matrix((np.ones(len(one), bool), (one, other)), shape=(users, users))
    return (half + half.T).astype(float)


@contextmanager
def _seeded(seed: int, purpose: str) -> Iterator[None]:
    igraph.set_random_number_generator(random.Random(int(stream(seed, purpose).integers(2**63))))
    try:
        yield
    finally:
        igraph.set_random_number_generator(random)
