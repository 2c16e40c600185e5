"""The Hawkes process, drawn exactly, a generation at a time. Times are in days from the window's start."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from flywheel_spark.simulate.world import CONTROL, HOLDOUT, TREATMENT, UNLISTED, World
from flywheel_spark.stats.moments import Array

Index = NDArray[np.intp]

DISCOVERED = -1
"""The parent of a view whose sender discovered the content."""


@dataclass(frozen=True, eq=False)
class ShareViews:
    """One entry per share view. `parent` is the position of the sender's own view, which comes earlier.

    `depth` is 1 for a direct view, and one more than its parent's for a reshare. `shared` is when the link was made.
    """

    sender: Index
    receiver: Index
    content: Index
    parent: Index
    time: Array
    depth: Index
    shared: Array


@dataclass(frozen=True, eq=False)
class Sharers:
    """Views at one depth, with the number of share views that each one causes. Discoveries have depth 0."""

    user: Index
    content: Index
    position: Index
    time: Array
    offspring: Index
    depth: int


def assignment_times(world: World, rng: np.random.Generator) -> Array:
    """When each user gets an arm. In a rollout, users are active before that."""
    scenario, users = world.scenario, world.network.users
    if scenario.rollout is None:
        return np.zeros(users)
    draw = world.by_unit(rng.random(users))
    if scenario.rollout == "ramp":
        return np.where(draw < scenario.early_exposure / scenario.exposure, 0.0, scenario.change_time)
    if scenario.rollout == "active_first":
        activeness, units = world.parameters.activeness, world.units
        if units is not None:
            activeness = (np.bincount(units, activeness) / np.bincount(units))[units]
        order = -activeness * draw
        draw = np.searchsorted(np.sort(order), order) / users
    return scenario.days * draw


def assign(world: World, rng: np.random.Generator, assigned: Array | float = 0.0) -> Index:
    """Each user's arm in a Bernoulli experiment, or UNLISTED for one who is not eligible."""
    draw, scenario = world.by_unit(rng.random(world.network.users)), world.scenario
    split = np.where(assigned < scenario.change_time, scenario.early_split or scenario.split, scenario.split)
    cases = [~world.parameters.eligible, draw < scenario.exposure * split, draw < scenario.exposure]
    return np.select(cases, [UNLISTED, TREATMENT, CONTROL], HOLDOUT)


def treated_from(world: World, arms: Index, assigned: Array | float) -> Array:
    """When each user gets the treatment; infinite for one who never does."""
    return np.where((arms == TREATMENT) & world.parameters.eligible, assigned, np.inf)


def behaviour(arms: Index) -> Index:
    """By user, the arm whose φ applies."""
    return np.where(arms == UNLISTED, CONTROL, arms)


def spread(
    world: World,
    arms: Index,
    rng: np.random.Generator,
    *,
    assigned: Array | float = 0.0,
    pre_period: bool = True,
    thin: Callable[[Sharers], Sharers] = lambda sharers: sharers,
) -> ShareViews:
    """All share views when users are in these arms. Until they are `assigned`, the treated behave as the control does.

    `thin` sees every share before it is sent, and may take offspring away.
    """
    arms = behaviour(arms)
    scenario, parameters, everyone = world.scenario, world.parameters, np.arange(len(arms))
    earlier = np.where(arms == TREATMENT, CONTROL, arms)
    treated, arrival = treated_from(world, arms, assigned), scenario.days * parameters.arrival
    joined = np.maximum(arrival, assigned)
    sharers = [_discoveries(world, arms, joined, scenario.days, rng)]
    if np.any(joined > arrival):
        sharers.append(_discoveries(world, earlier, arrival, joined, rng))
    if scenario.novelty:
        sharers.append(_novel_discoveries(world, arms, np.maximum(treated, arrival), rng))
    if pre_period and scenario.pre_period_days:
        sharers.append(_discoveries(world, earlier, np.full(len(arms), -scenario.pre_period_days), 0, rng))
    now, before = (parameters.resharing[used, everyone] * _most_reach(world) for used in (arms, earlier))

    found: list[ShareViews] = []
    made = 0
    while sharers:
        latest = [_offspring(world, thin(group), treated, rng) for group in sharers]
        for views in latest:  # the list grows by a generation with each turn
            if len(views.time):
                depth = int(views.depth[0])
                untreated = views.time < treated[views.receiver]
                rate = parameters.gain(depth) * np.where(untreated, before[views.receiver], now[views.receiver])
                offspring = rng.poisson(rate * parameters.virality[views.content])
                positions = made + np.arange(len(offspring))
                resharers = Sharers(views.receiver, views.content, positions, views.time, offspring, depth)
                latest.append(_offspring(world, thin(resharers), treated, rng))
                made += len(offspring)
        found += latest
        sharers = _led_to_share(world, _joined(latest), rng) if scenario.loop else []
    return _joined(found)


def enrolment(world: World, views: ShareViews) -> Array:
    """When each user joins the experiment: on arriving, or on opening a share in the window, if that is sooner."""
    joined, inside = world.parameters.arrival * world.scenario.days, views.time >= 0
    np.minimum.at(joined, views.receiver[inside], views.time[inside])
    return joined


