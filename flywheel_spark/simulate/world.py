"""What stays fixed from one replication to the next: the graph, the parameters, and the truth in closed form."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.special import gammainc

from flywheel_spark.errors import InputError
from flywheel_spark.simulate.graphs import EdgeList, Network, friendly_ranks, network, team_ranks
from flywheel_spark.simulate.scenario import MAX_RADIUS, MAX_VIEWS, Scenario
from flywheel_spark.stats.moments import Array
from flywheel_spark.stats.monte_carlo import stream

MEAN_WATCH_SECONDS = 60.0

_ROUGHNESS = 1.25
"""`_refuse_early` has only rough estimates, so they must exceed a limit by this factor."""

_NEGLIGIBLE = 1e-14
_NEGLIGIBLE_ROUND = 1e-10
_MOST_ROUNDS = 200

CONTROL, TREATMENT, HOLDOUT = range(3)
ARMS = ("control", "treatment", "holdout")

UNLISTED = len(ARMS)
"""In place of an arm, for a user who is not in the assignments table. Such a user behaves as the control does."""

_LEVEL_DEPTH = 5


@dataclass(frozen=True, eq=False)
class Parameters:
    """A view of content k by user i gives each neighbour j Poisson(φ_i · ϕ_j · θ_k / mean degree) views.

    A user who is not eligible has the same φ in every arm, so putting everyone in one arm is a launch to the eligible
    users. For a visitor or an invitee, φ^d is 0.
    """

    activeness: Array
    """a, by user. Over the window, i discovers k Poisson(a_i · b_k / contents) times."""
    popularity: Array
    """b, by content."""
    sharing: Array
    """φ^d, by arm and user: for content that the user discovered."""
    resharing: Array
    """φ^s, by arm and user: for content that was shared with the user."""
    receptivity: Array
    """ϕ, by user."""
    virality: Array
    """θ, by content."""
    arrival: Array
    """By user, the share of the window that passes before their discoveries begin."""
    eligible: NDArray[np.bool_]
    """By user, whether they may be assigned, and whether a launch reaches them."""
    depth_gain: float
    """The largest factor on φ^s."""
    opening: float
    """The factor on the ϕ of a treated user."""
    loop: Array
    """γ, by user: the direct views of other content that the user sends for each view received, in any arm."""

    @property
    def most_opening(self) -> float:
        return max(1.0, self.opening)

    def receptivity_in(self, arm: int) -> Array:
        """ϕ, when this arm is launched."""
        return self.receptivity * np.where(self.eligible & (arm == TREATMENT), self.opening, 1)

    def gain(self, depth: int) -> float:
        """The factor on φ^s for a view at this depth: 1 for a direct view, rising evenly until it levels off."""
        return 1 + (self.depth_gain - 1) * (min(depth, _LEVEL_DEPTH) - 1) / (_LEVEL_DEPTH - 1)


@dataclass(frozen=True, eq=False)
class World:
    scenario: Scenario
    network: Network
    parameters: Parameters

    @property
    def units(self) -> NDArray[np.intp] | None:
        """By user, the number of the team or community that is randomised as a whole. None for single users."""
        if self.scenario.unit == "user":
            return None
        return self.network.teams if self.scenario.unit == "team" else self.network.clusters

    def by_unit(self, draws: Array) -> Array:
        """From a draw for each user to the same, where each unit's users share one."""
        return draws if self.units is None else draws[self.units]

    @cached_property
    def reach(self) -> Array:
        """By user, the expected offspring of a view when φ = θ = 1."""
        return np.asarray(self.network.adjacency @ self.parameters.receptivity / self.network.mean_degree)

    @cached_property
    def keenest_neighbour(self) -> Array:
        """By user, the largest product of a tie's weight and its neighbour's ϕ; meaningless for a user who has none."""
        adjacency = self.network.adjacency
        keenness = adjacency.data * self.parameters.receptivity[adjacency.indices]
        return np.maximum.reduceat(np.append(keenness, 0), adjacency.indptr[:-1])

    @cached_property
    def loop_strength(self) -> Array:
        """By user, the φ·θ with which one share brings γ views."""
        return np.divide(self.parameters.loop, self.reach, out=np.zeros_like(self.reach), where=self.reach > 0)

    @cached_property
    def launches(self) -> dict[int, Array]:
        """Expected share views per user, over all users and by generation, when all eligible users are in this arm."""
        return {arm: generations(self, arm) for arm in (CONTROL, TREATMENT)}

    @property
    def views_effect(self) -> float:
        """A launch's lasting effect on share views, per user over all users."""
        return float(self.launches[TREATMENT].sum() - self.launches[CONTROL].sum())

    @property
    def lift(self) -> float:
        """That effect, as a share of the views with nobody treated."""
        return self.views_effect / float(self.launches[CONTROL].sum())

    @property
    def first_window_effect(self) -> float:
        """`views_effect` for a launch on the window's first day, with the novelty. That is the window's average."""
        scenario, parameters = self.scenario, self.parameters
        half_lives = scenario.days * (1 - parameters.arrival) / scenario.half_life_days
        more = scenario.novelty * (1 - 0.5**half_lives) / (half_lives * math.log(2))
        busier = replace(parameters, activeness=parameters.activeness * (1 + more * parameters.eligible))
        return float(generations(replace(self, parameters=busier), TREATMENT).sum() - self.launches[CONTROL].sum())

    @property
    def watch_time_effect(self) -> float:
        """A launch's effect on the seconds watched, per user over all users."""
        longer = np.where(self.parameters.eligible, 1 + self.scenario.watch_lift, 1)
        launched = generations(self, TREATMENT, longer)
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
    elif scenario.team_size:
        parameters = draw_parameters(scenario, graph.users, seed, team_ranks(graph))
    _require_resharing(scenario, graph, parameters)
    if scenario.homogeneous:
        parameters = _homogeneous(World(scenario, graph, parameters))
    if scenario.spectral_radius is not None:
        strongest = np.maximum(parameters.sharing.max(axis=0), _keenest_resharing(parameters))
        factor = scenario.spectral_radius / spectral_radius(graph, parameters, strongest)
        parameters = replace(parameters, virality=factor * parameters.virality)
    world = World(scenario, graph, parameters)
    keenest = _keenest_resharing(parameters)
    radius_bound = (keenest * world.reach).max() * parameters.virality.max()  # far cheaper than the radius itself
    if scenario.spectral_radius is None and radius_bound > MAX_RADIUS:
        _require_subcritical(scenario, spectral_radius(graph, parameters, keenest))
    _require_fit(scenario, graph.users * world.launches[TREATMENT].sum() * (1 + scenario.novelty))
    return world


