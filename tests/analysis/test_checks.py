"""Each check fires on its fault. The first test shows them all quiet."""

import numpy as np
import pandas as pd
import pytest

from flywheel_spark.checks.cascade import rate_of
from flywheel_spark.checks.estimates import calibration
from flywheel_spark.stats import Moments
from flywheel_spark.stats.aa import Calibration, Splitter, Units, calibrate
from flywheel_spark.stats.columns import COUNTS
from tests.support import PAPER_ON_HALVES, START, check, expected, row, vectors

WINDOW = {"start": "2026-10-26", "end": "2026-10-28"}


def test_a_healthy_experiment_passes_every_check(analyze, log):
    document = analyze(*log, **WINDOW, pre_period_days=1, metrics={"watch_time": "watch_seconds"})
    assert {one["name"]: one["status"] for one in document["checks"]} == dict.fromkeys(
        [
            *("sample_ratio", "users_in_two_arms", "users_in_log", "dropped_rows", "origins", "reshare_rate"),
            *("views_received", "heavy_users", "aa_calibration", "young_window", "missing_days", "pre_period"),
            *("representative_arms", "generations", "input_files", "event_ids", "outsized_users", "unusual_days"),
            *("randomised_by_user", "repeated_views", "resharers", "loop"),
        ],
        "ok",
    )
    assert "hours after its parent" in check(document, "young_window")["message"]


def fired(document, name, status, words):
    found = check(document, name)
    assert (found["status"], bool(found["advice"])) == (status, True)
    assert words in found["message"]


def test_faults_of_the_assignments(analyze, log):
    idle = pd.DataFrame({"user_id": range(1000, 5000), "arm": ["control", "treatment"] * 2000})
    assignments = pd.concat([log[1], idle, idle[:100].assign(arm="holdout")])
    document = analyze(log[0], assignments, split={"control": 2, "treatment": 1})
    fired(document, "sample_ratio", "fail", "do not fit")
    fired(document, "users_in_two_arms", "fail", "100")
    fired(document, "users_in_log", "warn", "zeros")


def test_an_uneven_split_by_design_is_quiet(analyze, log):
    uneven = log[1].replace({"holdout": "control"})
    assert check(analyze(log[0], uneven, split={"Control": 2, "treatment": 1}), "sample_ratio")["status"] == "ok"


def test_faults_of_the_log(analyze, log):
    events = log[0][(log[0].event_time - START).dt.days != 2].copy()
    events.loc[events.index[::5], "sender_id"] = -1
    document = analyze(pd.concat([events, events[:300]]), log[1], **WINDOW, pre_period_days=3)
    fired(document, "dropped_rows", "warn", "duplicate")
    fired(document, "origins", "warn", "'-1'")
    fired(document, "missing_days", "fail", "2026-10-27")
    fired(document, "pre_period", "warn", "2026-10-23, 2026-10-24")


def test_a_window_that_runs_past_the_log_only_warns(analyze, log):
    fired(analyze(*log, start="2026-10-25", end="2026-11-20"), "missing_days", "warn", "days so far")


def test_a_log_of_reshares_alone_has_no_flywheel_estimate_but_keeps_dm(analyze, log):
    document = analyze(log[0].fillna({"parent_event_id": -log[0].event_id}), log[1])
    fired(document, "origins", "fail", "every view is a reshare")
    fired(document, "reshare_rate", "fail", "no finite size")
    fired(document, "aa_calibration", "warn", "no")
    assert (row(document)["status"], row(document, estimator="dm")["status"]) == ("undefined", "ok")


@pytest.mark.parametrize(("users", "q", "status"), [(10**6, 0.93, "warn"), (20, 0.7, "warn"), (10**6, 0.7, "ok")])
def test_q_near_one(users, q, status):
    assert rate_of("a", Moments(users, [1, q, 1], np.eye(3))).status == status


def test_arms_that_receive_unequally(analyze, log):
    treated = log[1].user_id[log[1].arm == "treatment"]
    extra = log[0][log[0].receiver_id.isin(treated)].assign(event_id=lambda rows: rows.event_id + 10**6, sender_id=999)
    fired(analyze(pd.concat([log[0], extra]), log[1]), "views_received", "warn", "only what a treatment's users send")


def test_one_user_holding_the_variance_comes_with_the_result_without_them(analyze, log, plain):
    bot = log[1].user_id[log[1].arm == "treatment"].iloc[0]
    spam = log[0][:800].assign(event_id=range(10**6, 10**6 + 800), sender_id=bot, receiver_id=999)
    events = pd.concat([log[0], spam.assign(parent_event_id=pd.array([None] * 800, "Int64"))])
    without, _ = expected(vectors(events, log[1]).drop(bot)).expected
    words = f"without them the effect is {without:+.4g}"
    fired(analyze(events, log[1], headline="flywheel", min_lift=1.5), "heavy_users", "warn", words)
    unclear_either_way = row(plain)["relative"]
    undecisive = check(analyze(events, log[1], headline="flywheel", min_lift=unclear_either_way), "heavy_users")
    assert (undecisive["status"], words in undecisive["message"]) == ("ok", True)


def test_a_window_too_short_for_its_lags(analyze, log):
    events = log[0].set_index("event_id")
    for event, parent in events.parent_event_id.dropna().items():
        events.loc[event, "event_time"] = events.event_time[parent] + pd.Timedelta(hours=24)
    document = analyze(events.reset_index(), log[1], start="2026-10-25", end="2026-10-28")
    fired(document, "young_window", "warn", "24 hours after its parent on average, so about 25%")


def test_a_log_whose_p_values_run_small():
    rows = np.array([[1, 0, 1]] * 3 + [[2, 0, 1]] * 3, dtype=float) + np.outer(range(6), [0.01, 0, 0])
    found = calibrate([Splitter(Units.of_rows(rows, COUNTS, np.ones(6)))], PAPER_ON_HALVES, 4000, seed=0, alpha=0.05)
    assert calibration("share_views", Calibration(len(found.p_values), found.p_values, 0.05)).status == "fail"
    assert calibration("share_views", found).status == "warn"