def _discoveries(world: World, arms: Index, first: Array, last: Array | float, rng: np.random.Generator) -> Sharers:
    """The discoveries between each user's `first` and `last` that have offspring; the many others are never drawn.

    Lay a discovery's Poisson(λ) offspring on [0, 1]. Over all discoveries they have a rate that is a user's factor
    times a content's, so they are easy to draw. One at u is its discovery's first with probability exp(-λu),
    and then has Poisson(λ(1 - u)) siblings.
    """
    parameters, everyone = world.parameters, np.arange(len(arms))
    strength = parameters.sharing[arms, everyone] * _most_reach(world)
    appeal = parameters.popularity * parameters.virality
    expected = parameters.activeness * (last - first) / world.scenario.days * strength * appeal.mean()
    user = np.repeat(everyone, rng.poisson(expected))
    content = rng.permutation(np.repeat(np.arange(len(appeal)), rng.multinomial(len(user), appeal / appeal.sum())))
    rate, place = strength[user] * parameters.virality[content], rng.random(len(user))
    eldest = rng.standard_exponential(len(user)) > rate * place
    user, offspring = user[eldest], 1 + rng.poisson((rate * (1 - place))[eldest])
    time = first[user] + (last - first)[user] * rng.random(len(user))
    return Sharers(user, content[eldest], np.full(len(user), DISCOVERED), time, offspring, depth=0)


def _novel_discoveries(world: World, arms: Index, treated: Array, rng: np.random.Generator) -> Sharers:
    """Those that users share only because the feature is new to them. `treated` is when each got it, if ever."""
    scenario, parameters = world.scenario, world.parameters
    at_first = replace(world, parameters=replace(parameters, activeness=scenario.novelty * parameters.activeness))
    drawn = _discoveries(at_first, arms, np.minimum(treated, scenario.days), scenario.days, rng)
    still_new = rng.random(len(drawn.user)) < 0.5 ** ((drawn.time - treated[drawn.user]) / scenario.half_life_days)
    return replace(drawn, offspring=drawn.offspring * still_new)


def _led_to_share(world: World, views: ShareViews, rng: np.random.Generator) -> list[Sharers]:
    """The loop: receivers who go on to discover other content, and share it with one person each. Empty if none do."""
    parameters = world.parameters
    rate = world.loop_strength * _most_reach(world)
    source = np.repeat(np.arange(len(views.time)), rng.poisson(rate[views.receiver]))
    if not len(source):
        return []
    appeal = parameters.popularity * parameters.virality
    content = rng.choice(len(appeal), len(source), p=appeal / appeal.sum())
    origin, offspring = np.full(len(source), DISCOVERED), np.ones(len(source), np.intp)
    return [Sharers(views.receiver[source], content, origin, views.time[source], offspring, depth=0)]


def _joined(parts: list[ShareViews]) -> ShareViews:
    columns = [np.concatenate([getattr(views, field.name) for views in parts]) for field in fields(ShareViews)]
    return ShareViews(*columns)


def _most_reach(world: World) -> Array:
    """Views are drawn as if every receiver opened links as the keenest arm does. `_offspring` then drops the excess."""
    return world.reach * world.parameters.most_opening


def _offspring(world: World, sharers: Sharers, treated: Array, rng: np.random.Generator) -> ShareViews:
    source = np.repeat(np.arange(len(sharers.user)), sharers.offspring)
    time = sharers.time[source] + rng.exponential(world.scenario.lag_hours / 24, len(source))
    if world.scenario.truncate:
        seen = time < world.scenario.days
        source, time = source[seen], time[seen]
    receiver = _neighbours(world, sharers.user[source], rng)
    if world.scenario.open_lift:
        opening = np.where(time < treated[receiver], 1, world.parameters.opening)
        opened = world.parameters.most_opening * rng.random(len(source)) < opening
        source, time, receiver = source[opened], time[opened], receiver[opened]
    sender, depth = sharers.user[source], np.full(len(source), sharers.depth + 1)
    return ShareViews(
        sender, receiver, sharers.content[source], sharers.position[source], time, depth, sharers.time[source]
    )


def _neighbours(world: World, senders: Index, rng: np.random.Generator) -> Index:
    """One neighbour of each sender, with a chance in proportion to ϕ times the tie's weight, by rejection sampling."""
    adjacency, receptivity = world.network.adjacency, world.parameters.receptivity
    first = adjacency.indptr[senders]
    degree, ceiling = adjacency.indptr[senders + 1] - first, world.keenest_neighbour[senders]
    chosen, pending = np.empty_like(senders), np.arange(len(senders))
    while len(pending):
        place, trial = rng.random((2, len(pending)))
        tie = first[pending] + (place * degree[pending]).astype(np.intp)
        chosen[pending] = proposed = adjacency.indices[tie]
        pending = pending[trial * ceiling[pending] > adjacency.data[tie] * receptivity[proposed]]
    return chosen


def reactivated(world: World, arm: int, rng: np.random.Generator) -> float:
    """In one run with this arm launched, the share of the eligible users who receive a view."""
    if world.scenario.novelty:  # the truth is the lasting effect
        world = replace(world, scenario=world.scenario.model_copy(update={"novelty": 0}))
    views = spread(world, np.full(world.network.users, arm), rng, pre_period=False)
    received = np.bincount(views.receiver, minlength=world.network.users)[world.parameters.eligible]
    return int(np.count_nonzero(received)) / len(received)
