"""A sample of the users of all experiments in one table, to see whether two of them split users alike."""

import threading
from collections.abc import Callable

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.engine.frames import to_arrow

_ROWS = 200_000


class ExperimentSample:
    """It is drawn when first asked for, and then serves every experiment of a run."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._drawn: list[pa.Table | None] = []

    def of(self, rows: Callable[[], DataFrame]) -> pa.Table | None:
        """About 200,000 of these rows of a hashed `user`, an `experiment` and an `arm`. None for one experiment."""
        with self._lock:
            if not self._drawn:
                self._drawn.append(_draw(rows()))
            return self._drawn[0]


def _draw(rows: DataFrame) -> pa.Table | None:
    """Users and arms cost most to parse, so the first pass leaves them alone, and nulls are dropped last."""
    experiments = rows.where(F.col("experiment").isNotNull()).select(F.xxhash64("experiment").alias("hash"))
    count, least, greatest = experiments.agg(F.count("*"), F.min("hash"), F.max("hash")).collect()[0]
    if least == greatest:
        return None
    sampled = rows.where(f"pmod(user, {count // _ROWS + 1}) = 0")
    return to_arrow(sampled.distinct().limit(2 * _ROWS)).drop_null()
