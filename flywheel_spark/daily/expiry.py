"""Which partitions that the state has counted are no longer in the log. Their days cannot be counted again."""

from collections import Counter
from dataclasses import dataclass, field

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from flywheel_spark.aggregate.rows import within
from flywheel_spark.config import Config
from flywheel_spark.daily.file_stamps import Stamps
from flywheel_spark.daily.manifest import FinalDays, Manifest
from flywheel_spark.inputs import read_events
from flywheel_spark.window import Window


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
