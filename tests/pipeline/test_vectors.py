from contextlib import ExitStack

import pytest
from chispa import assert_df_equality
from pyspark.sql import functions as F

from flywheel_spark.config import Config
from flywheel_spark.inputs import read_assignments
from flywheel_spark.pipeline.enrolment import enrol, read_assigned
from flywheel_spark.pipeline.log import prepared
from flywheel_spark.pipeline.per_user import Term, UserSource, everyone, may_belong, per_user
from flywheel_spark.pipeline.task import Task
from flywheel_spark.pipeline.totals import totalled
from flywheel_spark.stats.columns import Amount, Column, vector
from flywheel_spark.window import Window
from tests.support import random_log

CONFIG = Config(metrics={"watch_time": {"column": "watch_seconds"}})
TASK = Task(CONFIG, CONFIG.experiment(None))


NAMES = vector(1)


@pytest.mark.core
def test_vectors_worked_by_hand(spark):
    events = spark.createDataFrame(
        [
            (1, None, 1, 2, 10.0),
            (2, 1, 2, 3, 20.0),
            (2, 1, 2, 3, 20.0),  # delivered twice
            (3, 1, 2, 9, None),  # to an unlisted user, with an empty value
            (4, 3, 9, 1, 40.0),  # from an unlisted user
            (5, None, 1, 1, 50.0),  # a self-share
            (6, 777, 1, 3, 60.0),  # its parent is not in the log
            (7, None, None, 2, 70.0),  # a discovery view
            (8, 7, 2, 1, 80.0),  # whose child is no reshare
        ],
        "event_id long, parent_event_id long, sender_id long, receiver_id long, watch_seconds double",
    )
    arms = [(1, "control"), (1, "control"), (2, "treatment"), (3, "holdout"), (4, "treatment")]
    assignments = spark.createDataFrame([*arms, (5, "control"), (5, "holdout")], "user_id long, arm string")
    wanted = spark.createDataFrame(
        [
            (1, 0, 1, 1, 2, 10.0, 60.0),
            (2, 1, 1, 2, 1, 80.0, 20.0),
            (4, 1, 0, 0, 0, 0.0, 0.0),
            (5, -2, 0, 0, 0, 0.0, 0.0),
        ],
        "user_id long, arm int, y_d long, y_s long, w_s long, o_d_0 double, o_s_0 double",
    )
    with ExitStack() as caches, prepared(spark, TASK, events) as log, totalled(log, TASK, None) as totals:
        cohort = enrol(read_assigned(read_assignments(spark, CONFIG, assignments), TASK, caches), log)
        (found,) = per_user(totals.sources, NAMES, cohort)
        assert_df_equality(found, wanted, ignore_row_order=True, ignore_nullable=True)
        assert log.counts(Window()).dropped == {"duplicate": 1, "self_share": 1, "no_sender": 1, "invalid": 0}


@pytest.mark.core
def test_every_view_sent_is_a_view_received(spark):
    events, _ = random_log()
    with prepared(spark, TASK, events) as log, totalled(log, TASK, None) as totals:
        table = everyone(totals.sources, NAMES)
        assert table.agg(F.sum("y_d") + F.sum("y_s"), F.sum("w_s")).collect()[0] == (len(events), len(events))


@pytest.mark.core
def test_the_sums_of_sources_merge_by_name(spark):
    orders = spark.createDataFrame([(1, 2.5), (1, 4.0), (2, None)], "user_id long, paid double")
    earlier = spark.createDataFrame([(1, 10.0, 3), (3, 1.0, 1)], "user_id long, spent double, times long")
    unused = spark.createDataFrame([(4, 1)], "user_id long, other long")
    revenue, count, others = (Column(Amount(name)) for name in ("revenue", "orders", "others"))
    sources = [
        UserSource(orders, {revenue: Term("paid"), count: Term("1L", "paid > 0")}, 3),
        UserSource(earlier, {revenue: Term("CAST(spent AS DOUBLE)"), count: Term("CAST(times AS BIGINT)")}, 2),
        UserSource(unused, {others: Term("other")}, 1),
    ]
    assert sorted(everyone(sources, [revenue, count]).collect()) == [(1, 16.5, 5), (2, 0.0, 0), (3, 1.0, 1)]


@pytest.mark.parametrize("kind", ["long", "string"])
@pytest.mark.jvm
def test_the_filter_keeps_every_member_and_few_others(spark, kind):
    rows = spark.range(-50_000, 50_000).select(
        F.col("id").cast(kind).alias("user_id"), (F.col("id") % 10 == 0).alias("member")
    )
    kept = dict(may_belong(rows, rows.where("member"), 10_000).groupBy("member").count().collect())
    assert kept[True] == 10_000
    assert kept[False] < 9_000
