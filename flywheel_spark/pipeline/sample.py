"""The sample that the checks share, chosen by hash.

It has some views with all their children, all the views of some triples of sender, receiver and content, and all that
some users sent and received.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import Window as Frame
from pyspark.sql import functions as F

from flywheel_spark.engine.frames import stacked
from flywheel_spark.inputs.events import TRIPLE
from flywheel_spark.pipeline.census import RowCount, on_days, window_counts
from flywheel_spark.pipeline.rows import PLACEHOLDERS, hashed_id, optional_names
from flywheel_spark.window import Window

_SAMPLED_VIEWS = 20_000
MOST_FREQUENT = 20
_MANY_SENDERS = 3


def stride(rows: int) -> int:
    """One view in this many is sampled. Strides are powers of two, so a sample holds all sparser ones."""
    return 2 ** max(0, math.ceil(math.log2(max(rows, 1) / _SAMPLED_VIEWS)))


def window_strides(window: Window, row_counts: Sequence[RowCount]) -> Column:
    """One stride for all rows, as this window needs it."""
    return F.lit(stride(window_counts(row_counts, window).read))


def daily_strides(days: Window, row_counts: Sequence[RowCount]) -> Column:
    """A stride for each of these days, so that any window that holds the day is sampled densely enough."""
    rows: Counter[int | None] = Counter()
    for count in on_days(row_counts, days):
        rows[count.day] += count.rows
    days_by_stride = defaultdict(list)
    for day, total in rows.items():
        days_by_stride[stride(total)].append(day)

    strides = F.lit(None).cast("int")
    for step, own_days in days_by_stride.items():
        strides = F.when(F.col("day").isin(own_days), step).otherwise(strides)
    return strides


def is_sampled(strides: Column) -> Column:
    """Whether an event is sampled: by its id or its parent's, by its triple, or by one of its two users."""
    sampled = _sampled(_key(), strides)
    for key in (hashed_id("parent_event_id"), _triple(), hashed_id("sender_id"), hashed_id("receiver_id")):
        sampled |= _sampled(key, strides)
    return sampled


def sample_views(views: DataFrame, strides: Column) -> DataFrame:
    """One row per view that `is_sampled`, with its hashed `key`, `parent_key` and `triple`."""
    keys = _key().alias("key"), hashed_id("parent_event_id").alias("parent_key"), _triple().alias("triple")
    kept = "sender_id", "receiver_id", "parent_event_id", "generation", "day", "previous_day", "time"
    return views.where(is_sampled(strides)).select(*keys, *kept, *optional_names(views))


@dataclass(frozen=True)
class ViewSample:
    """The rows of `sample_views` in one window, taken at least as densely as `step`."""

    rows: DataFrame
    step: int

    @property
    def views(self) -> DataFrame:
        """An even sample of the views. State of the first release kept no users, and its rows are left out."""
        return self.rows.where(_sampled(F.col("key"), F.lit(self.step)) & F.col("sender_id").isNotNull())

    @property
    def triples(self) -> DataFrame:
        """All the views of an even sample of the triples of sender, receiver and content."""
        return self.rows.where(_sampled(F.col("triple"), F.lit(self.step)))

    def of_users(self, end: str) -> DataFrame:
        """All the views whose sender_id, or receiver_id, is among an even sample of the users, who is their user_id."""
        return self.rows.where(_sampled(hashed_id(end), F.lit(self.step))).withColumn("user_id", F.col(end))

    @property
    def families(self) -> DataFrame:
        """The rows, once for each sampled `family` that they are in: as its parent, or `as_child`."""
        roles = self.rows.withColumn("as_child", F.explode(F.array(F.lit(True), F.lit(False))))
        family = F.when(F.col("as_child"), F.col("parent_key")).otherwise(F.col("key"))
        return roles.withColumn("family", family).where(_sampled(F.col("family"), F.lit(self.step)))


def _key() -> Column:
    return F.coalesce(hashed_id("event_id"), F.xxhash64("sender_id", "receiver_id", "time"))


def _triple() -> Column:
    return F.expr(TRIPLE)


def _sampled(key: Column, step: Column) -> Column:
    return key.bitwiseAND(step.cast("long") - 1) == 0


class Frequent(NamedTuple):
    id: str
    views: int
    senders: int


@dataclass(frozen=True)
class FrequentIds:
    """The senders, receivers and parents that occur most often in the sample."""

    views: int
    """In the sample."""
    senders: list[Frequent]
    receivers: list[Frequent]
    shared_parents: list[Frequent]
    """Those with several senders. Each list has the twenty most frequent, in order."""

    def placeholders(self, spelt: Callable[[str], str]) -> list[str]:
        """A real parent has one viewer, who sends all its children. A placeholder is frequent and has many senders."""
        frequent = max(self.views / 1000, min(5, self.views / 5))
        found = []
        for parent in self.shared_parents:
            if parent.views >= frequent:
                text = spelt(parent.id)
                if parent.senders >= _MANY_SENDERS or text.lower() in PLACEHOLDERS:
                    found.append(text)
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
    top = wanted.withColumn("place", place).where(F.col("place") <= MOST_FREQUENT)

    found: dict[str, list[Frequent]] = defaultdict(list)
    for row in sorted(top.collect(), key=lambda row: row["place"]):
        found[row["kind"]].append(Frequent(row["id"], row["views"], row["senders"]))
    views = found["all"][0].views if found["all"] else 0
    return FrequentIds(views, found["sender_id"], found["receiver_id"], found["parent_event_id"])
