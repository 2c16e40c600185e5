"""Days and enrolment: what stands out, and what is only weekends, growth, a launch or chance."""

import datetime as dt

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flywheel_spark.checks.days import sudden_changes, unusual_sizes
from flywheel_spark.checks.split import drift
from flywheel_spark.window import Window, day_date, day_number

MONDAY = day_number(dt.date(2026, 11, 2))


def healthy(first, length, weekend, growth, launch, lift, size=100_000):
    days = range(MONDAY + first, MONDAY + first + length)
    return {
        day: round(size * (weekend if day_date(day).weekday() >= 5 else 1) * growth**at * (lift if at >= launch else 1))
        for at, day in enumerate(days)
    }


series = st.builds(
    healthy,
    st.integers(0, 6),
    st.integers(2, 30),
    st.floats(0.45, 1.6),
    st.floats(0.95, 1.1),
    st.integers(0, 30),
    st.floats(1, 1.8),
)


def flagged(rows):
    return [one.day for one in unusual_sizes(rows, Window(min(rows), max(rows)))]


@given(series)
def test_weekends_growth_and_a_launch_are_not_unusual(rows):
    assert flagged(rows) == []


@given(series, st.integers(0, 29))
def test_a_day_of_stray_rows_always_is(rows, at):
    day = sorted(rows)[at % len(rows)]
    assert flagged(rows | {day: 3}) == [day]


@pytest.mark.parametrize(("at", "factor"), [(9, 0.5), (12, 0.5), (10, 2), (20, 0.3)])
def test_half_a_day_is_found_on_a_weekend_too_and_so_is_a_doubled_one(at, factor):
    rows = healthy(0, 21, 0.6, 1.01, 0, 1)
    assert flagged(rows | {MONDAY + at: round(rows[MONDAY + at] * factor)}) == [MONDAY + at]


def test_small_counts_and_the_edges_of_an_open_window_are_not_judged():
    assert flagged(dict(zip(range(MONDAY, MONDAY + 3), (20, 6, 22), strict=True))) == []
    assert unusual_sizes(dict(zip(range(MONDAY, MONDAY + 4), (9, 5000, 5100, 4), strict=True)), Window()) == []


def test_a_step_in_a_share_is_reported_once_and_noise_not_at_all():
    def changes(shares, rows):
        return [
            one.day
            for one in sudden_changes({at: (one, rows) for at, one in enumerate(shares)}, lambda a, b: abs(a - b) > 0.1)
        ]

    assert changes([0.3, 0.3, 0.3, 0.1, 0.1, 0.1], 5000) == [3]
    assert changes([0.3, 0.3, 0.3, 0.1, 0.1, 0.1], 30) == []


def enrolled(rng, shares, users=400):
    treated = rng.binomial(users, shares)
    return np.column_stack([users - treated, treated]).astype(float)


def test_a_steady_split_drifts_no_more_often_than_its_level_says():
    rng = np.random.default_rng(0)
    assert np.mean([drift(enrolled(rng, [0.1] * 14, 150)).p_value < 0.05 for _ in range(1000)]) <= 0.05


@pytest.mark.parametrize("shares", [np.linspace(0.45, 0.55, 28), [0.5] * 9 + [0.7] + [0.5] * 18])
def test_a_gentle_ramp_and_one_odd_day_are_both_found(shares):
    assert drift(enrolled(np.random.default_rng(0), shares)).p_value < 0.001


def test_too_few_users_for_two_periods_have_no_drift():
    assert drift(np.array([[500.0, 500], [3, 0]])) is None
