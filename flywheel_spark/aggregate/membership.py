"""Dropping most rows of users outside an experiment before any shuffle.

The roster itself might not fit in a broadcast, so it is reduced to a Bloom filter of bounded size. The filter keeps
every member and a few others; the exact match comes after the shuffle.
"""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

_BITS_PER_USER = 8
_MOST_WORDS = 2**20
_FEWEST_ROWS = 3_000_000


def narrowed(rows: DataFrame, members: DataFrame, users: int, expected_rows: int) -> DataFrame:
    """`may_belong` where that pays: the rows far outnumber the users, and these do not saturate the filter."""
    if expected_rows < max(_FEWEST_ROWS, 3 * users) or users > 32 * _MOST_WORDS:
        return rows
    return may_belong(rows, members, users)


def may_belong(rows: DataFrame, members: DataFrame, users: int) -> DataFrame:
    """The rows whose user_id may be among the `users` of `members`."""
    words = min(users * _BITS_PER_USER // 64 + 1024, _MOST_WORDS)
    word, bits = _place(words)
    table = _hashed(members).groupBy(word.alias("word")).agg(F.bit_or(bits).alias("bits"))
    hit = (word == F.col("word")) & (bits.bitwiseAND(F.col("bits")) == bits)
    return _hashed(rows).join(F.broadcast(table), hit, "left_semi").drop("hash")


def _hashed(frame: DataFrame) -> DataFrame:
    return frame.withColumn("hash", F.xxhash64("user_id"))


def _place(words: int) -> tuple[Column, Column]:
    """A user's word in the filter, and the three bits of that word that stand for the user."""
    bits = (f"shiftleft(1L, CAST(shiftright(hash, {shift}) & 63 AS INT))" for shift in (0, 6, 12))
    return F.shiftrightunsigned("hash", 18) % words, F.expr(" | ".join(bits))
