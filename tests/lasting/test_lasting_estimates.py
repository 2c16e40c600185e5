"""Senders outside the arms, old links and a warm-up, against rows worked by hand and the formulas written again."""

import duckdb
import numpy as np
import pandas as pd
import pytest

import flywheel_spark
from flywheel_spark import InputError
from flywheel_spark.queries import query
from flywheel_spark.report.numbers import change, lift
from flywheel_spark.stats import Moments
from flywheel_spark.stats import estimate as from_moments
from tests.anchored_reference import anchored as from_the_start
from tests.anchored_reference import with_depth
from tests.rollouts.reference import anchored
from tests.support import (
    START,
    assert_same,
    check,
    deep_log,
    enrolled_late,
    estimate,
    orders_of,
    random_log,
    row,
    vectors,
    with_share_times,
)

DAY = pd.Timedelta(days=1)
WATCH = {"watch_time": "watch_seconds"}
WINDOW = {"start": "2026-10-25", "end": "2026-10-28"}
PHASES = [{"start": "2026-10-26", "split": {"control": 1, "treatment": 1}}]


def in_window(log=random_log, **settings):
    events, assignments = log(**settings)
    return events[events.event_time < START + 4 * DAY], assignments


def with_forwarders():
    """The holdout's users are visitors: they are not listed, and their direct views are gone."""
    events, assignments = in_window()
    visitors = assignments.user_id[assignments.arm == "holdout"]
    begun_by_visitors = events.sender_id.isin(visitors) & events.parent_event_id.isna()
    return events[~begun_by_visitors], assignments[assignments.arm != "holdout"]


def test_where_only_outsiders_reshare_the_lift_is_that_of_the_direct_views(analyze):
    invited = {1: 8, 2: 12, 3: 11, 4: 15}
    rows = [(sender, 100, "discovery") for sender, views in invited.items() for _ in range(views)]
    events = pd.DataFrame([*rows, *[(100, 101, "share")] * 30], columns=["sender_id", "receiver_id", "sender_origin"])
    assignments = pd.DataFrame({"user_id": [1, 2, 3, 4], "arm": ["control"] * 2 + ["treatment"] * 2})
    document = analyze(events, assignments)
    assert row(document, estimator="anchored")["relative"] == pytest.approx(0.3)
    assert document["log"]["eligible_users"] == pytest.approx(4)


def test_visitors_who_forward_are_no_eligible_users_and_the_report_says_how_much_they_reshare(spark):
    events, assignments = with_forwarders()
    result = flywheel_spark.analyze(events, assignments, metrics=WATCH, cap=0.9, segments=["country"], trend=False)
    document, known = result.to_dict(), with_depth(events)
    assert estimate(document, estimator="anchored") == from_the_start(known, assignments)
    assert estimate(document, "watch_time", "anchored_capped") == from_the_start(
        known, assignments, cap=0.9, valued=True
    )
    assert document["log"]["eligible_users"] == pytest.approx(len(assignments))

    by_country = [row(document, estimator="anchored", segment=f"country={name}")["relative"] for name in ("de", "fr")]
    assert sum(by_country) == pytest.approx(row(document, estimator="anchored")["relative"], rel=0.1)
    reshares = events[events.parent_event_id.notna()]
    outside = 1 - reshares.sender_id.isin(assignments.user_id).mean()
    assert document["log"]["outside_reshares"] == pytest.approx(outside, abs=0.02)
    assert f"{document['log']['outside_reshares']:.0%} of all reshares come from senders in no arm" in result.to_html()


def test_moments_sql_and_a_plan_allow_for_visitors_who_forward(spark):
    events, assignments = with_forwarders()
    wanted = from_the_start(with_depth(events), assignments)
    table, names = vectors(events, assignments), ["y_d", "y_s", "w_s"]
    arms = [table.loc[table.arm == arm, names] for arm in ("control", "treatment")]
    totals = {"y_d": events.parent_event_id.isna().sum(), "y_s": events.parent_event_id.notna().sum()}
    found = from_moments(*(Moments(len(arm), arm.mean(), arm.cov()) for arm in arms), totals=totals)
    assert (found.effect, found.se) == wanted

    database = duckdb.connect()
    database.register("events", events)
    database.register("assignments", assignments)
    assert database.sql(f"SELECT effect, se FROM ({query('anchored')})").fetchall() == [wanted]

    plan = flywheel_spark.plan(events, assignments, days=[4], shares=[1]).to_pandas()
    assert plan.users.tolist() == [len(assignments)]


