"""Graphs, parameters, and the requests that are refused."""

import numpy as np
import pytest

from flywheel_spark.config import validated
from flywheel_spark.errors import InputError
from flywheel_spark.simulate import world as world_module
from flywheel_spark.simulate.graphs import network, read_edge_list
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.world import CONTROL, TREATMENT, build_world, draw_parameters


@pytest.mark.parametrize("graph", ["barabasi_albert", "watts_strogatz", "block_model"])
def test_graphs_are_simple_and_have_the_degree(world, graph):
    adjacency = world(graph=graph).network.adjacency
    assert (adjacency != adjacency.T).nnz == 0
    assert set(adjacency.data) == {1}
    assert not adjacency.diagonal().any()
    assert adjacency.nnz / 2000 == pytest.approx(10, rel=0.04)


def test_rewiring_is_the_share_of_edges_that_leave_the_ring(world):
    one, other = world(graph="watts_strogatz", rewiring=0.3).network.adjacency.nonzero()
    assert np.mean(np.minimum((one - other) % 2000, (other - one) % 2000) > 5) == pytest.approx(0.3, abs=0.02)


def test_leiden_finds_the_blocks(world):
    graph = world(graph="block_model", blocks=2, degree=40).network
    one, other = graph.adjacency.nonzero()
    assert np.mean(one // 1000 != other // 1000) == pytest.approx(0.2 / 1.2, abs=0.01)
    assert np.array_equal(graph.clusters == graph.clusters[0], np.arange(2000) < 1000)


@pytest.mark.parametrize("distribution", ["uniform", "lognormal", "gamma"])
def test_every_distribution_has_the_uniforms_mean_and_variance(distribution):
    drawn = draw_parameters(Scenario(distribution=distribution), 200_000, seed=0).activeness
    assert (drawn.mean(), drawn.var()) == pytest.approx((5, 100 / 12), rel=0.03)


def test_coupling_ties_sharing_to_activeness():
    tied, free = (draw_parameters(Scenario(coupled=coupled), 20_000, seed=0) for coupled in (True, False))
    assert tied.sharing[TREATMENT] == pytest.approx(tied.activeness / 10)
    assert abs(np.corrcoef(free.sharing[TREATMENT], free.activeness)[0, 1]) < 0.03


def test_scaling_reaches_the_spectral_radius(world):
    made = world(users=200, spectral_radius=0.7)
    p, graph = made.parameters, made.network.adjacency.toarray()
    senders = np.max([*p.sharing, *p.resharing], axis=0)
    branching = graph * np.outer(senders, p.receptivity) * p.virality.max() * 200 / graph.sum()
    assert np.abs(np.linalg.eigvals(branching)).max() == pytest.approx(0.7)


def test_homogeneous_cascades_are_geometric(world):
    terms = world(homogeneous=True).launches[CONTROL]
    assert terms[1:] / terms[:-1] == pytest.approx(terms[1] / terms[0])


def test_q_rises_by_the_depth_gain_and_levels_off_at_depth_five(world):
    terms = world(homogeneous=True, depth_gain=3).launches[CONTROL]
    q = terms[1:8] / terms[:7]
    assert q / q[0] == pytest.approx([1, 1.5, 2, 2.5, 3, 3, 3])


def test_the_spectral_radius_is_that_of_the_deepest_views(world):
    made = world(users=200, spectral_radius=0.7, depth_gain=3, visitors=0.3)
    p, graph = made.parameters, made.network.adjacency.toarray()
    senders = np.max([*p.sharing, *(3 * p.resharing)], axis=0)
    branching = graph * np.outer(senders, p.receptivity) * p.virality.max() * 200 / graph.sum()
    assert np.abs(np.linalg.eigvals(branching)).max() == pytest.approx(0.7)


def test_a_depth_gain_that_makes_deep_views_supercritical_is_refused(world):
    world(receptivity=0.8)
    with pytest.raises(InputError, match=r"depth_gain 3\.0.*supercritical"):
        world(receptivity=0.8, depth_gain=3)


def test_the_eligible_are_the_most_active_of_those_who_are_not_visitors(world):
    p = world(visitors=0.6, eligible=0.25).parameters
    silent = (p.sharing == 0).all(axis=0) & (p.resharing == 0).all(axis=0)
    plain = world(visitors=0.6).parameters
    assert (plain.eligible.sum(), p.eligible.sum()) == (800, 200)
    assert silent[~plain.eligible].all()
    assert p.activeness[p.eligible].min() > p.activeness[plain.eligible & ~p.eligible].max()
    assert p.activeness[~plain.eligible].mean() == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("homogeneous", [False, True])
def test_users_who_are_not_eligible_have_the_controls_habits_in_every_arm(world, homogeneous):
    p, everyone = (world(eligible=share, homogeneous=homogeneous).parameters for share in (0.5, 1))
    for ours, theirs in (p.sharing, everyone.sharing), (p.resharing, everyone.resharing):
        assert (ours[:, ~p.eligible] == theirs[CONTROL, ~p.eligible]).all()
        assert (ours[:, p.eligible] == theirs[:, p.eligible]).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"eligible": 0.0001}, "none of the 2,000 users can be assigned"),
        ({"visitors": 0.9999}, "none of the 2,000 users can be assigned"),
        ({"visitors": 0.9995, "spectral_radius": 0.5}, "no two users who share are neighbours"),
    ],
)
def test_too_few_sharers_are_refused(world, settings, message):
    with pytest.raises(InputError, match=message):
        world(**settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"visitors": 1}, "visitors"),
        ({"eligible": 0}, "eligible"),
        ({"depth_gain": 0.5}, "depth_gain"),
        ({"spectral_radius": 1.0}, "spectral_radius is 1.0.*supercritical"),
        ({"users": 10**9}, "users.*1000000000"),
        ({"users": 4_000_000, "degree": 100}, "edges; lower users or degree"),
        ({"users": 30}, "degree is 50 with 30 users"),
        ({"degree": 7}, "even"),
        ({"rewiring": 0.5}, 'only graph = "watts_strogatz"'),
        ({"edge_list": "friends.csv", "users": 100}, "edge_list decides"),
        ({"delta": float("nan")}, "delta"),
        ({"exposur": 1}, "Did you mean 'exposure'"),
    ],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        validated(Scenario, settings)


