"""With a unit, every estimate stays as it is, and its noise is that of whole teams."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t, ttest_ind

import flywheel_spark
from flywheel_spark import InputError
from flywheel_spark.cli import main
from flywheel_spark.stats import aa
from flywheel_spark.stats.columns import COUNTS
from flywheel_spark.stats.delta import contrast
from flywheel_spark.stats.estimators import BY_NAME
from flywheel_spark.stats.evidence import overall_evidence
from flywheel_spark.stats.metrics import HALVES, VIEWS, Design
from flywheel_spark.stats.moments import means_of
from flywheel_spark.stats.power import detectable_effect, share_needed
from flywheel_spark.stats.statistics import Anchor, Comparison
from flywheel_spark.stats.users import TEAM, ArrayUsers, Block
from tests.support import (
    PAPER_ON_HALVES,
    START,
    assert_same,
    check,
    enrolled_late,
    faults,
    impact,
    numbers,
    orders_of,
    random_log,
    read_json,
    row,
    valued_impact,
    vectors,
    write_project,
)
from tests.teams.logs import WINDOW, by_teams, team_log, team_orders

EVENTS, USERS = team_log()
ORDERS = team_orders(USERS)
DAY = pd.Timedelta(days=1)


def figures(document, *args, **keys):
    found = row(document, *args, **keys)
    return pytest.approx((found["effect"], found["se"], found["p_value"]), rel=1e-8)


@pytest.fixture(scope="module")
def result(spark):
    metrics = {"watch": "watch_seconds", "revenue": {"table": ORDERS, "column": "amount"}}
    metrics["per_view"] = {"numerator": "revenue", "denominator": "share_views"}
    users = USERS.assign(phone=np.where(USERS.user_id % 3, "old", "new"))
    keys = {"segments": ["country", "phone"], "guardrails": {"revenue": 0.6}}
    return flywheel_spark.analyze(EVENTS, users, unit="Team_ID", metrics=metrics, **WINDOW, **keys)


def test_each_kind_of_metric_has_the_noise_of_its_teams_and_students_t(result):
    document, table = result.to_dict(), vectors(EVENTS[EVENTS.event_time >= START], USERS)
    table["revenue"] = ORDERS[ORDERS.event_time >= START].groupby("user_id").amount.sum()
    table = table.fillna({"revenue": 0})
    assert by_teams(table, impact, COUNTS) == figures(document)
    assert by_teams(table, valued_impact, (*COUNTS, "o_d", "o_s")) == figures(document, "watch")
    assert by_teams(table, sum, ["revenue"]) == figures(document, "revenue", "dm")
    per_view = by_teams(table, lambda mean: mean[0] / (mean[1] + mean[2]), ["revenue", "y_d", "y_s"])
    assert per_view == figures(document, "per_view", "dm")
    for segment, users in {"country=de": table.country == "de", "phone=new": table.index % 3 == 0}.items():
        assert by_teams(table[users], sum, ["revenue"]) == figures(document, "revenue", "dm", segment=segment)


def test_a_healthy_test_by_team_passes_every_check_and_its_report_names_the_teams(result):
    document = result.to_dict()
    assert faults(document) == {}
    assert {arm: own["teams"] for arm, own in document["arms"].items()} == USERS.groupby(
        "arm"
    ).team_id.nunique().to_dict()
    assert "affects" not in result.to_html()
    assert f"{len(USERS):,} users in 240 teams" in result.to_markdown()
    assert "outside their sender's team" in document["decisions"]["treatment"]["reason"]


def test_teams_of_clones_give_what_one_of_each_gives_by_every_estimator(analyze):
    """Three copies of a whole platform, in which a user's three copies are a team."""
    events, users = random_log(users=500, roots=3000, days=6, on_since=1, arms=("control", "treatment", "other"))
    users = enrolled_late(users, days=3).assign(team=users.user_id)
    users["assigned_at"] = users.assigned_at.clip(lower=START) + DAY
    orders = orders_of(users)

    def run(copies, **unit):
        def cloned(table, *ids):
            return pd.concat(table.assign(**{name: table[name] + 10**5 * at for name in ids}) for at in range(copies))

        revenue = {"table": cloned(orders, "user_id"), "column": "amount"}
        return analyze(
            cloned(events, "event_id", "parent_event_id", "sender_id", "receiver_id"),
            cloned(users, "user_id"),
            metrics={"watch": "watch_seconds", "revenue": revenue, "soon": revenue | {"until_day": 2}},
            phases=[{"start": "2026-10-28", "split": {"control": 1, "treatment": 1, "other": 1}}],
            **{"start": "2026-10-26", "end": "2026-10-30", "pre_period_days": 1, "warm_up_days": 1, "cap": 0.95},
            **{"segments": ["country"], "baselines": True, "enrolment": "rollout"} | unit,
        )

    compared = set()
    for alone, in_teams in zip(run(1)["results"], run(3, unit="team")["results"], strict=True):
        assert in_teams["status"] == alone["status"]
        if alone["se"]:
            # CUPED pools the history's noise within arms for teams, and across them for users.
            assert in_teams["se"] == pytest.approx(alone["se"], rel=0.02 if "cuped" in alone["estimator"] else 1e-7)
            assert in_teams["effect"] == pytest.approx(alone["effect"])
            assert alone["p_value"] <= in_teams["p_value"] + 0.01
            compared.add(alone["estimator"])
    assert {"anchored_capped_cuped", "dm_cuped", "dm_assigned", "dm_fo", "anchored_rescaled", "poisson"} <= compared


