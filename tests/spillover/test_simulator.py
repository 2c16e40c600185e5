import numpy as np
import pytest
from scipy import stats

from flywheel_spark import InputError
from flywheel_spark.cli import main
from flywheel_spark.config import validated
from flywheel_spark.simulate.cascades import spread
from flywheel_spark.simulate.experiment import SimulatedRun, draw_sessions, minutes_effects
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.world import CONTROL, TREATMENT, build_world
from tests.support import read_json, row

SMALL = {"users": 2000, "contents": 50, "degree": 20, "receptivity": 0.3, "truncate": False}
SPILLING = {"close_contacts": 2, "active_friends": True, "loop": 0.25, "worth": 1.5, "own_lift": -0.1}


def assert_mean(draws, truth):
    assert np.mean(draws) == pytest.approx(truth, abs=4 * stats.sem(draws))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{}, {"visitors": 0.3, "eligible": 0.6, "depth_gain": 1.5}, {"open_lift": 0.2, "staggered": True}]
)
def test_launches_have_the_stated_views_by_depth_and_minutes(changes):
    world, rng = build_world(Scenario(**SMALL, **SPILLING, **changes), 0), np.random.default_rng(0)
    views, direct, minutes = ({CONTROL: [], TREATMENT: []} for _ in range(3))
    for arm in (CONTROL, TREATMENT) * 60:
        arms = np.full(2000, arm)
        run = SimulatedRun(spread(world, arms, rng), arms, 2000, 0.0, None, np.zeros(2000))
        views[arm].append(len(run.views.time) / 2000)
        direct[arm].append(np.sum(run.views.depth == 1) / 2000)
        minutes[arm].append(draw_sessions(world, run, rng).minutes.sum() / 2000)
    for arm in views:
        assert_mean(views[arm], world.launches[arm].sum())
        assert_mean(direct[arm], world.launches[arm][0])
    assert_mean(np.subtract(minutes[TREATMENT], minutes[CONTROL]), minutes_effects(world)[1])


def test_a_reshare_in_a_later_round_still_has_its_senders_view_as_its_parent():
    world = build_world(Scenario(**SMALL, **SPILLING), 0)
    views = spread(world, np.full(2000, TREATMENT), np.random.default_rng(0))
    reshare = views.parent >= 0
    assert np.array_equal(views.receiver[views.parent[reshare]], views.sender[reshare])
    assert np.array_equal(views.depth[views.parent[reshare]] + 1, views.depth[reshare])


def test_close_contacts_recur_and_active_users_have_active_friends():
    def measured(**settings):
        world = build_world(Scenario(**SMALL, **settings, graph="watts_strogatz", pre_period_days=14), 0)
        views = spread(world, np.full(2000, CONTROL), np.random.default_rng(0))
        pair, activeness = views.sender * 2000 + views.receiver, world.parameters.activeness
        recurring = np.isin(pair[views.time >= 0], pair[views.time < 0]).mean()
        return recurring, np.corrcoef(activeness[views.sender], activeness[views.receiver])[0, 1]

    plain, close, friends = measured(), measured(close_contacts=2), measured(active_friends=True)
    assert close[0] > 2 * plain[0]
    assert friends[1] > 5 * abs(plain[1])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"own_lift": 0.1}, "set worth"),
        ({"loop": 0.1, "assign_on_sharing": True}, "remove assign_on_sharing"),
        ({"loop": 0.95}, "Lower loop"),
    ],
)
def test_what_cannot_be_simulated_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        build_world(validated(Scenario, SMALL | settings), 0)


@pytest.mark.slow
def test_the_written_log_is_analysed_to_its_truth_and_a_later_log_removes_its_sessions(spark, tmp_path):
    flags = "--users 20000 --graph watts_strogatz --close-contacts 2 --days 3 --pre-period-days 3 --delta 1"
    assert main(["simulate", "--out", str(tmp_path), *flags.split(), "--loop", "0.3", "--worth", "4"]) == 0
    assert main(["analyze", "--config", str(tmp_path / "flywheel.toml"), "--out", str(tmp_path), "--no-trend"]) == 0
    truth, found = read_json(tmp_path / "truth.json"), read_json(tmp_path / "results.json")
    for metric, field in (("share_views", "gte"), ("minutes", "minutes_gte")):
        estimate = row(found, metric, "spillover")
        assert estimate["effect"] == pytest.approx(truth[field], abs=3 * estimate["se"])
    assert truth["minutes_gte"] == pytest.approx(truth["minutes_own_effect"] + 4 * truth["gte"])

    (tmp_path / "sessions" / "mine.csv").write_text("user_id\n")
    assert main(["simulate", "--out", str(tmp_path), "--users", "100", "--worth", "1"]) == 2
    assert main(["simulate", "--out", str(tmp_path), "--users", "100"]) == 0
    assert [file.name for file in (tmp_path / "sessions").iterdir()] == ["mine.csv"]


def test_a_study_holds_each_estimator_against_its_own_truth(spark, tmp_path):
    settings = SMALL | SPILLING | {"users": 6000, "delta": 1, "exposure": 1, "pre_period_days": 14}
    lines = [f"{key} = {str(value).lower()}" for key, value in settings.items()]
    study = tmp_path / "mine.toml"
    study.write_text("\n".join(['measure = "spillover"', "[scenario]", 'graph = "watts_strogatz"', *lines]))
    assert main(["study", str(study), "--replicates", "30", "--out", str(tmp_path)]) == 0
    cells = {cell["estimator"]: cell for cell in read_json(tmp_path / "mine.json")["results"]}
    assert (cells["worth"]["truth"], cells["loop"]["truth"]) == pytest.approx((1.5, 0.25))
    for name in ("worth", "loop", "views", "minutes"):
        assert abs(cells[name]["bias"]) < 4 * cells[name]["bias_se"], name
    for name in ("worth_regression", "loop_regression", "views_anchored", "minutes_dm"):
        assert abs(cells[name]["bias"]) > 10 * cells[name]["bias_se"], name
