"""The anchored estimators through the whole analysis, against a second implementation."""

import numpy as np
import pandas as pd
import pytest

import flywheel_spark
from flywheel_spark import InputError
from tests import anchored_reference as reference
from tests.anchored_reference import anchored, with_depth
from tests.support import START, assert_same, check, deep_log, estimate, expected, random_log, row, vectors

WATCH = {"watch_time": "watch_seconds"}
ARMS = ("control", "other", "treatment")
DERIVED = {"derive_depth": True}


def ours(document, metric="share_views", **keys):
    return estimate(document, metric, "anchored", **keys)


def test_five_users_worked_by_hand(analyze):
    """The example of docs/how-it-works.md. User 5 is a visitor."""
    sent = [(1, 2, 1), (1, 5, 1), (2, 3, 1), (2, 5, 1), (2, 4, 2), (3, 1, 1), (3, 5, 1), (3, 5, 1)]
    sent += [(3, 2, 2), (4, 1, 1), (4, 3, 1), (4, 5, 1), (4, 5, 2), (3, 4, 2), (2, 5, 1), (4, 5, 1)]
    events = pd.DataFrame(sent, columns=["sender_id", "receiver_id", "depth"])
    document = analyze(events, pd.DataFrame({"user_id": [1, 2, 3, 4], "arm": ["control"] * 2 + ["treatment"] * 2}))
    found = row(document, estimator="anchored")
    totals = {"y_d": 12, "y_s": 4}
    assert document["log"] == {"totals": totals, "generations": 1, "eligible_users": 4, "outside_reshares": None}
    assert (found["control"], found["treatment"]) == pytest.approx((10 / (1 - 2 / 16) / 4, 14 / (1 - 6 / 16) / 4))
    assert row(document)["effect"] == pytest.approx(3.5 / (1 - 0.75) - 2.5 / (1 - 0.25))
    assert row(document, estimator="dm")["effect"] == 2


@pytest.fixture(scope="module")
def several(spark):
    events, assignments = random_log(seed=1, users=1200, roots=2500, arms=(*ARMS, "holdout"))
    events = pd.concat(
        [events, events[:50].assign(watch_seconds=float("nan"), event_time=events.event_time + pd.Timedelta("1s"))]
    )
    result = flywheel_spark.analyze(events, assignments, metrics=WATCH, segments=["country"], traffic=0.8)
    return result.to_dict(), events[:-50], assignments


@pytest.mark.parametrize("arm", [1, 2])
@pytest.mark.parametrize("metric", ["share_views", "watch_time"])
def test_each_arm_and_metric_with_traffic(several, arm, metric):
    document, *log = several
    assert ours(document, metric, arm=ARMS[arm]) == anchored(
        *log, arms=ARMS, arm=arm, traffic=0.8, valued=metric != "share_views"
    )
    assert row(document, metric, "anchored", ARMS[arm])["headline"]


def test_a_segment_is_a_launch_to_it_alone_and_the_lifts_add_up(several):
    document, events, assignments = several
    members = assignments[assignments.arm != "holdout"].set_index("user_id")
    table, french = reference.columns(events, members.index, 1), members.country == "fr"
    means, own = (table[who].groupby(members.arm).mean().to_numpy() for who in (members.arm.notna(), french))
    totals = reference.columns(events, assignments.user_id, 1).sum().to_numpy()
    before, after = reference.levels(
        means, members.groupby("arm").size().to_numpy(), totals, 1, 0.8, 2, segment=(french.mean(), own)
    )
    assert ours(document, segment="country=fr")[0] == pytest.approx(after - before)
    lifts = [
        row(document, estimator="anchored", segment=name)["relative"] for name in ("country=de", "country=fr", None)
    ]
    assert lifts[0] + lifts[1] == pytest.approx(lifts[2], rel=0.1)


def test_reactivation_is_rescaled_by_each_worlds_views(several):
    document, events, assignments = several
    received = vectors(events, assignments).query("arm != 'holdout'").w_s
    views, found = row(document, estimator="anchored"), row(document, "reactivation", "anchored_rescaled")
    for world in ("control", "treatment"):
        scale = views[world] * document["log"]["eligible_users"] / len(events)
        assert found[world] == pytest.approx(1 - np.mean((1 - scale) ** received))


def test_the_cascade_adds_up_to_the_headlines_levels(several):
    for arm, cascade in several[0]["cascades"].items():
        found = row(several[0], estimator=cascade["estimator"], arm=arm)
        assert (sum(cascade["control"]), sum(cascade["treatment"])) == pytest.approx(
            (found["control"], found["treatment"])
        )


