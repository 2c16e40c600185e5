"""Each check's advice, followed on a simulated experiment, leads to its truth."""

import re

import numpy as np
import pandas as pd
import pytest

import flywheel_spark
from flywheel_spark.simulate.log import write_log
from flywheel_spark.simulate.scenario import Scenario
from tests.support import START, check, enrolled_late, random_log, row

DAY = pd.Timedelta(days=1)
SETTING = {"users": 30_000, "graph": "watts_strogatz", "degree": 10, "contents": 100, "exposure": 0.8}
BARE = """[events]
path = "events"
[assignments]
path = "assignments"
[metrics.watch_time]
column = "watch_seconds"
[[experiments]]
id = "test"
start = 2026-11-01
end = 2026-11-14
"""


@pytest.fixture
def simulated(spark, tmp_path):
    """Writes a log. Gives its truth, and a function that analyses it with these lines under the experiment."""

    def run(lines=""):
        (tmp_path / "own.toml").write_text(BARE + lines)
        return flywheel_spark.analyze(config=tmp_path / "own.toml", trend=False)

    return lambda **settings: (write_log(Scenario(**SETTING | settings), 0, str(tmp_path)), run)


def holds(document, truth, metric="share_views", estimator="anchored"):
    found = row(document, metric, estimator)
    return abs(found["effect"] - truth) < 3 * found["se"]


def alerts(document):
    return {own["name"] for own in document["checks"] if own["status"] != "ok"}


@pytest.mark.slow
def test_the_lines_for_a_changed_split_lead_to_the_truth(simulated):
    truth, run = simulated(rollout="even", early_split=0.1)
    result = run('enrolment = "rollout"\n')
    found = check(result.to_dict(), "sample_ratio")
    _, *lines = found["advice"].split("\n")
    assert found["status"] == "fail"
    assert lines == [
        "split = { control = 0.9, treatment = 0.1 }",
        "[[experiments.phases]]",
        "start = 2026-11-08",
        "split = { control = 0.5, treatment = 0.5 }",
    ]
    assert "".join(f"\n    {line}" for line in lines) in repr(result)
    assert "\n".join(lines) in result.to_html()

    mended = run("\n".join(['enrolment = "rollout"', *lines])).to_dict()
    assert not alerts(mended)
    assert holds(mended, truth["gte"])
    assert not holds(mended, truth["gte"], estimator="flywheel")


@pytest.mark.slow
def test_an_arm_that_was_dropped_is_left_out_of_the_later_phase(simulated, tmp_path):
    truth, run = simulated(rollout="even")
    (file,) = (tmp_path / "assignments").iterdir()
    users = pd.read_parquet(file)
    twin = (users.arm == "treatment") & (users.user_id % 2 == 0) & (users.assigned_at < "2026-11-05")
    users.assign(arm=users.arm.mask(twin, 'big "Ü" button')).to_parquet(file)
    found = check(run().to_dict(), "sample_ratio")
    assert 'The arm big "ü" button was dropped on 2026-11-05' in found["message"]

    mended = run('enrolment = "rollout"\n' + found["advice"].partition("\n")[2]).to_dict()
    assert not alerts(mended)
    assert holds(mended, truth["gte"])


def test_a_phase_is_tested_against_its_own_split(analyze):
    events, assignments = random_log(users=3000)
    phases = [{"start": "2026-10-27", "split": {"control": 0.8, "treatment": 0.2}}]
    found = check(analyze(events, enrolled_late(assignments), phases=phases), "sample_ratio")
    assert found["status"] == "fail"
    assert found["message"].startswith("From 2026-10-27, the arms' sizes do not fit")


@pytest.mark.slow
def test_a_ramp_of_traffic_gives_both_answers_until_enrolment_is_set(simulated):
    truth, run = simulated(rollout="ramp")
    found = check(run().to_dict(), "enrolment")
    assert found["status"] == "warn"
    for enrolment in ("exposure", "rollout"):
        assert f'enrolment = "{enrolment}"' in found["advice"]
        mended = run(f'enrolment = "{enrolment}"').to_dict()
        assert f"{row(mended, estimator='anchored')['relative']:+.1%}" in found["message"]
        assert not alerts(mended)
    assert holds(mended, truth["gte"])
    assert holds(mended, truth["watch_time_gte"], "watch_time")


