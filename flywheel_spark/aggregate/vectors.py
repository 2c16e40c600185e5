"""Views as a source of per-user vectors, which are summed as `stats.columns` declares them."""

from collections.abc import Mapping

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from flywheel_spark.aggregate.rows import value_names
from flywheel_spark.aggregate.sources import UserSource
from flywheel_spark.engine.engines import engine_of
from flywheel_spark.engine.frames import stacked
from flywheel_spark.stats.columns import MOST_GENERATIONS, VectorColumn, vector


def view_source(views: DataFrame, conditions: Mapping[str, Column], count: int) -> UserSource:
    """Every column of the vector, once for each prefix, over the views that meet that prefix's condition.

    `count` is about the number of those views.
    """
    wanted = F.lit(False)
    flags = []
    amounts = {}
    for prefix, condition in conditions.items():
        wanted |= condition
        flag = None
        if len(conditions) > 1:
            flag = f"in_{prefix}"
            flags.append(condition.alias(flag))
        for column in vector(len(value_names(views)), MOST_GENERATIONS):
            amounts[prefix + column.name] = _amount(column, flag)
    return UserSource(_row_per_user(views.where(wanted), flags), amounts, 2 * count)


def _amount(column: VectorColumn, flag: str | None) -> str:
    generation = "role" if column.end == "sender" else "-role"
    tests = [f"{generation} >= {column.shallowest}"]
    if column.deepest:
        tests.append(f"{generation} <= {column.deepest}")
    if flag:
        tests.append(flag)
    counts = " AND ".join(tests)
    if column.value is None:
        return f"CAST({counts} AS BIGINT)"
    return f"CASE WHEN {counts} THEN value_{column.value} END"


def _row_per_user(views: DataFrame, flags: list[Column]) -> DataFrame:
    """Two rows per view, its sender's and its receiver's.

    The columns are user_id, day, the flags, the outcomes, and `role`: the view's generation, negated for its receiver.
    """
    if engine_of(views.sparkSession).explodes_cheaply:
        both = views.withColumn("sends", F.explode(F.array(F.lit(True), F.lit(False))))
        return _user_rows(both, F.col("sends"), flags)

    # A bare column keeps its Iceberg field id, and Sail fails on a union of columns whose ids differ.
    for name in ("sender_id", "receiver_id"):
        views = views.withColumn(name, F.greatest(name, name))
    senders = _user_rows(views, F.lit(True), flags)
    receivers = _user_rows(views, F.lit(False), flags)
    return stacked([senders, receivers])


def _user_rows(views: DataFrame, sends: Column, flags: list[Column]) -> DataFrame:
    user = F.when(sends, F.col("sender_id")).otherwise(F.col("receiver_id"))
    role = F.when(sends, F.col("generation")).otherwise(-F.col("generation"))
    outcomes = [F.when(sends, F.col(name)).alias(name) for name in value_names(views)]
    return views.select(user.alias("user_id"), role.alias("role"), "day", *flags, *outcomes)
