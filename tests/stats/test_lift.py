"""The test of a lift, against a search over all lifts and against counts whose truth is known."""

import numpy as np
import pytest

from flywheel_spark.stats import paper
from flywheel_spark.stats.delta import compare, contrast
from flywheel_spark.stats.metrics import user_metric
from flywheel_spark.stats.moments import means_of, moments_of
from flywheel_spark.stats.statistics import Anchor, Comparison

METRIC = user_metric("reports", 0)


def of_events(control, treatment, users=(2000, 2000), never_negative=True):
    """Each event is of another user."""
    moments = {}
    for arm, events, size in zip("ct", (control, treatment), users, strict=True):
        moments[arm] = moments_of(np.array([[1.0], [0.0]]), METRIC.columns, np.array([events, size - events]))
    comparison = Comparison(METRIC, "c", "t", Anchor({}), never_negative=METRIC.columns if never_negative else ())
    return contrast(paper.difference_in_means(comparison), comparison, means_of(moments), 0.05)


@pytest.mark.parametrize("users", [(2000, 2000), (3600, 400)])
@pytest.mark.parametrize(("control", "treatment"), [(20, 12), (2, 40), (300, 3), (30, 0), (1, 1), (500, 70)])
def test_the_interval_has_every_lift_that_either_error_keeps(control, treatment, users):
    sizes, rates = np.array(users), np.array([control, treatment]) / users
    variances = rates * (1 - rates) * sizes / (sizes - 1)
    pooled = np.average(variances, weights=sizes - 1)
    ratios = np.append(np.linspace(0, 400, 800_001), 1e9)
    errors = [np.sqrt(own[1] / sizes[1] + ratios**2 * own[0] / sizes[0]) for own in (variances, [pooled, pooled])]
    kept = ratios[np.abs(rates[1] - ratios * rates[0]) <= 1.959964 * np.maximum(*errors)] - 1

    found = of_events(control, treatment, users)
    assert found.relative_ci_low == pytest.approx(kept[0], abs=1e-3)
    assert found.relative_ci_high == (None if kept[-1] > 1e8 else pytest.approx(kept[-1], abs=1e-3))


def test_only_a_metric_that_cannot_be_negative_stops_at_minus_100_percent():
    assert of_events(30, 1).relative_ci_low == -1
    assert of_events(30, 1, never_negative=False).relative_ci_low < -1
    either_sign = of_events(2, 40, never_negative=False)
    assert (either_sign.relative_ci_low, either_sign.relative_ci_high) == (None, None)


@pytest.mark.parametrize("treated", [0.5, 0.1])
@pytest.mark.parametrize("events", [10, 20, 200])
def test_a_lift_on_its_threshold_is_seldom_called_lower_or_higher(events, treated):
    rng, users = np.random.default_rng(0), (round(4000 * (1 - treated)), round(4000 * treated))
    draws = rng.poisson([events * (1 - treated), events * treated * 1.1], (20_000, 2))
    counts, copies = np.unique(draws[draws.any(axis=1)], axis=0, return_counts=True)
    scores = np.array([of_events(*own, users).test.z_score(0.1) for own in counts])
    assert max(copies @ (scores < -1.96), copies @ (scores > 1.96)) / len(draws) < 0.03


def test_a_level_that_is_zero_but_for_rounding_has_no_lift():
    found = compare(-5e-18, 1e-3, [np.diag([1e-7, 2e-7])], 0.05)
    assert (found.control, found.relative, found.relative_ci_low) == (0, None, None)
