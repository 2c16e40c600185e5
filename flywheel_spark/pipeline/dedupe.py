"""Repeated event ids, or with `unique_views`, repeats of one sender, receiver and content.

Few ids repeat, so the ids alone are searched for candidates, and only the candidates' rows are ordered. That step is
exact, so a candidate that does not repeat does no harm. No copy is removed here: each gets the day of the copy before
it, and `rows.counts_in` then keeps the first copy of any window.

Integer ids that lie close together are held as bitmaps, one row for each run of 64 ids. In the benchmark, that saves
14% of a whole command in finding repeats, and 18% of one that derives depths.
"""

from typing import NamedTuple

from pyspark.sql import Column, DataFrame, WindowSpec
from pyspark.sql import Window as Frame
from pyspark.sql import functions as F

from flywheel_spark.engine.frames import by_key
from flywheel_spark.pipeline.rows import hashed_id, value_names

_IDS_PER_ROW = 8
_HEAPS = 64
_EARLIEST = 1 - 2**63


class IdSpread(NamedTuple):
    rows: int
    dense: bool
    """Whether the ids are integers that lie close together, as those of a counter do."""


def id_spread(events: DataFrame) -> IdSpread:
    if dict(events.dtypes)["event_id"] == "string":
        return IdSpread(events.count(), dense=False)
    rows, lowest, highest = events.agg(F.count("*"), F.min("event_id"), F.max("event_id")).collect()[0]
    dense = lowest is not None and highest - lowest < _IDS_PER_ROW * rows
    return IdSpread(rows, dense)


def bitmaps(rows: DataFrame, name: str) -> DataFrame:
    """One row per `block` of this column's ids: those `seen`, those seen an `odd` number of times, and their `rows`."""
    with_id = rows.where(F.col(name).isNotNull())
    bits = with_id.select(_block(name).alias("block"), _bit(name).alias("bit"))
    return bits.groupBy("block").agg(
        F.expr("bit_or(bit) AS seen"),
        F.expr("bit_xor(bit) AS odd"),
        F.expr("count(*) AS rows"),
    )


def maybe_repeated(blocks: DataFrame) -> DataFrame:
    """The bitmaps of every repeated id. If an id occurs more than twice, the other ids of its block are there too."""
    surplus = "rows - bit_count(seen)"
    even = "(seen ^ odd)"
    suspects = f"CASE WHEN {surplus} = bit_count({even}) THEN {even} ELSE seen END"
    return blocks.where(f"{surplus} > 0").selectExpr("block", f"{suspects} AS seen")


def in_bitmaps(name: str) -> Column:
    """The condition of a join with bitmaps: the id in this column is among them."""
    return (_block(name) == F.col("block")) & (F.col("seen").bitwiseAND(_bit(name)) != 0)


def _block(name: str) -> Column:
    return F.expr(f"shiftright({name}, 6)")


def _bit(name: str) -> Column:
    return F.expr(f"shiftleft(1L, CAST({name} & 63 AS INT))")


def copy_key(events: DataFrame) -> str:
    """The column in which a copy agrees with its original."""
    return "copy_key" if "copy_key" in events.columns else "event_id"


def find_candidates(ids: DataFrame, spread: IdSpread) -> DataFrame:
    """Each event_id that occurs more than once, and a few others: as bitmaps, or else as keys named `candidate`."""
    if spread.dense:
        return maybe_repeated(bitmaps(ids, "event_id"))
    keys = ids.where(F.col(copy_key(ids)).isNotNull()).select(_key(ids).alias("candidate"))
    counts = by_key(keys, "candidate", spread.rows).groupBy("candidate").count()
    return counts.where(F.col("count") > 1).select("candidate")


def singles(events: DataFrame, candidates: DataFrame) -> DataFrame:
    """The rows of no candidate."""
    return events.join(candidates, _matches(events, candidates), "left_anti")


def marked(events: DataFrame, candidates: DataFrame) -> DataFrame:
    """The rows, with `is_candidate`."""
    joined = events.join(candidates, _matches(events, candidates), "left")
    found = F.col(candidates.columns[0]).isNotNull()
    return joined.withColumn("is_candidate", found).drop(*candidates.columns)


def with_copies_ordered(rows: DataFrame) -> DataFrame:
    """The rows, where each that is `compared` has the `previous_day` of the copy before it.

    The earliest comes first, and ties are broken by content. A row `collides` when it has another sender, receiver or
    content than the first: it is then no copy, but another view.
    """
    keys = _window_keys(rows)
    alike = Frame.partitionBy(*keys)
    order = [F.col("day"), F.col("time").asc_nulls_last(), F.col("status")]
    for name in ("sender_id", "receiver_id", "parent_event_id", "content_id"):
        order.append(F.col(name).cast("string"))
    copies = alike.orderBy(*order, "reshare", *value_names(rows))

    differs = F.lit(False)
    for name in ("sender_id", "receiver_id", "content_id"):
        differs |= F.col(name) != F.first(name).over(copies)

    ordered = rows.withColumns(keys).withColumns(
        {
            "previous_day": F.when(F.col("compared"), F.lag("day").over(copies)),
            "collides": F.col("compared") & F.coalesce(differs, F.lit(False)),
        }
    )
    values = {name: _latest(name, alike) for name in value_names(rows)}
    return (ordered.withColumns(values) if values else ordered).drop(*keys)


def _window_keys(rows: DataFrame) -> dict[str, Column]:
    """A window has a cost for each key and metric, so the rows that are not compared share a few keys.

    With ten metrics on Sail, this saves 10% of a whole command in the benchmark.
    """
    heap = F.xxhash64("sender_id", "receiver_id") % _HEAPS
    return {"copies_of": F.when(F.col("compared"), F.col(copy_key(rows))), "heap": F.when(~F.col("compared"), heap)}


def _latest(name: str, alike: WindowSpec) -> Column:
    """An outcome is often logged once it is known. So each copy takes the latest that is not empty, or the largest."""
    is_copy = F.col("compared") & ~F.col("collides")
    rank = F.expr(f"named_struct('day', day, 'time', coalesce(time, {_EARLIEST}L), 'size', abs({name}), 'own', {name})")
    latest = F.max(F.when(is_copy & F.col(name).isNotNull(), rank)).over(alike)
    return F.when(is_copy, latest["own"]).otherwise(F.col(name))


def without_copies(events: DataFrame) -> DataFrame:
    """The columns of `with_copies_ordered`, for rows that repeat nothing."""
    return events.withColumns({"previous_day": F.lit(None).cast("int"), "collides": F.lit(False)})


def _matches(events: DataFrame, candidates: DataFrame) -> Column:
    if "candidate" in candidates.columns:
        return _key(events) == F.col("candidate")
    return in_bitmaps("event_id")


def _key(events: DataFrame) -> Column:
    """Eight bytes in place of a text id."""
    name = copy_key(events)
    return hashed_id(name) if dict(events.dtypes)[name] == "string" else F.col(name)
