"""`flywheel backtest`, as a user runs it."""

import numpy as np
import pandas as pd
import pytest

import flywheel_spark
from flywheel_spark.backtesting.forest import Thinning
from flywheel_spark.backtesting.job import sample_cascades
from flywheel_spark.backtesting.scoring import SCORED, Trial, draw, estimates, how_to_adopt
from flywheel_spark.cli import main
from flywheel_spark.config import Config
from flywheel_spark.pipeline.log import prepared
from flywheel_spark.pipeline.task import Task
from tests.anchored_reference import with_depth
from tests.support import deep_log, estimate, random_log, read_json


@pytest.fixture
def backtest(spark, tmp_path):
    def run(events, *flags, assignments=None, code=0):
        events.to_parquet(tmp_path / "events.parquet")
        if assignments is not None:
            assignments.to_parquet(tmp_path / "arms.parquet")
            flags += "--assignments", str(tmp_path / "arms.parquet")
        assert main(["backtest", "--events", str(tmp_path / "events.parquet"), "--out", str(tmp_path), *flags]) == code
        return read_json(tmp_path / "backtest.json") if code == 0 else None

    return run


def cascades(spark, events, most, seed=0):
    with prepared(spark, Task(Config(), Config().experiment(None)), events) as log:
        return sample_cascades(log.views, len(events), None, most, seed)


@pytest.mark.spark35
def test_the_scores_the_truth_and_the_advice(backtest, tmp_path, capsys):
    events = with_depth(random_log(users=2000, roots=4000)[0])
    found = backtest(events.drop(columns="depth"), "--keep", "0.7", "--replicates", "60")
    assert found["truth"]["effect"] == pytest.approx((1 - 0.7**events.depth).sum() / found["log"]["users"])
    assert found["truth"]["relative"] == pytest.approx(len(events) / (0.7**events.depth).sum() - 1)
    scores = {one["estimator"]: one for one in found["results"]}
    assert abs(scores["anchored"]["bias"]) < 3 * scores["anchored"]["bias_se"] < -scores["dm"]["bias"]
    assert "too low" in scores["dm"]["objection"]
    assert found["trusted"].startswith("anchored")
    assert all("Trust" in text for text in (capsys.readouterr().out, (tmp_path / "backtest.html").read_text()))


def test_only_listed_users_are_eligible_whatever_their_arm_and_the_kind_of_id(backtest):
    events = random_log()[0]
    listed = pd.DataFrame({"user_id": [*map(str, range(1, 101)), "nobody"], "arm": "a"})
    flags = "--on", "direct", "--replicates", "4", "--traffic", "0.5"
    found = backtest(events, *flags, assignments=listed)
    root = events.set_index("event_id")
    for _ in range(12):
        root = root.assign(sender_id=root.parent_event_id.map(root.sender_id).fillna(root.sender_id))
    assert found["truth"]["effect"] == pytest.approx(0.1 * (root.sender_id <= 100).sum() / 100)
    assert backtest(events[::-1], *flags, assignments=listed) == found
    assert backtest(events, *flags, "--seed", "1", assignments=listed)["results"] != found["results"]


def test_one_thinned_log_gives_the_same_numbers_through_analyze(spark):
    forest = cascades(spark, deep_log()[0], 10**6).forest
    trial = Trial(Thinning(0.8), traffic=0.8, cap=0.95, alpha=0.05, seed=3)
    arms, kept = draw(forest, trial, 0)
    views = forest.views
    columns = {
        "event_id": np.arange(len(kept)) + 1,
        "parent_event_id": pd.Series(views.parent + 1).where(views.parent >= 0),
    }
    events = pd.DataFrame(columns | {"sender_id": views.sender + 1, "receiver_id": views.receiver + 1})[kept]
    assignments = pd.concat(pd.DataFrame({"user_id": np.flatnonzero(arms[arm]) + 1, "arm": arm}) for arm in arms)
    options = {"traffic": 0.8, "cap": 0.95, "baselines": True, "events_options": {"derive_depth": True}}
    document = flywheel_spark.analyze(events, assignments, **options).to_dict()
    assert document["log"]["generations"] > 1
    found = estimates(forest, trial, arms, kept)
    for name in SCORED:
        assert estimate(document, estimator=name) == pytest.approx((found[name].effect, found[name].se), rel=1e-9)


