"""A row with a weight is that many rows."""

import numpy as np
import pytest

import flywheel_spark
from flywheel_spark import InputError
from flywheel_spark.cli import main
from tests.spillover.reference import SETTINGS, log
from tests.support import assert_same, check, enrolled_late, estimate, random_log, read_json, write_project

WINDOW = {"start": "2026-10-26", "end": "2026-10-28"}


def weighted(events):
    weights = np.random.default_rng(0).integers(0, 4, len(events))
    events = events.drop(columns="event_id")
    return events.assign(weight=weights), events.loc[events.index.repeat(weights)]


@pytest.mark.slow
def test_every_estimate_is_that_of_the_repeated_rows(analyze):
    events, assignments = random_log(on_since=1)
    metrics = {
        "watch_time": {"column": "watch_seconds", "value_cap": 60},
        "few": {"aggregate": "count", "where": "content_id < 9"},
    }
    keys = WINDOW | {"metrics": metrics, "pre_period_days": 1, "cap": 0.9, "baselines": True}
    found, wanted = (analyze(table, enrolled_late(assignments), **keys) for table in weighted(events))
    for field in ("results", "arms", "log", "capping", "enrolment"):
        assert_same(found[field], wanted[field], field)
    assert [day["views"] for day in found["days"]] == [day["views"] for day in wanted["days"]]
    assert found["settings"]["weighted"]


def test_contacts_are_weighted_too(analyze):
    events, assignments, _ = log()
    found, wanted = (analyze(table, assignments, **SETTINGS) for table in weighted(events))
    assert estimate(found, estimator="spillover") == pytest.approx(estimate(wanted, estimator="spillover"))


def test_fractions_scale_the_effect_and_daily_agrees(analyze, tmp_path):
    events, assignments = random_log(days=6)
    config = write_project(tmp_path, events.assign(weight=1 / 0.3), assignments, "start = 2026-10-25")
    assert main(["daily", "--config", config, "--from", "2026-10-29", "--as-of", "2026-10-30"]) == 0
    found = read_json(tmp_path / "reports/test/2026-10-30/results.json")
    unweighted = estimate(analyze(events, assignments, start="2026-10-25", end="2026-10-30"), estimator="anchored")
    assert 0.3 * np.array(estimate(found, estimator="anchored")) == pytest.approx(unweighted)
    assert "reactivation does not hold" in check(found, "input_files")["message"]


def test_a_row_without_a_sound_weight_is_invalid(analyze):
    events, assignments = random_log()
    events["weight"] = [None, -1, np.inf, *[1] * (len(events) - 3)]
    found = analyze(events, assignments)
    assert found["events"]["dropped"]["invalid"] == 3
    assert estimate(found) == pytest.approx(estimate(analyze(events[3:].drop(columns="weight"), assignments)))


def test_an_unused_column_that_is_named_like_a_weight_is_a_warning_with_both_ways_out(analyze):
    events, assignments = random_log()
    name = "sampleWeight"
    events[name] = 2
    found = analyze(events, assignments)
    assert f'weight = "{name}"' in check(found, "input_files")["message"]
    for column, times in ((name, 2), ("", 1)):
        settled = analyze(events, assignments, events_options={"columns": {"weight": column}})
        assert check(settled, "input_files")["status"] == "ok"
        assert estimate(settled)[0] == pytest.approx(times * estimate(found)[0])


def test_a_metrics_column_is_no_weight_whatever_its_name(analyze, plain):
    events, assignments = random_log()
    found = analyze(events.assign(weight=2.0), assignments, metrics={"kilos": "weight"})
    assert estimate(found) == pytest.approx(estimate(plain))


def test_a_weight_that_a_condition_names_is_still_one(analyze):
    events, assignments = random_log()
    with_weights, repeated = weighted(events)
    wanted = pytest.approx(estimate(analyze(repeated, assignments)))
    assert estimate(analyze(with_weights, assignments, events_options={"where": "weight > 0"})) == wanted
    metrics = {"all": {"aggregate": "count", "where": "weight > 0"}}
    assert estimate(analyze(with_weights, assignments, metrics=metrics)) == wanted


def test_a_column_that_is_named_like_a_weight_is_a_warning_though_a_condition_names_it(analyze):
    events, assignments = random_log()
    found = analyze(events.assign(view_count=2), assignments, events_options={"where": "view_count > 0"})
    assert 'weight = "view_count"' in check(found, "input_files")["message"]


def test_what_needs_single_views_refuses_weights(analyze):
    events, assignments = random_log()
    for key in ("derive_depth", "unique_views"):
        with pytest.raises(InputError, match=f"{key} needs a row for every view"):
            analyze(events.assign(weight=2), assignments, events_options={key: True})
    with pytest.raises(InputError, match="A backtest needs a row for every view"):
        flywheel_spark.backtest(events.assign(weight=2), assignments)
