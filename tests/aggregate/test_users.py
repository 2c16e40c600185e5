"""Spark and NumPy answer the statistics' questions alike."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from flywheel_spark.engine.frames import local_frame
from flywheel_spark.pipeline import user_summaries
from flywheel_spark.pipeline.users import SparkUsers
from flywheel_spark.stats.aa import calibrations
from flywheel_spark.stats.columns import names_of, pre_period, vector
from flywheel_spark.stats.gathering import overall_evidence
from flywheel_spark.stats.influence import dominance
from flywheel_spark.stats.results import overall_rows
from flywheel_spark.stats.statistics import Anchor, Design
from flywheel_spark.stats.users import ArrayUsers
from tests.support import assert_same

VECTOR = names_of(vector(1))
NAMES = VECTOR + pre_period(VECTOR)
TOTALS = {"y_d": 40_000, "y_s": 16_000, "o_d_0": 200_000, "o_s_0": 70_000}
DESIGN = Design("a", ("b", "c"), Anchor(TOTALS), ("revenue",), cuped=True)


def both(spark, whale):
    rng = np.random.default_rng(0)
    rates = rng.gamma(2, size=(18_000, 1)) * [0.5, 0.2, 0.1, 3, 1] + [0, 0, 1, 0, 0]
    rows = np.hstack([rng.poisson(rates), rng.poisson(rates)]).astype(float)
    rows[0, 3] += whale
    table = pd.DataFrame(rows, columns=NAMES).assign(user_id=range(len(rows)), arm=np.arange(len(rows)) % 3)
    arrays = ArrayUsers(NAMES, {arm: rows[code::3] for code, arm in enumerate("abc")})
    return SparkUsers(local_frame(spark, pa.table(table)), "abc", [NAMES]), arrays


@pytest.mark.slow
@pytest.mark.parametrize("most_vectors", [pytest.param(100_000, marks=pytest.mark.spark35), 10])
def test_estimates_agree_whether_or_not_the_histogram_fits(spark, monkeypatch, most_vectors):
    monkeypatch.setattr(user_summaries, "MOST_VECTORS", most_vectors)
    frame, arrays = both(spark, whale=0)
    assert_same(
        *(
            [dict(row) for row in overall_rows(overall_evidence(users, replace(DESIGN, cap=0.99)))]
            for users in (frame, arrays)
        )
    )
    assert frame.histograms()["a"].exact == (most_vectors > 10)
    for found in calibrations(overall_evidence(frame, DESIGN), 4000, seed=0).values():
        assert found.rejection_rate == pytest.approx(0.05, abs=0.012)


@pytest.mark.long
def test_the_result_without_an_absurd_value_loses_no_precision(spark):
    found, wanted = (
        [asdict(one) for one in dominance(overall_evidence(users, DESIGN))] for users in both(spark, whale=1e13)
    )
    assert_same(found, wanted)
    assert [(one["metric"], one["users"]) for one in found if one["without"]] == [("revenue", 1)] * 2


@pytest.mark.core
def test_values_near_a_billion_keep_a_variance_of_one(spark):
    noise = np.random.default_rng(1).normal(size=2000)
    table = spark.createDataFrame(pd.DataFrame({"arm": 0, "o_d_0": 1e9 + noise})).repartition(3)
    moments = SparkUsers(table, ["a"], [["o_d_0"]]).moments()["a"]
    assert moments.cov[0, 0] == pytest.approx(np.var(noise, ddof=1), rel=1e-6)


def test_two_tables_are_summarised_at_the_same_time(monkeypatch):
    meeting = threading.Barrier(2, timeout=30)
    monkeypatch.setattr(user_summaries, "moments", lambda *_: {0: meeting.wait()})
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(SparkUsers.moments, [SparkUsers(None, "a", [NAMES]) for _ in range(2)])
        assert sorted(moments["a"] for moments in found) == [0, 1]
