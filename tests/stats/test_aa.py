import itertools

import numpy as np
import pytest
from scipy import stats

from flywheel_spark.stats import estimate
from flywheel_spark.stats.aa import Splitter, Units, calibrate
from flywheel_spark.stats.columns import COUNTS
from flywheel_spark.stats.moments import moments_of
from tests.support import PAPER_ON_HALVES


def test_splits_of_a_histogram_follow_the_law_of_splits_of_its_users():
    vectors, copies = np.array([[1, 0, 2], [3, 1, 2], [0, 2, 1], [2, 0, 5.0]]), np.array([3, 1, 2, 2])
    users = np.repeat(vectors, copies, axis=0)
    exact = [
        estimate(moments_of(users[np.array(half)], COUNTS), moments_of(users[~np.array(half)], COUNTS)).p_value
        for half in itertools.product([False, True], repeat=len(users))
    ]
    defined = np.array([p for p in exact if p is not None])
    found = calibrate([Splitter(Units.of_rows(vectors, COUNTS, copies))], PAPER_ON_HALVES, 20_000, seed=0, alpha=0.05)
    assert found.undefined / 20_000 == pytest.approx(1 - len(defined) / len(exact), abs=0.015)
    for cut in (0.1, 0.3, 0.6, 0.9):
        assert np.mean(found.p_values < cut) == pytest.approx(np.mean(defined < cut), abs=0.015)


def test_p_values_are_uniform_for_many_users():
    vectors, copies = np.unique(np.random.default_rng(0).poisson([1, 0.5, 2], (20_000, 3)), axis=0, return_counts=True)
    found = calibrate(
        [Splitter(Units.of_rows(vectors.astype(float), COUNTS, copies))], PAPER_ON_HALVES, 4000, seed=1, alpha=0.05
    )
    test = stats.kstest(found.p_values, "uniform")
    assert found.rejection_rate == pytest.approx(0.05, abs=3 * found.rejection_rate_se)
    assert found.uniformity() == pytest.approx((test.statistic, test.pvalue), rel=0.02)
    assert test.pvalue > 0.001
