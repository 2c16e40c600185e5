"""Histories of daily runs. Each engine builds on its own state, and after every run their reports must agree."""

import shutil

import pandas as pd
import pytest

from tests.support import (
    check,
    deep_log,
    enrolled_late,
    faults,
    orders_of,
    random_log,
    row,
    spoil,
    write_partitions,
    write_project,
)

pytestmark = pytest.mark.jvm

DAY = pd.Timedelta(days=1)
WATCH = '[metrics.watch_time]\ncolumn = "watch_seconds"\n'


def edit(folder, old, new):
    config = folder / "flywheel.toml"
    assert old in config.read_text()
    config.write_text(config.read_text().replace(old, new, 1))


@pytest.mark.spark35
def test_a_rollout_with_derived_depths_and_copies_never_opens_a_final_day_again(both, tmp_path):
    events, assignments = deep_log(days=6)
    copies = events[::20].assign(event_time=events.event_time + DAY / 2, watch_seconds=7.0)
    assignments = enrolled_late(assignments, days=6).astype({"user_id": str})
    experiment = """
        start = 2026-10-25
        enrolment = "rollout"
        affects = "both"
        phases = [{ start = 2026-10-27, split = { control = 1, treatment = 1 } }]
    """
    settings = f'late_days = 1\ntimezone = "America/Denver"\n{WATCH}'
    write_project(tmp_path, pd.concat([events, copies]), assignments, experiment, settings, "derive_depth = true")
    both.daily("2026-10-28")
    spoil(tmp_path / "events" / "dt=2026-10-25" / "part.parquet")
    found = both.daily("2026-10-30")
    assert found["log"]["generations"] > 1
    assert found["events"]["dropped"]["duplicate"] > 0
    assert found["enrolment"]["early_views"] > 0


def test_two_experiments_outlast_an_expired_day_late_rows_and_a_new_metric(both, tmp_path):
    events, assignments = random_log(days=7, on_since=1)
    late = (events.event_time.dt.day == 26) & (events.index % 4 == 0)
    orders_of(assignments).to_parquet(tmp_path / "orders.parquet")
    metrics = f'{WATCH}[metrics.revenue]\npath = "orders.parquet"\ncolumn = "amount"'
    experiments = """
        start = 2026-10-26
        pre_period_days = 1
        [[experiments]]
        id = "short"
        start = 2026-10-26
        end = 2026-10-27
        cap = 0.9
    """
    write_project(tmp_path, events[~late], assignments, experiments, metrics)
    both.daily("2026-10-29")

    for day in ("2026-10-25", "2026-10-26"):
        shutil.rmtree(tmp_path / "events" / f"dt={day}")
    arrival = (events.event_time + 4 * DAY).dt.strftime("%Y-%m-%d")
    write_partitions(events[late], tmp_path / "events", arrival, name="late")
    edit(tmp_path, "[metrics", '[metrics.views]\naggregate = "count"\n[metrics')
    found = both.daily("2026-10-31")
    assert faults(found).keys() >= {"late_rows", "stored_days"}
    assert row(found, "watch_time", "anchored_cuped")["status"] == "ok"


def test_inferred_origins_in_a_query_and_assignments_that_come_late(both, tmp_path):
    """A query's files cannot be listed by day, so the job counts rows to see what the log still has."""
    events, assignments = random_log(days=6)
    assignments = enrolled_late(assignments, days=6)
    log = events.drop(columns="parent_event_id")
    settings = '[tables.views]\npath = "events"'
    experiment = "start = 2026-10-25"
    write_project(tmp_path, log, assignments[::2], experiment, settings, "infer_origin = true")
    edit(tmp_path, '[events]\npath = "events"', '[events]\nquery = "SELECT * FROM views WHERE content_id < 35"')
    both.daily("2026-10-29")
    assignments.to_parquet(tmp_path / "assignments.parquet")
    found = both.daily("2026-10-30")
    assert "inferred" in check(found, "origins")["message"]
    assert sum(arm["users"] for arm in found["arms"].values()) >= (assignments.arm != "holdout").sum()


def test_a_log_of_all_views_is_counted_again_when_a_final_day_gains_a_file(both, tmp_path):
    events, assignments = random_log(days=6)
    direct = events[events.parent_event_id.isna()]
    discoveries = direct.assign(event_id=-direct.event_id, sender_id=None, receiver_id=direct.sender_id)
    discoveries["event_time"] -= DAY
    shared = events.assign(parent_event_id=events.parent_event_id.fillna(-events.event_id))
    log = pd.concat([shared, discoveries], ignore_index=True).astype({"sender_id": "Int64"})
    withheld = (log.event_time.dt.day == 26) & (log.index % 3 == 0)
    write_project(tmp_path, log[~withheld], assignments, "start = 2026-10-25")
    both.daily("2026-10-29")
    write_partitions(log[withheld], tmp_path / "events", name="more")
    found = both.daily("2026-10-30")
    inside = events[events.event_time < "2026-10-31"]
    assert found["log"]["totals"] == {"y_d": len(direct), "y_s": len(inside) - len(direct)}