def test_with_few_equal_teams_all_intervals_and_the_decision_follow_students_t(analyze):
    users = USERS[:600].assign(team_id=lambda rows: rows.user_id // 50, arm=lambda rows: rows.team_id % 2)
    users = users.assign(arm=users.arm.map({0: "control", 1: "treatment"}))
    rng = np.random.default_rng(0)
    spend = users.assign(amount=rng.normal(10, 1, 12)[users.team_id] + 2 * (users.arm == "treatment"))
    metrics = {"revenue": {"table": spend[["user_id", "amount"]], "column": "amount"}}
    document = analyze(EVENTS, users, unit="team_id", metrics=metrics, primary="revenue", **WINDOW)

    means = spend.groupby(["arm", "team_id"]).amount.mean()
    found, wanted = row(document, "revenue", "dm"), ttest_ind(means["treatment"], means["control"])
    assert found["p_value"] == pytest.approx(wanted.pvalue)
    assert found["ci_high"] - found["effect"] == pytest.approx(t.ppf(0.975, 10) * found["se"])
    assert found["sequential_ci_high"] - found["effect"] > 3.9 * found["se"]
    on_its_end = analyze(
        EVENTS, users, unit="team_id", metrics=metrics, primary="revenue", min_lift=found["relative_ci_low"], **WINDOW
    )
    assert on_its_end["decisions"]["treatment"]["criteria"][0]["p_value"] == pytest.approx(0.05)
    assert "as well as 12 equal ones would. The largest, '0', has 8.3%" in check(document, "teams")["message"]
    assert faults(document)["teams"] == "warn"


def test_one_team_in_an_arm_has_no_estimate(analyze):
    document = analyze(EVENTS, USERS.assign(team_id=USERS.team_id.where(USERS.arm == "control", "all")), unit="team_id")
    assert "fewer than two teams in the treatment" in row(document, estimator="anchored")["reason"]
    assert document["decisions"]["treatment"]["decision"] != "launch"


def test_a_later_member_has_the_teams_phase_and_a_phase_of_two_teams_takes_few_degrees(analyze):
    last = USERS.groupby("arm").team_id.last()
    is_late = USERS.team_id.isin(last) | USERS.duplicated("team_id") & (USERS.user_id % 4 == 0)
    users = USERS.assign(assigned_at=START + is_late * 5 * DAY)
    phases = [{"start": "2026-10-30", "split": {"control": 1, "treatment": 1}}]
    with_phase = analyze(EVENTS, users, unit="team_id", enrolment="rollout", phases=phases, **WINDOW)
    found = row(with_phase, estimator="anchored")
    assert 1.97 < (found["effect"] - found["ci_low"]) / found["se"] < t.ppf(0.975, 30)
    assert check(with_phase, "teams")["status"] == check(with_phase, "sample_ratio")["status"] == "ok"


def in_teams(rows, teams, arms):
    block = Block(dict(zip(COUNTS, rows.T, strict=True)) | {TEAM: teams.astype(float)}, np.ones(len(rows)))
    return ArrayUsers(COUNTS, {arm: block.take(members) for arm, members in arms.items()})


@pytest.fixture(scope="module")
def arrays():
    table = vectors(EVENTS, USERS)
    return table[list(COUNTS)].to_numpy(float), pd.factorize(table.team_id)[0]


def test_an_aa_split_is_tested_as_an_experiment_with_those_halves_would_be(arrays, monkeypatch):
    rows, teams = arrays
    design = Design("control", (), Anchor({}), (VIEWS,), headline="flywheel")
    drawn, split = [], aa.TeamSplitter.split
    monkeypatch.setattr(aa.TeamSplitter, "split", lambda *args: drawn.append(split(*args)) or drawn[-1])
    monkeypatch.setattr(aa, "_OWN_UNIT", 1)
    (found,) = aa.calibrations(overall_evidence(in_teams(rows, teams, {"control": teams >= 0}), design), 3, 0).values()

    for at, p_value in enumerate(found.p_values):
        halves = {arm: half.members[at, teams] > 0 for arm, half in zip(HALVES, drawn[0], strict=True)}
        means = means_of(in_teams(rows, teams, halves).moments())
        assert p_value == pytest.approx(
            contrast(PAPER_ON_HALVES, Comparison(VIEWS, *HALVES, Anchor({})), means, 0.05).p_value
        )
    assert len(found.p_values) == 3


def test_aa_splits_teams(spark):
    metrics = {"revenue": {"table": ORDERS, "column": "amount"}}
    found = flywheel_spark.aa(EVENTS, USERS, unit="team_id", metrics=metrics, replicates=4000, **WINDOW).to_dict()
    assert found["population"].startswith("The teams of the control arm")
    assert [found["rejection_rate"], found["metrics"]["revenue"]["rejection_rate"]] == pytest.approx(
        [0.045] * 2, abs=0.015
    )


def test_a_plan_for_teams_has_about_its_power(spark):
    """Halves of the teams, one of which has all its views raised by the lift that the plan calls detectable."""
    events, users = team_log(teams=600, lift=1)
    keys = {"days": [6], "shares": [0.5], "lift": 0.3, **WINDOW}
    by_team, by_user = (
        flywheel_spark.plan(events, users, **keys, **unit).to_dict() for unit in ({"unit": "team_id"}, {})
    )
    lift = by_team["rows"][0]["detectable"]
    assert lift > 1.3 * by_user["rows"][0]["detectable"]
    assert "about 600 whole teams" in by_team["population"]

    table, rng = vectors(events[events.event_time >= START], users), np.random.default_rng(0)
    rows, teams = table[list(COUNTS)].to_numpy(float), pd.factorize(table.team_id)[0]
    anchor = Anchor({"y_d": rows[:, 0].sum(), "y_s": rows[:, 1].sum()}, traffic=0.5)
    found = []
    for _ in range(300):
        draw = rng.random(600)[teams]
        raised = rows * np.where(draw < 0.25, 1 + lift, 1)[:, None]
        evidence = overall_evidence(
            in_teams(raised, teams, {"b": draw < 0.25, "a": draw > 0.75}), Design("a", ("b",), anchor, (VIEWS,))
        )
        comparison = evidence.design.comparison(VIEWS, "b")
        found.append(BY_NAME["anchored"].estimate(comparison, evidence).p_value < 0.05)
    assert np.mean(found) == pytest.approx(0.8, abs=0.08)


@pytest.mark.parametrize("share", [0.15, 0.5, 2.0])
def test_the_share_of_teams_that_a_lift_needs_is_the_one_that_detects_it(arrays, share):
    rows, teams = arrays
    history = in_teams(rows + 20, teams, {"all": teams >= 0}).moments()["all"]
    design = Design("all", (), Anchor({"y_d": 1e4, "y_s": 4e3}), (VIEWS,))
    lift = detectable_effect(design, VIEWS, history, share, 0.8)
    assert share_needed(design, VIEWS, history, lift, 0.8) == pytest.approx(share)


@pytest.mark.slow
def test_daily_equals_analyze_and_a_unit_that_is_added_later_needs_no_expired_day(spark, tmp_path):
    joined = START + pd.factorize(USERS.team_id)[0] % 3 * DAY
    users, lines = USERS.assign(assigned_at=joined), 'start = 2026-10-25\nenrolment = "rollout"\nwarm_up_days = 1\n'
    config = write_project(tmp_path, EVENTS, users, lines, "late_days = 1")
    assert main(["daily", "--config", config, "--as-of", "2026-10-28", "--strict"]) == 3

    write_project(tmp_path, EVENTS[:0], users, lines + 'unit = "team_id"', "late_days = 1")
    wanted = flywheel_spark.analyze(config=config, end="2026-10-30", trend=False).to_dict()
    shutil.rmtree(tmp_path / "events" / "dt=2026-10-25")
    assert main(["daily", "--config", config, "--as-of", "2026-10-30", "--strict"]) == 0
    published = read_json(tmp_path / "reports" / "test" / "2026-10-30" / "results.json")
    for key in ("arms", "results", "over_time"):
        assert_same(numbers(published)[key], numbers(wanted)[key])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"unit": "team"}, "no column 'team'.*Correct unit"),
        ({"affects": "both"}, "would count a second time"),
        ({"spillover": True, "pre_period_days": 2, "start": "2026-10-25"}, "cannot be used with unit"),
    ],
)
def test_what_cannot_be_done_is_refused_in_words(analyze, keys, words):
    with pytest.raises(InputError, match=words):
        analyze(EVENTS, USERS, **{"unit": "team_id"} | keys)


def test_pretests_need_the_teams_from_the_assignments(spark):
    for pretest in (flywheel_spark.aa, flywheel_spark.plan):
        with pytest.raises(InputError, match="unit names a column of the assignments, and there are none"):
            pretest(EVENTS, unit="team_id")
    with pytest.raises(InputError, match="Remove population"):
        flywheel_spark.plan(EVENTS, USERS, unit="team_id", population=10**6)


def test_a_backtest_keeps_its_own_meaning_of_unit_and_says_that_it_randomises_users(spark, tmp_path):
    config = write_project(tmp_path, EVENTS, USERS, 'unit = "team_id"')
    found = flywheel_spark.backtest(config=config, unit="view", replicates=5).to_dict()
    assert "randomise single users" in found["advice"]
