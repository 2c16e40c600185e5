"""Whole experiments: who is listed, and the truth per listed user."""

from dataclasses import astuple

import numpy as np
import pytest
from scipy import stats

from flywheel_spark.simulate.cascades import assign, spread
from flywheel_spark.simulate.experiment import run_experiment, spread_through_sheet
from flywheel_spark.simulate.world import CONTROL, HOLDOUT, TREATMENT, UNLISTED

EVERYTHING = {"visitors": 0.3, "eligible": 0.6, "assign_on_sharing": True, "depth_gain": 2, "staggered": True}


def test_a_default_experiment_draws_what_assign_and_spread_do(world):
    made, ours, theirs = world(pre_period_days=2), np.random.default_rng(0), np.random.default_rng(0)
    experiment, arms = run_experiment(made, ours), assign(made, theirs)
    assert np.array_equal(experiment.arms, arms)
    assert np.array_equal(astuple(experiment.views), astuple(spread(made, arms, theirs)))
    assert ours.random() == theirs.random()
    assert experiment.eligible_users == 2000


@pytest.mark.parametrize(
    "settings", [{"visitors": 0.6}, {"eligible": 0.3}, {"assign_on_sharing": True}, {"depth_gain": 3}, EVERYTHING]
)
def test_the_truth_times_the_listed_users_is_what_a_launch_adds(world, settings):
    made, rng = world(truncate=False, spectral_radius=0.7, **settings), np.random.default_rng(0)

    def launched(arm):
        arms = np.where(made.parameters.eligible, arm, UNLISTED)
        views = spread_through_sheet(made, arms, rng)[0] if made.scenario.assign_on_sharing else spread(made, arms, rng)
        return len(views.time)

    added, experiment = [launched(TREATMENT) - launched(CONTROL) for _ in range(60)], run_experiment(made, rng)
    assert experiment.eligible_users == np.count_nonzero(experiment.arms != UNLISTED)
    assert experiment.truth * experiment.eligible_users == pytest.approx(np.mean(added), abs=4 * stats.sem(added))


def test_visitors_receive_views_but_send_none_and_are_not_listed(world):
    experiment = run_experiment(world(visitors=0.6, pre_period_days=3, receptivity=0.6), np.random.default_rng(0))
    visitor = experiment.arms == UNLISTED
    assert visitor.sum() == 1200
    assert not visitor[experiment.views.sender].any()
    assert visitor[experiment.views.receiver].mean() == pytest.approx(0.6, abs=0.05)


@pytest.mark.parametrize("assign_on_sharing", [False, True])
def test_users_who_are_not_eligible_share_alike_in_the_experiment_and_without_it(world, assign_on_sharing):
    made, rng = world(eligible=0.3, assign_on_sharing=assign_on_sharing), np.random.default_rng(0)
    others = ~made.parameters.eligible

    def direct(views):
        return np.count_nonzero(others[views.sender] & (views.depth == 1))

    experiments = [run_experiment(made, rng) for _ in range(100)]
    without = [direct(spread(made, np.full(2000, CONTROL), rng)) for _ in range(100)]
    assert all((one.arms[others] == UNLISTED).all() for one in experiments)
    assert min(without) > 0
    assert stats.ttest_ind([direct(one.views) for one in experiments], without).pvalue > 0.001


@pytest.mark.parametrize("settings", [{"assign_on_sharing": True}, EVERYTHING])
def test_being_listed_does_not_depend_on_ones_arm_though_sending_does(world, settings):
    made = world(exposure=0.6, spectral_radius=0.7, pre_period_days=1, days=2, lag_hours=6, **settings)
    rng, listed, senders, opened = np.random.default_rng(0), np.zeros(3), np.zeros(3), {CONTROL: [], TREATMENT: []}
    for _ in range(100):
        one = run_experiment(made, rng)
        listed += np.bincount(one.arms)[:UNLISTED]
        senders += np.bincount(one.arms[np.unique(one.views.sender[one.views.time >= 0])])[:UNLISTED]
        for arm, times in opened.items():
            times.extend(one.opened[one.arms == arm])
    chances = np.array([0.3, 0.3, 0.4])
    assert stats.chisquare(listed, chances * listed.sum()).pvalue > 0.001
    assert stats.ks_2samp(*opened.values()).pvalue > 0.001
    assert stats.chisquare(senders, chances * senders.sum()).pvalue < 1e-9


@pytest.mark.parametrize("settings", [{"assign_on_sharing": True}, EVERYTHING])
def test_every_eligible_sender_in_the_window_is_listed(world, settings):
    made = world(pre_period_days=5, days=1, lag_hours=24, receptivity=0.5, **settings)
    experiment = run_experiment(made, np.random.default_rng(0))
    senders = experiment.views.sender[experiment.views.time >= 0]
    assert set(experiment.arms[senders[made.parameters.eligible[senders]]]) == {CONTROL, TREATMENT, HOLDOUT}
    assert experiment.eligible_users < made.parameters.eligible.sum()


def test_with_assignment_on_sharing_the_pre_period_is_the_status_quo(world):
    made, rng = world(assign_on_sharing=True, pre_period_days=7, lag_hours=0.01), np.random.default_rng(0)
    before = [np.count_nonzero(run_experiment(made, rng).views.time < 0) / 2000 for _ in range(40)]
    assert np.mean(before) == pytest.approx(made.launches[CONTROL].sum() * 7 / 14, abs=4 * stats.sem(before))
