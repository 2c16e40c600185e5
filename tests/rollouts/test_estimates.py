"""Late users, phases, receivers and excluded days, against rows worked by hand and the formulas written again."""

import numpy as np
import pandas as pd
import pytest

import flywheel_spark
from flywheel_spark import InputError
from tests.anchored_reference import with_depth
from tests.rollouts.reference import anchored
from tests.support import START, assert_same, check, deep_log, enrolled_late, estimate, numbers, random_log, row

DAY = pd.Timedelta(days=1)
WATCH = {"watch_time": "watch_seconds"}
EVEN = {"control": 1, "treatment": 1}
WINDOW = {"start": "2026-10-25", "end": "2026-10-28"}
PHASES = [{"start": "2026-10-27", "split": EVEN}]


def late_log(log=random_log, **settings):
    events, assignments = log(**settings)
    return events[events.event_time < START + 4 * DAY], enrolled_late(assignments)


def others(document):
    """The numbers of the rows that do not count from each user's assignment."""
    rows = [own for own in document["results"] if not own["estimator"].startswith(("anchored", "dm_assigned"))]
    return [{key: value for key, value in own.items() if key != "reason"} for own in rows]


def test_a_view_counts_from_the_very_moment_of_its_senders_first_assignment(analyze):
    noon = pd.Timestamp("2026-10-26 12:00", tz="Asia/Tokyo")
    tick = pd.Timedelta(microseconds=1)
    events = pd.DataFrame(
        [(1, noon - tick), (1, noon), (2, noon - DAY), (3, noon - DAY), (3, noon + tick), (4, noon - DAY), (9, noon)],
        columns=["sender_id", "event_time"],
    ).assign(receiver_id=8, sender_origin="discovery")
    listed = [(1, "control", "2026-10-26 12:00:00"), (1, "control", "2026-10-27"), (2, "control", None)]
    listed += [(3, "treatment", "2026-10-26"), (4, "treatment", "2026-10-25")]
    assignments = pd.DataFrame(listed, columns=["user_id", "arm", "assigned_at"])
    events.loc[len(events)] = (8, noon, 1, "discovery")
    found = analyze(events, assignments, timezone="Asia/Tokyo", start="2026-10-25")["enrolment"]
    assert (found["sent_views"], found["early_views"]) == (6, 2)
    assert found["days"] == [
        {"day": "2026-10-25", "users": {"control": 1, "treatment": 1}},
        {"day": "2026-10-26", "users": {"control": 2, "treatment": 2}},
    ]


@pytest.mark.parametrize(
    ("options", "same"),
    [({}, {}), ({"enrolment": "Exposure", "traffic": 0.6}, {"exposure": True, "traffic": 0.6})],
)
def test_late_users_count_from_their_assignment(analyze, options, same):
    events, assignments = late_log()
    document = analyze(events, assignments, metrics=WATCH, **options)
    events = with_depth(events)
    assert estimate(document, estimator="anchored") == anchored(events, assignments, **same)
    assert estimate(document, "watch_time", "anchored") == anchored(events, assignments, valued=True, **same)


@pytest.mark.slow
@pytest.mark.parametrize("enrolment", ["exposure", "rollout"])
def test_phases_with_a_dropped_arm_generations_receivers_and_a_cap(analyze, enrolment, monkeypatch):
    monkeypatch.setattr("flywheel_spark.stats.anchored._TANGENT_FROM", 1)  # the reference has no tangent
    events, assignments = late_log(deep_log, arms=("control", "treatment", "other", "holdout"), users=1500)
    dropped = (assignments.arm == "other") & (assignments.assigned_at >= START + 2 * DAY)
    assignments = assignments[~dropped]
    options = {"phases": PHASES, "affects": "both", "cap": 0.9, "traffic": 0.9, "enrolment": enrolment}
    document = analyze(events, assignments, metrics=WATCH, events_options={"derive_depth": True}, **WINDOW, **options)
    generations = document["log"]["generations"]
    assert generations > 1
    assert check(document, "sample_ratio")["status"] == "ok"

    events = with_depth(events)
    same = {"generations": generations, "starts": [START + 2 * DAY], "both": True, "traffic": 0.9}
    same["exposure"] = enrolment == "exposure"
    assert estimate(document, estimator="anchored", arm="other") == anchored(events, assignments, arm="other", **same)
    assert estimate(document, "watch_time", "anchored_capped") == anchored(
        events, assignments, valued=True, cap=0.9, **same
    )


@pytest.mark.slow
def test_the_other_estimators_keep_their_numbers_and_say_that_phases_void_them(analyze):
    events, assignments = late_log()
    options = {"metrics": WATCH, "segments": ["country"], "baselines": True, "start": "2026-10-26"}
    options["pre_period_days"] = 1
    plain = analyze(events, assignments.drop(columns="assigned_at"), **options)
    result = flywheel_spark.analyze(events, assignments, phases=PHASES, affects="both", trend=False, **options)
    document = result.to_dict()
    assert_same(others(document), others(plain))
    assert_same(document["arms"], plain["arms"])
    assert "not valid" in row(document, estimator="dm")["reason"]
    assert row(document, estimator="anchored_cuped", segment="country=de")["status"] == "ok"

    page, early = result.to_html(), document["enrolment"]["early_views"]
    assert "not valid across phases" in page
    assert "Users in each arm by day" in page
    assert f"{early:,} of those" in page


