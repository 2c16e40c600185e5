"""Analyses that each use many features at once. Spark and Sail must write the same results.

The assertions here show that a scenario reaches its features. The tests of each feature say that the numbers are right.
"""

import numpy as np
import pandas as pd
import pytest

from tests.anchored_reference import with_depth
from tests.spillover import reference as spillover
from tests.support import (
    START,
    check,
    deep_log,
    enrolled_late,
    faults,
    orders_of,
    random_log,
    row,
    write_partitions,
    write_project,
)
from tests.teams.logs import team_log, team_orders

pytestmark = pytest.mark.jvm

WATCH = '[metrics.watch_time]\ncolumn = "watch_seconds"\n'


def later(events, **time):
    return events.assign(event_time=events.event_time + pd.Timedelta(**time))


@pytest.mark.core
def test_metrics_of_every_kind_with_cuped_a_cap_and_segments(both, tmp_path):
    events, assignments = random_log(users=600, arms=("control", "treatment", "other", "holdout"), on_since=1)
    corrected = later(events[::9], hours=1).assign(watch_seconds=7.0)
    orders_of(assignments).to_csv(tmp_path / "orders.csv", index=False)
    metrics = """
        [metrics]
        watch_time = { column = "watch_seconds", value_cap = 100 }
        long_views = { aggregate = "count", where = "watch_seconds > 30" }
        books = { path = "orders.csv", column = "amount", where = "kind = 'book'", value_cap = 25 }
        buyers = { path = "orders.csv", aggregate = "any", better = "lower" }
    """
    experiment = """
        start = 2026-10-26
        end = 2026-10-28
        pre_period_days = 1
        cap = 0.95
        traffic = 0.75
        segments = ["country"]
        primary = "books"
        guardrails = { buyers = 0.5 }
    """
    write_project(tmp_path, pd.concat([events, corrected]), assignments, experiment, metrics)
    found = both.analyze("--no-trend")
    assert found["events"]["dropped"]["duplicate"] > 100
    assert found["capping"]["users"] > 0
    assert row(found, "long_views", "anchored_capped_cuped", "other", "country=fr")["status"] == "ok"
    assert [criterion["metric"] for criterion in found["decisions"]["other"]["criteria"]] == ["books", "buyers"]


@pytest.mark.spark35
def test_a_rollout_with_phases_receivers_derived_depths_and_its_trend(both, tmp_path):
    events, assignments = deep_log(arms=("control", "treatment", "other", "holdout"), users=1500)
    assignments = enrolled_late(assignments)
    dropped = (assignments.arm == "other") & (assignments.assigned_at >= "2026-10-27")
    experiment = """
        start = 2026-10-25
        end = 2026-10-28
        enrolment = "exposure"
        affects = "both"
        excluded_days = [2026-10-26]
        cap = 0.9
        phases = [{ start = 2026-10-27, split = { control = 1, treatment = 1 } }]
    """
    write_project(tmp_path, events, assignments[~dropped], experiment, WATCH, "derive_depth = true")
    found = both.analyze("--trend")
    assert found["log"]["generations"] > 1
    assert found["enrolment"]["early_views"] > 0
    assert row(found, "watch_time", "anchored_capped")["status"] == "ok"


@pytest.mark.spark35
def test_text_files_with_a_teams_own_names_text_ids_and_baselines(both, tmp_path):
    events, assignments = random_log()
    views = pd.DataFrame(
        {
            "View": "v" + events.event_id.astype(str),
            "Parent": ("v" + events.parent_event_id.astype("string")).fillna("root"),
            "From": "u" + events.sender_id.astype(str),
            "To": ("u" + events.receiver_id.astype(str)).mask(events.index % 400 == 0),
            "eventTime": events.event_time.dt.tz_convert("Europe/Berlin").dt.strftime("%d.%m.%Y %H:%M:%S"),
            "watch_seconds": events.watch_seconds,
            "is_bot": events.index % 50 == 0,
        }
    )
    pd.concat([views, views[:30]]).to_csv(tmp_path / "views.csv.gz", sep=";", decimal=",", index=False)
    labels = assignments.arm.replace({"control": "A", "treatment": "B"})
    users = pd.DataFrame({"userId": "u" + assignments.user_id.astype(str), "arm": labels})
    users["traits"] = [{"country": country} for country in assignments.country]
    users.to_json(tmp_path / "users.jsonl", orient="records", lines=True)
    config = """
        timezone = "Europe/Berlin"
        [events]
        path = "views.csv.gz"
        columns = { event_id = "View", parent_event_id = "Parent", sender_id = "From", receiver_id = "To" }
        no_parent = ["root"]
        where = "NOT is_bot"
        [assignments]
        path = "users.jsonl"
        arms = { control = "A", treatment = "B" }
        [[experiments]]
        id = "test"
        start = 2026-10-25
        end = 2026-10-28
        segments = ["traits.country"]
        headline = "flywheel"
    """
    (tmp_path / "flywheel.toml").write_text(config + WATCH)
    found = both.analyze("--baselines", "--no-trend")
    assert found["events"]["dropped"]["duplicate"] > 0
    assert row(found, estimator="dm_fo")["status"] == row(found, "reactivation", "hew")["status"] == "ok"