def test_a_view_is_early_by_when_its_link_was_shared(analyze):
    start, hour = pd.Timestamp("2026-10-25"), pd.Timedelta(hours=1)
    rows = [
        (1, start - hour, start + hour),  # early: a user without a time is assigned at the start
        (1, start, start + hour),
        (1, None, start + hour),
        (2, start - hour, start + hour),  # this user was assigned before that
        (2, start - 2 * DAY, start + hour),  # early
        (3, start + hour, start + 2 * DAY),  # early
        (3, start + 2 * DAY, start + hour),  # early: no link is younger than its view
        (4, start + hour, start + hour),
    ]
    events = pd.DataFrame(rows, columns=["sender_id", "shared_at", "event_time"]).assign(receiver_id=1, depth=1)
    events["receiver_id"] = np.where(events.sender_id == 1, 4, 1)
    listed = {"user_id": [1, 2, 3, 4], "arm": ["control", "control", "treatment", "treatment"]}
    assignments = pd.DataFrame(listed | {"assigned_at": [None, start - DAY, start + DAY, None]})
    document = analyze(events, assignments, start="2026-10-25", enrolment="rollout")
    assert (document["enrolment"]["sent_views"], document["enrolment"]["early_views"]) == (8, 4)
    assert "3 of them are old links" in check(document, "enrolment")["message"]
    assert document["arms"]["control"]["mean"]["y_d"] == 2.5


def test_old_links_raise_no_warning_of_enrolment_and_leave_the_papers_rows_alone(analyze):
    events, assignments = in_window()
    document = analyze(with_share_times(events), assignments, metrics=WATCH, **WINDOW)
    at_start = assignments.assign(assigned_at=START)
    assert estimate(document, estimator="anchored") == anchored(with_depth(with_share_times(events)), at_start)
    assert check(document, "enrolment")["status"] == "ok"
    plain = analyze(events, assignments, metrics=WATCH, **WINDOW)
    assert_same(row(document, "watch_time"), row(plain, "watch_time"))

    unmapped = {"columns": {"shared_at": ""}}
    ignored = analyze(with_share_times(events), assignments, metrics=WATCH, events_options=unmapped, **WINDOW)
    assert_same(ignored["results"], plain["results"])


@pytest.mark.parametrize("enrolment", ["rollout", "exposure"])
def test_a_launch_is_foretold_from_what_follows_each_users_warm_up(analyze, enrolment):
    events, assignments = in_window()
    assignments = enrolled_late(assignments, days=2)
    document = analyze(events, assignments, metrics=WATCH, enrolment=enrolment, warm_up_days=2, **WINDOW)
    same = {"warm_up_days": 2, "exposure": enrolment == "exposure"}
    assert estimate(document, estimator="anchored") == anchored(with_depth(events), assignments, **same)
    assert estimate(document, "watch_time", "anchored") == anchored(
        with_depth(events), assignments, valued=True, **same
    )


@pytest.mark.spark
@pytest.mark.slow
def test_old_links_and_a_warm_up_with_phases_arms_generations_and_a_cap(analyze, monkeypatch):
    monkeypatch.setattr("flywheel_spark.stats.anchored._TANGENT_FROM", 1)  # the reference has no tangent
    events, assignments = in_window(deep_log, arms=("control", "treatment", "other", "holdout"), users=1500)
    events, assignments = with_share_times(events), enrolled_late(assignments, days=2)
    options = {"phases": [{"start": "2026-10-26", "split": {"control": 1, "treatment": 1, "other": 1}}], "cap": 0.9}
    options |= {"warm_up_days": 1, "metrics": WATCH, "events_options": {"derive_depth": True}}
    document = analyze(events, assignments, **WINDOW, **options)
    same = {"generations": document["log"]["generations"], "starts": [START + DAY], "warm_up_days": 1}
    assert same["generations"] > 1
    events = with_depth(events)
    assert estimate(document, estimator="anchored", arm="other") == anchored(events, assignments, arm="other", **same)
    assert estimate(document, "watch_time", "anchored_capped") == anchored(
        events, assignments, valued=True, cap=0.9, **same
    )


