"""What every estimator must do. One that is added to ESTIMATORS is tested here without more ado."""

from dataclasses import asdict, replace

import numpy as np
import pytest

from flywheel_spark.stats.anchored import reach_of
from flywheel_spark.stats.columns import FIRST_ORDER, PRE, over, vector
from flywheel_spark.stats.delta import linearise, points_of
from flywheel_spark.stats.estimators import ESTIMATORS, columns_needed
from flywheel_spark.stats.evidence import overall_evidence
from flywheel_spark.stats.metrics import Design, metrics_of
from flywheel_spark.stats.moments import means_of
from flywheel_spark.stats.reactivation import Exposure
from flywheel_spark.stats.statistics import Anchor
from flywheel_spark.stats.users import ArrayUsers
from tests.support import assert_same

DESIGN = Design("c", ("t", "other"), Anchor({}), metrics_of(["revenue"]), cuped=True, baselines=True, cap=0.99)
VECTOR = vector(1)
NAMES = (*VECTOR, *over(PRE, VECTOR), FIRST_ORDER)
RATES = {"y_d": 1.0, "y_s": 0.3, "w_s": 1.4, "o_d_0": 3.0, "o_s_0": 1.0, FIRST_ORDER: 0.3}
OF_OWN_COLUMNS = [one for one in ESTIMATORS if not one.contacts]  # tests/spillover has users with contacts
CASES = [(one, metric) for one in OF_OWN_COLUMNS for metric in DESIGN.metrics if metric.kind in one.formulas]

pytestmark = pytest.mark.parametrize(
    ("estimator", "metric"), CASES, ids=[f"{one.name}-{metric.kind}" for one, metric in CASES]
)


def arm(rng, size=400, lift=1.0):
    """Users who differ in how keen they are, in both periods. The lift is on all that they send."""
    keen = rng.gamma(4, 1 / 4, (size, 1))
    sent = [name.startswith(("y", "o")) for name in NAMES]
    rates = np.array([RATES[name.removeprefix("pre_")] for name in NAMES]) * np.where(sent, lift, 1)
    return rng.poisson(keen * rates).astype(float)


def arms(seed, size=400, lift=1.2):
    rng = np.random.default_rng(seed)
    return {"c": arm(rng, size), "t": arm(rng, size, lift), "other": arm(rng, size)}


def evidence_of(rows, design=DESIGN):
    """The log has as many senders again outside the arms, who share like the control."""
    sums = sum(one.sum(axis=0) for one in rows.values()) + len(rows) * rows["c"].sum(axis=0)
    design = replace(design, anchor=Anchor(dict(zip(NAMES, sums, strict=True))))
    credit = Exposure(12.0, 3.0, 5000, 1200)
    return overall_evidence(ArrayUsers.of(rows, NAMES), design, dict.fromkeys(design.treatments, credit))


def estimate(estimator, metric, rows, design=DESIGN):
    evidence = evidence_of(rows, design)
    return estimator.estimate(evidence.design.comparison(metric, design.treatments[0]), evidence)


def needs_interval(found):
    if found.se is None:
        assert "no standard error" in found.reason
    return found.se is not None


def test_it_is_declared_once_and_its_columns_are_counted(estimator, metric):
    assert [one.name for one in ESTIMATORS].count(estimator.name) == 1
    needed = estimator.statistic(evidence_of(arms(0)).design.comparison(metric, "t")).columns
    assert set(needed) <= set(columns_needed(evidence_of(arms(0)).design))


def test_it_finds_a_lift_and_its_figures_agree(estimator, metric):
    found = estimate(estimator, metric, arms(0, size=3000))
    assert (found.status, found.effect > 0) == ("ok", True)
    if needs_interval(found):
        assert found.effect == pytest.approx(found.treatment - found.control)
        assert found.relative == pytest.approx(found.effect / found.control)
        assert 0 < found.ci_low < found.effect < found.ci_high
        assert found.p_value < 0.05


def test_the_order_of_users_changes_nothing(estimator, metric):
    rows = arms(1)
    backwards = {name: matrix[::-1] for name, matrix in rows.items()}
    assert_same(*(asdict(estimate(estimator, metric, one)) for one in (rows, backwards)))


def test_equal_arms_have_no_effect(estimator, metric):
    found = estimate(estimator, metric, dict.fromkeys(("c", "t", "other"), arms(2)["c"]))
    if needs_interval(found):
        assert (found.effect, found.p_value) == pytest.approx((0, 1), abs=1e-9)


def test_an_outcomes_unit_scales_its_effect_and_nothing_else(estimator, metric):
    rows, cents = arms(3), np.array([100 if "o_" in name else 1 for name in NAMES])
    found, scaled = (estimate(estimator, metric, {a: m * unit for a, m in rows.items()}) for unit in (1, cents))
    assert scaled.effect == pytest.approx(found.effect * (100 if metric.kind == "valued" else 1))
    assert (scaled.p_value or 0) == pytest.approx(found.p_value or 0)


def test_its_gradient_is_that_of_finite_differences(estimator, metric, monkeypatch):
    found = []

    def with_constant_corrections(anchor, in_arms):
        """c_1 and c_s stay those of the first call, which is at the means."""
        found.append(reach_of(anchor, in_arms))
        return replace(found[0], overall=found[-1].overall)

    monkeypatch.setattr("flywheel_spark.stats.anchored.reach_of", with_constant_corrections)
    evidence = evidence_of(arms(4))
    statistic = estimator.statistic(evidence.design.comparison(metric, "t"))
    means = {name: one.select(statistic.columns) for name, one in means_of(evidence.moments).items()}

    def effect(name, step):
        control, treatment = statistic.levels(
            points_of(means | {name: replace(means[name], mean=means[name].mean + step)})
        )
        return treatment - control

    for name, gradient in linearise(statistic, points_of(means)).of_effect.items():
        slopes = [(effect(name, step) - effect(name, -step)) / 2e-6 for step in 1e-6 * np.eye(len(gradient))]
        assert gradient == pytest.approx(slopes, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("harm", [lambda rows: rows[:1], lambda rows: 0 * rows], ids=["one user", "no views"])
def test_what_it_cannot_estimate_has_a_reason_and_no_numbers(estimator, metric, harm):
    found = estimate(estimator, metric, {name: harm(rows) for name, rows in arms(5).items()})
    assert found.reason
    assert (found.se, found.p_value) == (None, None)


@pytest.fixture(scope="module")
def repeated():
    return [evidence_of(arms(seed, lift=1.0)) for seed in range(200)]


@pytest.mark.slow
def test_its_standard_error_is_the_spread_of_its_estimates(estimator, metric, repeated):
    found = [estimator.estimate(one.design.comparison(metric, "t"), one) for one in repeated]
    if needs_interval(found[0]):
        # With 200 runs, the spread itself has a standard error of 5%.
        assert np.mean([one.se for one in found]) == pytest.approx(np.std([one.effect for one in found]), rel=0.15)
