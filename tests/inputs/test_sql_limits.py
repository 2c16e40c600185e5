"""The largest conditions and queries that are allowed do run, and larger ones are refused at once."""

import pytest

from flywheel_spark.config import Source
from flywheel_spark.errors import InputError
from flywheel_spark.inputs.query import statement_of
from flywheel_spark.inputs.where.condition import Condition
from flywheel_spark.limits import MAX_SQL_CHAIN, MAX_SQL_LENGTH, MAX_SQL_NESTING, MAX_WHERE_TERMS

LOG = {"sender_id": [1, 2, 3], "receiver_id": [9, 9, 9], "depth": [1, 1, 1]}
ROWS = "SELECT id FROM range(2)"

# Each gives SQL whose size, by the measure of its limit, is the argument.
CONDITIONS = {
    "and": (MAX_WHERE_TERMS, lambda size: " AND ".join(f"sender_id < {3 + at}" for at in range(size))),
    "or": (MAX_WHERE_TERMS, lambda size: " OR ".join(f"sender_id = {2 - at}" for at in range(size))),
    "sum": (MAX_SQL_CHAIN, lambda size: "sender_id" + " + 0" * (size - 1) + " < 3"),
    "not": (MAX_SQL_CHAIN, lambda size: "NOT " * (size - 1) + "sender_id > 2"),
    "calls": (MAX_SQL_NESTING, lambda size: "abs(" * size + "sender_id" + ")" * size + " < 3"),
    "cases": (MAX_SQL_NESTING, lambda size: "CASE WHEN depth = 1 THEN " * size + "sender_id < 3" + " END" * size),
    "length": (MAX_SQL_LENGTH, lambda size: f"sender_id NOT IN {tuple(range(3, 5000))} --".ljust(size, "-")),
}
QUERIES = {
    "and": (MAX_SQL_CHAIN, lambda size: f"{ROWS} WHERE " + " AND ".join(f"id < {2 + at}" for at in range(size - 2))),
    "unions": (MAX_SQL_CHAIN, lambda size: ROWS + f" UNION ALL {ROWS}" * (size - 2)),
    "subqueries": (MAX_SQL_NESTING, lambda size: "SELECT id FROM (" * (size - 1) + ROWS + ")" * (size - 1)),
}


@pytest.mark.slow
@pytest.mark.spark
@pytest.mark.parametrize("shape", CONDITIONS)
def test_a_condition_runs_up_to_its_limit(events, write, shape):
    limit, where = CONDITIONS[shape]
    log = events(write("log.parquet", LOG), where=where(limit))
    assert sorted(row.sender_id for row in log.frame.collect()) == [1, 2]
    with pytest.raises(InputError, match=rf" {limit:,}\b.*Correct where under \[events\]"):
        Condition.of("events", Source(where=where(limit + 1)), "UTC")


@pytest.mark.parametrize("shape", QUERIES)
def test_a_query_runs_up_to_its_limit(spark, shape):
    limit, query = QUERIES[shape]
    assert {row.id for row in spark.sql(statement_of(query(limit), "events").text).collect()} == {0, 1}
    with pytest.raises(InputError, match=rf"The query under \[events\] has .* {limit:,}\b"):
        statement_of(query(limit + 1), "events")


def test_subqueries_with_many_clauses_reach_the_limit_sooner(spark):
    def query(size):
        clauses = ") WHERE id >= 0 GROUP BY id HAVING id >= 0 ORDER BY id LIMIT 5"
        return "SELECT DISTINCT id FROM (" * size + ROWS + clauses * size

    assert {row.id for row in spark.sql(statement_of(query(24), "events").text).collect()} == {0, 1}
    with pytest.raises(InputError, match="operators, joins or unions"):
        statement_of(query(25), "events")


@pytest.mark.parametrize("join", [" JOIN t USING (id)", ", t", " LATERAL VIEW explode(tags) AS tag"])
def test_too_many_joins_are_refused(join):
    with pytest.raises(InputError, match="operators, joins or unions"):
        statement_of("SELECT * FROM t" + join * (MAX_SQL_CHAIN + 1), "events")


def test_a_wide_query_is_not_a_deep_one():
    columns = ", ".join(f"CASE WHEN a = {at} AND b THEN x + 1 END AS c{at}" for at in range(500))
    branches = " ".join(f"WHEN a = {at} OR b THEN -{at}" for at in range(500))
    rows = ", ".join(f"({at}, true, 1)" for at in range(500))
    query = f"SELECT a IS DISTINCT FROM x, {columns}, CASE {branches} END AS d FROM VALUES {rows} AS t(a, b, x)"
    assert "c499" in statement_of(query, "events").names