def spectral_radius(graph: Network, parameters: Parameters, senders: Array) -> float:
    """Of the most viral content's branching matrix with these φ, by a symmetric matrix of the same eigenvalues."""
    root = np.sqrt(senders * parameters.receptivity)
    symmetric = LinearOperator(graph.adjacency.shape, lambda x: root * (graph.adjacency @ (root * x)), dtype=float)
    largest = eigsh(symmetric, k=1, which="LA", v0=np.ones(graph.users), tol=1e-10, return_eigenvectors=False)[0]
    return float(largest * parameters.virality.max() / graph.mean_degree)


def _keenest_resharing(parameters: Parameters) -> Array:
    """By user, the largest φ^s of any arm and depth, with the largest factor on the receivers' ϕ."""
    return np.asarray(parameters.most_opening * parameters.depth_gain * parameters.resharing.max(axis=0))


def _homogeneous(world: World) -> Parameters:
    """The paper's homogeneity assumption: within an arm, every share view has the same expected offspring q.

    φ^s and θ are already averaged, so only the users' unequal reach is left to cancel.
    """
    reach, parameters = world.reach, world.parameters
    evening = np.divide(reach.mean(), reach, out=np.zeros_like(reach), where=reach > 0)
    return replace(parameters, resharing=parameters.resharing * evening)