@pytest.fixture(scope="module")
def deep():
    events, assignments = deep_log()
    return with_depth(events), assignments


def generations_of(events):
    return max(count for count in range(2, 6) if (events.depth > count).sum() >= 1000)


@pytest.mark.parametrize("depths", ["column", "derived"])
def test_generations_in_a_window_with_and_without_a_cap(analyze, deep, depths):
    events, assignments = deep
    inside = events[events.event_time >= "2026-10-26"]
    inside, log = (inside, events) if depths == "column" else (with_depth(inside), events.drop(columns="depth"))
    document = analyze(log, assignments, start="2026-10-26", metrics=WATCH, events_options=DERIVED, cap=0.9)
    assert document["log"]["generations"] == (count := generations_of(inside)) > 2
    for metric, valued in (("share_views", False), ("watch_time", True)):
        assert ours(document, metric) == anchored(inside, assignments, count, valued=valued)
        assert estimate(document, metric, "anchored_capped") == anchored(
            inside, assignments, count, cap=0.9, valued=valued
        )
    assert estimate(document) == expected(vectors(inside, assignments))
    sent = vectors(inside, assignments).query("arm != 'holdout'").eval("y_d + y_s")
    limit = np.quantile(sent[sent > 0], 0.9, method="inverted_cdf")
    assert document["capping"] == {
        "limit": limit,
        "users": (sent > limit).sum(),
        "views": (sent - limit).clip(lower=0).sum(),
    }
    assert [one["estimator"] for one in document["results"] if one["headline"]] == [
        *["anchored_capped"] * 2,
        "anchored_rescaled",
    ]


def test_a_cycle_of_parents_does_no_harm(analyze, deep):
    loop = deep[0][:2].assign(event_id=[1, 2], parent_event_id=pd.array([2, 1], "Int64"), depth=6)
    events = pd.concat([deep[0], loop])
    document = analyze(events.drop(columns="depth"), deep[1], events_options=DERIVED)
    assert ours(document) == anchored(events, deep[1], generations_of(events))


def test_a_depth_column_with_a_gap_cannot_break_the_chain(analyze, deep):
    events = deep[0].assign(depth=deep[0].depth.replace({2: 3}))
    assert ours(analyze(events, deep[1])) == anchored(events, deep[1])


def test_unused_depths_are_flagged_only_when_q_differs_by_generation_and_that_can_bias_the_effect(analyze, deep):
    events, assignments = deep[0].drop(columns="depth"), deep[1]
    of_control = events.sender_id.isin(assignments.user_id[assignments.arm == "control"])
    fewer_reshares = events[~(of_control & events.parent_event_id.notna() & (events.event_id % 3 == 0))]
    found = check(analyze(fewer_reshares, assignments), "generations")
    assert (found["status"], "derive_depth" in found["advice"]) == ("warn", True)
    on_direct_views_alone = check(analyze(events, assignments), "generations")
    assert (on_direct_views_alone["status"], "too little to matter" in on_direct_views_alone["message"]) == ("ok", True)
    assert check(analyze(*deep_log(rates=[0.5])), "generations")["status"] == "ok"


def test_one_viral_view_does_not_hide_that_generations_differ(analyze):
    events, assignments = deep_log(rates=(0.2, 0.8))
    viral = events[events.parent_event_id.isna()].iloc[0]
    children = events[:1800].assign(
        event_id=np.arange(1800) + 10**6, parent_event_id=viral.event_id, sender_id=viral.receiver_id
    )
    assert (
        "of reshared ones"
        in (found := check(analyze(pd.concat([events, children]), assignments), "generations"))["message"]
    )
    assert found["status"] == "warn"


def test_depths_that_start_at_zero_are_flagged(analyze, deep):
    found = check(analyze(deep[0].assign(depth=deep[0].depth - 1), deep[1]), "generations")
    assert (found["status"], "contradicts parent_event_id" in found["message"]) == ("warn", True)


def test_derive_depth_needs_parents(analyze, log):
    events = log[0].drop(columns="parent_event_id").assign(sender_origin="discovery")
    with pytest.raises(InputError, match=r"parent_event_id.*derive_depth needs it"):
        analyze(events, log[1], events_options=DERIVED)


def with_visitors(events, share=0.85):
    """More direct views, which go to people who are never assigned and never share."""
    direct = events[events.parent_event_id.isna()]
    extra = direct.sample(int(len(events) * share / (1 - share)), replace=True, random_state=0)
    return pd.concat(
        [events, extra.assign(event_id=np.arange(len(extra)) + 10**6, receiver_id=np.arange(len(extra)) + 10**6)]
    )


