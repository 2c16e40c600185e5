"""A sample of the users of all experiments in one table, to see whether two of them split users alike."""

import threading
from collections.abc import Callable

import pyarrow as pa
from pyspark.sql import DataFrame

from flywheel_spark.engine.frames import to_arrow

_ROWS = 200_000


class ExperimentSample:
    """It is drawn when first asked for, and then serves every experiment of a run."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._drawn: list[pa.Table | None] = []

    def of(self, count_rows: Callable[[], int], sampled_rows: Callable[[int], DataFrame]) -> pa.Table | None:
        """About 200,000 rows of a hashed `user`, an `experiment` and an `arm`. None if they have one experiment.

        `sampled_rows` takes the stride at which users are sampled.
        """
        with self._lock:
            if not self._drawn:
                stride = count_rows() // _ROWS + 1
                self._drawn.append(_collected(sampled_rows(stride)))
            return self._drawn[0]


def _collected(rows: DataFrame) -> pa.Table | None:
    sample = to_arrow(rows.distinct().limit(2 * _ROWS)).drop_null()
    return sample if len(sample["experiment"].unique()) > 1 else None
