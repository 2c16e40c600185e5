import re

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import flywheel_spark
from flywheel_spark.queries import query
from flywheel_spark.report.files import SCHEMA
from tests.support import assert_same, random_log, row


def messy_log():
    """Arms near the control, far from it, supercritical and alone, over a log with every kind of dropped row."""
    events, assignments = random_log(users=600, arms=("control", "treatment", "viral", "quiet", "holdout"))
    viral, quiet = (assignments.user_id[assignments.arm == arm] for arm in ("viral", "quiet"))
    events.loc[events.sender_id.isin(viral), "parent_event_id"] = -events.event_id
    events = events[~events.sender_id.isin(quiet) | (events.event_id % 9 == 0)]
    events = events.astype({"sender_id": "Int64"}).reset_index(drop=True)
    events.loc[:80, "sender_id"] = None
    events.loc[81:90, "sender_id"] = events.receiver_id
    events = pd.concat([events, events[60:130], events[200:220].assign(receiver_id=1)])
    extra = pd.DataFrame({"user_id": [1, 2, 3, 700], "arm": [" Control", "treatment", "holdout", "alone"]})
    return events, pd.concat([assignments[["user_id", "arm"]], extra])


@pytest.mark.jvm
def test_the_queries_on_spark_sql_and_on_duckdb_agree_with_the_dataframe_path(spark, tmp_path):
    database = duckdb.connect()
    for name, table in zip(("events", "assignments"), messy_log(), strict=True):
        pq.write_table(pa.Table.from_pandas(table, preserve_index=False), tmp_path / name)
        spark.read.parquet(str(tmp_path / name)).createOrReplaceTempView(name)
        database.read_parquet(str(tmp_path / name)).create_view(name)
    with_traffic = query("anchored").replace("CAST(NULL AS DOUBLE) AS traffic", "0.5e0 AS traffic")
    runs = {None: {"flywheel": query("estimate"), "anchored": query("anchored")}, 0.5: {"anchored": with_traffic}}
    for traffic, queries in runs.items():
        document = flywheel_spark.analyze(spark.table("events"), spark.table("assignments"), traffic=traffic).to_dict()
        for estimator, text in queries.items():
            answers = [database.sql(text).to_arrow_table().to_pylist()]
            answers += [] if traffic else [[one.asDict() for one in spark.sql(text).collect()]]
            for found in answers:
                undefined = [one["arm"] for one in found if one["effect"] is None]
                assert undefined == (["alone"] if (estimator, traffic) == ("anchored", None) else ["alone", "viral"])
                assert len(found) == 4
                for one in found:
                    wanted = row(document, estimator=estimator, arm=one["arm"])
                    if one["arm"] in undefined:
                        assert wanted["status"] == "undefined"
                        continue
                    assert_same(one, {name: wanted[name] for name in one})
                    assert one["p_value"] == pytest.approx(wanted["p_value"], rel=1e-9, abs=0)
    spark.catalog.dropTempView("events")
    spark.catalog.dropTempView("assignments")


def test_both_queries_count_by_the_same_text():
    paper, anchored = (
        re.search(r"WITH repeated.*<> 'holdout'", query(name), re.DOTALL) for name in ("estimate", "anchored")
    )
    assert paper[0] == anchored[0]


@pytest.mark.jvm
def test_the_table_definitions_run_on_both_and_match_the_result_file(spark):
    database = duckdb.connect()
    database.execute(query("tables"))
    assert database.sql("SELECT * FROM results").arrow().schema == SCHEMA
    assert database.sql(query("estimate")).fetchall() == []
    spark.sql("CREATE DATABASE definitions")
    try:
        for statement in re.sub(r"--.*", "", query("tables")).split(";")[:-1]:
            spark.sql(statement.replace("TABLE ", "TABLE definitions.") + " USING parquet")
        assert spark.table("definitions.results").columns == SCHEMA.names
    finally:
        spark.sql("DROP DATABASE definitions CASCADE")
