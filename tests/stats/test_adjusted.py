"""CUPED and rescaled reactivation."""

from dataclasses import replace

import numpy as np
import pytest

from flywheel_spark.stats.columns import COUNTS, PRE, over
from flywheel_spark.stats.evidence import overall_evidence
from flywheel_spark.stats.metrics import Design
from flywheel_spark.stats.results import overall_rows
from flywheel_spark.stats.statistics import Anchor
from flywheel_spark.stats.users import ArrayUsers
from tests.support import gradient, impact

PAPERS = Design("c", ("t",), Anchor({"y_d": 1e5, "y_s": 2e4}), headline="flywheel")
NAMES = COUNTS + over(PRE, COUNTS)


def population(rng, size, lift=1.0):
    rates = rng.gamma(2, size=(size, 1)) * [1, 0.2, 0.1] + [0, 0, 1]
    return np.hstack([rng.poisson(rates * [lift, 1, 1]), rng.poisson(rates)]).astype(float)


def rows_for(users, design):
    return overall_rows(overall_evidence(users, design))


def results(control, treatment):
    users = ArrayUsers.of({"c": control, "t": treatment}, NAMES)
    return {row.estimator: row for row in rows_for(users, replace(PAPERS, cuped=True))}


def test_cuped_is_least_squares_with_the_hc3_sandwich():
    rng = np.random.default_rng(0)
    arms = population(rng, 150), population(rng, 90, 1.5)
    everyone = np.vstack(arms)[:, 3:]
    levels, variance, slopes = [], 0, []
    for rows in arms:
        design = np.column_stack([np.ones(len(rows)), rows[:, 3:] - everyone.mean(axis=0)])
        solver = np.linalg.pinv(design)
        coefficients = solver @ rows[:, :3]
        along = gradient(impact, coefficients[0])
        residuals = (rows[:, :3] - design @ coefficients) @ along
        variance += np.sum((solver[0] * residuals / (1 - np.diag(design @ solver))) ** 2)
        levels.append(impact(coefficients[0]))
        slopes.append(coefficients[1:] @ along)
    variance += np.var(everyone @ (slopes[1] - slopes[0]), ddof=1) / len(everyone)
    found = results(*arms)["flywheel_cuped"]
    assert (found.effect, found.se) == pytest.approx((levels[1] - levels[0], variance**0.5))
    assert found.headline
    assert found.se < results(*arms)["flywheel"].se


@pytest.mark.parametrize("constant", [0.0, 7.1])
def test_constant_covariates_change_no_estimate(constant):
    arms = [population(np.random.default_rng(seed), 400) for seed in (1, 2)]
    for rows in arms:
        rows[:, 3:] = constant
    found = results(*arms)
    assert found["flywheel_cuped"].effect == pytest.approx(found["flywheel"].effect)
    assert found["flywheel_cuped"].se == pytest.approx(found["flywheel"].se, rel=0.005)


def test_collinear_covariates_count_once():
    arms = [population(np.random.default_rng(seed), 400) for seed in (1, 2)]
    alone = results(*(rows * [1, 1, 1, 1, 0, 0] for rows in arms))["flywheel_cuped"]
    tripled = results(*(np.hstack([rows[:, :4], rows[:, 3:4] * [2, 1e9]]) for rows in arms))["flywheel_cuped"]
    assert (tripled.effect, tripled.se) == pytest.approx((alone.effect, alone.se))


def test_a_single_user_with_history_leaves_an_ordinary_standard_error():
    arms = [population(np.random.default_rng(seed), 400) * [1, 1, 1, 0, 0, 0] for seed in (1, 2)]
    arms[0][0, 3] = 5
    found = results(*arms)
    assert found["flywheel_cuped"].se == pytest.approx(found["flywheel"].se, rel=0.02)


def test_without_enough_users_for_cuped_the_plain_estimate_leads():
    rows = np.array([[1, 0, 2, 1, 0, 0], [2, 1, 3, 0, 1, 5], [0, 1, 2, 4, 4, 1]], dtype=float)
    found = results(rows, rows + 1)
    assert "too few users" in found["flywheel_cuped"].reason
    assert found["flywheel"].headline


def mixed_poisson(rng, size):
    """Views received are negative binomial with mean 1; the arms' impacts are 0.8 and 1.5."""
    arms = []
    for direct in (0.6, 1.125):
        received = rng.poisson(rng.exponential(1, size))
        arms.append(np.column_stack([rng.poisson(direct, size), rng.poisson(0.25 * received), received]))
    rows = rows_for(ArrayUsers.of(dict(zip("ct", arms, strict=True))), PAPERS)
    return {row.estimator: row for row in rows}


def test_rescaled_reactivation_is_exact_for_mixed_poisson_counts_and_its_interval_covers():
    rng = np.random.default_rng(4)
    truth = 1 / (1 + 0.8) - 1 / (1 + 1.5)
    runs = [mixed_poisson(rng, 3000) for _ in range(400)]
    effects = np.array([run["rescaled"].effect for run in runs])
    assert effects.mean() == pytest.approx(truth, abs=3 * effects.std() / 20)
    assert np.mean([run["rescaled"].se for run in runs]) == pytest.approx(effects.std(), rel=0.1)
    assert np.mean([run["poisson"].effect for run in runs]) > truth + 0.05


def test_rescaling_beyond_twice_is_undefined():
    rng = np.random.default_rng(5)
    arms = {"c": rng.poisson([1, 0.1, 1], (500, 3)), "t": rng.poisson([3, 0.1, 1], (500, 3))}
    found = {row.estimator: row for row in rows_for(ArrayUsers.of(arms), PAPERS)}
    assert (found["rescaled"].status, found["poisson"].status) == ("undefined", "ok")
    assert "up to 2 times" in found["rescaled"].reason
