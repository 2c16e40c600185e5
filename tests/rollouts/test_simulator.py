import numpy as np
import pytest
from scipy import stats

from flywheel_spark import InputError
from flywheel_spark.config import validated
from flywheel_spark.simulate.cascades import spread
from flywheel_spark.simulate.experiment import SimulatedRun, run_experiment, watch_seconds
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.world import CONTROL, HOLDOUT, MEAN_WATCH_SECONDS, TREATMENT, build_world

SMALL = {"users": 2000, "contents": 50, "degree": 10, "receptivity": 0.5, "truncate": False}


def assert_mean(draws, truth):
    assert np.mean(draws) == pytest.approx(truth, abs=4 * stats.sem(draws))


@pytest.mark.parametrize("open_lift", [0.3, -0.3])
def test_launches_to_receivers_have_the_stated_truth(open_lift):
    world = build_world(Scenario(**SMALL, open_lift=open_lift, watch_lift=0.5, eligible=0.5), 0)
    rng, views, seconds = np.random.default_rng(0), {CONTROL: [], TREATMENT: []}, []
    for arm in (CONTROL, TREATMENT) * 60:
        arms = np.full(2000, arm)
        run = SimulatedRun(spread(world, arms, rng), arms, 2000, 0.0, None, np.zeros(2000))
        views[arm].append(len(run.views.time) / 2000)
        if arm == TREATMENT:
            seconds.append(watch_seconds(world, run, np.arange(len(run.views.time)), rng).sum() / 2000)
    for arm, draws in views.items():
        assert_mean(draws, world.launches[arm].sum())
    assert_mean(seconds, world.watch_time_effect + MEAN_WATCH_SECONDS * world.launches[CONTROL].sum())


def test_users_share_as_the_control_does_until_they_are_assigned():
    world, rng = build_world(Scenario(**SMALL, lag_hours=0.001, open_lift=0.3), 0), np.random.default_rng(0)
    times = [spread(world, np.full(2000, TREATMENT), rng, assigned=7.0).time for _ in range(60)]
    assert_mean([np.sum(time < 7) / 1000 for time in times], world.launches[CONTROL].sum())
    assert_mean([np.sum(time >= 7) / 1000 for time in times], world.launches[TREATMENT].sum())


def test_traffic_and_the_split_change_on_their_day():
    scenario = Scenario(**SMALL | {"users": 20_000}, rollout="ramp", early_exposure=0.1, early_split=0.2, change_day=4)
    run = run_experiment(build_world(scenario, 0), np.random.default_rng(0))
    for time, traffic, split in ((0, 0.1, 0.2), (3, 0.4, 0.5)):
        members = (run.assigned == time) & (run.arms != HOLDOUT)
        assert_mean(members, traffic)
        assert_mean(run.arms[members] == TREATMENT, split)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rollout": "even", "staggered": True}, "keep one"),
        ({"early_split": 0.1}, "set rollout"),
        ({"rollout": "even", "change_day": 3}, "nothing changes"),
        ({"rollout": "ramp", "change_day": 15}, "days 2 to 14"),
        ({"rollout": "ramp", "exposure": 0.05}, "lower it below exposure"),
        ({"early_exposure": 0.2}, 'only rollout = "ramp"'),
    ],
)
def test_settings_that_would_be_ignored_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        validated(Scenario, settings)