def test_per_user_metrics_and_the_bands_count_from_each_users_own_days(analyze):
    events, assignments = in_window()
    assignments = enrolled_late(assignments, days=2)
    orders = orders_of(assignments)
    metrics = {"revenue": {"table": orders, "column": "amount"}}
    document = analyze(events, assignments, metrics=metrics, warm_up_days=1, **WINDOW)

    users = assignments.set_index("user_id")
    begins = np.maximum(orders.user_id.map(users.assigned_at) + DAY, START)
    counted = orders[(orders.event_time >= begins) & (orders.event_time < START + 4 * DAY)]
    revenue = counted.groupby("user_id").amount.sum().reindex(users.index).fillna(0).groupby(users.arm).mean()
    assert row(document, "revenue", "dm")["effect"] == pytest.approx(revenue.treatment - revenue.control)

    day = (events.event_time - events.sender_id.map(users.assigned_at).clip(lower=START)) // DAY + 1
    bands = document["over_time"]["treatment"]
    assert [(band["first_day"], band["last_day"]) for band in bands] == [(1, 1), (2, 4)]
    for band in bands:
        views = events[day.between(band["first_day"], band["last_day"])].sender_id.map(users.arm).value_counts()
        per_user = views / users.arm.value_counts()
        assert band["relative"] == pytest.approx(per_user.treatment / per_user.control - 1)


def test_the_ordinary_test_counts_late_users_from_assignment_and_within_phases(spark):
    events, assignments = in_window()
    assignments = enrolled_late(assignments, days=2)
    result = flywheel_spark.analyze(events, assignments, phases=PHASES, trend=False, **WINDOW)

    users = assignments[assignments.arm != "holdout"].set_index("user_id")
    since = events[events.event_time >= events.sender_id.map(users.assigned_at)]
    sent = since.groupby("sender_id").size().reindex(users.index).fillna(0)
    cells = sent.groupby([users.assigned_at >= START + DAY, users.arm])
    means, sizes = cells.mean().unstack(), cells.size().unstack()
    weights = 1 / (1 / sizes).sum(axis=1)
    found = row(result.to_dict(), estimator="dm_assigned")
    assert found["effect"] == pytest.approx(np.average(means.treatment - means.control, weights=weights))
    assert found["reason"] is None
    quoted = result.to_html().partition("An ordinary A/B test would have said ")[2]
    assert quoted.startswith((lift(found["relative"]), change(found["effect"])))


def test_without_late_users_the_ordinary_test_is_the_plain_one(plain):
    assert "dm_assigned" not in {own["estimator"] for own in plain["results"]}


def test_a_warm_up_that_nobody_has_finished_gives_no_estimate(analyze, log):
    found = row(analyze(*log, warm_up_days=7, **WINDOW), estimator="anchored")
    assert (found["status"], found["effect"]) == ("undefined", None)
    assert "after their warm-up yet" in found["reason"]


def test_an_aa_test_splits_what_follows_the_warm_up(spark):
    events, assignments = in_window(users=900)
    plain, later = (
        flywheel_spark.aa(with_share_times(events), assignments, replicates=400, warm_up_days=days, **WINDOW).to_dict()
        for days in (0, 2)
    )
    assert abs(np.corrcoef(plain["p_values"], later["p_values"])[0, 1]) < 0.9
    assert later["rejection_rate"] == pytest.approx(0.05, abs=3 * (0.05 * 0.95 / 400) ** 0.5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "Set start, or give the assignments an assigned_at"),
        (WINDOW | {"headline": "flywheel"}, "paper's estimator cannot allow for warm_up_days"),
        (WINDOW | {"spillover": True, "pre_period_days": 2}, "Remove one of the two"),
    ],
)
def test_a_warm_up_that_cannot_be_made_right_is_refused(analyze, log, options, words):
    with pytest.raises(InputError, match=words):
        analyze(*log, warm_up_days=1, **options)


def test_a_warm_up_needs_the_time_of_each_view(analyze, log):
    events, assignments = log
    with pytest.raises(InputError, match="no column 'event_time'"):
        analyze(events.drop(columns="event_time"), enrolled_late(assignments), warm_up_days=1)


def test_share_times_that_cannot_be_read_are_refused_by_name(analyze, log):
    events, assignments = log
    with pytest.raises(InputError, match="'shared_at' cannot be read"):
        analyze(events.assign(shared_at="last week"), assignments, **WINDOW)
