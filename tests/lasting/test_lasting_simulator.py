"""Forwarding, invitees, share times and novelty have the truth that is stated, and the estimator finds it."""

import numpy as np
import pytest
from scipy import stats

from flywheel_spark import InputError
from flywheel_spark.cli import main
from flywheel_spark.config import validated
from flywheel_spark.simulate.cascades import spread
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.studies import platforms
from flywheel_spark.simulate.studies.replications import lifts
from flywheel_spark.simulate.world import CONTROL, TREATMENT, build_world
from tests.support import read_json, row

SMALL = {"users": 2000, "contents": 50, "graph": "watts_strogatz", "degree": 10, "receptivity": 1.2}


def assert_mean(draws, truth):
    assert np.mean(draws) == pytest.approx(truth, abs=4 * stats.sem(draws))


def launches(world, arm, runs=40):
    rng = np.random.default_rng(0)
    return [spread(world, np.full(2000, arm), rng) for _ in range(runs)]


@pytest.mark.parametrize("settings", [{"visitors": 0.5, "forwarding": 0.8}, {"invitees": 0.5}])
def test_outsiders_reshare_but_begin_nothing(settings):
    world = build_world(Scenario(**SMALL, **settings, truncate=False), 0)
    for arm in (CONTROL, TREATMENT):
        runs = launches(world, arm)
        assert_mean([len(views.time) / 2000 for views in runs], world.launches[arm].sum())
    views, is_member = runs[0], world.parameters.eligible
    assert is_member[views.sender[views.depth == 1]].all()
    assert not is_member[views.sender[views.depth > 1]].all()
    assert is_member[views.receiver].any() == ("visitors" in settings)


def test_a_novelty_halves_on_time_and_adds_what_the_truth_says():
    world = build_world(Scenario(**SMALL, novelty=1, half_life_days=3, truncate=False), 0)
    runs = launches(world, TREATMENT)
    untreated = world.launches[CONTROL].sum()
    assert_mean([len(views.time) / 2000 - untreated for views in runs], world.first_window_effect)
    assert_mean([len(views.time) / 2000 for views in launches(world, CONTROL)], untreated)

    usual = 2000 * world.launches[TREATMENT][0] * 3 / 14
    for first, share in ((0, 1 / 2), (3, 1 / 4)):
        begun = [np.sum((views.depth == 1) & (views.shared // 3 == first // 3)) for views in runs]
        assert_mean(begun, usual * (1 + share / np.log(2)))


def test_a_link_is_shared_when_its_parent_is_viewed():
    (views,) = launches(build_world(Scenario(**SMALL, lag_hours=30, truncate=False), 0), CONTROL, runs=1)
    reshares = views.depth > 1
    assert np.array_equal(views.shared[reshares], views.time[views.parent[reshares]])
    assert_mean(24 * (views.time - views.shared), 30)


OLD_LINKS = {"lag_hours": 48, "pre_period_days": 14, "write_shared_at": True}
ON_RECEIVERS = {"delta": 0, "open_lift": 0.3}


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"visitors": 0.5, "forwarding": 1, "rollout": "even"},
        OLD_LINKS | {"visitors": 0.5, "forwarding": 1, "warm_up_days": 3},
        ON_RECEIVERS | OLD_LINKS,
        ON_RECEIVERS | {"warm_up_days": 7},
    ],
    ids=["forwarding in a rollout", "all three", "receivers and old links", "receivers and a warm-up"],
)
def test_the_lift_is_found_where_the_features_meet(settings):
    world, rng = (
        build_world(Scenario(**SMALL | {"exposure": 1.0, "delta": 0.3} | settings), 0),
        np.random.default_rng(0),
    )
    found = [lifts(world, rng)["anchored"][0] for _ in range(100)]
    assert np.mean(found) == pytest.approx(world.lift, abs=0.05 * world.lift + 2 * stats.sem(found))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"forwarding": 1}, "set visitors"),
        ({"invitees": 0.5, "visitors": 0.2}, "keep one"),
        ({"invitees": 0.5, "open_lift": 0.2}, "no user in an arm receives"),
        ({"novelty": 1, "assign_on_sharing": True}, "who opens the share sheet"),
        ({"half_life_days": 3}, "set novelty"),
        ({"warm_up_days": 14}, "leaves none of the 14 days"),
    ],
)
def test_settings_that_exclude_each_other_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        validated(Scenario, settings)


def test_the_written_configuration_finds_the_lasting_truth(spark, tmp_path):
    flags = "--users 8000 --visitors 0.4 --forwarding 1 --novelty 1 --half-life-days 1 --warm-up-days 6"
    flags += " --write-shared-at --lag-hours 24 --pre-period-days 7 --exposure 1 --graph watts_strogatz"
    assert main(["simulate", "--out", str(tmp_path), *flags.split()]) == 0
    assert main(["analyze", "--config", str(tmp_path / "flywheel.toml"), "--out", str(tmp_path), "--no-trend"]) == 0
    truth, document = read_json(tmp_path / "truth.json"), read_json(tmp_path / "results.json")
    assert (document["settings"]["traffic"], document["settings"]["shared_at"]) == (None, True)
    found = row(document, estimator="anchored_cuped")
    assert found["ci_low"] < truth["gte"] < found["ci_high"]
    assert truth["first_window_gte"] > truth["gte"]


def test_random_platforms_mix_every_setting_and_their_teams_know_no_truth():
    rng = np.random.default_rng(0)
    scenarios = [platforms.draw_scenario(rng) for _ in range(400)]
    fixed = {key for key in Scenario.model_fields if len({getattr(scenario, key) for scenario in scenarios}) == 1}
    sized_or_scaled = {"users", "receptivity"}
    assert fixed == sized_or_scaled | {"edge_list", "start", "truncate", "warm_up_days", "worth", "own_lift"}

    unknown = {"delta": 0.01, "novelty": 3, "loop": 0.3, "forwarding": 2, "lag_hours": 100, "depth_gain": 3}
    for scenario in scenarios[:50]:
        assert platforms.team_config(scenario.model_copy(update=unknown)) == platforms.team_config(scenario)


@pytest.mark.parametrize(
    ("ends", "warnings", "kind"),
    [
        ((0.1, 0.3), [], "right"),
        ((0.1, 0.3), ["loop"], "right but warned"),
        ((0.3, 0.4), ["loop"], "wrong but warned"),
        ((None, None), [], "wrong but warned"),
        ((0.3, 0.4), [], "wrong in silence"),
    ],
)
def test_a_headline_is_judged_by_its_interval_and_its_warnings(ends, warnings, kind):
    assert platforms.Outcome({}, 0.2, ends[0], *ends, warnings).kind == kind


@pytest.mark.slow
def test_the_study_of_random_platforms_runs_the_pipeline_and_resumes(spark, tmp_path, capsys):
    command = ["study", "random", "--replicates", "2", "--out", str(tmp_path)]
    assert main(command) == 0
    document, printed = read_json(tmp_path / "random.json"), capsys.readouterr()
    assert sum(document["headlines"].values()) == 2
    assert all(own["low"] < own["lift"] < own["high"] for own in document["platforms"])
    assert "wrong in silence" in printed.out
    assert "Sampling views" not in printed.err

    assert platforms.run_platforms(2, 0, str(tmp_path), session=None)
    assert read_json(tmp_path / "random.json") == document
