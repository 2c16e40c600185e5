"""Each fault of a metric's table is flagged, and the line that the check prints leads back to the healthy result."""

import re

import numpy as np
import pandas as pd
import pytest

from flywheel_spark.checks.metrics import stops_after
from flywheel_spark.config_file import tomllib
from flywheel_spark.window import day_number
from tests.support import START, check, enrolled_late, estimate, faults, random_log, row

DAY = pd.Timedelta(days=1)
WINDOW = {"start": "2026-10-25", "end": "2026-10-31"}
EVENTS, EVERYONE = random_log(users=3000, roots=7000, days=7, arms=("control", "treatment"))
LATE = enrolled_late(EVERYONE, days=7)
TREATED = EVERYONE.user_id[EVERYONE.arm == "treatment"]


def healthy_orders():
    rng = np.random.default_rng(0)
    buyers = np.repeat(EVERYONE.user_id.to_numpy(), rng.poisson(rng.gamma(2, 0.7, len(EVERYONE))))
    times = (START + pd.to_timedelta(rng.integers(0, 7 * 86_400, len(buyers)), unit="s")).as_unit("us")
    amounts = rng.lognormal(3.3, 0.4, len(buyers)).round(2)
    return pd.DataFrame({"order_id": np.arange(len(buyers)), "user_id": buyers, "event_time": times, "amount": amounts})


ORDERS = healthy_orders()
IS_TREATED = ORDERS.user_id.isin(TREATED)


@pytest.fixture(scope="module")
def run(analyze):
    def with_table(table, users=EVERYONE, events=EVENTS, keys=None, **options):
        metrics = {"revenue": {"table": table, "column": "amount"} | (keys or {})}
        return analyze(events, users, metrics=metrics, **WINDOW | {"primary": "revenue"} | options)

    return with_table


@pytest.fixture(scope="module")
def healthy(run):
    document = run(ORDERS)
    assert faults(document) == {}
    return pytest.approx(estimate(document, "revenue", "dm"))


def advised(document, name="metric_rows"):
    """The keys of the first setting in the check's advice."""
    found = check(document, name)
    assert found["status"] == "warn"
    return tomllib.loads(re.search(r"[Ss]et (\w+ = .*?) under \[metrics.revenue]", found["advice"])[1])


def test_repeated_orders(run, healthy):
    lines = ORDERS.loc[ORDERS.index.repeat(1 + ORDERS.index % np.where(IS_TREATED, 3, 2))]
    keys = advised(run(lines))
    assert estimate(run(lines, keys=keys), "revenue", "dm") == healthy
    assert "the amount and the time of another" in check(run(lines.drop(columns="order_id")), "metric_rows")["message"]
    assert faults(run(lines, keys={"unique_by": ""})) == {}


def test_lines_with_amounts_of_their_own_are_no_repeats_and_unique_by_would_lose_them(run):
    lines = ORDERS.loc[ORDERS.index.repeat(1 + ORDERS.index % np.where(IS_TREATED, 3, 2))]
    lines["amount"] = np.random.default_rng(0).choice([5.0, 10.0, 20.0, 40.0], len(lines))
    assert faults(run(lines)) == {}
    assert "different amounts" in check(run(lines, keys={"unique_by": "order_id"}), "metric_rows")["message"]


@pytest.mark.parametrize(
    ("column", "usual", "odd"),
    [
        ("Order Status", "PAID", "Cancelled"),
        ("isSandbox", False, True),
        ("is_test", None, 1),
        ("livemode", "true", "false"),
        ("refunded_at", pd.NaT, START),
    ],
)
def test_rows_that_a_column_speaks_against(run, healthy, column, usual, odd):
    extra = ORDERS[IS_TREATED].iloc[::4].assign(order_id=lambda rows: -1 - rows.order_id)
    table = pd.concat([ORDERS, extra], ignore_index=True)
    table[column] = pd.Series([usual] * len(ORDERS) + [odd] * len(extra))
    keys = {"where": "amount > 0"}
    mended = run(table, keys=advised(run(table, keys=keys)))
    assert estimate(mended, "revenue", "dm") == healthy
    assert faults(mended) == {}


