"""Checks count teams where those were randomised, and each rule for an odd row of the assignments holds."""

import re

import numpy as np
import pandas as pd
import pytest

from flywheel_spark.config_file import tomllib
from tests.support import START, check, estimate, faults, row
from tests.teams.logs import WINDOW, team_log, team_orders

EVENTS, USERS = team_log()
NUMBER = pd.Series(pd.factorize(USERS.team_id)[0])
IS_TREATED = USERS.arm == "treatment"
DAY = pd.Timedelta(days=1)


@pytest.fixture(scope="module")
def run(analyze):
    return lambda users, events=EVENTS, **keys: analyze(events, users, **{"unit": "team_id"} | WINDOW | keys)


@pytest.fixture(scope="module")
def healthy(run):
    return pytest.approx(estimate(run(USERS), estimator="anchored"))


def advised(document, name, key):
    return tomllib.loads(re.search(rf'{key} = (".*?"|\[.*?\])', check(document, name)["advice"])[0])


@pytest.mark.parametrize("unit", [None, "desk"])
def test_the_line_that_is_printed_names_the_widest_groups_and_leads_to_their_noise(run, healthy, unit):
    users = USERS.rename(columns={"team_id": "brand_id"})
    users.insert(1, "desk", USERS.team_id + "/" + (USERS.user_id % 2).astype(str))
    undeclared = run(users, unit=unit)
    assert faults(undeclared)["randomised_by_user"] == "fail"
    assert estimate(run(users, **advised(undeclared, "randomised_by_user", "unit")), estimator="anchored") == healthy


def test_the_split_is_judged_by_teams_whatever_their_sizes(run):
    large = pd.DataFrame({"user_id": 10**6 + np.arange(700), "arm": "treatment", "team_id": "Acme"})
    users = pd.concat([USERS, large]).assign(assigned_at=START + pd.concat([NUMBER % 3, large.user_id * 0 + 2]) * DAY)
    document = run(users, enrolment="rollout")
    assert check(document, "sample_ratio")["status"] == "ok"
    assert (faults(document)["teams"], "The largest, 'Acme'" in check(document, "teams")["message"]) == ("warn", True)
    mended = run(users, enrolment="rollout", assignments_options={"where": "team_id != 'Acme'"})
    assert check(mended, "teams")["status"] == "ok"

    lost = check(run(USERS[~IS_TREATED | (NUMBER % 2 == 0)]), "sample_ratio")
    assert (lost["status"], "numbers of teams do not fit" in lost["message"]) == ("fail", True)


@pytest.mark.parametrize(("every", "status"), [(10**4, "warn"), (7, "fail")])
def test_each_arms_part_of_a_divided_team_counts_as_a_team(run, every, status):
    strays = USERS.duplicated("team_id") & (USERS.user_id % every == 1)
    users = USERS.assign(arm=np.where(strays != IS_TREATED, "treatment", "control"))
    document = run(users)
    assert faults(document)["teams"] == status
    parts = run(users.assign(team_id=users.team_id + users.arm))
    assert estimate(document, estimator="anchored") == pytest.approx(estimate(parts, estimator="anchored"))


def test_a_user_without_a_team_is_a_team_of_one_also_behind_a_placeholder(run):
    alone = USERS.user_id % 5 == 0
    own_ids = run(USERS.assign(team_id=NUMBER.mask(alone, 1000 + USERS.user_id) + 1))
    wanted = pytest.approx(estimate(own_ids, estimator="anchored"))
    empty = run(USERS.assign(team_id=NUMBER.mask(alone)))
    assert f"team of one: {alone.sum()}." in check(empty, "teams")["message"]
    assert (estimate(empty, estimator="anchored"), faults(empty), faults(own_ids)) == (wanted, {"teams": "warn"}, {})

    zeros = USERS.assign(team_id=(NUMBER + 1).mask(alone, 0))
    mended = run(zeros, assignments_options=advised(run(zeros), "teams", "null_values"))
    assert estimate(mended, estimator="anchored") == wanted


