"""Each check on a simulated log with its fault, and its advice followed to the truth."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import flywheel_spark
from flywheel_spark.checks import timing
from flywheel_spark.simulate.experiment import run_experiment
from flywheel_spark.simulate.log import assignments_table, event_tables
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.world import build_world
from flywheel_spark.stats.over_time import Change
from flywheel_spark.stats.statistics import Rollout
from tests.support import check, faults, row

PLATFORM = {"users": 8000, "graph": "watts_strogatz", "degree": 10, "receptivity": 1.0, "exposure": 1.0}
PLATFORM |= {"write_depth": True}
WINDOW = {"start": "2026-11-01", "end": "2026-11-14"}


def simulated(**settings):
    """The events, the assignments and the true lift."""
    world, rng = build_world(Scenario(**PLATFORM | settings), 0), np.random.default_rng(0)
    run, ids = run_experiment(world, rng), pa.array(np.arange(world.network.users))
    events = pa.concat_tables(event_tables(world, run, ids, rng).values())
    return events.to_pandas(), assignments_table(world, run, ids), world.lift


def holds(document, truth):
    found = row(document, estimator="anchored")
    return found["relative_ci_low"] < truth < found["relative_ci_high"]


def test_a_steady_effect_is_quiet_and_is_worded_as_an_average(spark):
    events, assignments, truth = simulated(delta=0.3)
    result = flywheel_spark.analyze(events, assignments, trend=False, **WINDOW)
    document, page = result.to_dict(), result.to_html()
    assert faults(document) == {}
    assert [check(document, name)["status"] for name in ("effect_over_time", "loop")] == ["ok", "ok"]
    assert holds(document, truth)
    assert "the average over these 14 days" in page
    assert "would have added" in page
    assert all(band in page for band in ("Day 1<", "Days 2 to 3", "Days 4 to 7", "Days 8 to 14"))
    assert "rests on only" not in document["decisions"]["treatment"]["reason"]


def test_a_novelty_is_flagged_and_the_advised_warm_up_finds_that_nothing_lasts(analyze):
    events, assignments, truth = simulated(delta=0, novelty=0.8, half_life_days=1.5)
    fooled = analyze(events, assignments, **WINDOW)
    found = check(fooled, "effect_over_time")
    assert (found["status"], holds(fooled, truth)) == ("warn", False)
    assert "wears off" in found["message"]
    assert "warm_up_days = 7" in found["advice"]
    assert "shared_at" not in found["advice"]

    result = flywheel_spark.analyze(events, assignments, warm_up_days=7, trend=False, **WINDOW)
    assert holds(result.to_dict(), truth)
    assert faults(result.to_dict()) == {}
    assert "the lasting effect, after each user" in result.to_html()


def test_a_novelty_that_has_only_begun_to_fade_is_flagged_in_a_short_test_alone(monkeypatch):
    slight = Change("treatment", 0, 3, first=1.06, later=0.94, overall=0.98, p_value=0.03, of_first_visit=False)
    rollout, experiment = Rollout(), SimpleNamespace(spillover=False)
    task = SimpleNamespace(begins=0, headline="anchored", experiment=experiment)
    shared = {"assigned_before_start": 0, "summary": SimpleNamespace(size=10, bands={}), "task": task}
    design = SimpleNamespace(anchor=SimpleNamespace(rollout=rollout))

    def status(change, length):
        monkeypatch.setattr(timing, "changes", lambda *_: [change])
        return timing.effect_over_time(SimpleNamespace(design=design, length=length, **shared)).status

    rising = replace(slight, first=0.94, later=1.06)
    assert [status(slight, 7), status(slight, 14), status(rising, 7)] == ["warn", "ok", "ok"]


def test_active_users_who_came_first_are_flagged_and_the_days_after_all_have_come_give_the_truth(analyze):
    """The first half are three times as active, and gain 20%. The others gain 100%, and come on day 12 of 20."""
    rng, users = np.random.default_rng(0), np.arange(20_000)
    is_later, is_treated = users % 2 == 1, rng.random(len(users)) < 0.5
    rate = np.where(is_later, 0.1, 0.3)[:, None] * np.ones(20)
    lifts = np.where(is_later[:, None], 1.0 * (np.arange(20) >= 11), 0.2)
    counts = rng.poisson(rate * (1 + lifts * is_treated[:, None]))
    sender, day = (np.repeat(cells.ravel(), counts.ravel()) for cells in np.indices(counts.shape))
    start = pd.Timestamp(WINDOW["start"])
    events = pd.DataFrame({"sender_id": sender, "receiver_id": rng.permutation(sender), "depth": 1})
    events["event_time"] = start + pd.to_timedelta(day + rng.random(len(day)), unit="D")
    assignments = pd.DataFrame({"user_id": users, "arm": np.where(is_treated, "treatment", "control")})
    assignments["assigned_at"] = start + pd.to_timedelta(11 * is_later, unit="D")
    truth = 0.75 * 0.2 + 0.25 * 1.0

    fooled = analyze(events, assignments, enrolment="rollout", start=WINDOW["start"])
    found, lift = check(fooled, "late_users"), row(fooled, estimator="anchored")["relative"]
    assert (found["status"], holds(fooled, truth)) == ("warn", False)
    assert int(re.search(r"roughly (\d+)% of it", found["message"])[1]) == pytest.approx(
        100 * (truth / lift - 1), abs=6
    )
    assert holds(analyze(events, assignments, start=re.search(r"start = ([\d-]+)", found["advice"])[1]), truth)


@pytest.mark.parametrize(("rollout", "delta"), [("even", 0.3), ("active_first", 0)])
def test_late_users_who_are_alike_or_have_no_effect_are_quiet(analyze, rollout, delta):
    events, assignments, _ = simulated(delta=delta, rollout=rollout)
    assert check(analyze(events, assignments, enrolment="rollout", **WINDOW), "late_users")["status"] == "ok"


def test_a_warm_up_that_ended_before_the_feature_began_hides_no_novelty(analyze):
    events, assignments, _ = simulated(delta=0, novelty=0.8, half_life_days=1.5)
    ahead = assignments.to_pandas().assign(assigned_at="2026-10-01")
    found = check(analyze(events, ahead, warm_up_days=7, **WINDOW), "effect_over_time")
    assert (found["status"], "leave that column out" in found["advice"]) == ("warn", True)


def test_days_with_hardly_any_views_are_not_compared(analyze):
    events, assignments, _ = simulated(users=2000)
    day = events.event_time.dt.day
    thin_start = events[(day > 3) | (events.index % 400 == 0)]
    assert "in their first 7 days" in check(analyze(thin_start, assignments, **WINDOW), "effect_over_time")["message"]


def test_old_links_are_flagged_and_shared_at_leads_to_the_truth(analyze):
    events, assignments, truth = simulated(delta=0.5, lag_hours=60, pre_period_days=14, write_shared_at=True)
    diluted = analyze(events.drop(columns="shared_at"), assignments, **WINDOW)
    assert not holds(diluted, truth)
    assert faults(diluted) == {"effect_over_time": "warn", "young_window": "warn"}
    assert all("shared_at" in check(diluted, name)["advice"] for name in faults(diluted))
    assert "builds up" in check(diluted, "effect_over_time")["message"]

    mended = analyze(events, assignments, **WINDOW)
    assert holds(mended, truth)
    assert faults(mended) == {}


def test_share_times_do_not_quiet_a_log_that_began_with_the_window(analyze):
    events, assignments, _ = simulated(delta=0.5, lag_hours=60, write_shared_at=True, receptivity=1.8)
    assert "Far fewer come in" in check(analyze(events, assignments, **WINDOW), "young_window")["message"]


def test_one_link_for_all_of_a_users_shares_is_noticed(analyze):
    events, assignments, _ = simulated(delta=0.5, pre_period_days=3)
    made_once = events.assign(shared_at=events.groupby("sender_id").event_time.transform("min"))
    found = check(analyze(made_once, assignments, **WINDOW), "enrolment")
    assert found["status"] == "warn"
    assert "pass the same link on again" in found["advice"]


def test_views_that_lead_to_new_shares_are_flagged_with_their_size(analyze):
    events, assignments, truth = simulated(delta=0.5, loop=0.25)
    document = analyze(events, assignments, **WINDOW)
    found = check(document, "loop")
    assert (found["status"], holds(document, truth)) == ("warn", False)
    assert "spillover = true" in found["advice"]
    assert float(found["message"].split("about ")[1].split()[0]) == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize(("options", "words"), [({}, "5 days of data:"), ({"warm_up_days": 4}, "1 day of data after")])
def test_a_decision_on_under_a_week_says_so(analyze, options, words):
    events, assignments, _ = simulated(users=2000, days=5)
    document = analyze(events, assignments, start="2026-11-01", **options)
    assert f"rests on only {words}" in document["decisions"]["treatment"]["reason"]