def test_refunds_that_fall_evenly_or_take_their_sale_back_are_no_fault(run):
    even = ORDERS.assign(status=np.where(ORDERS.index % 12 == 0, "refunded", "paid"))
    found = check(run(even), "metric_rows")
    assert (found["status"], "make up 8." in found["message"]) == ("ok", True)
    refunds = ORDERS[IS_TREATED].iloc[::4].assign(status="refunded", amount=lambda rows: -rows.amount)
    assert faults(run(pd.concat([ORDERS.assign(status="paid"), refunds]))) == {}


@pytest.mark.parametrize("every", [40, 1])
def test_amounts_in_cents(run, healthy, every):
    table = ORDERS.assign(amount=ORDERS.amount * np.where(IS_TREATED & (ORDERS.index % every == 0), 100, 1))
    advice = check(run(table), "metric_rows")["advice"]
    limit = float(re.search(r"abs\(amount\) > (\d+) THEN amount / 100", advice)[1])
    assert "value_cap" in advice
    converted = table.assign(amount=table.amount.where(table.amount <= limit, table.amount / 100))
    assert estimate(run(converted), "revenue", "dm") == healthy


def test_ids_in_another_letter_case(run, healthy):
    def named(ids):
        return "Cus" + ids.astype(str)

    events = EVENTS.assign(sender_id=named(EVENTS.sender_id), receiver_id=named(EVENTS.receiver_id))
    tables = {"events": events, "users": EVERYONE.assign(user_id=named(EVERYONE.user_id))}
    is_lower = IS_TREATED & (ORDERS.index % 3 == 0)
    table = ORDERS.assign(user_id=named(ORDERS.user_id).mask(is_lower, named(ORDERS.user_id).str.lower()))
    spoilt = run(table, **tables)
    used = f"{len(table):,} rows in the window. Of those, {len(table) - is_lower.sum():,} count"
    assert used in check(spoilt, "metric_tables")["message"]
    assert estimate(run(table, keys=advised(spoilt), **tables), "revenue", "dm") == healthy


def test_rows_just_before_the_assignment(run):
    buyers = LATE[(LATE.assigned_at > START + DAY) & (LATE.user_id % np.where(LATE.arm == "control", 2, 4) == 0)]
    at_once = pd.DataFrame({"order_id": -buyers.user_id, "user_id": buyers.user_id, "amount": 30.0})
    table = pd.concat([ORDERS, at_once.assign(event_time=buyers.assigned_at + pd.Timedelta(minutes=5))])
    options = {"users": LATE, "enrolment": "exposure"}
    truth = run(table, **options)
    assert check(truth, "metric_rows")["status"] == "ok"

    slow = table.assign(event_time=table.event_time - pd.Timedelta(hours=2))
    spoilt = run(slow, **options)
    effect = row(truth, "revenue", "dm")["effect"]
    assert effect < row(spoilt, "revenue", "dm")["ci_low"]
    mended = run(slow, keys=advised(spoilt), **options)
    assert row(mended, "revenue", "dm")["effect"] == pytest.approx(effect, rel=0.1)
    assert check(mended, "metric_rows")["status"] == "ok"


def test_the_visit_that_assigns_a_user(run):
    returns = ORDERS[~IS_TREATED | (ORDERS.index % 2 == 0)]
    first = LATE[LATE.user_id % 100 > 0].rename(columns={"assigned_at": "event_time"})[["user_id", "event_time"]]
    table, keys = pd.concat([returns, first.assign(amount=1.0)]), {"aggregate": "any"}
    options = {"users": LATE[LATE.assigned_at >= START], "enrolment": "exposure"}
    spoilt = run(table, keys=keys, **options)
    assert "heavy_users" not in faults(spoilt)
    mended = run(table, keys=keys | advised(spoilt), **options)
    assert row(mended, "revenue", "dm")["relative_ci_high"] < -0.2 < row(spoilt, "revenue", "dm")["relative_ci_low"]