@pytest.mark.parametrize(("count", "status"), [(1, "ok"), (100, "warn")])
def test_a_user_in_two_teams_of_one_arm_counts_once(run, count, status):
    treated = USERS[IS_TREATED]
    again = treated[-count:].assign(team_id=treated.team_id[:count].to_numpy())
    document = run(pd.concat([USERS, again]))
    assert document["arms"]["treatment"]["users"] == len(treated)
    assert check(document, "teams")["status"] == status
    assert f"who count with one of them: {count}." in check(document, "teams")["message"]


def test_teams_that_the_treatment_makes_grow(run):
    recruits = USERS[IS_TREATED & (USERS.user_id % 2 == 0)].assign(user_id=lambda rows: -1 - rows.user_id)
    assert "If the treatment changes who joins a team" in check(run(pd.concat([USERS, recruits])), "teams")["message"]


def test_a_heavy_team_is_named_though_none_of_its_users_stands_out(run):
    orders = team_orders(USERS)
    largest = USERS.team_id[~IS_TREATED].mode()[0]
    members = USERS.user_id[USERS.team_id == largest]
    extra = pd.DataFrame({"user_id": members, "event_time": START, "amount": 400.0})
    raised = orders.assign(amount=orders.amount * np.where(orders.user_id.isin(USERS.user_id[IS_TREATED]), 1.6, 1))
    metrics = {"revenue": {"table": pd.concat([raised, extra]), "column": "amount"}}
    found = check(run(USERS, metrics=metrics, primary="revenue"), "heavy_users")
    assert found["status"] == "warn"
    assert "1 team in control holds" in found["message"]
    assert f"The heaviest team is '{largest}'" in found["message"]


def test_one_team_with_large_orders_is_no_sign_of_cents_and_many_are(run):
    orders = team_orders(USERS).merge(USERS, on="user_id")

    def status(scaled):
        table = orders[["user_id", "event_time"]].assign(amount=orders.amount * np.where(scaled, 100, 1))
        return check(run(USERS, metrics={"revenue": {"table": table, "column": "amount"}}), "metric_rows")["status"]

    assert status(orders.team_id == orders.team_id.mode()[0]) == "ok"
    assert status((orders.arm == "treatment") & (orders.index % 10 == 0)) == "warn"


def test_a_teams_country_is_no_shifted_segment_and_a_phone_that_the_treatment_changes_is(run):
    clumped = np.where(NUMBER % 40 == 0, "nz", USERS.country.where(~IS_TREATED | (NUMBER % 7 > 0), "it"))
    users = USERS.assign(country=clumped, phone=np.where(USERS.user_id % np.where(IS_TREATED, 2, 4), "old", "new"))
    assert "in country" in check(run(users, unit=None, segments=["country"]), "segments")["message"]
    document = run(users, segments=["country", "phone"])
    assert "in country" not in check(document, "segments")["message"]
    assert row(document, estimator="anchored", segment="phone=new")["status"] == "undefined"


def test_another_experiment_is_compared_team_by_team(run):
    def status(arms, **keys):
        both = pd.concat([USERS.assign(experiment_id="own"), USERS.assign(experiment_id="other", arm=arms)])
        return check(run(both, experiment="own", **keys), "other_experiments")["status"]

    by_chance = np.where(IS_TREATED ^ (NUMBER % 7 < 3), "a", "b")
    assert (status(by_chance, unit=None), status(by_chance), status(USERS.arm)) == ("warn", "ok", "warn")


def test_the_lift_over_time_is_judged_by_teams(run):
    """A few treated teams have one busy day each, early in the test."""
    busy = USERS.user_id[USERS.team_id.isin(USERS.team_id[IS_TREATED].value_counts().index[:4])]
    direct = EVENTS[EVENTS.parent_event_id.isna()]
    burst = direct[: 12 * len(busy)].assign(sender_id=np.repeat(busy.to_numpy(), 12), event_time=START + DAY / 2)
    events = pd.concat([EVENTS, burst.assign(event_id=-burst.event_id)])
    statuses = [check(run(USERS, events, unit=unit), "effect_over_time")["status"] for unit in (None, "team_id")]
    assert statuses == ["warn", "ok"]
