"""The counting rules, and the refusals that guard them."""

import pandas as pd
import pytest

from flywheel_spark import InputError
from tests.support import START, check, estimate, expected, row, vectors

SHANGHAI = {"timezone": "Asia/Shanghai", "start": "2026-10-26", "end": "2026-10-27"}


@pytest.mark.core
def test_a_window_is_whole_days_in_its_zone_and_enrolment_cuts_no_events(analyze, log):
    events, assignments = log
    assignments = assignments.assign(assigned_at=START + pd.to_timedelta(assignments.user_id % 80, unit="h"))
    first, after = pd.Timestamp("2026-10-25 16:00Z"), pd.Timestamp("2026-10-27 16:00Z")
    inside = events[events.event_time.between(first, after, inclusive="left")]
    document = analyze(events, assignments, **SHANGHAI)
    assert estimate(document) == expected(vectors(inside, assignments[assignments.assigned_at < after]))
    assert document["events"]["read"] == len(inside)


@pytest.mark.parametrize("column", ["sender_origin", "depth"])
def test_an_origin_column_wins_over_parents(analyze, log, plain, column):
    reshare = log[0].parent_event_id.notna()
    values = reshare.map({True: "share", False: "discovery"} if column == "sender_origin" else {True: 3, False: 1})
    events = log[0].assign(parent_event_id=5) if column == "sender_origin" else log[0].drop(columns="parent_event_id")
    assert estimate(analyze(events.assign(**{column: values}), log[1])) == pytest.approx(estimate(plain))


@pytest.mark.parametrize("form", [int, "v{:.0f}".format], ids=["integers", "text"])
def test_one_view_that_is_its_own_parent_is_direct(analyze, log, plain, form):
    events = log[0].copy()
    root = events.index[events.parent_event_id.isna()][0]
    events.loc[root, "parent_event_id"] = events.event_id[root]
    ids = {name: events[name].astype(object).map(form, na_action="ignore") for name in ("event_id", "parent_event_id")}
    document = analyze(events.assign(**ids), log[1])
    assert document["log"] == plain["log"]
    assert estimate(document) == pytest.approx(estimate(plain))


def test_the_earliest_copy_of_an_event_survives_whatever_the_order(analyze, log, plain):
    later = log[0][:30].assign(sender_id=1, receiver_id=2, event_time=log[0].event_time[:30] + pd.Timedelta(seconds=1))
    document = analyze(pd.concat([later, log[0], later]), log[1])
    assert document["events"]["dropped"]["duplicate"] == 60
    assert estimate(document) == pytest.approx(estimate(plain))


def test_copies_count_when_dedupe_is_off_and_empty_ids_never_repeat(analyze, log):
    twice = pd.concat([log[0], log[0]])
    assert analyze(twice, log[1], events_options={"dedupe": False})["events"]["used"] == len(twice)
    unnamed = twice.astype({"event_id": "Int64"}).assign(event_id=lambda rows: rows.event_id.where(rows.sender_id < 0))
    assert analyze(unnamed, log[1])["events"]["used"] == len(twice)


def test_a_user_in_two_arms_belongs_to_neither(analyze, log):
    twice = log[1][log[1].arm == "control"][:2]
    document = analyze(log[0], pd.concat([log[1], twice.assign(arm="treatment"), log[1][-20:]]))
    assert estimate(document) == expected(vectors(log[0], log[1].drop(twice.index)))
    assert ": 2 (" in check(document, "users_in_two_arms")["message"]


def test_a_discovery_view_before_the_window_is_still_a_discovery(analyze, log):
    events, assignments = log
    roots = events[events.parent_event_id.isna()]
    found = roots.assign(event_id=-roots.event_id, sender_id=None, receiver_id=roots.sender_id, event_time=START)
    linked = events.assign(parent_event_id=events.parent_event_id.fillna(-events.event_id))
    everything = pd.concat([linked, found]).astype({"sender_id": "Int64"})
    document = analyze(everything, assignments, start="2026-10-26")
    assert estimate(document) == expected(vectors(events[events.event_time >= "2026-10-26"], assignments))
    assert check(document, "origins")["status"] == "ok"


