"""However the per-user table reaches the statistics, every estimate and every check is the same."""

import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import flywheel_spark
from flywheel_spark import InputError
from flywheel_spark.engine.frames import local_frame
from flywheel_spark.pipeline import users as ways
from flywheel_spark.pipeline.users import UserTable, users_of
from flywheel_spark.stats import aa
from flywheel_spark.stats.columns import DIRECT_OUTCOME, PRE, Column, over, vector
from flywheel_spark.stats.evidence import overall_evidence
from flywheel_spark.stats.influence import dominance
from flywheel_spark.stats.metrics import Design, metrics_of
from flywheel_spark.stats.results import overall_rows
from flywheel_spark.stats.statistics import Anchor
from flywheel_spark.stats.users import ArrayUsers, Users
from tests.support import START, assert_same, check, deep_log, enrolled_late, numbers, random_log
from tests.teams.logs import WINDOW, team_log

COLUMNS = vector(1) + over(PRE, vector(1))
TOTALS = {"y_d": 40_000, "y_s": 16_000, "o_d_0": 200_000, "o_s_0": 70_000}
DESIGN = Design("a", ("b", "c"), Anchor(TOTALS), metrics_of(["revenue"]), cuped=True)
LARGE_WAYS = ["executors", "driver"]


@pytest.fixture
def take_way(monkeypatch):
    """Makes tables of over `cells` go this way, in several blocks. It gives the list of the passes that did."""

    def take(way, cells):
        monkeypatch.setenv("FLYWHEEL_DRIVER_CELLS", str(cells))
        monkeypatch.setattr(ways, "_CELLS_PER_TASK", cells)
        if way == "driver":  # the executors then seem to have other code
            monkeypatch.setattr(ways, "code_digest", lambda _: str(uuid.uuid4()))
        passes = []
        ask = ways._LargeTable.ask

        def recorded(table, question):
            answer = ask(table, question)
            passes.append("executors" if table._executors_work else "driver")
            return answer

        monkeypatch.setattr(ways._LargeTable, "ask", recorded)
        return passes

    return take


def everything():
    """Every kind of estimate, and a heavy user: phases, late users, generations, CUPED, a cap and a segment."""
    events, assignments = deep_log(days=6, roots=6000, on_since=2, arms=("control", "treatment", "other", "holdout"))
    assignments = enrolled_late(assignments, days=3)
    assignments["assigned_at"] += pd.Timedelta(days=3)
    rng = np.random.default_rng(0)
    times = (START + pd.to_timedelta(rng.integers(0, 6 * 86_400, 3000), unit="s")).as_unit("us")
    orders = pd.DataFrame({"user_id": rng.integers(1, 601, 3000), "event_time": times, "paid": rng.gamma(2, size=3000)})
    whale = assignments.user_id[assignments.arm == "treatment"].iloc[0]
    orders.loc[0] = [whale, START + pd.Timedelta(days=6, seconds=-1), 1e6]
    return flywheel_spark.analyze(
        events,
        assignments,
        start="2026-10-27",
        end="2026-10-30",
        metrics={"watch_time": "watch_seconds", "revenue": {"table": orders, "column": "paid"}},
        events_options={"derive_depth": True},
        pre_period_days=2,
        cap=0.95,
        segments=["country"],
        phases=[{"start": "2026-10-29", "split": {"control": 1, "treatment": 1, "other": 1}}],
        spillover=True,
        baselines=True,
    )


@pytest.fixture(scope="module")
def as_one_block(spark):
    return everything()


@pytest.mark.slow
@pytest.mark.parametrize("way", [pytest.param("executors", marks=pytest.mark.spark), "driver"])
def test_an_analysis_is_the_same_in_every_way(as_one_block, take_way, way):
    passes = take_way(way, cells=7000)
    found, wanted = everything(), as_one_block.to_dict()
    assert set(passes) == {way}
    assert_same(numbers(found.to_dict()), numbers(wanted))
    assert_same(found.to_dict()["spillover"], wanted["spillover"])
    assert "1 user in treatment holds" in check(wanted, "heavy_users")["message"]
    defined = {row["estimator"] for row in wanted["results"] if row["status"] == "ok" and row["segment"]}
    assert {"anchored_capped_cuped", "dm_cuped"} <= defined


@pytest.mark.slow
@pytest.mark.parametrize("way", [pytest.param("executors", marks=pytest.mark.spark), "driver"])
def test_teams_are_the_same_in_every_way_and_only_large_ones_lie_in_several_blocks(spark, take_way, monkeypatch, way):
    events, users = team_log(teams=1500)
    users.loc[users.arm.eq("control") & (users.user_id % 4 == 0), "team_id"] = "Acme"
    keys = {"pre_period_days": 2, "cap": 0.95, "segments": ["country"], "unit": "team_id", "trend": False, **WINDOW}
    wanted = flywheel_spark.analyze(events, users, **keys).to_dict()

    passes, in_part, ask = take_way(way, cells=40_000), set(), ways._LargeTable.ask

    def recorded(table, question):
        answer = ask(table, question)
        in_part.update(code for teams in answer.get("parts", {}).values() for code in teams.keys[:, 0])
        return answer

    monkeypatch.setattr(ways._LargeTable, "ask", recorded)
    monkeypatch.setattr(ways, "BUCKETS", 256)
    assert_same(numbers(flywheel_spark.analyze(events, users, **keys).to_dict()), numbers(wanted))
    assert (set(passes), 0 < len(in_part) < 20) == ({way}, True)


