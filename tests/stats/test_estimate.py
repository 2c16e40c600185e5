import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from flywheel_spark import InputError
from flywheel_spark.stats import Moments, estimate
from flywheel_spark.stats.columns import COUNTS
from flywheel_spark.stats.metrics import VIEWS, Design
from flywheel_spark.stats.moments import moments_of
from flywheel_spark.stats.power import detectable_effect
from flywheel_spark.stats.results import holm, sequential_multiplier, sequential_p_value
from flywheel_spark.stats.statistics import Anchor
from tests import anchored_reference as reference
from tests.support import deep_log

pytestmark = pytest.mark.spark35

CONTROL = Moments(100, [1, 1, 2], np.eye(3))
TREATMENT = Moments(50, [2, 3, 4], np.eye(3))
TOTALS = {"y_d": 2000, "y_s": 500}


def test_an_effect_worked_by_hand():
    # Control: q = 1/2, impact 2, gradient (2, 2, -1). Treatment: q = 3/4, impact 8, gradient (4, 8, -6).
    found = estimate(CONTROL, TREATMENT)
    se = math.sqrt(9 / 100 + 116 / 50)
    assert (found.control, found.treatment, found.effect, found.relative) == (2, 8, 6, 3)
    assert found.se == pytest.approx(se)
    assert (found.ci_low, found.ci_high) == pytest.approx(stats.norm.interval(0.95, 6, se))
    assert found.p_value == pytest.approx(2 * stats.norm.sf(6 / se))
    # At the lower end, the usual error is the larger.
    ratio = 1 + found.relative_ci_low
    assert (8 - 2 * ratio) / math.sqrt(116 / 50 + ratio**2 * 9 / 100) == pytest.approx(stats.norm.isf(0.025))


def test_an_outcome_of_one_is_the_count():
    rows = np.random.default_rng(1).poisson([1, 1, 3], (2, 200, 3)).astype(float)
    valued = [moments_of(np.hstack([arm, arm[:, :2]]), (*COUNTS, "o_d", "o_s")) for arm in rows]
    by_value, by_count = estimate(*valued), estimate(*(moments_of(arm, COUNTS) for arm in rows))
    assert (by_value.effect, by_value.se) == pytest.approx((by_count.effect, by_count.se))


def test_dm_is_welchs_statistic():
    control, treatment = np.random.default_rng(2).poisson(2, (2, 80, 3)).astype(float)
    found = estimate(moments_of(control, COUNTS), moments_of(treatment, COUNTS), estimator="dm")
    welch = stats.ttest_ind(treatment[:, :2].sum(axis=1), control[:, :2].sum(axis=1), equal_var=False)
    assert found.effect / found.se == pytest.approx(welch.statistic)


@pytest.mark.parametrize(
    ("treatment", "reason"),
    [
        (Moments(9, [1, 2, 2], np.eye(3)), "no finite size"),
        (Moments(9, [1, 0.3, 0.1 + 0.2], np.eye(3)), "no finite size"),
        (Moments(9, [1, 0, 0], np.eye(3)), "received a shared view"),
        (Moments(1, [1, 1, 2], np.zeros((3, 3))), "fewer than two"),
        (Moments(9, [1, 1, 2], np.zeros((3, 3))), "zero variance"),
        (Moments(9, [1, math.nan, 2], np.eye(3)), "not finite"),
    ],
)
def test_what_cannot_be_computed_has_a_reason_and_no_numbers(treatment, reason):
    found = estimate(Moments(9, [1, 1, 2], np.zeros((3, 3))), treatment)
    assert (found.status, found.effect, found.p_value) == ("undefined", None, None)
    assert reason in found.reason


def test_a_tiny_p_value_survives():
    many = [Moments(10**4, [mean, 0, 1], np.diag([0.5, 0, 0])) for mean in (1, 1.3)]
    assert estimate(*many).p_value == pytest.approx(2 * stats.norm.sf(30), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: Moments(5, [1, 2], np.eye(3)),
        lambda: Moments(5, [1, 1, 2], -np.eye(3)),
        lambda: Moments(5, [1, 1, 2], np.triu(np.ones((3, 3)))),
        lambda: estimate(CONTROL, TREATMENT, estimator="cuped"),
        lambda: estimate(CONTROL, TREATMENT, alpha=5),
        lambda: estimate(CONTROL, TREATMENT, estimator="anchored"),
        lambda: estimate(CONTROL, TREATMENT, totals={"y_d": 1.3, "y_s": 1.7}),
        lambda: estimate(CONTROL, TREATMENT, totals=TOTALS | {"y_4plus": 5}),
        lambda: estimate(CONTROL, TREATMENT, totals=TOTALS | {"reshares": 5}),
        lambda: estimate(CONTROL, TREATMENT, totals=TOTALS | {"y_s": math.nan}),
        lambda: estimate(CONTROL, TREATMENT, totals=TOTALS, traffic=50),
        lambda: estimate(CONTROL, Moments(5, [1, 1], np.eye(2), ("y_d", "y_s"))),
        lambda: estimate(CONTROL, Moments(5, [1, 1, 2], [[1, 2, 0], [2, 1, 0], [0, 0, 1]])),
        lambda: estimate(CONTROL, Moments(5, [1, 1, 2], [[1, 0.1, 0], [0.1, 0, 0], [0, 0, 1]])),
        lambda: estimate(CONTROL, Moments(5, [-1, 1, 2], np.eye(3))),
        lambda: estimate(CONTROL, TREATMENT, totals=TOTALS | {"y_s": -1}),
        lambda: estimate(CONTROL, TREATMENT, traffic=0.5),
    ],
)
def test_malformed_moments_are_refused(call):
    with pytest.raises(InputError):
        call()