def _refuse_early(scenario: Scenario, parameters: Parameters) -> None:
    """Refuse a hopeless scenario before its graph is drawn. This assumes equal degrees, which give the least radius."""
    receptivity, present = parameters.receptivity.mean(), parameters.activeness * (1 - parameters.arrival)
    radius = _keenest_resharing(parameters).mean() * receptivity * parameters.virality.max()
    views = present @ parameters.sharing[TREATMENT] * receptivity * np.mean(parameters.popularity * parameters.virality)
    if radius > _ROUGHNESS:
        _require_subcritical(scenario, radius)
    if views * _windows(scenario) > _ROUGHNESS * MAX_VIEWS:
        _require_fit(scenario, views)


def _require_resharing(scenario: Scenario, graph: Network, parameters: Parameters) -> None:
    """Without two neighbours who both share, there is no cascade, and no spectral radius to scale."""
    shares = (parameters.resharing[TREATMENT] if scenario.invitees else parameters.sharing[TREATMENT]) > 0
    shares &= parameters.receptivity > 0
    if not (graph.adjacency @ shares)[shares].any():
        raise InputError(
            f"With {scenario.outsiders_key} {scenario.outsiders} and eligible {scenario.eligible}, no two users who "
            f"share are neighbours, so nothing is reshared. Lower {scenario.outsiders_key}, or raise eligible, users "
            "or degree."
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


def _windows(scenario: Scenario) -> float:
    """The views of the pre-period and the window together, as a multiple of the window's."""
    return 1 + scenario.pre_period_days / scenario.days * (1 + scenario.staggered)


def _require_fit(scenario: Scenario, views: float) -> None:
    if views * _windows(scenario) > MAX_VIEWS:
        raise InputError(
            f"One run could make about {views * _windows(scenario):,.0f} share views, and the limit is {MAX_VIEWS:,}. "
            "Lower users, pre_period_days, receptivity or spectral_radius."
        )


def generations(world: World, arm: int, worth: Array | float = 1.0) -> Array:
    """Expected share views per user at depth 1, 2, ... when this arm is launched. Their sum is IS.

    A view counts for its receiver's `worth`. With a loop, the views of one round start the cascades of the next.
    """
    graph, parameters = world.network, world.parameters
    sent = parameters.activeness * (1 - parameters.arrival) * parameters.sharing[arm]
    terms, received = _cascades(graph, parameters, arm, sent, worth)
    if not parameters.loop.any():
        return terms

    per_view = world.loop_strength / np.mean(parameters.popularity * parameters.virality)
    everything = received.sum()
    for _ in range(_MOST_ROUNDS):
        more, received = _cascades(graph, parameters, arm, per_view * received, worth, terms.sum())
        terms = np.pad(terms, (0, max(len(more) - len(terms), 0)))
        terms[: len(more)] += more
        if received.sum() <= _NEGLIGIBLE_ROUND * everything:
            return terms
        if received.sum() > everything:
            break
    raise InputError(
        f"With loop {parameters.loop.max()}, views lead to new cascades nearly as fast as those end, or faster. "
        "Lower loop or receptivity."
    )


def _cascades(
    graph: Network, parameters: Parameters, arm: int, sent: Array, worth: Array | float, total: float = 0.0
) -> tuple[Array, Array]:
    """The views per user by depth, and the views that each user receives. `total` is what earlier rounds came to.

    With x_1 = ϕ ∘ G(sent)/ḡ and x_(l+1) = ϕ ∘ G(gain_l φ^s ∘ x_l)/ḡ, depth l has mean(x_l) · mean(b θ^l).
    The largest θ moves from the second factor to the first, so that neither overflows.
    """
    top, receptivity = parameters.virality.max(), parameters.receptivity_in(arm)
    contents, terms, by_user = parameters.popularity, [], np.zeros(graph.users)
    while True:
        received = receptivity * (graph.adjacency @ sent) * (top / graph.mean_degree)
        contents = contents * (parameters.virality / top)
        by_user += received * contents.mean()
        terms.append(np.mean(worth * received) * contents.mean())
        total += terms[-1]
        if terms[-1] <= _NEGLIGIBLE * total:
            return np.array(terms), by_user
        sent = parameters.gain(len(terms)) * parameters.resharing[arm] * received


def late_share(terms: Array, lags: float, staggered: bool) -> float:
    """The share of these views that come after a window that is `lags` mean lags long.

    A view at depth l follows its discovery by S ~ Gamma(l). With u = min(S / lags, 1), it is late with probability
    u; or 2u - u² when users arrive evenly, since discoveries then grow linearly over the window.
    """
    depth = np.arange(1, len(terms) + 1)
    beyond = 1 - gammainc(depth, lags)
    mean = depth / lags * gammainc(depth + 1, lags) + beyond
    square = depth * (depth + 1) / lags**2 * gammainc(depth + 2, lags) + beyond
    return float(terms @ (2 * mean - square if staggered else mean) / terms.sum())


def draw_parameters(scenario: Scenario, users: int, seed: int, ranks: NDArray[np.intp] | None = None) -> Parameters:
    """Each parameter has its own stream, so that scenarios with one seed differ only in what their settings change.

    `ranks` are the users' places in the order of activeness.
    """

    def base(name: str, size: int) -> Array:
        drawn = _like_unit_uniform(stream(seed, name), scenario.distribution, size)
        return np.sort(drawn)[ranks] if name == "activeness" and ranks is not None else drawn

    sharing = base("activeness" if scenario.coupled else "sharing", users)
    resharing = np.maximum(sharing + stream(seed, "resharing").uniform(-0.1, 0.3, users), 0)
    drop = scenario.delta * stream(seed, "disturbance").random((len(ARMS), users))
    drop[TREATMENT] = 0
    activeness = 10 * base("activeness", users)
    visitor = stream(seed, "visitors").permutation(users) < round(scenario.outsiders * users)
    drawn = Parameters(
        activeness=activeness,
        popularity=20 * base("popularity", scenario.contents),
        sharing=np.maximum(sharing - drop, 0),
        resharing=np.maximum(resharing - drop, 0),
        receptivity=scenario.receptivity * base("receptivity", users) * (visitor | (not scenario.invitees)),
        virality=base("virality", scenario.contents),
        arrival=stream(seed, "arrival").random(users) * scenario.staggered,
        eligible=_eligible(scenario, activeness, visitor),
        depth_gain=scenario.depth_gain,
        opening=1 + scenario.open_lift,
        loop=np.where(visitor, 0.0, scenario.loop),
    )
    if scenario.homogeneous:  # one φ^s in each arm, and one θ
        resharing = np.broadcast_to(drawn.resharing.mean(axis=1, keepdims=True), drawn.resharing.shape)
        drawn = replace(drawn, resharing=resharing, virality=np.full_like(drawn.virality, drawn.virality.mean()))

    def restricted(strength: Array, outsiders: float) -> Array:
        """Users who are not eligible have the control's φ, and visitors a multiple of it."""
        return np.where(drawn.eligible, strength, strength[CONTROL] * np.where(visitor, outsiders, 1))

    resharing = restricted(drawn.resharing, scenario.outside_resharing)
    return replace(drawn, sharing=restricted(drawn.sharing, 0), resharing=resharing)


def _eligible(scenario: Scenario, activeness: Array, visitor: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The most active of the users who are not visitors."""
    count = round(scenario.eligible * np.count_nonzero(~visitor))
    if not count:
        raise InputError(
            f"With {scenario.outsiders_key} {scenario.outsiders} and eligible {scenario.eligible}, none of the "
            f"{len(visitor):,} users can be assigned. Lower {scenario.outsiders_key}, or raise eligible or users."
        )
    eligible = np.zeros(len(visitor), bool)
    eligible[np.argsort(np.where(visitor, -np.inf, activeness))[-count:]] = True
    return eligible


def _like_unit_uniform(rng: np.random.Generator, distribution: str, size: int) -> Array:
    """Draws with the mean, 1/2, and the variance, 1/12, of U(0, 1)."""
    if distribution == "lognormal":
        variance = math.log(4 / 3)
        return rng.lognormal(math.log(1 / 2) - variance / 2, math.sqrt(variance), size)
    return rng.gamma(3, 1 / 6, size) if distribution == "gamma" else rng.random(size)
