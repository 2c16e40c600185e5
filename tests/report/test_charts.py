import pytest

from flywheel_spark.report import axes, calibration, charts
from flywheel_spark.report.reading import Span
from flywheel_spark.report.trend import trend


def point(day, effect, half=0.1, **fields):
    ends = (None, None) if effect is None else (effect - half, effect + half)
    values = dict(zip(("ci_low", "ci_high", "relative_ci_low", "relative_ci_high"), ends * 2, strict=True))
    return {"day": f"2026-11-{day:02}", "arm": "treatment", "effect": effect, "relative": effect} | values | fields


@pytest.mark.parametrize("values", [[], [0], [0.2, 0.3], [-5e-12, None], [-1e200, 3e200], [1e-320]])
def test_an_axis_holds_zero_and_every_value(values):
    axis = axes.linear(values)
    assert all(0 < axis.at(value or 0) < 100 for value in [0, *values])
    labels = [label for _, label in axis.ticks]
    assert "0" in labels
    assert 2 <= len(set(labels)) == len(labels) <= 6


def test_a_logarithmic_axis_gives_equal_ratios_equal_room():
    axis = axes.logarithmic([0.01, 1.0])
    assert axis.at(0.1) == pytest.approx((axis.at(0.01) + axis.at(1.0)) / 2, abs=0.01)


def test_days_are_placed_by_date_and_a_missing_estimate_is_a_gap():
    found = trend([point(11, 0.2), point(1, 0.1), point(2, 0.1), point(3, None)], [])
    (first, second), (last,) = found.plots["treatment"].lines[0].runs
    assert last.x - first.x == pytest.approx(10 * (second.x - first.x), abs=0.1)
    assert last.y < first.y
    assert last.high < last.y < last.low


def test_a_very_wide_first_interval_does_not_set_the_scale():
    found = trend([point(1, 0.2, half=50), point(2, 0.2)], [])
    assert found.clipped
    assert found.plots["treatment"].y.high < 1


def test_the_trend_is_in_views_when_a_day_has_no_percentage():
    assert trend([point(1, 0.2), point(2, 0.2)], []).relative
    assert not trend([point(1, 0.2, relative=None), point(2, 0.2)], []).relative


def test_one_wild_segment_does_not_set_the_scale():
    usual = [Span(0.1, 0.0, 0.2), Span(0.2, 0.0, 0.4)]
    assert charts.typical([*usual, Span(90, -900, 1080), Span()]) == usual


def test_a_clear_segment_stays_on_the_chart_however_large():
    spans = [Span(0.29, 0.26, 0.32), Span(1.56, 1.2, 1.92)]
    assert charts.typical(spans) == spans


def test_the_histogram_counts_both_ends():
    assert calibration.histogram([0.0, 0.24, 0.25, 1.0], 4) == [2, 1, 0, 1]
