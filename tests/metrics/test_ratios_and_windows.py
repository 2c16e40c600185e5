"""Ratios, windows since assignment and the other keys of a metric, against pandas."""

import math

import numpy as np
import pandas as pd
import pytest

import flywheel_spark
from flywheel_spark import InputError
from flywheel_spark.cli import main
from tests.support import (
    START,
    assert_same,
    check,
    enrolled_late,
    estimate,
    expected,
    faults,
    numbers,
    orders_of,
    random_log,
    read_json,
    row,
    valued_impact,
    vectors,
    write_partitions,
    write_project,
)

DAY = pd.Timedelta(days=1)
END = START + 4 * DAY
WINDOW = {"start": "2026-10-25", "end": "2026-10-28", "enrolment": "rollout"}
EVENTS, EVERYONE = random_log(users=900, roots=3000)
LATE = enrolled_late(EVERYONE)
ORDERS = orders_of(LATE)
REVENUE = {"table": ORDERS, "column": "amount"}


def sums(rows, first=0, until=99, users=LATE, column="amount"):
    """By user, over the window's rows that lie these days after the assignment."""
    rows = rows[rows.event_time.between(START, END, inclusive="left")].merge(users, on="user_id")
    days = (rows.event_time - rows.assigned_at) / DAY
    return rows[days.between(first, until, inclusive="left")].groupby("user_id")[column].sum()


def ratio_of(top, bottom, users=LATE):
    """The effect on the ratio of the arms' means, and its standard error. Users without a value have 0."""
    table = users.set_index("user_id").assign(top=top, bottom=bottom).fillna({"top": 0, "bottom": 0})
    return expected(table, lambda mean: mean[0] / mean[1], ("top", "bottom"))


def complete(first, until, users=LATE):
    assigned = users.set_index("user_id").assigned_at
    return (assigned + first * DAY >= START) & (assigned + until * DAY <= END)


@pytest.fixture(scope="module")
def rich(spark):
    metrics = {
        "watch": "watch_seconds",
        "revenue": REVENUE,
        "orders": {"table": ORDERS, "aggregate": "count"},
        "second_day": REVENUE | {"from_day": 1, "until_day": 2},
        "two_days": {"table": ORDERS, "aggregate": "count", "until_day": 2.5},
        "later": REVENUE | {"from_day": 1},
        "next_week": REVENUE | {"from_day": 7, "until_day": 8},
        "capped": REVENUE | {"user_cap": 30},
        "per_view": {"numerator": "Watch", "denominator": "share_views"},
        "per_order": {"numerator": "revenue", "denominator": "orders"},
        "views_per_order": {"numerator": "share_views", "denominator": "orders"},
        "of_two_windows": {"numerator": "second_day", "denominator": "two_days"},
        "views_of_the_counted": {"numerator": "share_views", "denominator": "two_days"},
        "waiting": {"numerator": "revenue", "denominator": "next_week"},
    }
    keys = {"segments": ["country"], "primary": "per_order", "trend": False}
    return flywheel_spark.analyze(EVENTS, LATE, metrics=metrics, **WINDOW, **keys)


def test_a_ratio_of_two_metrics_of_the_log_has_each_of_their_estimators(rich):
    document = rich.to_dict()
    table = vectors(EVENTS[EVENTS.event_time < END], LATE)
    columns = "y_d", "y_s", "w_s", "o_d", "o_s"
    by_hand = expected(table, lambda mean: valued_impact(mean) * (1 - mean[1] / mean[2]) / mean[0], columns)
    assert estimate(document, "per_view", "flywheel") == by_hand
    for segment in (None, "country=de"):
        ratio, top, bottom = (
            row(document, name, "anchored", segment=segment) for name in ("per_view", "watch", "share_views")
        )
        assert ratio["headline"]
        assert [ratio[world] for world in ("control", "treatment")] == pytest.approx(
            [top[world] / bottom[world] for world in ("control", "treatment")]
        )


def test_any_other_ratio_is_one_of_the_arms_means_since_assignment(rich):
    document, counts = rich.to_dict(), sums(ORDERS.assign(amount=1))
    sent = sums(EVENTS.assign(user_id=EVENTS.sender_id, amount=1))
    assert estimate(document, "per_order", "dm") == ratio_of(sums(ORDERS), counts)
    assert estimate(document, "views_per_order", "dm") == ratio_of(sent, counts)
    german = LATE[LATE.country == "de"]
    assert estimate(document, "per_order", "dm", segment="country=de") == ratio_of(sums(ORDERS), counts, german)
    assert document["decisions"]["treatment"]["decision"] == "launch"
    assert "**per_order**, own effect" in rich.to_markdown()
    assert "revenue over orders" in rich.to_html()


