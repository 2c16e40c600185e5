"""The users' and contents' parameters, drawn as in the paper's simulation setup."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from flywheel_spark.errors import InputError
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.stats.moments import Array
from flywheel_spark.stats.monte_carlo import stream

CONTROL, TREATMENT, HOLDOUT = range(3)
ARMS = ("control", "treatment", "holdout")

UNLISTED = len(ARMS)
"""In place of an arm, for a user who is not in the assignments table. Such a user behaves as the control does."""

_LEVEL_DEPTH = 5


@dataclass(frozen=True, eq=False)
class Parameters:
    """A view of content k by user i gives each neighbour j Poisson(φ_i · ϕ_j · θ_k / mean degree) views.

    A visitor's φ is 0, and a user who is not eligible has the control's φ in every arm. So putting everyone in one arm
    is a launch to the eligible users.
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
    visitor = stream(seed, "visitors").permutation(users) < round(scenario.visitors * users)
    drawn = Parameters(
        activeness=activeness,
        popularity=20 * base("popularity", scenario.contents),
        sharing=np.maximum(sharing - drop, 0),
        resharing=np.maximum(resharing - drop, 0),
        receptivity=scenario.receptivity * base("receptivity", users),
        virality=base("virality", scenario.contents),
        arrival=stream(seed, "arrival").random(users) * scenario.staggered,
        eligible=_eligible(scenario, activeness, visitor),
        depth_gain=scenario.depth_gain,
        opening=1 + scenario.open_lift,
        loop=np.where(visitor, 0.0, scenario.loop),
    )
    return _restricted(_averaged(drawn) if scenario.homogeneous else drawn, visitor)


def _eligible(scenario: Scenario, activeness: Array, visitor: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The most active of the users who are not visitors."""
    count = round(scenario.eligible * np.count_nonzero(~visitor))
    if not count:
        raise InputError(
            f"With visitors {scenario.visitors} and eligible {scenario.eligible}, none of the {len(visitor):,} users "
            "can be assigned. Lower visitors, or raise eligible or users."
        )
    eligible = np.zeros(len(visitor), bool)
    eligible[np.argsort(np.where(visitor, -np.inf, activeness))[-count:]] = True
    return eligible


def _averaged(drawn: Parameters) -> Parameters:
    """With one φ^s in each arm, and one θ."""
    return replace(
        drawn,
        resharing=np.broadcast_to(drawn.resharing.mean(axis=1, keepdims=True), drawn.resharing.shape),
        virality=np.full_like(drawn.virality, drawn.virality.mean()),
    )


def _restricted(drawn: Parameters, visitor: NDArray[np.bool_]) -> Parameters:
    """With no φ for visitors, and the control's for the others who are not eligible."""
    sharing, resharing = (
        np.where(drawn.eligible, strength, strength[CONTROL] * ~visitor)
        for strength in (drawn.sharing, drawn.resharing)
    )
    return replace(drawn, sharing=sharing, resharing=resharing)


def _like_unit_uniform(rng: np.random.Generator, distribution: str, size: int) -> Array:
    """Draws with the mean, 1/2, and the variance, 1/12, of U(0, 1)."""
    if distribution == "lognormal":
        variance = math.log(4 / 3)
        return rng.lognormal(math.log(1 / 2) - variance / 2, math.sqrt(variance), size)
    return rng.gamma(3, 1 / 6, size) if distribution == "gamma" else rng.random(size)
