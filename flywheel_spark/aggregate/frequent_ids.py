"""The senders, receivers and parents that occur most often in the sample."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from pyspark.sql import Window as Frame
from pyspark.sql import functions as F

from flywheel_spark.aggregate.view_sample import ViewSample
from flywheel_spark.engine.frames import stacked

PLACEHOLDERS = ("0", "-1", "00000000-0000-0000-0000-000000000000", "-", "unknown", "root", "undefined")
"""Ids that logs often use for "none"."""

_MOST = 20
_MANY_SENDERS = 3


class Frequent(NamedTuple):
    id: str
    views: int
    senders: int


@dataclass(frozen=True)
class FrequentIds:
    views: int
    """In the sample."""
    senders: list[Frequent]
    receivers: list[Frequent]
    shared_parents: list[Frequent]
    """Those with several senders. Each list has the twenty most frequent, in order."""

    @property
    def placeholders(self) -> list[str]:
        """A real parent has one viewer, who sends all its children. A placeholder is frequent and has many senders."""
        frequent = max(self.views / 1000, min(5, self.views / 5))
        found = []
        for parent in self.shared_parents:
            suspect = parent.senders >= _MANY_SENDERS or parent.id.lower() in PLACEHOLDERS
            if suspect and parent.views >= frequent:
                found.append(parent.id)
        return sorted(found)


def frequent_ids(sample: ViewSample, all_views: bool) -> FrequentIds:
    """In a log of `all_views`, a direct view's parent was found in the log, and so is no placeholder."""
    ids = {name: F.col(name).cast("string") for name in ("sender_id", "receiver_id", "parent_event_id")}
    if all_views:
        ids["parent_event_id"] = F.when(F.col("generation") > 1, ids["parent_event_id"])
    rows = stacked(
        sample.views.select(F.lit(kind).alias("kind"), value.alias("id"), "sender_id")
        for kind, value in (ids | {"all": F.lit("")}).items()
    )
    groups = rows.where(F.col("id").isNotNull()).groupBy("kind", "id")
    counted = groups.agg(F.count("*").alias("views"), F.count_distinct("sender_id").alias("senders"))
    wanted = counted.where((F.col("kind") != "parent_event_id") | (F.col("senders") > 1))
    place = F.row_number().over(Frame.partitionBy("kind").orderBy(F.desc("views"), "id"))
    top = wanted.withColumn("place", place).where(F.col("place") <= _MOST)

    found: dict[str, list[Frequent]] = defaultdict(list)
    for row in sorted(top.collect(), key=lambda row: row["place"]):
        found[row["kind"]].append(Frequent(row["id"], row["views"], row["senders"]))
    views = found["all"][0].views if found["all"] else 0
    return FrequentIds(views, found["sender_id"], found["receiver_id"], found["parent_event_id"])
