"""Logs that are well formed, and do not mean what they seem to."""

import numpy as np
import pandas as pd
import pytest

from flywheel_spark.cli import main
from flywheel_spark.pipeline import sample
from tests.support import assert_same, check, estimate, random_log, read_json, write_project

WATCH = {"metrics": {"watch_time": "watch_seconds"}}
TRIPLE = ["sender_id", "receiver_id", "content_id"]


def later(events, **time):
    return events.assign(event_time=events.event_time + pd.Timedelta(**time))


def sent_by(events, assignments, arm):
    return events.sender_id.isin(assignments.user_id[assignments.arm == arm])


def test_a_view_has_its_first_copys_time_and_the_latest_value_of_each_metric(analyze):
    events, assignments = random_log()
    events["spent"] = np.where(events.event_id % 2, -9.0, 4.0)
    copies = [
        events.assign(watch_seconds=None, spent=1.0),
        later(events, hours=1).assign(watch_seconds=1e4),
        later(events, hours=1).assign(watch_seconds=None, spent=2.0),
        later(events, hours=2).assign(spent=None),
        later(events, hours=3).assign(watch_seconds=None, spent=None),
        later(events[:2], hours=4).assign(receiver_id=9999, watch_seconds=1e6),  # another view under the same id
    ]
    keys = {"metrics": {"watch_time": "watch_seconds", "spent": "spent"}, "start": "2026-10-25", "end": "2026-10-31"}
    found = analyze(pd.concat(copies).astype({"watch_seconds": float, "spent": float}), assignments, **keys)
    wanted = analyze(events, assignments, **keys)
    assert_same(found["results"], wanted["results"])
    assert [day["views"] for day in found["days"]] == [day["views"] for day in wanted["days"]]


@pytest.mark.slow
def test_daily_takes_an_outcome_of_the_next_days_and_warns_of_one_that_comes_too_late(analyze, tmp_path):
    events, assignments = random_log(days=3)
    log = pd.concat([events.assign(watch_seconds=np.nan), later(events, days=3)])
    settings = 'late_days = 1\n[metrics.watch_time]\ncolumn = "watch_seconds"'
    config = write_project(tmp_path, log, assignments, "start = 2026-10-25", settings)
    command = ["daily", "--config", config, "--from", "2026-10-26", "--as-of", "2026-11-01"]
    assert main(command) == 0
    warning = check(read_json(tmp_path / "reports/test/2026-11-01/results.json"), "distant_copies")
    assert (warning["status"], "Raise late_days to 3" in warning["advice"]) == ("warn", True)

    (tmp_path / "flywheel.toml").write_text((tmp_path / "flywheel.toml").read_text().replace("days = 1", "days = 3"))
    assert main(command) == 0
    found = read_json(tmp_path / "reports/test/2026-11-01/results.json")
    assert estimate(found, "watch_time") == pytest.approx(estimate(analyze(events, assignments, **WATCH), "watch_time"))
    assert "distant_copies" not in [one["name"] for one in found["checks"]]


def logged_twice(events, assignments):
    return events[sent_by(events, assignments, "treatment") & (events.event_id % 4 == 0)]


def ring(events, assignments):
    members = assignments.user_id[assignments.arm == "treatment"].to_numpy()[:12]
    return events[:600].assign(
        sender_id=np.tile(members, 50), receiver_id=np.tile(np.roll(members, 1), 50), content_id=1
    )


@pytest.mark.slow
@pytest.mark.parametrize("added", [logged_twice, ring])
def test_repeats_in_one_arm_are_found_in_a_sample_and_can_be_counted_once(analyze, monkeypatch, added):
    monkeypatch.setattr(sample, "_SAMPLED_VIEWS", 3000 if added is logged_twice else 10_000)
    events, assignments = random_log(users=1000, roots=6000)
    more = later(added(events, assignments), seconds=2)
    log = pd.concat([events, more.assign(event_id=-more.event_id)])
    warning = check(analyze(log, assignments), "repeated_views")
    assert (warning["status"], "unique_views = true" in warning["advice"]) == ("warn", True)
    found = analyze(log, assignments, events_options={"unique_views": True})
    once = analyze(log.sort_values("event_time").drop_duplicates(TRIPLE), assignments)
    assert_same(found["results"], once["results"])


def test_links_that_all_arms_reopen_alike_are_no_warning(analyze):
    events, assignments = random_log()
    again = later(events[::3], hours=1)
    found = analyze(pd.concat([events, again.assign(event_id=-again.event_id)]), assignments)
    assert check(found, "repeated_views")["status"] == "ok"


@pytest.mark.slow
def test_daily_counts_each_triple_once_too(analyze, tmp_path):
    events, assignments = random_log()
    events = events.assign(content_id=events.event_id)
    again = later(events[::3], days=1)
    config = write_project(
        tmp_path, pd.concat([events, again.assign(event_id=-again.event_id)]), assignments, "start = 2026-10-25"
    )
    path = tmp_path / "flywheel.toml"
    path.write_text(path.read_text().replace("[events]", "[events]\nunique_views = true"))
    assert main(["daily", "--config", config, "--from", "2026-10-27", "--as-of", "2026-10-30"]) == 0
    found = read_json(tmp_path / "reports/test/2026-10-30/results.json")
    assert estimate(found) == pytest.approx(estimate(analyze(events, assignments)))


def test_a_few_reshares_credited_upstream_are_a_warning_and_visitors_who_log_in_are_not(analyze):
    events, assignments = random_log()
    sharer = events.parent_event_id.map(events.set_index("event_id").sender_id)
    upstream = events.sender_id.mask(sharer.notna() & (events.event_id % 10 == 0), sharer).astype("int64")
    assert check(analyze(events.assign(sender_id=upstream), assignments), "resharers")["status"] == "warn"
    visitors = events.receiver_id.mask(events.event_id % 2 == 0, 10**6 + events.event_id)
    found = check(analyze(events.assign(receiver_id=visitors), assignments), "resharers")
    assert (found["status"], "logs in" in found["message"]) == ("ok", True)


def test_a_sum_over_several_currencies_is_a_warning_in_either_kind_of_metric(analyze):
    events, assignments = random_log()
    events = events.assign(price=3.0, price_usd=3.0, currency=np.where(events.event_id % 50, "usd", "JPY"))
    orders = events.rename(columns={"receiver_id": "user_id"})
    metrics = {
        "sales": "price",
        "orders": {"table": orders, "column": "price"},
        "converted": "price_usd",
        "watch_time": "watch_seconds",
        "dollars": {"column": "price", "where": "currency = 'usd'"},
        "purchases": {"table": orders, "aggregate": "count"},
    }
    message = check(analyze(events, assignments, metrics=metrics), "currencies")["message"]
    assert [name for name in metrics if f"{name} adds up" in message] == ["sales", "orders"]
    assert "'JPY', 'USD'" in message
