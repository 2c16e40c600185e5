"""The thresholds of docs/reference/checks.md from both sides, and the checks' words. No log is read.

Each test gives a check only the facts that it reads. The other tests of this folder show that an analysis finds them.
"""

import datetime as dt
from types import SimpleNamespace as Some

import numpy as np
import pytest

from flywheel_spark.checks.days import unusual_days
from flywheel_spark.checks.design import users_in_log, users_in_two_arms
from flywheel_spark.checks.estimates import calibration
from flywheel_spark.checks.log import dropped_rows, event_ids, outsized_users
from flywheel_spark.checks.teams import _names_a_hash
from flywheel_spark.config import Config
from flywheel_spark.pipeline.census import RowCount, window_counts
from flywheel_spark.pipeline.days import DayCounts
from flywheel_spark.pipeline.rows import INVALID, NO_SENDER, SELF_SHARE, USED
from flywheel_spark.stats.aa import Calibration
from flywheel_spark.window import Window, day_number

MONDAY = day_number(dt.date(2026, 10, 26))
CONFIG = Config(metrics={"watch_time": {"column": "watch_seconds"}})
VIEW = RowCount(MONDAY, None, USED, None, False, None, None, 1)
KINDS_OF_ROW = {
    "copy": VIEW._replace(previous_day=MONDAY),
    "collision": VIEW._replace(previous_day=MONDAY, collides=True),
    "self-share": VIEW._replace(status=SELF_SHARE),
    "discovery": VIEW._replace(status=NO_SENDER),
    "orphan": VIEW._replace(status=NO_SENDER, reshare=True),
    "invalid": VIEW._replace(status=INVALID, invalid_reason="receiver_id"),
}


def assert_finds(check, status, words):
    assert (check.status, bool(str(check.advice))) == (status, status != "ok")
    assert words in str(check.message)


def counts_with(kind, rows):
    """Of a log of 100,000 rows, whose others are sound views."""
    return window_counts([VIEW._replace(rows=100_000 - rows), KINDS_OF_ROW[kind]._replace(rows=rows)], Window())


@pytest.mark.parametrize(
    ("kind", "rows", "status", "words"),
    [
        ("copy", 5000, "ok", "5,000 duplicate"),
        ("copy", 5001, "warn", "5,001 duplicate"),
        ("self-share", 5001, "warn", "5,001 self_share"),
        ("discovery", 90_000, "ok", "90,000 no_sender"),
        ("orphan", 100, "ok", "claim to be reshares"),
        ("orphan", 101, "warn", "claim to be reshares"),
        ("invalid", 100, "ok", "cannot be read in 'receiver_id'"),
        ("invalid", 101, "warn", "cannot be read in 'receiver_id'"),
    ],
)
def test_dropped_rows(kind, rows, status, words):
    facts = Some(counts=counts_with(kind, rows), cohort=Some(rows=1000, invalid_rows=0))
    assert_finds(dropped_rows(facts), status, words)


@pytest.mark.parametrize(("rows", "status"), [(10, "ok"), (11, "warn")])
def test_broken_rows_of_the_assignments(rows, status):
    facts = Some(counts=counts_with("copy", 0), cohort=Some(rows=10_000, invalid_rows=rows))
    assert_finds(dropped_rows(facts), status, f"{rows} invalid rows of the assignments")


@pytest.mark.parametrize(("rows", "status"), [(10, "ok"), (11, "warn")])
def test_views_that_share_an_event_id(rows, status):
    log = Some(source=Some(columns={"event_id"}))
    facts = Some(counts=counts_with("collision", rows), task=Some(config=CONFIG), log=log)
    assert_finds(event_ids(facts), status, f"{rows} rows (0.01%)")


@pytest.mark.parametrize(
    ("role", "views", "twentieth", "status"),
    [
        ("receiver", 99, 5, "ok"),
        ("receiver", 101, 5, "warn"),
        ("sender", 299, 5, "ok"),
        ("sender", 301, 5, "warn"),
        ("sender", 499, 100, "ok"),
        ("sender", 501, 100, "warn"),
    ],
)
def test_outsized_users(role, views, twentieth, status):
    others = [Some(id=str(user), views=twentieth) for user in range(20)]
    top = {"senders": others, "receivers": others, f"{role}s": [Some(id="bot", views=views), *others[1:]]}
    log = Some(source=Some(as_text=None))
    found = outsized_users(Some(log=log, sample=Some(frequent=Some(views=10_000, **top))))
    assert_finds(found, status, f"The {role} 'bot' has {views / 10_000:.1%}" if status == "warn" else "No sender")