def test_the_statistics_never_import_spark():
    modules = "flywheel_spark.stats.results, flywheel_spark.stats.aa, flywheel_spark.stats.influence"
    code = f"import sys, {modules}; sys.exit('pyspark' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_holm_worked_by_hand():
    assert holm([0.04, 0.01, 0.03, 0.5]) == pytest.approx([0.09, 0.04, 0.09, 0.5])


@pytest.mark.parametrize("progress", [0.03, 1, 4])
def test_the_sequential_p_value_reaches_alpha_where_the_interval_reaches_zero(progress):
    assert sequential_p_value(sequential_multiplier(progress, 0.05), progress, 0.05) == pytest.approx(0.05)


def test_a_random_walk_seldom_leaves_the_confidence_sequence():
    looks = np.arange(1, 101)
    z = np.abs(np.random.default_rng(3).normal(size=(4000, 100)).cumsum(axis=1)) / np.sqrt(looks)
    assert (z > [sequential_multiplier(look / 28, 0.05) for look in looks]).any(axis=1).mean() <= 0.05
    assert (z > 1.96).any(axis=1).mean() > 0.3


def test_the_detectable_effect_has_the_asked_power():
    history = Moments(40_000, [1, 1, 2], np.eye(3))
    lift = detectable_effect(Design("c", (), Anchor({}), headline="flywheel"), VIEWS, history, share=0.5, power=0.8)
    control = Moments(10_000, history.mean, history.cov)
    found = estimate(control, Moments(10_000, (1 + lift) * history.mean, (1 + lift) ** 2 * history.cov))
    assert stats.norm.sf(stats.norm.isf(0.025) - found.effect / found.se) == pytest.approx(0.8)


@pytest.mark.parametrize("valued", [False, True])
def test_the_anchored_estimate_from_moments_and_the_logs_totals(valued):
    events, assignments = deep_log(arms=("control", "treatment", "other", "holdout"))
    events = reference.with_depth(events)
    table = reference.columns(events, assignments.user_id, 2)
    columns = {"y_d": "y1", "y_s": "y2 + y3", "w_s": "w1 + w2", "y_3plus": "y3", "w_2plus": "w2"}
    columns |= {"o_d": "od", "o_s": "os"} if valued else {}
    rows = np.column_stack([table.eval(formula) for formula in columns.values()])
    arms = ("control", "treatment", "other")
    control, treatment, other = (moments_of(rows[assignments.arm == arm], list(columns)) for arm in arms)
    totals = {name: total for name, total in zip(columns, rows.sum(axis=0), strict=True) if name[0] != "w"}
    found = estimate(control, treatment, totals=totals, traffic=0.75, other_treatments=[other])
    assert (found.effect, found.se) == reference.anchored(events, assignments, 2, arms, traffic=0.75, valued=valued)


def test_the_anchored_estimate_is_undefined_when_a_launch_would_never_end():
    found = estimate(CONTROL, Moments(50, [1, 9, 2], np.eye(3)), totals={"y_d": 150, "y_s": 550})
    assert (found.effect, "After a launch" in found.reason) == (None, True)


@pytest.mark.parametrize("direct", [1.6, 0.5])
def test_the_anchored_interval_is_on_the_log_scale_at_its_end_away_from_zero(direct):
    found = estimate(CONTROL, Moments(50, [direct, 1, 2], np.eye(3)), totals=TOTALS)
    half, higher = stats.norm.isf(0.025) * found.se, max(found.control, found.treatment)
    near, far = sorted((found.ci_low, found.ci_high), key=abs)
    assert abs(found.effect - near) == pytest.approx(half)
    assert abs(far - found.effect) == pytest.approx(higher * math.exp(half / higher) - higher)


def test_the_moments_of_fewer_rows_than_columns_are_as_exact_and_take_no_more_room_than_the_rows():
    rows, copies = np.random.default_rng(0).gamma(2, size=(3, 200)), np.array([1, 4, 2])
    rows[:, 0] = 0.1
    names = [f"c{position}" for position in range(200)]
    found, wanted = moments_of(rows, names, copies.astype(float)), np.cov(rows.T, fweights=copies)
    assert found.cov == pytest.approx(wanted)
    assert not found.cov[0].any()
    assert found.select(["c7", "c3"]).cov == pytest.approx(wanted[np.ix_([7, 3], [7, 3])])
    assert found.cross(["c1"], ["c2", "c5"]) == pytest.approx(wanted[np.ix_([1], [2, 5])])
    assert len(pickle.dumps(found)) < 2 * rows.nbytes