def test_users_who_were_all_there_at_the_start_change_nothing(analyze):
    events, assignments = random_log()
    plain = analyze(events, assignments, **WINDOW)
    at_once = analyze(events, assignments.assign(assigned_at=START), enrolment="exposure", **WINDOW)
    assert_same(at_once["results"], plain["results"])
    assert at_once["enrolment"] is None


def test_each_point_of_the_trend_is_the_analysis_up_to_that_day(analyze):
    events, assignments = late_log()
    options = {"phases": PHASES, "affects": "both", "cap": 0.9, "start": "2026-10-25"}
    trend = flywheel_spark.analyze(events, assignments, trend=True, **options)._trend
    (point,) = [point for point in trend if str(point.day) == "2026-10-27"]
    whole = analyze(events, assignments, end="2026-10-27", **options)
    assert (point.row.effect, point.row.se) == pytest.approx(estimate(whole, estimator="anchored_capped"))


def test_a_phase_that_has_only_begun_does_not_cost_the_estimate(analyze):
    events, assignments = late_log()
    newest = assignments.assigned_at >= START + 3 * DAY
    first = assignments[newest & (assignments.arm == "treatment")].head(1)
    phases = [{"start": "2026-10-28", "split": EVEN}]
    document = analyze(events, pd.concat([assignments[~newest], first]), phases=phases, **WINDOW)
    without = analyze(events, assignments[~newest], **WINDOW)
    assert row(document, estimator="anchored")["relative"] == pytest.approx(
        row(without, estimator="anchored")["relative"], rel=0.02
    )


def test_a_launch_reaches_no_more_receivers_than_the_log_has(analyze):
    """Visitors get all direct views and hardly send. Treated ones open 22 links for 20, so a launch adds a tenth."""
    visitors = np.arange(1, 401)
    opened = np.where(visitors % 2, 22, 20) + np.where(visitors % 4 < 2, 1, -1)
    received = pd.DataFrame({"sender_id": 1000, "receiver_id": np.repeat(visitors, opened)})
    sent = pd.DataFrame({"sender_id": [1, 2], "receiver_id": 1000})
    events = pd.concat([received, sent]).assign(sender_origin="discovery")
    assignments = pd.DataFrame({"user_id": visitors, "arm": np.where(visitors % 2, "treatment", "control")})
    found = row(analyze(events, assignments, affects="both"), estimator="anchored")
    assert found["relative"] == pytest.approx(8402 / 20 * 2 / 8002)  # as many as get the log's 8,402 views: 10.5%


def test_excluded_days_count_for_nothing_and_no_check_asks_for_them(analyze):
    events, assignments = random_log(days=7, roots=4000)
    is_out = events.event_time.dt.day.isin([27, 28])
    options = {"start": "2026-10-25", "end": "2026-10-31", "metrics": WATCH}
    lost = analyze(events[~is_out], assignments, **options)
    assert "excluded_days" in check(lost, "missing_days")["advice"]

    options["excluded_days"] = ["2026-10-28", "2026-10-27", "2027-01-01"]
    late_copies = events[is_out].assign(event_time=START + 5 * DAY)
    broken = events[is_out].assign(receiver_id=None, event_id=-1).astype({"receiver_id": "Int64"})
    found = analyze(pd.concat([events, late_copies, broken]), assignments, **options)
    assert_same(found["results"], lost["results"])
    assert [check(found, name)["status"] for name in ("missing_days", "unusual_days")] == ["ok", "ok"]
    assert numbers(analyze(events[~is_out], assignments, **options))["days"] == lost["days"]


def test_aa_tests_split_each_phase_of_the_control(spark):
    events, assignments = late_log(users=2000, roots=6000)
    options = {"phases": PHASES, "affects": "both", "metrics": WATCH, "replicates": 2000}
    found = flywheel_spark.aa(events, assignments, **options).to_dict()
    assert found["users"] == (assignments.arm == "control").sum()
    for test in (found, found["metrics"]["watch_time"]):
        assert test["undefined"] == 0
        assert test["rejection_rate"] == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"phases": PHASES, "headline": "flywheel"}, "cannot allow for phases"),
        ({"affects": "both", "headline": "flywheel"}, "cannot allow for affects"),
        ({"phases": PHASES}, "no column 'assigned_at'"),
        ({"phases": PHASES * 2}, "list them in order"),
        ({"phases": [{"start": "2026-10-27", "split": {"treatment": 1}}]}, "lacks the control"),
        ({"phases": [{"start": "2026-10-27"}]}, r"phases\[1\].split: this key is needed"),
        ({"enrolment": "ramp"}, "'rollout' or 'exposure'"),
        ({"excluded_days": [20261027]}, "write a day as"),
    ],
)
def test_what_cannot_be_right_is_refused(analyze, options, words):
    with pytest.raises(InputError, match=words):
        analyze(*random_log(), **options)
