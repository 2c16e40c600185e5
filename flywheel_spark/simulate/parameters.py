"""The users' and contents' parameters, drawn as in the paper's simulation setup."""

import math
from dataclasses import dataclass

import numpy as np

from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.seeds import stream
from flywheel_spark.stats.moments import Array

CONTROL, TREATMENT, HOLDOUT = range(3)
ARMS = ("control", "treatment", "holdout")


@dataclass(frozen=True, eq=False)
class Parameters:
    """A view of content k by user i gives each neighbour j Poisson(φ_i · ϕ_j · θ_k / mean degree) views."""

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


def draw_parameters(scenario: Scenario, users: int, seed: int) -> Parameters:
    """Each parameter has its own stream, so that scenarios with one seed differ only in what their settings change."""

    def base(name: str, size: int) -> Array:
        return _like_unit_uniform(stream(seed, name), scenario.distribution, size)

    sharing = base("activeness" if scenario.coupled else "sharing", users)
    resharing = np.maximum(sharing + stream(seed, "resharing").uniform(-0.1, 0.3, users), 0)
    drop = scenario.delta * stream(seed, "disturbance").random((len(ARMS), users))
    drop[TREATMENT] = 0
    return Parameters(
        activeness=10 * base("activeness", users),
        popularity=20 * base("popularity", scenario.contents),
        sharing=np.maximum(sharing - drop, 0),
        resharing=np.maximum(resharing - drop, 0),
        receptivity=scenario.receptivity * base("receptivity", users),
        virality=base("virality", scenario.contents),
        arrival=stream(seed, "arrival").random(users) * scenario.staggered,
    )


def _like_unit_uniform(rng: np.random.Generator, distribution: str, size: int) -> Array:
    """Draws with the mean, 1/2, and the variance, 1/12, of U(0, 1)."""
    if distribution == "lognormal":
        variance = math.log(4 / 3)
        return rng.lognormal(math.log(1 / 2) - variance / 2, math.sqrt(variance), size)
    return rng.gamma(3, 1 / 6, size) if distribution == "gamma" else rng.random(size)