def test_only_users_whose_window_is_complete_count(rich):
    document, counted = rich.to_dict(), complete(1, 2)
    assert estimate(document, "second_day", "dm") == ratio_of(sums(ORDERS, 1, 2) * counted, counted)
    users = counted[LATE.set_index("user_id").arm != "holdout"].sum()
    assert document["counted_users"]["second_day"] == users
    assert f"second_day counts the {users} of" in rich.to_markdown()

    begun = LATE.set_index("user_id").assigned_at + DAY < END
    assert estimate(document, "later", "dm") == ratio_of(sums(ORDERS, 1) * begun, begun)


def test_a_ratio_counts_the_users_who_count_for_both_its_parts(rich):
    document, counted = rich.to_dict(), complete(0, 2.5)
    bottom = sums(ORDERS.assign(amount=1), 0, 2.5) * counted
    assert estimate(document, "of_two_windows", "dm") == ratio_of(sums(ORDERS, 1, 2) * counted, bottom)
    sent = sums(EVENTS.assign(user_id=EVENTS.sender_id, amount=1))
    assert estimate(document, "views_of_the_counted", "dm") == ratio_of(sent * counted, bottom)


@pytest.mark.parametrize("metric", ["next_week", "waiting"])
def test_a_metric_for_which_nobody_counts_yet_says_when_one_will(rich, metric):
    found = row(rich.to_dict(), metric, "dm")
    assert found["status"] == "undefined"
    assert "The first will count on 2026-10-31, which is after the experiment's end." in found["reason"]


def test_user_cap_limits_each_users_total(rich):
    assert estimate(rich.to_dict(), "capped", "dm") == ratio_of(sums(ORDERS).clip(upper=30), 1)


def test_a_window_ignores_the_warm_up_and_leaves_out_users_whom_an_excluded_day_touches(analyze):
    metrics = {"first_day": REVENUE | {"until_day": 1}}
    document = analyze(EVENTS, LATE, metrics=metrics, warm_up_days=1, excluded_days=["2026-10-28"], **WINDOW)
    counted = complete(0, 2)  # which ends a day before END
    assert estimate(document, "first_day", "dm") == ratio_of(sums(ORDERS, 0, 1) * counted, counted)


def test_cuped_narrows_a_window_and_a_ratio_and_phases_are_kept_apart(analyze):
    metrics = {"revenue": REVENUE, "soon": REVENUE | {"until_day": 2}}
    metrics["per_view"] = {"numerator": "soon", "denominator": "share_views"}
    phases = [{"start": "2026-10-26", "split": {"control": 1, "treatment": 1}}]
    users = LATE.assign(assigned_at=LATE.assigned_at.clip(lower=START))
    document = analyze(EVENTS, users, metrics=metrics, pre_period_days=4, phases=phases, **WINDOW)
    plain, adjusted = (row(document, "soon", estimator) for estimator in ("dm", "dm_cuped"))
    assert adjusted["se"] < 0.8 * plain["se"]
    assert adjusted["relative_ci_low"] < 0.5 < adjusted["relative_ci_high"]
    assert row(document, "per_view", "dm_cuped")["headline"]


@pytest.mark.parametrize("kind", ["text", "date", "midnight"])
def test_a_date_counts_from_the_day_of_assignment(analyze, kind):
    local = ORDERS.event_time.dt.tz_convert("Asia/Tokyo").dt.tz_localize(None).dt.floor("D")
    dates = {"text": local.dt.strftime("%Y-%m-%d"), "date": local.dt.date, "midnight": local}[kind]
    keys = {"table": ORDERS.assign(event_time=dates), "column": "amount"}
    metrics = {"revenue": keys, "next_day": keys | {"from_day": 1, "until_day": 2}}
    document = analyze(EVENTS, LATE, metrics=metrics, timezone="Asia/Tokyo", **WINDOW)

    days = LATE.assigned_at.dt.tz_convert("Asia/Tokyo").dt.tz_localize(None).dt.floor("D").dt.tz_localize("UTC")
    users, rows = LATE.assign(assigned_at=days)[days < END], ORDERS.assign(event_time=local.dt.tz_localize("UTC"))
    assert estimate(document, "revenue", "dm") == ratio_of(sums(rows, users=users), 1, users)
    counted = complete(1, 2, users)
    assert estimate(document, "next_day", "dm") == ratio_of(sums(rows, 1, 2, users) * counted, counted, users)