@pytest.mark.slow
@pytest.mark.parametrize(("lift", "words"), [("open_lift", "direct views"), ("watch_lift", "watch_time per view")])
def test_an_effect_on_receivers_names_the_key_that_measures_it(simulated, lift, words):
    truth, run = simulated(delta=0, **{lift: 0.2})
    blind = run().to_dict()
    found = check(blind, "views_received")
    assert found["advice"].endswith("name their column as unit.")
    assert words in found["message"]
    assert not holds(blind, truth["watch_time_gte"], "watch_time")

    mended = run(re.search(r'affects = "\w+"', found["advice"])[0]).to_dict()
    assert not alerts(mended)
    assert holds(mended, truth["watch_time_gte"], "watch_time")
    assert holds(mended, truth["gte"])


@pytest.mark.slow
def test_receivers_count_by_what_they_received_when_those_who_send_most_come_first(simulated):
    truth, run = simulated(delta=0, open_lift=0.4, rollout="active_first", exposure=1.0, users=60_000)
    document = run('affects = "both"\nenrolment = "rollout"').to_dict()
    assert not alerts(document)
    assert holds(document, truth["gte"])


def test_early_views_received_alone_ask_why_users_came_late(analyze):
    events, assignments = random_log()
    first_sent = events.groupby("sender_id").event_time.min()
    late = assignments.assign(assigned_at=assignments.user_id.map(first_sent))
    assert check(analyze(events, late), "enrolment")["status"] == "ok"
    assert "enrolment is not set" in check(analyze(events, late, affects="both"), "enrolment")["message"]


def test_large_effects_on_both_sides_say_what_the_estimate_misses(simulated):
    truth, run = simulated(open_lift=0.6, exposure=0.3, delta=0.7)
    document = run('affects = "both"').to_dict()
    missed = float(re.search(r"about (\S+) points", check(document, "views_received")["message"])[1]) / 100
    found = row(document, estimator="anchored")
    assert found["relative_ci_high"] < truth["relative"] < found["relative_ci_high"] + missed


def test_an_assigned_at_that_is_later_than_the_treatment_is_noticed(simulated, tmp_path):
    truth, run = simulated()
    (file,) = (tmp_path / "assignments").iterdir()
    users = pd.read_parquet(file)
    users.assign(assigned_at=pd.Timestamp("2026-11-13", tz="UTC")).to_parquet(file)
    found = check(run('enrolment = "exposure"').to_dict(), "enrolment")
    assert "not the moment" in found["message"]
    assert "leave that column out" in found["advice"]
    users.to_parquet(file)
    assert holds(run().to_dict(), truth["gte"])


def test_users_who_moved_to_the_treatment_are_mended_either_way(analyze):
    """Every user sends 1 view a day, or 2 when treated. At noon on the third day, 10% treated become 50%."""
    rng, users, moment = np.random.default_rng(0), np.arange(2000), START + 2.5 * DAY
    draw = rng.random(len(users))
    treated_from = pd.Series(START + 99 * DAY, users).mask(draw < 0.5, moment).mask(draw < 0.1, START)
    senders = rng.choice(users, 2 * 6 * len(users))
    times = START + pd.to_timedelta(rng.integers(0, 6 * 86_400, len(senders)), unit="s")
    events = pd.DataFrame({"sender_id": senders, "receiver_id": -5, "event_time": times, "sender_origin": "discovery"})
    events = events[(events.event_time >= events.sender_id.map(treated_from)) | (rng.random(len(events)) < 0.5)]
    first = pd.DataFrame({"user_id": users, "arm": np.where(draw < 0.1, "treatment", "control"), "assigned_at": START})
    moved = first[(draw >= 0.1) & (draw < 0.5)].assign(arm="treatment", assigned_at=moment)
    assignments = pd.concat([first, moved])

    advice = check(analyze(events, assignments, start="2026-10-25"), "users_in_two_arms")["advice"]
    start, end = re.search(r"start = ([\d-]+)", advice)[1], re.search(r"end = ([\d-]+)", advice)[1]
    assert (start, end) == ("2026-10-28", "2026-10-26")
    assert "their latest arm and their first assigned_at" in advice
    kept = assignments.groupby("user_id", as_index=False).agg({"arm": "last", "assigned_at": "min"})
    after = analyze(events, kept, start=start)
    before = analyze(events, assignments, start="2026-10-25", end=end, split={"control": 9, "treatment": 1})
    for document, days in ((after, 3), (before, 2)):
        assert not alerts(document) & {"sample_ratio", "users_in_two_arms", "enrolment"}
        assert holds(document, days)


def test_a_log_without_times_cannot_be_cut_and_says_so(analyze):
    events, assignments = random_log()
    found = check(analyze(events.drop(columns="event_time"), enrolled_late(assignments)), "enrolment")
    assert (found["status"], "no readable event_time" in found["message"]) == ("warn", True)
