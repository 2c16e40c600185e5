"""The sampler against the model's definition, and against the closed-form truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from flywheel_spark.simulate.cascades import DISCOVERED, ShareViews, assign, enrolment, reactivated, spread
from flywheel_spark.simulate.experiment import spread_through_sheet
from flywheel_spark.simulate.world import CONTROL, TREATMENT, late_share


def literal(world, arms, rng):
    """The paper's model as written: every discovery is made, and every view tries every neighbour."""
    p, scenario, graph = world.parameters, world.scenario, world.network.adjacency.toarray()
    contents, mean_degree, rows, queue = scenario.contents, graph.sum() / len(graph), [], []
    for (user, content), count in np.ndenumerate(rng.poisson(np.outer(p.activeness, p.popularity) / contents)):
        queue += [(user, content, DISCOVERED, rng.uniform(0, scenario.days), 0) for _ in range(count)]
    while queue:
        user, content, position, time, depth = queue.pop()
        sender = (p.sharing if position == DISCOVERED else p.resharing)[arms[user], user]
        sender *= np.interp(depth, [1, 5], [1, scenario.depth_gain])
        by_neighbour = rng.poisson(graph[user] * sender * p.receptivity * p.virality[content] / mean_degree)
        for neighbour in np.repeat(np.arange(len(graph)), by_neighbour):
            seen = time + rng.exponential(scenario.lag_hours / 24)
            if seen < scenario.days:
                queue.append((neighbour, content, len(rows), seen, depth + 1))
                rows.append((user, neighbour, content, position, seen, depth + 1, time))
    return ShareViews(*map(np.array, zip(*rows, strict=True)))


def features(views, users):
    """Counts by sender and origin, receiver, content and depth, the total, and the times."""
    first, depth = views.parent == DISCOVERED, views.depth - 1
    by_user = [np.bincount(ids, minlength=users) for ids in (views.sender[first], views.sender[~first], views.receiver)]
    by_kind = [np.bincount(views.content, minlength=3), np.bincount(np.minimum(depth, 2), minlength=3)]
    return np.concatenate([*by_user, *by_kind, [len(depth), views.time.mean()]])


def quieter(world):
    return replace(world, parameters=replace(world.parameters, activeness=world.parameters.activeness / 10))


def through_sheet(world, arms, rng):
    return spread_through_sheet(world, arms, rng)[0]


@pytest.mark.parametrize(("sampler", "settings"), [(spread, {}), (through_sheet, {"depth_gain": 1.5})])
def test_the_sampler_has_the_law_of_a_literal_one(world, sampler, settings):
    tiny = quieter(world(users=12, contents=3, degree=4, spectral_radius=0.8, days=1, lag_hours=4, **settings))
    arms, rng, runs = np.arange(12) % 3, np.random.default_rng(0), 500
    ours = np.array([features(sampler(tiny, arms, rng), 12) for _ in range(runs)])
    theirs = np.array([features(literal(tiny, arms, rng), 12) for _ in range(runs)])
    noise = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / runs)
    assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= 4 * noise)
    assert stats.ks_2samp(ours[:, -2], theirs[:, -2]).pvalue > 0.001


def test_siblings_make_a_senders_views_compound_poisson(world):
    tiny = quieter(world(users=12, contents=3, degree=4, spectral_radius=0.6, truncate=False))
    p, rng, arms = tiny.parameters, np.random.default_rng(0), np.full(12, TREATMENT)
    graph = tiny.network.adjacency.toarray()
    offspring = np.outer(p.sharing[TREATMENT] * (graph @ p.receptivity) * 12 / graph.sum(), p.virality)
    discoveries = np.outer(p.activeness, p.popularity) / 3
    drawn = [np.count_nonzero(spread(tiny, arms, rng).parent == DISCOVERED) for _ in range(1000)]
    variance = np.sum(discoveries * (offspring + offspring**2))
    assert variance > 1.4 * np.sum(discoveries * offspring)
    assert np.var(drawn) == pytest.approx(variance, rel=4 * np.sqrt(2 / 1000))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"distribution": "lognormal", "coupled": False},
        {"distribution": "gamma", "graph": "watts_strogatz"},
        {"graph": "block_model", "degree": 2, "staggered": True},
        {"spectral_radius": 0.8},
        {"homogeneous": True, "receptivity": 1.0},
        {"visitors": 0.6, "spectral_radius": 0.8},
        {"eligible": 0.3, "receptivity": 0.5},
        {"depth_gain": 3, "homogeneous": True, "receptivity": 1.5},
        {"visitors": 0.3, "eligible": 0.5, "depth_gain": 2, "staggered": True, "spectral_radius": 0.9},
    ],
)
@pytest.mark.parametrize("arm", [CONTROL, TREATMENT])
def test_a_launch_averages_the_closed_form_truth(world, settings, arm):
    made, rng = world(truncate=False, **settings), np.random.default_rng(0)
    drawn = [len(spread(made, np.full(2000, arm), rng).time) / 2000 for _ in range(40)]
    assert np.mean(drawn) == pytest.approx(made.launches[arm].sum(), abs=4 * stats.sem(drawn))