@pytest.mark.spark35
def test_origins_inferred_by_hand(analyze):
    rows = [
        (3, 1, "a", "2026-10-01 09:00"),  # before the window, and within the look-back of the next
        (1, 2, "a", "2026-10-03 08:00"),  # a reshare
        (1, 2, "a", "2026-10-03 10:00"),  # not: the receipt is too old
        (1, 2, "b", "2026-10-03 08:00"),  # not: another content
        (2, 3, "b", "2026-10-03 08:00"),  # not: received at the same time
        (2, 3, "b", "2026-10-03 07:00"),  # not: received later
        (2, 3, "b", "2026-10-03 09:00"),  # a reshare
    ]
    events = pd.DataFrame(rows, columns=["sender_id", "receiver_id", "content_id", "event_time"])
    assignments = pd.DataFrame({"user_id": [1, 2], "arm": ["control", "treatment"]})
    options = {"infer_origin": True, "lookback_days": 2}
    document = analyze(events, assignments, start="2026-10-03", events_options=options)
    assert [arm["mean"] for arm in document["arms"].values()] == [
        {"y_d": 2, "y_s": 1, "w_s": 0},
        {"y_d": 2, "y_s": 1, "w_s": 3},
    ]
    assert check(document, "origins")["status"] == "warn"
    assert "fewer than two" in row(document)["reason"]


@pytest.mark.parametrize("placeholder", [0, -1])
def test_a_placeholder_parent_is_noticed_and_can_be_named(analyze, log, plain, placeholder):
    events = log[0].fillna({"parent_event_id": placeholder})
    with pytest.raises(InputError, match=rf'"no_parent": \["{placeholder}"\]'):
        analyze(events, log[1])
    named = analyze(events, log[1], events_options={"no_parent": [placeholder]})
    assert estimate(named) == pytest.approx(estimate(plain))


def test_a_real_event_with_id_zero_is_no_placeholder(analyze, log):
    first = log[0][:1].assign(event_id=0, parent_event_id=None, sender_id=1, receiver_id=2)
    children = log[0][:20].assign(event_id=range(1, 21), parent_event_id=0, sender_id=2, receiver_id=3)
    events = pd.concat([log[0], first, children]).astype({"parent_event_id": "Int64"})
    assert estimate(analyze(events, log[1])) == expected(vectors(events, log[1]))


def test_text_ids_on_one_side_still_match_and_007_is_not_7(analyze, log):
    assignments = log[1].astype({"user_id": "str"})
    assignments.loc[assignments.user_id == "7", ["user_id", "arm"]] = "007", "control"
    wanted = log[1].copy()
    wanted.loc[wanted.user_id == 7, ["user_id", "arm"]] = 9999, "control"
    assert estimate(analyze(log[0], assignments)) == expected(vectors(log[0], wanted))


def same(table):
    return table


@pytest.mark.slow
@pytest.mark.parametrize(
    ("events", "assignments", "options", "message"),
    [
        (lambda e: e[:0], same, {}, "empty|no rows"),
        (same, same, {"start": "2030-01-01"}, "no events from 2030-01-01"),
        (lambda e: e.assign(receiver_id=e.sender_id), same, {}, "Every row .* self_share"),
        (lambda e: e.assign(event_time="2026-02-30"), same, SHANGHAI, "event_time.*2026-02-30"),
        (same, lambda a: a.assign(user_id=a.user_id + 1000), {}, "No user_id .* appears in the log"),
        (same, same, {"control": "baseline"}, "'baseline' is not in .* 'control', 'holdout', 'treatment'"),
        (same, lambda a: a[a.arm != "treatment"], {}, "no treatment arm"),
        (same, lambda a: a.assign(arm=a.user_id), {}, "more than 50 different labels"),
        (same, lambda a: a.assign(country=a.user_id), {"segments": "country"}, "more than 250 different values"),
        (same, lambda a: a.assign(arm=a.arm.where(a.user_id > 30)), {}, "30 of 300 rows of the assignments"),
        (same, lambda a: a.assign(experiment_id="x"), {"experiment": "y"}, "experiment 'y'.* have 'x'"),
        (same, lambda a: pd.concat([a, a.assign(arm="b")]), {}, "also listed in another arm"),
        (same, same, {"split": {"control": 1, "test": 1}}, "split names only"),
        (same, same, {"pre_period_days": 7}, "needs a start"),
        (same, same, {"population": 10, "baselines": True}, "list 300 users"),
        (same, same, {"metrics": ["watch_seconds"]}, "maps names to columns"),
        (lambda e: [1, 2], same, {}, "events is a list"),
    ],
)
@pytest.mark.spark
def test_refusals_name_their_cause(analyze, log, events, assignments, options, message):
    with pytest.raises(InputError, match=message):
        analyze(events(log[0]), assignments(log[1]), **options)