def test_an_order_counts_once_as_its_latest_row(analyze):
    placed = ORDERS[ORDERS.event_time.between(START, END - DAY)].assign(status="paid")
    placed["order_id"] = pd.array(np.where(placed.index % 9 == 0, None, placed.index), "Int64")
    changed = placed.dropna().iloc[::3].assign(event_time=lambda rows: rows.event_time + DAY / 2)
    changed = changed.assign(amount=changed.amount / 2, status=np.where(changed.order_id % 2, "paid", "cancelled"))
    table = pd.concat([placed, placed.dropna(), changed])
    keys = {"table": table, "column": "amount", "unique_by": "order_id", "where": "status = 'paid'"}
    document = analyze(EVENTS, LATE, metrics={"revenue": keys}, **WINDOW)
    latest = pd.concat([placed.drop(changed.index), changed[changed.status == "paid"]])
    assert estimate(document, "revenue", "dm") == ratio_of(sums(latest), 1)
    assert check(document, "metric_rows")["status"] == "ok"


def test_aa_splits_ratios_and_windows(spark):
    metrics = {"revenue": REVENUE, "orders": {"table": ORDERS, "aggregate": "count", "until_day": 2}}
    metrics |= {"watch": "watch_seconds", "per_view": {"numerator": "watch", "denominator": "share_views"}}
    metrics["per_order"] = {"numerator": "revenue", "denominator": "orders"}
    for users in (LATE, None):
        found = flywheel_spark.aa(EVENTS, users, metrics=metrics, **WINDOW).to_dict()["metrics"]
        for name in ("orders", "per_view", "per_order"):
            assert found[name]["rejection_rate"] == pytest.approx(0.05, abs=0.02)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"numerator": "revenue"}, "needs both a numerator and a denominator"),
        ({"numerator": "revenu", "denominator": "share_views"}, "Did you mean 'revenue'"),
        ({"numerator": "m", "denominator": "share_views"}, "a ratio can be made of"),
        ({"numerator": "revenue", "denominator": "reactivation"}, "a ratio can be made of"),
        ({"numerator": "revenue", "denominator": "Revenue"}, "the same numerator and denominator"),
        ({"numerator": "revenue", "denominator": "share_views", "user_cap": 3}, "takes no user_cap"),
        ({"column": "watch_seconds", "from_day": 1}, "for a table of its own"),
        (REVENUE | {"from_day": 7, "until_day": 7}, "for day 7 alone, give 7 and 8"),
        (REVENUE | {"aggregate": "any", "user_cap": 3}, "nothing to cap"),
        (REVENUE | {"until_day": 7, "for_window": True}, "its rows have no time"),
        (REVENUE | {"until_day": 7}, "Set start, or give the assignments an assigned_at"),
        (REVENUE | {"unique_by": "order"}, "no column 'order'.*Correct unique_by"),
    ],
)
def test_bad_keys_name_their_cause(analyze, keys, words):
    with pytest.raises(InputError, match=words):
        analyze(EVENTS, EVERYONE, metrics={"revenue": REVENUE, "m": keys})


PROJECT = """late_days = 1
[metrics.unused]
aggregate = "count"
where = "watch_seconds > 30"
[metrics.watch]
column = "watch_seconds"
[metrics.gone]
path = "no such table"
column = "amount"
[metrics.revenue]
path = "orders"
date_column = "dt"
column = "amount"
[metrics.retained]
path = "orders"
date_column = "dt"
aggregate = "any"
from_day = 1
until_day = 2
[metrics.per_view]
numerator = "watch"
denominator = "share_views"
[metrics.watch_per_return]
numerator = "watch"
denominator = "retained"
"""


@pytest.mark.slow
def test_daily_equals_analyze_and_reads_only_the_experiments_own_metrics(spark, tmp_path):
    write_partitions(ORDERS, tmp_path / "orders")
    lines = 'start = 2026-10-25\nenrolment = "rollout"\nmetrics = ["Watch_per_return"]\nguardrails = { per_view = 0.5 }'
    config = write_project(tmp_path, EVENTS, LATE, lines, PROJECT)
    assert main(["validate", "--config", config]) == 0
    assert main(["daily", "--config", config, "--from", "2026-10-27", "--as-of", "2026-10-28"]) == 0

    published = read_json(tmp_path / "reports" / "test" / "2026-10-28" / "results.json")
    whole = flywheel_spark.analyze(config=config, end="2026-10-28").to_dict()
    # A message says how many of the rows that were read a `where` leaves out, and `daily` reads fewer.
    assert_same(*(numbers(document) | {"checks": faults(document)} for document in (published, whole)))
    counted = complete(1, 2)
    returned = (sums(ORDERS.assign(amount=1), 1, 2) > 0).astype(float)
    assert estimate(published, "retained", "dm") == ratio_of(returned * counted, counted)
    assert math.isfinite(row(published, "watch_per_return", "dm")["effect"])
    names = list(dict.fromkeys(own["metric"] for own in published["results"]))
    assert names == ["share_views", "watch", "retained", "per_view", "watch_per_return"]

    chosen = flywheel_spark.analyze(config=config, end="2026-10-28", metrics=["revenue"], trend=False).to_pandas()
    assert list(chosen.metric.unique()) == ["share_views", "watch", "revenue", "per_view"]
