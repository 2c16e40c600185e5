"""The peers of `analyze`: python -m benchmarks.contenders NAME EVENTS ASSIGNMENTS [START METRICS]

Each de-duplicates the log, and prints the paper's effect and standard error as JSON. With a start and a number of
metrics, it builds the full configuration's per-user columns, and their covariances in each arm and country. Those on
Spark get the very session that `flywheel` starts.
"""

import json
import sys
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa

from flywheel_spark.stats import estimate
from flywheel_spark.stats.moments import Moments, merged


def textbook(events: str, assignments: str) -> list[float]:
    """Three groupBys, three joins, then moments."""
    from pyspark.sql import DataFrame
    from pyspark.sql import functions as F

    from flywheel_spark import engine

    def counts(views: DataFrame, user: str, name: str) -> DataFrame:
        return views.groupBy(F.col(user).alias("user_id")).agg(F.count("*").alias(name))

    spark, names = engine.session(), ("y_d", "y_s", "w_s")
    log = spark.read.parquet(events).select("event_id", "parent_event_id", "sender_id", "receiver_id")
    log = log.dropDuplicates(["event_id"]).where("sender_id != receiver_id")
    users = (
        spark.read.parquet(assignments)
        .join(counts(log.where("parent_event_id IS NULL"), "sender_id", "y_d"), "user_id", "left")
        .join(counts(log.where("parent_event_id IS NOT NULL"), "sender_id", "y_s"), "user_id", "left")
        .join(counts(log, "receiver_id", "w_s"), "user_id", "left")
        .fillna(0)
    )
    covariances = [F.covar_samp(one, other) for one in names for other in names]
    rows = sorted(users.groupBy("arm").agg(F.count("*"), *map(F.avg, names), *covariances).collect())
    found = estimate(*(Moments(row[1], row[2:5], [row[5:8], row[8:11], row[11:]]) for row in rows))
    return [found.effect or 0, found.se or 0]


def duckdb(events: str, assignments: str) -> list[float]:
    """The portable query."""
    from flywheel_spark.queries import query

    return list(_database(events, assignments).sql(query("estimate")).fetchall()[0][3:5])


def textbook_in_full(events: str, assignments: str, start: str, metrics: str) -> list[float]:
    from flywheel_spark import engine

    spark = engine.session()
    spark.conf.set("spark.sql.session.timeZone", "UTC")
    spark.read.parquet(events).dropDuplicates(["event_id"]).createTempView("log")
    spark.read.parquet(assignments).createTempView("assignments")
    return _from_users(spark.sql(_per_user(start, int(metrics))).toArrow())


def duckdb_in_full(events: str, assignments: str, start: str, metrics: str) -> list[float]:
    database = _database(events, assignments)
    database.execute("SET TimeZone = 'UTC'")
    # Ordering only the rows of repeated ids is quicker than ordering all.
    database.execute("CREATE TABLE repeated AS SELECT event_id FROM events GROUP BY event_id HAVING count(*) > 1")
    database.execute(
        "CREATE VIEW log AS SELECT * FROM events ANTI JOIN repeated USING (event_id) "
        "UNION ALL SELECT DISTINCT ON (event_id) * FROM events SEMI JOIN repeated USING (event_id)"
    )
    return _from_users(pa.table(database.sql(_per_user(start, int(metrics)))))


def _database(events: str, assignments: str) -> Any:
    import duckdb

    database = duckdb.connect()
    database.execute("SET enable_progress_bar = false")
    database.read_parquet(f"{events}/*/*.parquet").create_view("events")
    database.read_parquet(f"{assignments}/*.parquet").create_view("assignments")
    return database


def _per_user(start: str, metrics: int) -> str:
    """SQL for the columns that `analyze` has in the full configuration: one groupBy for senders, one for receivers."""
    begins = f"TIMESTAMP '{start} 00:00:00'"
    periods = {"": f"event_time >= {begins}", "pre_": f"event_time < {begins}", "since_": "event_time >= assigned_at"}
    outcomes = {f"o{position}": f"outcome_{position}" for position in range(metrics)}
    origins = {"d": "parent_event_id IS NULL", "s": "parent_event_id IS NOT NULL"}

    sent, received = {}, {}
    for period, (name, amount), origin in product(periods, ({"y": "1"} | outcomes).items(), origins):
        sent[f"{period}{name}_{origin}"] = f"{periods[period]} AND {origins[origin]}", amount
    for days in (1, 3):
        sent[f"day{days}_y"] = f"event_time >= assigned_at + INTERVAL {days} DAY", "1"
    for depth in (3, 4):
        sent[f"since_y_{depth}plus"] = f"{periods['since_']} AND depth >= {depth}", "1"
        received[f"w_{depth - 1}plus"] = f"{periods['']} AND depth >= {depth - 1}", "1"
    for period, condition in periods.items():
        received[f"{period}w_s"] = condition, "1"
    received["since_u_d"] = f"{periods['since_']} AND {origins['d']}", "1"
    for name, amount in outcomes.items():
        received[f"since_{name}_u"] = periods["since_"], amount

    def totals(end: str, columns: dict[str, tuple[str, str]]) -> str:
        sums = [f"sum(CASE WHEN {test} THEN {amount} ELSE 0 END) AS {name}" for name, (test, amount) in columns.items()]
        return (
            f"SELECT user_id, {', '.join(sums)} FROM log JOIN assignments ON user_id = {end} "
            "WHERE sender_id != receiver_id GROUP BY user_id"
        )

    filled = [f"CAST(coalesce({name}, 0) AS DOUBLE) AS {name}" for name in (*sent, *received)]
    return (
        f"SELECT arm, country, {', '.join(filled)} FROM assignments "
        f"LEFT JOIN ({totals('sender_id', sent)}) AS senders USING (user_id) "
        f"LEFT JOIN ({totals('receiver_id', received)}) AS receivers USING (user_id)"
    )


def _from_users(users: pa.Table) -> list[float]:
    arm, country = (users[label].combine_chunks().dictionary_encode() for label in ("arm", "country"))
    arms, countries = arm.indices.to_numpy(), country.indices.to_numpy()
    names = users.column_names[2:]
    columns = [users[name].to_numpy() for name in names]
    by_arm = {}
    for code, label in enumerate(arm.dictionary.to_pylist()):
        parts = []
        for own in range(len(country.dictionary)):
            rows = np.flatnonzero((arms == code) & (countries == own))
            group = np.array([column.take(rows) for column in columns])
            parts.append(Moments(len(rows), group.mean(axis=1), np.cov(group), names))
        by_arm[label] = merged(parts)
    found = estimate(*(by_arm[label].select(("y_d", "y_s", "w_s")) for label in ("control", "treatment")))
    return [found.effect or 0, found.se or 0]


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    print(json.dumps(globals()[name if len(arguments) == 2 else f"{name}_in_full"](*arguments)))