@pytest.mark.parametrize(
    ("settings", "message"), [({"receptivity": 10}, "supercritical"), ({"days": 1, "pre_period_days": 1000}, "limit")]
)
def test_a_hopeless_request_is_refused_before_its_graph_is_drawn(monkeypatch, settings, message):
    monkeypatch.setattr(world_module, "network", None)
    with pytest.raises(InputError, match=message):
        build_world(Scenario(**settings), seed=0)


def test_hubs_that_make_sharing_supercritical_are_refused(world):
    with pytest.raises(InputError, match=r"receptivity 2\.5.*supercritical"):
        world(receptivity=2.5)


@pytest.mark.parametrize(
    ("heading", "line"),
    [("", "{},{}"), ("src,dst\n", "{}, {}\r"), ("# a comment\n", "{}\t{}"), ("id1;id2\n", '"{}";"{}"')],
)
def test_an_edge_list_loses_its_header_loops_and_repeats(tmp_path, heading, line):
    pairs = [(user, (user + 1) % 12) for user in range(12)] + [(1, 0), (0, 1), (3, 3)]
    (tmp_path / "edges").write_text(heading + "\n".join(line.format(*pair) for pair in pairs))
    edges = read_edge_list(str(tmp_path / "edges"))
    assert sorted(edges.ids.to_pylist()) == list(range(12))
    assert network(Scenario(), 0, edges).adjacency.sum(axis=0).tolist() == [[2] * 12]


@pytest.mark.parametrize(("text", "message"), [("1,2\n3,4,0.5", "'3,4,0.5'"), ("", "0 users"), (None, "no file")])
def test_a_bad_edge_list_is_refused(tmp_path, text, message):
    if text is not None:
        (tmp_path / "edges").write_text(text)
    with pytest.raises(InputError, match=message):
        read_edge_list(str(tmp_path / "edges"))