def test_weights_with_a_depth_column_and_late_users(both, tmp_path):
    events, assignments = deep_log(on_since=1)
    weights = np.random.default_rng(0).integers(0, 8, len(events)) / 2
    rollup = with_depth(events).drop(columns=["event_id", "parent_event_id"]).assign(weight=weights)
    experiment = "start = 2026-10-26\nend = 2026-10-28\npre_period_days = 1\ncap = 0.9\npopulation = 700"
    write_project(tmp_path, rollup, enrolled_late(assignments), experiment, f'timezone = "Asia/Kolkata"\n{WATCH}')
    found = both.analyze("--baselines", "--no-trend")
    assert found["settings"]["weighted"]
    assert found["log"]["generations"] > 1


@pytest.mark.spark35
def test_a_faulty_log_of_all_views_without_a_window(both, tmp_path):
    events, assignments = random_log(users=1000, roots=6000, days=6)
    treated = assignments.user_id[assignments.arm == "treatment"]
    upstream = events.parent_event_id.map(events.set_index("event_id").sender_id)
    events["sender_id"] = events.sender_id.mask(upstream.notna() & (events.event_id % 10 == 0), upstream)
    direct = events[events.parent_event_id.isna()]
    twice = later(events[events.sender_id.isin(treated)][::4], seconds=2)
    added = [
        twice.assign(event_id=-twice.event_id),
        later(events[:9], seconds=1).assign(receiver_id=9999),  # other views under the same ids
        direct[:800].assign(event_id=10**6 + np.arange(800), sender_id=treated.iloc[0], receiver_id=424242),
        direct[:20].assign(event_id=3 * 10**6 + np.arange(20), receiver_id=direct.sender_id),
        direct[:1].assign(event_id=7, sender_id=None),  # a discovery, and the views that were shared from it
        direct[:50].assign(event_id=2 * 10**6 + np.arange(50), parent_event_id=7),
    ]
    log = pd.concat([events, *added]).astype({"sender_id": "Int64", "parent_event_id": "Int64"})
    log = log[(log.event_time.dt.day != 27) | (log.event_id % 4 == 0)]
    log = log.assign(price=3.0, currency=np.where(log.event_id % 50, "usd", "JPY"))
    write_project(tmp_path, log, assignments, settings='[metrics.sales]\ncolumn = "price"')
    found = both.analyze()
    wanted = {"event_ids", "outsized_users", "repeated_views", "resharers", "currencies", "unusual_days"}
    assert faults(found).keys() >= wanted
    assert "without them" in check(found, "heavy_users")["message"]


def test_faulty_assignments_of_several_experiments_and_unique_views(both, tmp_path):
    events, assignments = random_log(users=3000, roots=4000)
    again = later(events[::3], hours=1)
    team = assignments.user_id // 3
    arm = np.random.default_rng(0).choice(["control", "treatment"], 1001)[team]
    own = assignments.assign(arm=arm, team=team, experiment_id="test")
    own["platform"] = np.where((own.arm == "treatment") & (own.user_id % 3 == 0), "app", own.country)
    late = (own.arm == "treatment") == (own.user_id % 4 > 0)
    own["assigned_at"] = START + pd.to_timedelta(2 * late, unit="D")
    moved = own[own.arm == "control"][:60].assign(arm="treatment", assigned_at=START + pd.Timedelta(days=3))
    table = pd.concat([own, moved, own.assign(experiment_id="same salt")])
    log = pd.concat([events, again.assign(event_id=-again.event_id)])
    write_project(tmp_path, log, table, 'start = 2026-10-25\nsegments = ["platform"]', "", "unique_views = true")
    found = both.analyze("--no-trend")
    wanted = {"sample_ratio", "users_in_two_arms", "randomised_by_user", "other_experiments", "segments"}
    assert faults(found).keys() >= wanted
    assert found["events"]["dropped"]["duplicate"] >= len(again)


@pytest.mark.spark35
def test_spillover_with_two_treatments_late_users_and_contacts_outside_the_arms(both, tmp_path):
    events, assignments, sessions = spillover.log()
    assignments["assigned_at"] = spillover.START + pd.to_timedelta(12 * (assignments.user_id % 7 == 0), unit="h")
    assignments.loc[(assignments.arm == "treatment") & (assignments.user_id % 3 == 0), "arm"] = "other"
    write_partitions(sessions, tmp_path / "sessions")
    metric = '[metrics.minutes]\npath = "sessions"\ndate_column = "dt"\ncolumn = "minutes"'
    experiment = """
        start = 2026-11-01
        end = 2026-11-04
        pre_period_days = 4
        spillover = true
        enrolment = "rollout"
        split = { control = 3, treatment = 2, other = 1 }
        primary = "minutes"
    """
    write_project(tmp_path, events, assignments, experiment, metric)
    found = both.analyze("--no-trend")
    assert row(found, "minutes", "spillover")["status"] == "ok"
    assert check(found, "spillover")["status"] == "warn"


