"""Bringing a log's cascades to the driver: all of them, or a sample of whole ones when the log is too large."""

from contextlib import ExitStack
from dataclasses import dataclass, fields

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from flywheel_spark.backtesting.ancestry import Rows, Strays, count_strays, grow_forest
from flywheel_spark.backtesting.forest import Forest
from flywheel_spark.engine.frames import reused, stacked, to_arrow
from flywheel_spark.errors import InputError
from flywheel_spark.pipeline.per_user import same_ids

_SLOTS = 2**30
_AIM = 0.8
"""Of the bound. Cascades vary in size, so a sample that aims at the bound itself would often pass it."""


@dataclass(frozen=True)
class Sample:
    forest: Forest
    fraction: float
    """Of the log's cascades."""
    strays: Strays
    """Of the whole log, and so not counted in a sample."""


def sample_cascades(views: DataFrame, count: int, listed: DataFrame | None, most: int, seed: int) -> Sample:
    """At most `most` of the `count` views; at most twice as many rows reach the driver on the way.

    A cascade is the direct views of one sender and content, with all their descendants.
    """
    if listed is not None:
        views, listed = same_ids(views, listed, "sender_id", "receiver_id"), listed.select(_number(listed, "user_id"))
    ids = {"event": "event_id", "parent": "parent_event_id", "sender": "sender_id", "receiver": "receiver_id"}
    rows = views.select(
        *(_number(views, column).alias(name) for name, column in (ids | {"content": "content_id"}).items()),
        F.col("event_id").isNotNull().alias("has_event"),
        F.col("parent_event_id").isNotNull().alias("has_parent"),
        (F.col("generation") == 1).alias("direct"),
    )
    fraction = 1.0 if count <= most else _AIM * most / count
    while True:
        with ExitStack() as caches:
            chosen = rows if fraction == 1 else _candidates(rows, fraction, most, seed, caches)
            table = to_arrow(chosen.limit(2 * most + 1))
            found = Rows(*(table[field.name].to_numpy() for field in fields(Rows)))
            if not found.direct.any():
                raise InputError(_no_beginning(found) if fraction == 1 else _too_large(most))
            if len(table) <= 2 * most:
                forest = grow_forest(found, None if listed is None else _listed_among(chosen, listed).to_numpy())
                if len(forest.share) <= most:
                    return Sample(forest, fraction, _strays(found, forest, fraction))
        fraction /= 2


def _candidates(rows: DataFrame, fraction: float, most: int, seed: int, caches: ExitStack) -> DataFrame:
    """The sampled cascades, and at most `most` deep views of others, which have no direct view among these rows.

    The cascades are followed a generation at a time, until all deeper reshares together are few enough to take along.
    """
    drawn = F.pmod(F.xxhash64("sender", "content", F.lit(seed % 2**62).cast("long")), F.lit(_SLOTS)) < fraction * _SLOTS
    parts = [caches.enter_context(reused(rows.where(F.col("direct") & drawn)))]
    deeper = caches.enter_context(reused(rows.where(~F.col("direct") & F.col("has_parent"))))
    while deeper.count() > most:
        if parts[-1].isEmpty():
            return stacked(parts)
        parts.append(caches.enter_context(reused(_children(deeper, parts[-1]))))
        deeper = caches.enter_context(reused(_children(deeper, deeper)))
    return stacked([*parts, deeper])


def _children(rows: DataFrame, parents: DataFrame) -> DataFrame:
    return rows.join(parents.where("has_event").select(F.col("event").alias("parent")), "parent", "left_semi")


def _listed_among(rows: DataFrame, listed: DataFrame) -> pa.ChunkedArray:
    ends = stacked(rows.select(F.col(end).alias("user_id")) for end in ("sender", "receiver"))
    return to_arrow(listed.join(ends, "user_id", "left_semi").distinct())["user_id"]


def _number(frame: DataFrame, name: str) -> Column:
    """An id as a 64-bit integer. Among two million text ids, two share a hash once in ten million logs."""
    number = F.xxhash64(name) if dict(frame.dtypes)[name] == "string" else F.coalesce(name, F.lit(0)).cast("long")
    return number.alias(name)


def _strays(rows: Rows, forest: Forest, fraction: float) -> Strays:
    if fraction < 1 or len(forest.share) == len(rows.event):
        return Strays(0, 0)
    return count_strays(rows)


def require_reshares(sample: Sample, most: int) -> None:
    if (sample.forest.views.depth > 1).any():
        return
    found = "No reshare descends from a direct view, so the log shows no cascades to test on."
    if sample.fraction < 1:
        raise InputError(
            f"A sample of up to {most:,} views has no reshare that descends from a direct view. Raise --max-views, "
            "and check that parent_event_id holds the event_id of an earlier view."
        )
    if sample.strays.cyclic:
        raise InputError(f"{found} {_cycles(sample.strays)}")
    if sample.strays.cut_off:
        raise InputError(
            f"{found} Each chain of parents ends at a view that is missing. Check that the log and the window hold "
            "the views with which the cascades began."
        )
    raise InputError(
        "No view's parent_event_id is the event_id of another view, so the log shows no cascades to test on. "
        "Check that both columns hold the same kind of id."
    )


def _no_beginning(rows: Rows) -> str:
    strays = count_strays(rows)
    remedy = _cycles(strays) if strays.cyclic else "Check the origins."
    return f"The log has no direct view, so no cascade has a beginning. {remedy}"


def _cycles(strays: Strays) -> str:
    return (
        f"The parents of {strays.cyclic:,} views lead round in a cycle. Correct parent_event_id: it names the earlier "
        "view through which the sender got the content."
    )


def _too_large(most: int) -> str:
    return f"No whole cascade of the log fits in a sample of {most:,} views. Raise --max-views."
