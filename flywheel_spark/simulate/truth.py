"""The impact of sharing in closed form."""

import numpy as np
from scipy.special import gammainc

from flywheel_spark.errors import InputError
from flywheel_spark.simulate.graphs import Network
from flywheel_spark.simulate.parameters import Parameters
from flywheel_spark.stats.moments import Array

_NEGLIGIBLE = 1e-14
_NEGLIGIBLE_ROUND = 1e-10
_MOST_ROUNDS = 200


def generations(graph: Network, parameters: Parameters, arm: int, worth: Array | float = 1.0) -> Array:
    """Expected share views per user at depth 1, 2, ... when this arm is launched. Their sum is IS.

    A view counts for its receiver's `worth`. With a loop, the views of one round start the cascades of the next.
    """
    sent = parameters.activeness * (1 - parameters.arrival) * parameters.sharing[arm]
    terms, received = _cascades(graph, parameters, arm, sent, worth)
    if not parameters.loop.any():
        return terms

    per_view = loop_strength(graph, parameters) / np.mean(parameters.popularity * parameters.virality)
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


def reach_of(graph: Network, parameters: Parameters) -> Array:
    """By user, the expected offspring of a view when φ = θ = 1."""
    return np.asarray(graph.adjacency @ parameters.receptivity / graph.mean_degree)


def loop_strength(graph: Network, parameters: Parameters) -> Array:
    """By user, the φ·θ with which one share brings γ views."""
    reach = reach_of(graph, parameters)
    return np.divide(parameters.loop, reach, out=np.zeros_like(reach), where=reach > 0)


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
