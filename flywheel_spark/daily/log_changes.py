"""What has changed in the log since its days were counted: rewritten files, expired partitions and late rows."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from flywheel_spark.config import Config
from flywheel_spark.daily.manifest import FinalDays, Manifest
from flywheel_spark.inputs import partition_files, read_events
from flywheel_spark.pipeline.census import RowCount, on_days
from flywheel_spark.pipeline.rows import within
from flywheel_spark.window import Window

Stamps = dict[int, list[str]]
"""By partition day, a short digest of each file's name, size and modification time."""
PartitionDayRows = Counter[tuple[int, int]]


def list_stamps(spark: SparkSession, config: Config) -> Stamps | None:
    """None where the log's files cannot be listed."""
    files = partition_files(spark, config)
    if files is None:
        return None
    return {day: sorted(_digest(*file) for file in own.items()) for day, own in files.items() if day is not None}


def stamps_in(stamps: Mapping[int, list[str]], partitions: Window) -> Stamps:
    return {day: own for day, own in stamps.items() if day in partitions}


def changed_partitions(before: Stamps, now: Stamps, partitions: Window) -> list[int]:
    """Those among `partitions` with new or changed files, or with some files taken out.

    A partition that is gone has expired, which is no change. Nor is it one if the oldest has only lost files.
    """
    oldest = min(now, default=None)
    changed = []
    for day, files in stamps_in(now, partitions).items():
        is_expiring = day == oldest and set(files) <= set(before.get(day, ()))
        if files != before.get(day) and not is_expiring:
            changed.append(day)
    return sorted(changed)


def _digest(name: str, stamp: str) -> str:
    return hashlib.sha256(f"{name}\0{stamp}".encode(errors="replace")).hexdigest()[:12]


@dataclass(frozen=True)
class Expiry:
    """Tells which partitions that the state has counted are no longer in the log. They cannot be counted again."""

    spark: SparkSession
    config: Config
    stamps: Stamps | None
    rebuild: bool
    """A rebuild is asked for when rows were taken out on purpose. Only an empty partition is then lost."""
    _counted: dict[tuple[Window, Window], PartitionDayRows] = field(default_factory=dict)

    def lost(self, final: FinalDays, manifest: Manifest) -> set[int]:
        """The partitions of these final days that are gone. The first also counts if only a part of it is."""
        if not final.partitions:
            return set()
        first = min(final.partitions)
        if self.stamps is None:
            found = self._rows_left(final)
            present = {partition for partition, _ in found}
            left = sum(rows for (partition, _), rows in found.items() if partition == first)
            shrunk = left < sum(count.rows for count in final.row_counts if count.partition == first)
        else:
            present = set(self.stamps)
            before = (manifest.files or {}).get(first, ())
            shrunk = first == min(present, default=None) and set(self.stamps[first]) < set(before)
        lost = final.partitions - present
        if shrunk and not self.rebuild:
            lost.add(first)
        return lost

    def lost_days(self, earlier: Iterable[FinalDays], now: Iterable[RowCount], window: Window) -> list[int]:
        """The window's days that had rows in a partition that is gone, and that today's counts lack.

        This takes no pass over the log. Without a list of files, partitions before the first with rows count as gone.
        """
        counted = {partition for partition, _ in _by_partition_day(now, window)}
        first = min(counted, default=0)
        days = set()
        for final in earlier:
            for partition, day in _by_partition_day(final.row_counts, window):
                is_gone = partition < first if self.stamps is None else partition not in self.stamps
                if is_gone and partition not in counted:
                    days.add(day)
        return sorted(days)

    def _rows_left(self, final: FinalDays) -> PartitionDayRows:
        """For a log whose files cannot be listed."""
        partitions = Window(min(final.partitions), max(final.partitions))
        if (final.days, partitions) not in self._counted:
            self._counted[final.days, partitions] = count_rows(self.spark, self.config, final.days, [partitions])
        return self._counted[final.days, partitions]


def count_rows(spark: SparkSession, config: Config, days: Window, partitions: list[Window]) -> PartitionDayRows:
    """Count the log's rows on these days. As in the census, a row without a readable time has its partition's day."""
    events = read_events(spark, config, dated=True, partitions=partitions).frame
    dated = events.select("partition", F.coalesce("day", "partition").alias("day")).where(within(days))
    counts = dated.groupBy("partition", "day").count().collect()
    return Counter({(partition, day): rows for partition, day, rows in counts})


def late_rows(final: FinalDays, fresh: Iterable[RowCount]) -> list[tuple[int, int, int]]:
    """The (partition, day, rows) that came after the day was final: those known before, and those just read."""
    counted, seen = _by_partition_day(final.row_counts, final.days), _by_partition_day(fresh, final.days)
    late = Counter({(partition, day): rows for partition, day, rows in final.late}) | (seen - counted)
    return sorted((partition, day, rows) for (partition, day), rows in late.items())


def _by_partition_day(row_counts: Iterable[RowCount], days: Window) -> PartitionDayRows:
    found: PartitionDayRows = Counter()
    for count in on_days(row_counts, days):
        if count.partition is not None and count.day is not None:
            found[count.partition, count.day] += count.rows
    return found
