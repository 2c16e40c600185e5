"""Dropping most rows of users outside an experiment before any shuffle.

The cohort itself might not fit in a broadcast, so it is reduced to a Bloom filter of bounded size. The filter keeps
every member and a few others; the exact match comes after the shuffle.

In the benchmark, narrowing saves 19% of a whole command on Sail with 2% of the users assigned. On Spark with half of
them assigned it saves 3%.
"""

import math

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.engine.engines import engine_of

_BITS_PER_USER = 6
_FEWEST_BLOCKS, _MOST_BLOCKS = 2**10, 2**20
"""The filter is an array of blocks of 64 bits. A user sets three bits of one block."""
_MOST_USERS = 32 * _MOST_BLOCKS
_FEWEST_ROWS = 3_000_000
_ROWS_PER_USER_FILTERED, _ROWS_PER_USER_JOINED = 3, 200
"""From where narrowing pays. An engine without a costly shuffle joins exactly, which saves much less."""


def narrowed(rows: DataFrame, members: DataFrame, users: int, expected_rows: int) -> DataFrame:
    """The rows, filtered where that pays: they far outnumber the users, and these do not saturate the filter."""
    shuffles = engine_of(rows.sparkSession).shuffles
    rows_per_user = _ROWS_PER_USER_FILTERED if shuffles else _ROWS_PER_USER_JOINED
    if expected_rows < max(_FEWEST_ROWS, rows_per_user * users) or users > _MOST_USERS:
        return rows
    if shuffles:
        return may_belong(rows, members, users)
    return rows.join(members, "user_id", "left_semi")


def may_belong(rows: DataFrame, members: DataFrame, users: int) -> DataFrame:
    """The rows whose user_id may be among the `users` of `members`."""
    wanted = 2 ** math.ceil(math.log2(users * _BITS_PER_USER / 64))
    blocks = min(max(wanted, _FEWEST_BLOCKS), _MOST_BLOCKS)
    block = f"CAST(shiftrightunsigned(hash, 18) & {blocks - 1} AS INT)"
    bits = " | ".join(f"shiftleft(1L, CAST(shiftright(hash, {shift}) & 63 AS INT))" for shift in (0, 6, 12))

    empty = rows.sparkSession.range(blocks).selectExpr("CAST(id AS INT) AS block", "0L AS bits")
    marks = _hashed(members).selectExpr(f"{block} AS block", f"{bits} AS bits")
    merged = marks.unionByName(empty).groupBy("block").agg(F.bit_or("bits").alias("bits"))
    # One row with an array: a look-up is then one memory access, where a hash join takes several.
    in_order = F.sort_array(F.collect_list(F.struct("block", "bits")))
    table = merged.agg(in_order.getField("bits").alias("blocks"))

    hit = F.expr(f"(blocks[{block}] & ({bits})) = ({bits})")
    return _hashed(rows).join(F.broadcast(table), hit, "left_semi").drop("hash")


def _hashed(frame: DataFrame) -> DataFrame:
    return frame.withColumn("hash", F.xxhash64("user_id"))