@pytest.mark.spark35
def test_ratios_windows_and_a_faulty_table_of_orders(both, tmp_path):
    events, assignments = random_log(users=1000, roots=3000)
    assignments = enrolled_late(assignments)
    orders = orders_of(assignments).rename_axis("order_id").reset_index()
    is_treated = orders.user_id.isin(assignments.user_id[assignments.arm == "treatment"])
    orders["is_test"] = is_treated & (orders.index % 3 == 0)
    orders["user_id"] = np.where(is_treated & (orders.index % 4 == 0), "u", "U") + orders.user_id.astype(str)
    pd.concat([orders, orders[is_treated]]).to_parquet(tmp_path / "orders.parquet")
    orders.assign(event_time=orders.event_time.dt.date).to_csv(tmp_path / "days.csv", index=False)
    events = events.assign(
        sender_id="U" + events.sender_id.astype(str), receiver_id="U" + events.receiver_id.astype(str)
    )
    metrics = """
        [metrics]
        watch_time = { column = "watch_seconds" }
        revenue = { path = "orders.parquet", column = "amount" }
        mended = { path = "orders.parquet", column = "amount", unique_by = "order_id", user_cap = 90, until_day = 2 }
        retained = { path = "days.csv", aggregate = "any", ignore_id_case = true, from_day = 1, until_day = 2 }
        per_view = { numerator = "watch_time", denominator = "share_views" }
        per_return = { numerator = "mended", denominator = "retained" }
    """
    experiment = 'start = 2026-10-25\nend = 2026-10-28\nenrolment = "rollout"\nprimary = "revenue"'
    write_project(
        tmp_path, events, assignments.assign(user_id="U" + assignments.user_id.astype(str)), experiment, metrics
    )
    found = both.analyze("--no-trend")
    advice = check(found, "metric_rows")["advice"]
    assert all(key in advice for key in ("unique_by", "is_test", "ignore_id_case"))
    assert row(found, "per_return", "dm")["status"] == row(found, "per_view", "anchored")["status"] == "ok"
    assert 0 < found["counted_users"]["mended"] < len(assignments)


@pytest.mark.spark35
def test_teams_with_phases_odd_members_a_per_user_metric_and_their_pretests(both, tmp_path):
    events, users = team_log()
    team_orders(users).to_parquet(tmp_path / "orders.parquet")
    users["assigned_at"] = START + pd.to_timedelta(users.user_id % 4 * (users.user_id % 3 > 0), unit="D")
    users["team_id"] = users.team_id.mask(users.user_id % 50 == 0)
    users["phone"] = np.where(users.user_id % np.where(users.arm == "treatment", 2, 4), "old", "new")
    table = pd.concat([users, users[1:30].assign(team_id="Acme")]).assign(experiment_id="test")
    experiment = """
        start = 2026-10-25
        end = 2026-10-30
        unit = "team_id"
        enrolment = "rollout"
        pre_period_days = 2
        segments = ["phone"]
        phases = [{ start = 2026-10-26, split = { control = 1, treatment = 1 } }]
    """
    metric = '[metrics.revenue]\npath = "orders.parquet"\ncolumn = "amount"'
    write_project(tmp_path, events, pd.concat([table, table.assign(experiment_id="twin")]), experiment, metric)
    found = both.analyze("--trend")
    assert faults(found).keys() >= {"teams", "segments", "other_experiments"}
    assert row(found, "revenue", "dm_cuped")["status"] == "ok"
    assert both.aa("--replicates", 200)["population"].startswith("The teams")
    assert "whole teams" in both.plan("--days", 4)["population"]


@pytest.mark.spark35
def test_aa_tests_and_a_plan(both, tmp_path):
    events, assignments = deep_log()
    assignments = enrolled_late(assignments)
    orders_of(assignments).to_parquet(tmp_path / "orders.parquet")
    metrics = f'{WATCH}[metrics.revenue]\npath = "orders.parquet"\ncolumn = "amount"'
    experiment = "start = 2026-10-25\nphases = [{ start = 2026-10-27, split = { control = 1, treatment = 1 } }]"
    write_project(tmp_path, events, assignments, experiment, metrics, "derive_depth = true")
    assert both.aa("--replicates", 200, "--cap", 0.9)["metrics"].keys() == {"watch_time", "revenue"}
    assert both.plan("--days", 1, 4, "--lift", 0.4)["needs"][0]["users"] > 0


def test_a_backtest_on_a_sample_of_the_cascades(both, tmp_path):
    write_project(tmp_path, *random_log(users=1000, roots=4000))
    found = both.backtest("--replicates", 10, "--max-views", 3000, "--cap", 0.99)
    assert {score["estimator"] for score in found["results"]} >= {"anchored", "dm"}