def test_one_reseller_is_named_with_their_own_arm(run):
    reseller = EVERYONE.user_id[EVERYONE.arm == "control"].iloc[0]
    raised = ORDERS.assign(amount=ORDERS.amount * np.where(IS_TREATED, 1.25, 1))
    table = pd.concat([raised, ORDERS.head(600).assign(user_id=reseller, order_id=lambda rows: -1 - rows.order_id)])
    spoilt = run(table)
    assert f"of the user {reseller} in control" in check(spoilt, "heavy_users")["message"].replace("'", "")
    mended = run(table, keys=advised(spoilt, "heavy_users"))
    assert [found["decisions"]["treatment"]["decision"] for found in (spoilt, mended)] == ["not_clear", "launch"]
    assert faults(mended) == {}


@pytest.mark.parametrize("every", [1, 80])
def test_a_deciding_table_that_stops_blocks_the_decision_however_sparse_it_is(run, every):
    table = ORDERS[ORDERS.event_time < START + 3 * DAY].iloc[::every]
    stale = run(table)
    assert (faults(stale)["metric_tables"], stale["decisions"]["treatment"]["decision"]) == ("fail", "do_not_act")
    assert "end = 2026-10-27" in check(stale, "metric_tables")["advice"]
    assert check(run(table, end="2026-10-27"), "metric_tables")["status"] == "ok"
    assert faults(run(table, primary="share_views"))["metric_tables"] == "warn"


@pytest.mark.parametrize(
    ("rows", "stop"),
    [
        ([90] * 12 + [0, 0], 11),
        ([90] * 5 + [0, 0] + [90] * 5 + [0, 0], None),
        ([90] * 5 + [0, 0] + [90] * 4 + [0, 0, 0], 10),
        ([1000, 300, 90, 27, 8, 2, 1] + [0] * 7, None),
        ([90] * 7 + [2, 0, 1, 0, 0, 0, 0], 6),
        ([2, 1, 3, 2, 1, 2, 3] + [0] * 7, 6),
        ([0, 1, 0, 0, 2, 0, 0, 1] + [0] * 6, None),
    ],
)
def test_where_a_table_stops(rows, stop):
    monday = day_number(START.date()) + 1
    days = range(monday, monday + 14)
    assert stops_after(dict(zip(days, rows, strict=True)), days) == (stop and monday + stop)


def test_first_days_that_are_thin_while_users_enrol_are_no_fault(run):
    users = LATE[LATE.assigned_at >= START]
    rows = ORDERS.merge(users, on="user_id")
    returns = rows.loc[rows.event_time > rows.assigned_at + DAY, list(ORDERS)]
    assert check(run(returns, users=users, enrolment="exposure"), "metric_tables")["status"] == "ok"


def test_an_assigned_at_that_each_visit_overwrites_gets_no_phases_and_none_silence_it(analyze):
    events, users = random_log(users=12_000, roots=20_000, days=7, arms=("control", "treatment"))
    visits = events[events.event_time < START + 7 * DAY].groupby("sender_id").event_time.max()
    overwritten = users.assign(assigned_at=users.user_id.map(visits + pd.Timedelta(seconds=1)))
    found = check(analyze(events, overwritten, **WINDOW), "sample_ratio")
    assert found["message"].startswith("The arms differ in the views that they sent before assigned_at")
    assert (found["status"], "phases" in found["advice"]) == ("fail", False)

    phases = [{"start": "2026-10-30", "split": {"control": 0.47, "treatment": 0.53}}]
    pasted = analyze(events, overwritten, phases=phases, enrolment="rollout", **WINDOW)
    assert "each user's last visit" in check(pasted, "enrolment")["message"]
    assert faults(analyze(events, users, **WINDOW)) == {}
