"""Assignments that are well formed, and were not drawn as the method takes them to be."""

import numpy as np
import pandas as pd
import pytest

from flywheel_spark import InputError
from flywheel_spark.checks import teams
from tests.support import check, enrolled_late, estimate, random_log, row

EVENTS, ASSIGNMENTS = random_log(users=3000, roots=4000)
USERS, TREATED = ASSIGNMENTS.user_id, ASSIGNMENTS.arm == "treatment"


def coin(seed, labels=("control", "treatment"), size=3000):
    return np.random.default_rng(seed).choice(labels, size)


def test_a_list_of_those_whose_share_was_viewed_fails_and_one_of_all_who_tried_does_not(analyze):
    sent = USERS.isin(EVENTS.sender_id)
    found = analyze(EVENTS, ASSIGNMENTS[sent])
    assert check(found, "listed_users")["status"] == "fail"
    assert not any("allows for this" in one["message"] for one in found["checks"])
    tried = analyze(EVENTS, ASSIGNMENTS[sent | (USERS % 4 == 0)])
    assert "listed_users" not in [one["name"] for one in tried["checks"]]


def test_users_who_all_share_a_lot_are_not_taken_for_such_a_list(analyze):
    events, assignments = random_log(users=60, roots=6000)
    assert assignments.user_id.isin(events.sender_id).all()
    assert "listed_users" not in [one["name"] for one in analyze(events, assignments)["checks"]]


@pytest.mark.parametrize("size", [2, 150])
def test_groups_that_were_randomised_whole_fail_even_in_a_sample(analyze, monkeypatch, size):
    monkeypatch.setattr(teams, "_SAMPLED_ROWS", 300)
    team = USERS // size
    assignments = ASSIGNMENTS.assign(arm=coin(0)[team], team=[f"t{number}" for number in team])
    found = check(analyze(EVENTS, assignments), "randomised_by_user")
    assert (found["status"], "'team'" in found["message"]) == ("fail", True)


@pytest.mark.parametrize(("name", "status"), [("hashtag", "fail"), ("userBucket", "ok")])
def test_a_column_that_fixes_the_arm_fails_unless_it_is_named_as_a_hash(analyze, name, status):
    group = USERS % 100
    assignments = ASSIGNMENTS.assign(arm=coin(0)[group], country=USERS % 3, **{name: group})
    assert check(analyze(EVENTS, assignments), "randomised_by_user")["status"] == status


def test_columns_that_go_with_the_arm_for_other_reasons_do_not(analyze):
    bucket = USERS % 100
    arm = np.where(bucket < 50, "control", "treatment")
    others = {
        "hash_bucket": bucket,
        "variant_name": pd.Series(arm).str.upper(),
        "button_clicks": np.where(arm == "treatment", USERS % 41, np.nan),
        "email": [f"{user}@example.com" for user in USERS],
        "team": coin(1, range(400)),
    }
    assignments = pd.concat([ASSIGNMENTS.assign(arm=arm, **others)] * 3)
    assert check(analyze(EVENTS, assignments), "randomised_by_user")["status"] == "ok"


def test_a_segment_that_the_treatment_changes_is_withheld_and_others_are_not(analyze):
    platform = np.where(TREATED & (USERS % 3 == 0), "app", coin(1, ("app", "web")))
    found = analyze(EVENTS, ASSIGNMENTS.assign(platform=platform), segments=["country", "platform"])
    assert "The arms differ in platform" in check(found, "segments")["message"]
    for one in found["results"]:
        if str(one["segment"]).startswith("platform"):
            assert (one["status"], one["effect"], one["p_holm"]) == ("undefined", None, None)
    alone = analyze(EVENTS, ASSIGNMENTS, segments=["country"])
    assert row(found, "share_views", "anchored", segment="country=de") == pytest.approx(
        row(alone, "share_views", "anchored", segment="country=de")
    )
    assert check(alone, "segments")["status"] == "ok"


def test_a_segment_that_differs_only_by_phase_is_sound(analyze):
    assignments = enrolled_late(ASSIGNMENTS)
    early = assignments.assigned_at < "2026-10-27"
    arm = np.where(early, coin(0, ["control"] * 9 + ["treatment"]), coin(1))
    phases = [{"start": "2026-10-27", "split": {"control": 0.5, "treatment": 0.5}}]
    keys = {"split": {"control": 0.9, "treatment": 0.1}, "phases": phases, "segments": ["early"]}
    assert check(analyze(EVENTS, assignments.assign(arm=arm, early=early), **keys), "segments")["status"] == "ok"


def test_only_an_experiment_that_splits_users_alike_is_named(analyze, monkeypatch):
    monkeypatch.setattr("flywheel_spark.inputs.assignments._SAMPLED_ROWS", 5000)
    in_arms = ASSIGNMENTS.arm != "holdout"
    others = {
        "own": ASSIGNMENTS,
        "same salt": ASSIGNMENTS.assign(arm=np.where(TREATED, "b", "a")),
        "independent": ASSIGNMENTS.assign(arm=coin(1)),
        "nested": ASSIGNMENTS.assign(arm=coin(2))[TREATED],
        "nested, with the rest listed": ASSIGNMENTS.assign(arm=np.where(TREATED, coin(3), "not_in_test")),
        "exclusive": ASSIGNMENTS.assign(arm=np.where(in_arms, "holdout", coin(4))),
    }
    table = pd.concat(own.assign(experiment_id=name) for name, own in others.items())
    found = check(analyze(EVENTS, table, experiment="own"), "other_experiments")
    assert (found["status"], "their arm in 'same salt', as" in found["message"]) == ("warn", True)
    assert check(analyze(EVENTS, table, experiment="independent"), "other_experiments")["status"] == "ok"


@pytest.mark.parametrize(("kept", "status"), [(USERS > 0, "warn"), (USERS % 3 == 0, "fail")])
def test_a_holdout_under_another_label_gets_the_line_that_names_it(analyze, kept, status):
    sound = ASSIGNMENTS[kept | (ASSIGNMENTS.arm != "holdout")]
    assignments = sound.replace({"arm": {"holdout": "holdout-727"}})
    found = check(analyze(EVENTS, assignments), "sample_ratio")
    assert (found["status"], 'holdout = "holdout-727"' in found["advice"]) == (status, True)
    assert estimate(analyze(EVENTS, assignments, holdout="holdout-727")) == estimate(analyze(EVENTS, sound))
    with pytest.raises(InputError, match='holdout="holdout-727"'):
        analyze(EVENTS, assignments, split={"control": 1, "treatment": 1})