def test_visitors_are_named_and_warn_only_under_the_papers_headline(analyze, log, plain):
    events = with_visitors(log[0], 0.6)
    usual, papers = analyze(events, log[1]), analyze(events, log[1], headline="flywheel")
    found = check(usual, "representative_arms")
    assert (found["status"], check(papers, "representative_arms")["status"]) == ("ok", "warn")
    assert "visitors" in found["message"]
    assert f"the paper's is {row(papers)['effect']:+.3g}" in found["message"]
    assert ours(usual) == anchored(events, log[1])
    assert row(papers)["headline"]
    assert "Nothing shows" in check(plain, "representative_arms")["message"]


def test_arms_that_pass_on_more_than_they_receive_still_get_a_verdict(spark, log):
    lost = log[0].index % 5 > 0
    events = log[0].assign(receiver_id=log[0].receiver_id + lost * (10**6 + log[0].index))
    result = flywheel_spark.analyze(events, log[1])
    assert "no finite size" in row(result.to_dict())["reason"]
    assert not [one for one in result.to_dict()["checks"] if one["status"] == "fail"]
    assert "raises share views" in repr(result)
    assert "leave out viewers" in result.to_html()


@pytest.mark.slow
def test_a_log_of_the_arms_own_rows_gives_about_the_same_effect_and_contradicts_traffic(analyze):
    events, assignments = random_log(users=3000, roots=12_000)
    exported = events[events.sender_id.isin(assignments.user_id[assignments.arm != "holdout"])]
    (whole, se), (part, _) = (ours(analyze(one, assignments)) for one in (events, exported))
    assert part == pytest.approx(whole, abs=se / 2)
    assert [check(analyze(one, assignments, traffic=2 / 3), "traffic")["status"] for one in (events, exported)] == [
        "ok",
        "warn",
    ]


def test_origins_that_are_looked_up_reach_the_logs_totals(analyze, log, plain):
    roots = log[0][log[0].parent_event_id.isna()]
    found = roots.assign(event_id=-roots.event_id, sender_id=None, receiver_id=roots.sender_id)
    linked = log[0].assign(parent_event_id=log[0].parent_event_id.fillna(-log[0].event_id))
    document = analyze(pd.concat([linked, found]).astype({"sender_id": "Int64"}), log[1])
    assert_same(document["log"], plain["log"])
    assert ours(document) == anchored(*log)


def test_cuped_puts_adjusted_means_into_the_formula_for_the_whole_and_for_a_segment(analyze, log):
    events, assignments = log[0], log[1].assign(country="everywhere")
    document = analyze(events, assignments, start="2026-10-27", pre_period_days=2, segments=["country"])
    now, members = events.event_time >= "2026-10-27", assignments[assignments.arm != "holdout"].set_index("user_id").arm
    table, before = (reference.columns(events[at], members.index, 1) for at in (now, ~now))
    centred = (before - before.mean())[["y1", "y2", "w1"]].assign(one=1)
    means = np.array(
        [
            np.linalg.lstsq(centred[members == arm], table[members == arm], rcond=None)[0][-1]
            for arm in ("control", "treatment")
        ]
    )
    totals = reference.columns(events[now], assignments.user_id, 1).sum().to_numpy()
    nobody, launched = reference.levels(means, members.groupby(members).size().to_numpy(), totals, 1)
    whole = estimate(document, estimator="anchored_cuped")
    assert whole[0] == pytest.approx(launched - nobody)
    assert whole[1] < ours(document)[1]
    assert estimate(document, estimator="anchored_cuped", segment="country=everywhere") == pytest.approx(whole)


@pytest.mark.slow
def test_the_chart_over_days_has_the_headline_of_each_day(spark, deep):
    options = {"start": "2026-10-26", "pre_period_days": 1, "cap": 0.9, "events_options": DERIVED}
    events = deep[0].drop(columns="depth")
    assignments = deep[1].assign(assigned_at=START + pd.to_timedelta(1 + deep[1].user_id % 3, unit="D"))
    result = flywheel_spark.analyze(events, assignments, end="2026-10-28", **options)
    early = flywheel_spark.analyze(events, assignments, end="2026-10-27", trend=False, **options)
    for point, whole in zip(result._trend[1:], (early, result), strict=True):
        assert (point.row.effect, point.row.se) == pytest.approx(
            estimate(whole.to_dict(), estimator="anchored_capped_cuped")
        )
    assert "the size is understated" in result.to_html()