@pytest.mark.parametrize(
    ("conflicts", "users", "status"), [(0, 990, "ok"), (1, 9, "warn"), (10, 990, "warn"), (11, 989, "fail")]
)
def test_users_in_two_arms(conflicts, users, status):
    facts = Some(summary=Some(conflicts=conflicts, size=users), cohort=Some(enrolment=None))
    assert_finds(users_in_two_arms(facts), status, "in two arms")


@pytest.mark.parametrize(("active", "status"), [(100, "ok"), (99, "warn")])
def test_users_in_the_log(active, status):
    assert_finds(users_in_log(Some(summary=Some(active=active, size=1000))), status, f"{active} of 1,000")


@pytest.mark.parametrize(
    ("undefined", "significant", "status", "words"),
    [
        (0, 70, "ok", "7.0% showed one"),
        (0, 72, "warn", "7.2% showed one"),
        (0, 120, "warn", "intervals too short"),
        (0, 122, "fail", "intervals too short"),
        (100, 45, "ok", "In 900 random splits"),
        (101, 45, "warn", "101 of 1,000"),
    ],
)
def test_aa_calibration_allows_three_standard_errors(undefined, significant, status, words):
    p_values = np.where(np.arange(1000 - undefined) < significant, 0.01, 0.5)
    assert_finds(calibration("share_views", Calibration(1000, p_values, 0.05)), status, words)


@pytest.mark.parametrize(
    ("name", "is_hash"),
    [
        *((name, False) for name in ("brand_id", "hashtag", "timeslot")),
        *((name, True) for name in ("rand", "random_number", "userBucket", "MD5Hash", "BUCKETID", "id_mod100")),
    ],
)
def test_only_a_whole_word_of_a_name_says_that_it_is_a_hash(name, is_hash):
    assert _names_a_hash(name) == is_hash


def judge_week(views=(), reshare_shares=(), filled_shares=()):
    """Each argument gives the days that differ from an ordinary one, by their offset from Monday."""
    days = []
    for offset in range(7):
        size = dict(views).get(offset, 10_000)
        filled = dict(filled_shares).get(offset, 0.9)
        days.append(DayCounts(MONDAY + offset, size, size, dict(reshare_shares).get(offset, 0.3), (filled,)))
    task = Some(window=Window(MONDAY, MONDAY + 6), config=CONFIG, metric_names=CONFIG.metric_names)
    return unusual_days(Some(days=days, task=task, log=Some(stored=Some(lack_metrics=()))))


def from_thursday(share):
    return dict.fromkeys(range(3, 7), share)


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        ({"views": {2: 6100}}, "ok", "None of the 7 days"),
        ({"views": {2: 5900}}, "warn", "2026-10-28 has 5,900 views, 0.59 times"),
        ({"views": {2: 17_900}}, "ok", "None of the 7 days"),
        ({"views": {2: 18_100}}, "warn", "2026-10-28 has 18,100 views"),
        ({"views": {1: 3000, 2: 3000}}, "warn", "2026-10-27 has 3,000 views"),
        ({"views": {3: 510}}, "warn", "2026-10-29 has 510 views"),
        ({"views": {3: 490}}, "fail", "2026-10-29 has 490 views"),
        ({"views": {3: 1}}, "fail", "2026-10-29 has 1 views"),
        ({"reshare_shares": from_thursday(0.2)}, "ok", "None of the 7 days"),
        ({"reshare_shares": from_thursday(0.19)}, "warn", "On 2026-10-29, reshares go from 30% of the views to 19%"),
        ({"reshare_shares": from_thursday(0.89)}, "ok", "None of the 7 days"),
        ({"reshare_shares": from_thursday(0.91)}, "warn", "On 2026-10-29, reshares go from 30% of the views to 91%"),
        ({"filled_shares": from_thursday(0.76)}, "ok", "None of the 7 days"),
        ({"filled_shares": from_thursday(0.74)}, "warn", "views with a value of watch_time go from 90% to 74%"),
    ],
)
def test_a_day_that_differs_from_its_neighbours(changes, status, words):
    assert_finds(judge_week(**changes), status, words)
