"""The job's figures, against pandas and against the studies' own counting."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import flywheel_spark
from flywheel_spark import InputError
from flywheel_spark.cli import main
from flywheel_spark.simulate.studies.replications import spillover_estimates
from tests.spillover.reference import SETTINGS, START, expected, log, simulated, vectors
from tests.support import assert_same, check, estimate, read_json, row, write_project

pytestmark = pytest.mark.usefixtures("spark")


def analyzed(events, assignments, sessions, **keys):
    metrics = {"minutes": {"table": sessions, "column": "minutes"}}
    return flywheel_spark.analyze(events, assignments, metrics=metrics, **SETTINGS | keys)


def figures(document, arm="treatment"):
    measured = document["spillover"][arm]
    return {
        "loop": (measured["loop"]["effect"], measured["loop"]["se"]),
        "worth": (measured["worth"]["minutes"]["effect"], measured["worth"]["minutes"]["se"]),
        "views": estimate(document, "share_views", "spillover", arm),
        "minutes": estimate(document, "minutes", "spillover", arm),
    }


def headlines(document, segment=None):
    return {
        one["metric"]: one["estimator"] for one in document["results"] if one["headline"] and one["segment"] == segment
    }


@pytest.fixture(scope="module")
def result(spark):
    return analyzed(*log(), primary="minutes", segments=["segment"], cap=0.999, trend=True)


@pytest.fixture(scope="module")
def found(result):
    return result.to_dict()


def test_each_treatment_is_estimated_as_the_formulas_say_with_contacts_outside_the_arms():
    events, assignments, sessions = log()
    assignments.loc[(assignments.arm == "treatment") & (assignments.user_id % 2 == 0), "arm"] = "other"
    assignments = assignments[(assignments.arm != "holdout") | (assignments.user_id % 3 > 0)]
    document = analyzed(events, assignments, sessions).to_dict()
    table, logged = vectors(events, assignments, sessions)
    for arm in ("treatment", "other"):
        for name, figure in figures(document, arm).items():
            assert figure == expected(table, logged, name, arm), name


def test_late_users_and_phases_give_the_figures_of_the_studies():
    changes = {"rollout": "even", "early_split": 0.3, "users": 20_000}
    phases = [{"start": "2026-11-03", "split": {"control": 0.5, "treatment": 0.5}}]
    keys = {"split": {"control": 0.7, "treatment": 0.3}, "phases": phases, "enrolment": "rollout"}
    document = analyzed(*log(**changes), **keys).to_dict()
    studied = spillover_estimates(*simulated(**changes))
    for name, figure in figures(document).items():
        assert figure == pytest.approx((studied[name].effect, studied[name].se), rel=1e-8), name


@pytest.mark.slow
def test_text_ids_repeated_rows_and_self_shares_change_nothing(found):
    events, assignments, sessions = log()
    to_self = events[:500].assign(receiver_id=events.sender_id, event_id=-events.event_id)
    events = pd.concat([events, events[::7], to_self])
    events[["sender_id", "receiver_id"]] = "u" + events[["sender_id", "receiver_id"]].astype(str)
    for table in (assignments, sessions):
        table["user_id"] = "u" + table.user_id.astype(str)
    for name, figure in figures(analyzed(events, assignments, sessions).to_dict()).items():
        assert figure == pytest.approx(figures(found)[name], rel=1e-8), name


def test_it_leads_for_a_per_user_metric_alone_and_changes_no_other_row(found):
    assert headlines(found)["minutes"] == "spillover"
    assert headlines(found)["share_views"] == "anchored_capped_cuped"
    assert headlines(found, "segment=casual")["minutes"] == "dm_cuped"
    plain = analyzed(*log(), segments=["segment"], cap=0.999, spillover=False).to_dict()

    def rows(document):
        return [[one["effect"], one["se"]] for one in document["results"] if one["estimator"] != "spillover"]

    assert_same(rows(found), rows(plain))
    assert (plain["spillover"], "spillover" in [one["name"] for one in plain["checks"]]) == ({}, False)


def test_the_total_turns_a_decision_round_and_is_the_sum_of_its_parts(result, found):
    own, total = row(found, "minutes", "dm_cuped"), row(found, "minutes", "spillover")
    assert own["effect"] < 0 < total["ci_low"]
    assert found["decisions"]["treatment"]["decision"] == "launch"
    measured = found["spillover"]["treatment"]
    parts, worth = measured["breakdowns"]["minutes"], measured["worth"]["minutes"]["effect"]
    assert parts["own_effect"] == pytest.approx(row(found, "minutes", "dm")["effect"])
    assert parts["own_effect"] + parts["added_views"] * worth == pytest.approx(total["effect"])
    for text in (result.to_html(), result.to_markdown(), " ".join(str(result).split())):
        assert f"views times that worth, makes a total of {total['effect']:+.2f} per user" in text
        assert "The total effect on minutes" in text
        assert "the figure is the own effect" not in text


def test_a_clear_loop_is_a_warning_with_its_row(found):
    warning = check(found, "spillover")
    assert warning["status"] == "warn"
    assert f"{row(found, 'share_views', 'spillover')['effect']:+.3g} per user" in warning["message"]
    assert check(analyzed(*log(loop=0)).to_dict(), "spillover")["status"] == "ok"


def test_the_share_of_views_to_regular_contacts_is_counted(found):
    events, assignments, _ = log()
    earlier = set(events.loc[events.event_time < START, ["sender_id", "receiver_id"]].itertuples(index=False))
    sent = events[
        (events.event_time >= START) & events.sender_id.isin(assignments.user_id[assignments.arm != "holdout"])
    ]
    share = np.mean([pair in earlier for pair in sent[["sender_id", "receiver_id"]].itertuples(index=False)])
    assert found["spillover"]["treatment"]["regular_share"] == pytest.approx(share, abs=0.02)  # from half of the pairs


def strangers(events):
    later = events.event_time >= START
    return events.assign(receiver_id=events.receiver_id.mask(later, (events.event_id * 7919) % 6000 + 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "edit", "words", "foretold"),
    [
        ({}, strangers, "Few views go to someone", True),
        ({}, lambda events: events[events.event_time >= START], "same person in the pre-period", False),
        ({"delta": 0}, lambda events: events, "does not clearly change how much", False),
        ({"users": 400}, lambda events: events, "too small", True),
    ],
    ids=["strangers", "no history", "no effect", "few users"],
)
def test_where_it_cannot_be_measured_it_says_why_and_the_own_effect_leads(changes, edit, words, foretold):
    events, assignments, sessions = log(**changes)
    result = analyzed(edit(events), assignments, sessions)
    document = result.to_dict()
    measured = document["spillover"]["treatment"]
    assert (measured["loop"], measured["worth"], measured["breakdowns"]) == (None, {}, {})
    for metric in ("share_views", "minutes"):
        assert "4 are needed" in row(document, metric, "spillover")["reason"]
    assert headlines(document)["minutes"] == "dm_cuped"
    assert words in check(document, "spillover")["message"]
    assert words in result.to_html()
    assert ("It would take about" in result.to_html()) == foretold
    assert "the figure is the own effect" in result.to_html()


def test_a_treatment_that_may_have_been_on_in_the_pre_period_keeps_it_from_leading():
    events, assignments, sessions = log()
    document = analyzed(events, assignments.assign(assigned_at=START - pd.Timedelta(days=2)), sessions).to_dict()
    assert row(document, "minutes", "spillover")["status"] == "ok"
    assert headlines(document)["minutes"] == "dm"
    assert "CUPED or spillover" in check(document, "pre_period")["message"]


def test_an_extreme_value_of_a_contact_in_no_arm_is_noticed(found):
    events, assignments, sessions = log()
    outsiders = events[
        (events.event_time < START) & events.receiver_id.isin(assignments.user_id[assignments.arm == "holdout"])
    ]
    wrong = sessions[-1:].assign(user_id=outsiders.receiver_id.mode()[0], minutes=1e5)
    document = analyzed(events, assignments, pd.concat([sessions, wrong]), primary="minutes").to_dict()
    assert check(found, "heavy_users")["status"] == "ok"
    assert "value_cap under [metrics.minutes]" in check(document, "heavy_users")["advice"]


@pytest.mark.parametrize(
    ("keys", "words"), [({"pre_period_days": 0}, "Set pre_period_days"), ({"affects": "both"}, "Remove one of the two")]
)
def test_what_it_cannot_work_with_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        analyzed(*log(), **keys)


def test_daily_says_that_it_leaves_the_rows_out_and_other_commands_ignore_the_key(tmp_path, capsys):
    events, assignments, sessions = log(users=400)
    sessions.to_parquet(tmp_path / "sessions.parquet")
    experiment = 'start = 2026-11-01\npre_period_days = 4\nspillover = true\nprimary = "minutes"'
    metric = '[metrics.minutes]\npath = "sessions.parquet"\ncolumn = "minutes"'
    config = write_project(tmp_path, events, assignments, experiment, metric)
    assert main(["daily", "--config", config, "--as-of", "2026-11-04"]) == 0
    assert "spillover rows are left out" in " ".join(capsys.readouterr().out.split())
    document = read_json(tmp_path / "reports/test/2026-11-04/results.json")
    assert "spillover" not in {one["estimator"] for one in document["results"]}
    assert "minutes is judged by the own effect alone" in check(document, "spillover")["message"]
    assert "A daily report leaves this out" in (tmp_path / "reports/test/2026-11-04/report.html").read_text()
    assert flywheel_spark.aa(config=config, replicates=20).to_dict()["replicates"] == 20
    assert flywheel_spark.backtest(config=config, replicates=5).to_dict()["replicates"] == 5


def test_the_far_end_of_the_interval_of_views_is_on_the_log_scale_of_the_effect(found):
    views = row(found, "share_views", "spillover")
    half_width = stats.norm.ppf(0.975) * views["se"]
    assert views["ci_low"] == pytest.approx(views["effect"] - half_width)
    assert views["ci_high"] == pytest.approx(views["effect"] * np.exp(half_width / views["effect"]))
