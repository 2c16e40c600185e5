import numpy as np
import pytest

from flywheel_spark.checks.split import changes, round_split
from flywheel_spark.simulate.cascades import reactivated
from flywheel_spark.simulate.experiment import run_experiment
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.studies.replications import estimates
from flywheel_spark.simulate.world import CONTROL, TREATMENT, build_world
from flywheel_spark.stats.aa import calibrations
from flywheel_spark.stats.anchored import Counterfactual
from flywheel_spark.stats.evidence import overall_evidence
from flywheel_spark.stats.metrics import Design
from flywheel_spark.stats.statistics import Anchor
from flywheel_spark.stats.users import ArrayUsers


@pytest.mark.parametrize(("deep", "tail"), [(0.4, 1 / 0.6), (0.7, 1 / 0.3), (0.8, 16 / 9 / 0.4), (1.0, 8 / 3 / 0.4)])
def test_the_tail_follows_its_tangent_from_a_quarter_of_the_way_to_the_pole(deep, tail):
    assert Counterfactual(1, [0.5, deep], 0.6, 0, 0).tail == pytest.approx(tail)


def test_without_generations_the_tail_is_the_curve():
    assert Counterfactual(1, [0.95], 0.6, 0, 0).tail == pytest.approx(20)


def test_each_change_of_a_split_is_found_with_its_plain_shares():
    splits = [[0.98, 0.01, 0.01]] * 3 + [[0.8, 0.1, 0.1]] * 4 + [[0.5, 0.5, 0]] * 2
    users = np.random.default_rng(0).multinomial(20_000, splits).astype(float)
    assert changes(users, 0.001) == [3, 7]
    for part, split in zip(np.split(users, [3, 7]), (splits[0], splits[3], splits[7]), strict=True):
        assert round_split(part.sum(axis=0)) == pytest.approx(split)


def test_aa_tests_are_as_uneven_as_the_experiment_and_so_show_its_false_alarms():
    sent = np.random.default_rng(0).negative_binomial(0.05, 0.01, 4000)
    rows = np.column_stack([sent, np.zeros_like(sent), np.ones_like(sent)])
    design = Design("control", ("treatment",), Anchor({"y_d": float(sent.sum()), "y_s": 0}))
    rates = []
    for treated in (2000, 200):
        users = ArrayUsers.of({"control": rows[treated:], "treatment": rows[:treated]})
        rates.append(calibrations(overall_evidence(users, design), 2000, 0)["share_views"].rejection_rate)
    assert rates[0] < 0.065 < 0.08 < rates[1]


@pytest.mark.slow
def test_cuped_and_reactivation_hold_in_a_rollout_with_phases_and_receivers():
    scenario = Scenario(
        **{"users": 4000, "graph": "watts_strogatz", "degree": 10, "contents": 50, "exposure": 1, "delta": 0.2},
        **{"rollout": "even", "early_split": 0.25, "open_lift": 0.1, "pre_period_days": 14, "truncate": False},
    )
    world, rng = build_world(scenario, 0), np.random.default_rng(0)
    runs = [estimates(scenario, run_experiment(world, rng)) for _ in range(150)]
    views = world.launches[TREATMENT].sum() - world.launches[CONTROL].sum()
    reached = np.mean([reactivated(world, TREATMENT, rng) - reactivated(world, CONTROL, rng) for _ in range(150)])
    for name, truth in (("anchored_cuped", views), ("anchored_rescaled", reached)):
        effects, errors = np.array([(run[name].effect, run[name].se) for run in runs]).T
        assert effects.mean() == pytest.approx(truth, rel=0.1)
        assert errors.mean() == pytest.approx(effects.std(), rel=0.2)
    assert np.mean([run["anchored_cuped"].se / run["anchored"].se for run in runs]) < 0.95
