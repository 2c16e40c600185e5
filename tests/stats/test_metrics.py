"""A column renders its stored name, and a new kind of metric is one class."""

import pickle

import numpy as np
import pytest

from flywheel_spark.stats.aa import calibrations
from flywheel_spark.stats.columns import (
    DIRECT_OUTCOME,
    MAIN,
    OWN,
    PRE,
    SINCE,
    W_S,
    Column,
    Period,
    view_columns,
)
from flywheel_spark.stats.estimators import columns_needed
from flywheel_spark.stats.evidence import overall_evidence
from flywheel_spark.stats.influence import dominance
from flywheel_spark.stats.metrics import VIEWS, Design, Ratio, UserMetric
from flywheel_spark.stats.results import overall_rows
from flywheel_spark.stats.statistics import Anchor
from flywheel_spark.stats.users import ArrayUsers


def test_columns_have_the_names_that_released_state_has():
    counts = "y_d y_s w_s o_d_0 o_s_0 y_3plus w_2plus y_4plus w_3plus y_5plus w_4plus y_6plus w_5plus u_d o_u_0"
    assert list(view_columns(metrics=1)) == counts.split()
    outcome = Column(DIRECT_OUTCOME, 3, SINCE)
    assert [outcome, outcome.over(MAIN), outcome.over(Period("s2_"))] == ["since_o_d_3", "o_d_3", "s2_o_d_3"]
    assert [Column(OWN, 1, PRE), W_S.of_contacts()] == ["pre_own_1", "c_w_s"]


def test_a_column_reaches_an_executor_with_its_parts():
    column = pickle.loads(pickle.dumps(Column(DIRECT_OUTCOME, 3, SINCE)))
    assert (column.amount, column.metric, column.period) == (DIRECT_OUTCOME, 3, SINCE)


def test_a_ratio_gets_its_rows_cuped_aa_tests_and_heavy_users():
    paid, orders = (UserMetric(name, "per_user", Column(OWN, at)) for at, name in enumerate(["paid", "orders"]))
    per_order = Ratio("per_order", "per_user", paid, orders)
    design = Design("c", ("t",), Anchor({"y_d": 1e4, "y_s": 2e3}), (VIEWS, per_order), cuped=True)
    columns = columns_needed(design)
    rng = np.random.default_rng(0)
    rows = {arm: rng.poisson(rng.gamma(2, size=(4000, 1)) * np.ones(len(columns))) for arm in "ct"}
    evidence = overall_evidence(ArrayUsers.of(rows, columns), design)

    ratios, variance = [], 0
    for table in rows.values():
        top, bottom = (table[:, columns.index(metric.column)] for metric in (paid, orders))
        ratios.append(top.sum() / bottom.sum())
        variance += np.var((top - ratios[-1] * bottom) / bottom.mean(), ddof=1) / len(table)
    found = {row.estimator: row for row in overall_rows(evidence) if row.metric == "per_order"}
    assert (found["dm"].effect, found["dm"].se) == pytest.approx((ratios[1] - ratios[0], variance**0.5))
    assert found["dm_cuped"].headline
    assert found["dm_cuped"].se == pytest.approx(found["dm"].se, rel=0.05)  # the past says nothing of this ratio
    assert calibrations(evidence, 4000, seed=0)["per_order"].rejection_rate == pytest.approx(0.05, abs=0.012)
    assert [heavy.users for heavy in dominance(evidence) if heavy.metric == "per_order"] == [0]
