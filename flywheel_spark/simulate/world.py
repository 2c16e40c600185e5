"""A graph with its parameters: all that stays fixed from one replication to the next."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from flywheel_spark.errors import InputError
from flywheel_spark.simulate.edge_list import EdgeList
from flywheel_spark.simulate.graphs import Network, friendly_ranks, network
from flywheel_spark.simulate.parameters import CONTROL, TREATMENT, Parameters, draw_parameters
from flywheel_spark.simulate.scenario import MAX_RADIUS, MAX_VIEWS, Scenario
from flywheel_spark.simulate.truth import generations, loop_strength, reach_of
from flywheel_spark.stats.moments import Array

MEAN_WATCH_SECONDS = 60.0

_ROUGHNESS = 1.25
"""How far past a limit an estimate without the graph must lie, to refuse before the graph is drawn."""


@dataclass(frozen=True, eq=False)
class World:
    scenario: Scenario
    network: Network
    parameters: Parameters

    @cached_property
    def reach(self) -> Array:
        return reach_of(self.network, self.parameters)

    @cached_property
    def keenest_neighbour(self) -> Array:
        """By user, the largest product of a tie's weight and its neighbour's ϕ; meaningless for a user who has none."""
        adjacency = self.network.adjacency
        keenness = adjacency.data * self.parameters.receptivity[adjacency.indices]
        return np.maximum.reduceat(np.append(keenness, 0), adjacency.indptr[:-1])

    @cached_property
    def loop_strength(self) -> Array:
        return loop_strength(self.network, self.parameters)

    @cached_property
    def launches(self) -> dict[int, Array]:
        """Expected share views per user, over all users and by generation, when all eligible users are in this arm."""
        return {arm: generations(self.network, self.parameters, arm) for arm in (CONTROL, TREATMENT)}

    @property
    def watch_time_effect(self) -> float:
        """A launch's effect on the seconds watched, per user over all users."""
        longer = np.where(self.parameters.eligible, 1 + self.scenario.watch_lift, 1)
        launched = generations(self.network, self.parameters, TREATMENT, longer)
        return MEAN_WATCH_SECONDS * float(launched.sum() - self.launches[CONTROL].sum())


def build_world(scenario: Scenario, seed: int, edges: EdgeList | None = None) -> World:
    """The scenario's world, or an InputError if its cascades would not end, or not fit in memory."""
    parameters = draw_parameters(scenario, scenario.users if edges is None else len(edges.ids), seed)
    if edges is None and scenario.spectral_radius is None:
        _refuse_early(scenario, parameters)
    graph = network(scenario, seed, edges)
    if not graph.adjacency.nnz:
        raise InputError(f"degree is {scenario.degree}, and the graph came out without edges. Raise it.")
    if scenario.active_friends:
        parameters = draw_parameters(scenario, graph.users, seed, friendly_ranks(graph))
    _require_resharing(scenario, graph, parameters)
    if scenario.homogeneous:
        parameters = _homogeneous(graph, parameters)
    if scenario.spectral_radius is not None:
        strongest = np.maximum(parameters.sharing.max(axis=0), _keenest_resharing(parameters))
        factor = scenario.spectral_radius / spectral_radius(graph, parameters, strongest)
        parameters = replace(parameters, virality=factor * parameters.virality)
    elif _radius_bound(graph, parameters) > MAX_RADIUS:
        _require_subcritical(scenario, spectral_radius(graph, parameters, _keenest_resharing(parameters)))
    world = World(scenario, graph, parameters)
    _require_fit(scenario, graph.users * world.launches[TREATMENT].sum())
    return world


def spectral_radius(graph: Network, parameters: Parameters, senders: Array) -> float:
    """Of the most viral content's branching matrix, with these φ. It is similar to a symmetric matrix."""
    root = np.sqrt(senders * parameters.receptivity)
    symmetric = LinearOperator(graph.adjacency.shape, lambda x: root * (graph.adjacency @ (root * x)), dtype=float)
    largest = eigsh(symmetric, k=1, which="LA", v0=np.ones(graph.users), tol=1e-10, return_eigenvectors=False)[0]
    return float(largest * parameters.virality.max() / graph.mean_degree)


def _keenest_resharing(parameters: Parameters) -> Array:
    """By user, the largest φ^s of any arm and depth, with the largest factor on the receivers' ϕ."""
    return np.asarray(parameters.most_opening * parameters.depth_gain * parameters.resharing.max(axis=0))


def _radius_bound(graph: Network, parameters: Parameters) -> float:
    return float((_keenest_resharing(parameters) * reach_of(graph, parameters)).max() * parameters.virality.max())


def _homogeneous(graph: Network, parameters: Parameters) -> Parameters:
    """The paper's homogeneity assumption: within an arm, every share view has the same expected offspring q.

    φ^s and θ are already averaged, so only the users' unequal reach is left to cancel.
    """
    reach = reach_of(graph, parameters)
    evening = np.divide(reach.mean(), reach, out=np.zeros_like(reach), where=reach > 0)
    return replace(parameters, resharing=parameters.resharing * evening)


def _refuse_early(scenario: Scenario, parameters: Parameters) -> None:
    """What a graph in which everyone is alike would give. Unequal degrees only add to the radius."""
    receptivity, present = parameters.receptivity.mean(), parameters.activeness * (1 - parameters.arrival)
    radius = _keenest_resharing(parameters).mean() * receptivity * parameters.virality.max()
    views = present @ parameters.sharing[TREATMENT] * receptivity * np.mean(parameters.popularity * parameters.virality)
    if radius > _ROUGHNESS:
        _require_subcritical(scenario, radius)
    if views * _periods(scenario) > _ROUGHNESS * MAX_VIEWS:
        _require_fit(scenario, views)


def _require_resharing(scenario: Scenario, graph: Network, parameters: Parameters) -> None:
    """Without two neighbours who both share, there is no cascade, and no spectral radius to scale."""
    shares = parameters.sharing[TREATMENT] > 0
    if not (graph.adjacency @ shares)[shares].any():
        raise InputError(
            f"With visitors {scenario.visitors} and eligible {scenario.eligible}, no two users who share are "
            "neighbours, so nothing is reshared. Lower visitors, or raise eligible, users or degree."
        )


def _require_subcritical(scenario: Scenario, radius: float) -> None:
    if radius > MAX_RADIUS:
        keys = ["receptivity"]
        if scenario.depth_gain > 1:
            keys.append("depth_gain")
        if scenario.open_lift > 0:
            keys.append("open_lift")
        values = " and ".join(f"{key} {getattr(scenario, key)}" for key in keys)
        raise InputError(
            f"With {values}, sharing is supercritical or nearly so: the spectral radius is "
            f"about {radius:.3g}, over {MAX_RADIUS}. Lower {' or '.join(keys)}, or set spectral_radius."
        )


def _periods(scenario: Scenario) -> float:
    return 1 + scenario.pre_period_days / scenario.days * (1 + scenario.staggered)


def _require_fit(scenario: Scenario, views: float) -> None:
    if views * _periods(scenario) > MAX_VIEWS:
        raise InputError(
            f"One run could make about {views * _periods(scenario):,.0f} share views, and the limit is {MAX_VIEWS:,}. "
            "Lower users, pre_period_days, receptivity or spectral_radius."
        )