@pytest.mark.spark35
def test_a_large_log_is_sampled_by_whole_cascades(spark):
    """Each cascade is two direct views of one share, and a chain of five below one of them."""
    rows = [
        (
            10 * tree + step,
            10 * tree + step - 1 if step > 1 else None,
            10 * tree + max(step, 1),
            10 * tree + step + 1 + 8 * (step == 0),
        )
        for tree in range(1, 301)
        for step in range(7)
    ]
    events = pd.DataFrame(rows, columns=["event_id", "parent_event_id", "sender_id", "receiver_id"]).astype("Int64")
    sample = cascades(spark, events, most=700)
    _, direct, *deeper = np.bincount(sample.forest.views.depth)
    assert deeper == [direct / 2] * 5
    assert 350 < len(sample.forest.share) <= 700
    assert direct / 2 == pytest.approx(300 * sample.fraction, rel=0.35)


def test_the_page_says_what_a_sample_does_to_the_noise(backtest, tmp_path):
    found = backtest(random_log()[0], "--max-views", "1000", "--replicates", "2")
    assert (found["log"]["sampled"] < 0.5, found["log"]["views"] <= 1000) == (True, True)
    assert "The sample is noisier" in (tmp_path / "backtest.html").read_text()


def test_keeping_every_share_is_an_aa_test(backtest, capsys):
    assert backtest(random_log()[0], "--keep", "1", "--replicates", "4")["truth"] == {"effect": 0, "relative": 0}
    assert "A/A tests" in capsys.readouterr().out


def direct_views(events):
    return events[events.parent_event_id.isna()]


def with_chain(events, parents):
    """More views, with the ids 1, 2, ... and these parents."""
    ids = np.arange(1, len(parents) + 1)
    chain = pd.DataFrame({"event_id": ids, "parent_event_id": parents, "sender_id": ids, "receiver_id": ids + 1})
    return pd.concat([events[list(chain)], chain])


def test_a_cycle_among_sound_cascades_is_left_out_and_named(backtest, capsys):
    events = random_log()[0]
    found = backtest(with_chain(events, [2, 1, 2, 77, 4]), "--replicates", "2")["log"]
    assert (found["used"], found["views"], found["cyclic"]) == (len(events) + 5, len(events), 3)
    assert "The parents of 3 of them lead round in a cycle" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "options", "advised"),
    [(pd.DataFrame.copy, {}, True), (pd.DataFrame.copy, {"derive_depth": True}, False), (with_depth, {}, False)],
)
def test_depths_are_advised_only_where_an_analysis_would_lack_them(spark, change, options, advised):
    report = flywheel_spark.backtest(change(random_log()[0]), replicates=4, events_options=options)
    assert report.to_dict()["trusted"] == "anchored"
    assert ("derive_depth" in repr(report), "derive_depth" in report.to_html()) == (advised, advised)


@pytest.mark.parametrize(
    ("trusted", "settings", "ending"),
    [
        ("anchored", {}, "it is the headline."),
        ("anchored", {"cap": 0.9}, "headline, remove cap."),
        ("anchored", {"headline": "flywheel"}, 'headline, set headline = "anchored".'),
        ("anchored_capped", {}, "headline, set cap = 0.9 under [[experiments]]."),
        ("anchored_capped", {"cap": 0.9}, "it is the headline."),
        ("anchored_capped", {"cap": 0.9, "headline": "flywheel"}, 'headline, set headline = "anchored".'),
        ("flywheel", {}, 'headline, set headline = "flywheel".'),
        ("flywheel", {"headline": "flywheel"}, "it is the headline."),
    ],
)
def test_the_advice_asks_only_for_what_is_not_set(trusted, settings, ending):
    task = Task(Config(), Config().experiment(None, **settings))
    assert str(how_to_adopt(trusted, task, 0.9, "logged")).endswith(ending)


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda e: e.drop(columns="parent_event_id").assign(depth=1), [], "lacks parent_event_id"),
        (lambda e: e.assign(parent_event_id=e.parent_event_id + 10**6), [], "shows no cascades"),
        (lambda e: e.assign(parent_event_id=e.event_id + 10**6), [], "no direct view"),
        (lambda e: with_chain(e[:0], [2, 1]), [], "The parents of 2 views lead round in a cycle"),
        (lambda e: with_chain(direct_views(e), [2, 3, 1, 3]), [], "The parents of 4 views lead round in a cycle"),
        (lambda e: with_chain(direct_views(e), [77, 1]), [], "ends at a view that is missing"),
        (direct_views, ["--max-views", "500"], "A sample of up to 500 views has no reshare"),
        (lambda e: e, ["--keep", "90"], "keep is 90"),
        (lambda e: e, ["--traffic", "0"], "traffic"),
        (lambda e: e, ["--cap", "99"], "cap"),
    ],
)
def test_refusals_name_their_cause(backtest, capsys, change, flags, message):
    backtest(change(random_log()[0]), *flags, code=2)
    assert message in capsys.readouterr().err