def test_each_generation_averages_its_truth_when_q_rises(world):
    made, rng = world(depth_gain=3, homogeneous=True, receptivity=1.5, truncate=False), np.random.default_rng(0)
    runs = (spread(made, np.full(2000, TREATMENT), rng) for _ in range(40))
    drawn = np.array([np.bincount(views.depth)[1:8] / 2000 for views in runs])
    assert np.all(np.abs(drawn.mean(axis=0) - made.launches[TREATMENT][:7]) <= 4 * stats.sem(drawn))


def test_reactivation_is_of_the_eligible_users_after_a_launch_to_them(world):
    made = world(visitors=0.3, eligible=0.5)
    eligible = made.parameters.eligible
    views = spread(made, np.where(eligible, TREATMENT, CONTROL), np.random.default_rng(0))
    expected = np.isin(np.flatnonzero(eligible), views.receiver).mean()
    assert reactivated(made, TREATMENT, np.random.default_rng(0)) == pytest.approx(expected)


def test_the_truth_solves_each_contents_flow_equations(world):
    tiny = world(users=30, contents=4, degree=4, spectral_radius=0.95)
    p, graph = tiny.parameters, tiny.network.adjacency.toarray()
    links, total = p.receptivity[:, None] * graph * 30 / graph.sum(), 0
    for popularity, virality in zip(p.popularity, p.virality, strict=True):
        first = virality * links @ (p.sharing[TREATMENT] * p.activeness * popularity / 4)
        total += np.linalg.solve(np.eye(30) - virality * links * p.resharing[TREATMENT], first).mean()
    assert tiny.launches[TREATMENT].sum() == pytest.approx(total, rel=1e-10)


@pytest.mark.parametrize("staggered", [False, True])
def test_the_late_share_is_what_the_window_cuts_off(world, staggered):
    made = world(users=20_000, days=1, lag_hours=6, receptivity=0.5, staggered=staggered, truncate=False)
    views = spread(made, np.full(20_000, TREATMENT), np.random.default_rng(0))
    assert np.mean(views.time >= 1) == pytest.approx(late_share(made.launches[TREATMENT], 4, staggered), abs=0.015)


def test_a_view_follows_its_parent_along_an_edge(world):
    made, rng = world(pre_period_days=3, receptivity=0.6), np.random.default_rng(0)
    views = spread(made, assign(made, rng), rng)
    child = views.parent != DISCOVERED
    parent = views.parent[child]
    assert np.array_equal(views.receiver[parent], views.sender[child])
    assert np.array_equal(views.content[parent], views.content[child])
    assert np.mean(views.time[child] - views.time[parent]) == pytest.approx(1 / 24, rel=0.1)
    assert made.network.adjacency[views.sender, views.receiver].all()


def test_the_treatment_does_not_reach_into_the_pre_period(world):
    made, rng = world(pre_period_days=7), np.random.default_rng(0)
    before = [np.count_nonzero(spread(made, np.full(2000, TREATMENT), rng).time < 0) / 2000 for _ in range(40)]
    assert np.mean(before) == pytest.approx(made.launches[CONTROL].sum() * 7 / 14, rel=0.03)


def test_nobody_shares_before_joining(world):
    made, rng = world(staggered=True), np.random.default_rng(0)
    views = spread(made, assign(made, rng), rng)
    joined = enrolment(made, views)
    assert np.all(joined[views.sender] <= views.time)
    assert set(joined.astype(int)) == set(range(14))


def test_arms_follow_exposure_and_split(world):
    arms = assign(world(users=20_000, exposure=0.4, split=0.25), np.random.default_rng(0))
    assert np.bincount(arms) / 20_000 == pytest.approx([0.3, 0.1, 0.6], abs=0.015)
