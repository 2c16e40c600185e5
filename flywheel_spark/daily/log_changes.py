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

    A partition that is gone has expired, and the oldest one may be in the midst of that.
    """
    oldest = min(now, default=None)
    return sorted(
        day
        for day, own in stamps_in(now, partitions).items()
        if (not set(own) <= set(before.get(day, ())) if day == oldest else own != before.get(day))
    )


def _digest(name: str, stamp: str) -> str:
    return hashlib.sha256(f"{name}\0{stamp}".encode(errors="replace")).hexdigest()[:12]


@dataclass(frozen=True)
class Expiry:
    spark: SparkSession
    config: Config
    stamps: Stamps | None
    rebuild: bool
    """A rebuild is asked for when rows were taken out on purpose. Only an empty partition is then lost."""
    _counted: dict[tuple[Window, Window], Counter[int]] = field(default_factory=dict)

    def lost(self, final: FinalDays, manifest: Manifest) -> set[int]:
        """Those of its partitions that are gone, and the first if it is in the midst of going."""
        if not final.partitions:
            return set()
        first = min(final.partitions)
        if self.stamps is None:
            found = self._rows_by_partition(final)
            present = set(found)
            shrunk = found[first] < sum(count.rows for count in final.row_counts if count.partition == first)
        else:
            present = set(self.stamps)
            before = (manifest.files or {}).get(first, ())
            shrunk = first == min(present, default=None) and set(self.stamps[first]) < set(before)
        lost = final.partitions - present
        if shrunk and not self.rebuild:
            lost.add(first)
        return lost

    def _rows_by_partition(self, final: FinalDays) -> Counter[int]:
        """For a log whose files cannot be listed."""
        partitions = Window(min(final.partitions), max(final.partitions))
        if (final.days, partitions) not in self._counted:
            found = count_rows(self.spark, self.config, final.days, [partitions], by="partition")
            self._counted[final.days, partitions] = found
        return self._counted[final.days, partitions]


def count_rows(spark: SparkSession, config: Config, days: Window, partitions: list[Window], by: str) -> Counter[int]:
    """By day or by partition. As in the census, a row without a readable time has its partition's day."""
    events = read_events(spark, config, dated=True, partitions=partitions).frame
    dated = events.select("partition", F.coalesce("day", "partition").alias("day")).where(within(days))
    return Counter({row[by]: row["count"] for row in dated.groupBy(by).count().collect()})


def late_rows(final: FinalDays, fresh: Iterable[RowCount]) -> list[tuple[int, int, int]]:
    """The (partition, day, rows) that came after the day was final: those known before, and those just read."""
    counted, seen = _by_cell(final.row_counts, final.days), _by_cell(fresh, final.days)
    late = Counter({(partition, day): rows for partition, day, rows in final.late}) | (seen - counted)
    return sorted((partition, day, rows) for (partition, day), rows in late.items())


def _by_cell(row_counts: Iterable[RowCount], days: Window) -> Counter[tuple[int, int]]:
    cells: Counter[tuple[int, int]] = Counter()
    for count in on_days(row_counts, days):
        if count.partition is not None and count.day is not None:
            cells[count.partition, count.day] += count.rows
    return cells