@pytest.mark.slow
def test_counts_alone_are_the_same_with_and_without_their_plain_aggregate(spark, monkeypatch, take_way):
    def run():
        events, assignments = random_log()
        settings = {"start": "2026-10-25", "end": "2026-10-28", "cap": 0.9, "segments": ["country"]}
        return numbers(flywheel_spark.analyze(events, assignments, **settings).to_dict())

    passes = take_way("executors", cells=1000)
    wanted = run()
    assert not passes
    monkeypatch.setattr(ways, "MOST_VECTORS", 3)
    assert_same(run(), wanted)
    assert set(passes) == {"executors"}


@pytest.fixture
def tables(spark):
    """The same users from a DataFrame, and from arrays."""
    with ExitStack() as caches:

        def both(whale):
            rng = np.random.default_rng(0)
            rates = rng.gamma(2, size=(18_000, 1)) * [0.5, 0.2, 0.1, 3, 1] + [0, 0, 1, 0, 0]
            rows = np.hstack([rng.poisson(rates), rng.poisson(rates)]).astype(float)
            rows[0, 3] += whale
            table = pd.DataFrame(rows, columns=list(map(str, COLUMNS)))
            table = table.assign(user_id=range(len(rows)), arm=np.arange(len(rows)) % 3)
            frame = local_frame(spark, pa.table(table))
            users, _ = users_of(UserTable([frame], "abc", COLUMNS, len(rows)), caches)
            return users, ArrayUsers.of({arm: rows[code::3] for code, arm in enumerate("abc")}, COLUMNS)

        yield both


@pytest.mark.slow
@pytest.mark.parametrize("most_vectors", [50_000, 10])
def test_estimates_equal_those_from_arrays_and_aa_tests_hold_in_buckets_too(tables, monkeypatch, most_vectors):
    monkeypatch.setattr(aa, "MOST_VECTORS", most_vectors)
    frame, arrays = tables(whale=0)
    capping = replace(DESIGN, cap=0.99)
    found, wanted = (
        [row.model_dump() for row in overall_rows(overall_evidence(users, capping))] for users in (frame, arrays)
    )
    assert_same(found, wanted)
    calibrations = aa.calibrations(overall_evidence(frame, DESIGN), 4000, seed=0)
    for calibration in calibrations.values():
        assert calibration.rejection_rate == pytest.approx(0.05, abs=0.012)
    user_by_user = aa.calibrations(overall_evidence(arrays, DESIGN), 4000, seed=0)["share_views"]
    assert np.allclose(calibrations["share_views"].p_values, user_by_user.p_values) == (most_vectors > 10)


@pytest.mark.core
def test_the_result_without_an_absurd_value_loses_no_precision(tables, take_way):
    passes = take_way("executors", cells=100_000)
    found, wanted = (list(map(asdict, dominance(overall_evidence(users, DESIGN)))) for users in tables(whale=1e13))
    assert_same(found, wanted)
    assert [(heavy["metric"], heavy["users"]) for heavy in found if heavy["without"]] == [("revenue", 1)] * 2
    assert passes == ["executors"] * 4  # moments, CUPED, the heavy users, and the moments without them


@pytest.mark.spark35
@pytest.mark.parametrize("way", LARGE_WAYS)
def test_values_near_a_billion_keep_a_variance_of_one(spark, take_way, way):
    passes = take_way(way, cells=2000)
    noise = np.random.default_rng(1).normal(size=2000)
    frame = spark.createDataFrame(pd.DataFrame({"user_id": range(2000), "arm": 0, "o_d_0": 1e9 + noise}))
    with ExitStack() as caches:
        users, _ = users_of(UserTable([frame], ["a"], (Column(DIRECT_OUTCOME, 0),), 2000), caches)
        assert users.moments()["a"].cov[0, 0] == pytest.approx(np.var(noise, ddof=1), rel=1e-6)
    assert passes == [way]


def test_the_driver_gets_no_ids_and_no_more_cells_than_it_may_hold(tables, take_way, monkeypatch):
    take_way("driver", cells=50_000)
    collected, to_arrow = [], ways.to_arrow
    monkeypatch.setattr(ways, "to_arrow", lambda frame: collected.append(to_arrow(frame)) or collected[-1])
    users, _ = tables(whale=0)
    assert sum(moments.users for moments in users.moments().values()) == 18_000
    assert {name for block in collected for name in block.column_names} == {*COLUMNS, "arm", "bucket", "place"}
    assert max(block.num_rows * block.num_columns for block in collected) <= 50_000


@pytest.mark.parametrize("cells", ["999", "1e6", "-5", "10000001"])
def test_a_bad_limit_on_the_cells_is_refused(monkeypatch, cells):
    monkeypatch.setenv("FLYWHEEL_DRIVER_CELLS", cells)
    with pytest.raises(InputError, match=f"FLYWHEEL_DRIVER_CELLS is '{cells}'"):
        ways.driver_cells()


def test_two_tables_are_summarised_at_the_same_time():
    meeting = threading.Barrier(2, timeout=30)
    tables = [Users("a", COLUMNS, lambda _: {"a": {"moments": meeting.wait(), "negative": 0}}) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        assert sorted(moments["a"] for moments in pool.map(Users.moments, tables)) == [0, 1]


def test_a_result_that_cannot_fit_in_memory_is_refused_with_its_causes(spark, monkeypatch):
    events, assignments = random_log()
    assignments["city"] = np.arange(len(assignments)) % 100
    monkeypatch.setenv("FLYWHEEL_MEMORY_MB", "1")
    with pytest.raises(InputError, match=r"rows, for \d metrics, 2 arms and 100 values of segments.*fewer segments"):
        flywheel_spark.analyze(events, assignments, segments=["city"])
    assert flywheel_spark.analyze(events, assignments).to_dict()["results"]
