"""Operations on DataFrames that hold on every kind of session.

Choices of plan depend on counted rows, never on a guess and never on the session's settings.
"""

import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from flywheel_spark.engine.engines import engine_of, is_connect, sees_local_files, takes_arrow_tables
from flywheel_spark.interrupts import tolerating_failure

_LARGEST_MESSAGE = 2**20
_FEWEST_ROWS = 250_000
_LARGEST_BROADCAST = 1_000_000
_CELLS_PER_SLICE = 50_000_000
_MOST_SLICES = 8


def stacked(frames: Iterable[DataFrame]) -> DataFrame:
    """The union by name, with nulls for missing columns. It is built by halves: Spark analyses each step anew."""
    listed = list(frames)
    half = len(listed) // 2
    if not half:
        return listed[0]
    union = stacked(listed[:half]).unionByName(stacked(listed[half:]), allowMissingColumns=True)
    return union if engine_of(union.sparkSession).nests_unions else union.alias("stacked")


def session_folder(spark: SparkSession) -> Path:
    """A new private folder that lasts as long as the session."""
    folder = Path(tempfile.mkdtemp(prefix="flywheel-"))
    weakref.finalize(spark, shutil.rmtree, folder, ignore_errors=True)
    return folder


def local_frame(spark: SparkSession, table: pa.Table) -> DataFrame:
    """A table of numbers, text and bytes, handed over as Arrow so that no executor needs Python to read it."""
    schema = from_arrow_schema(table.schema)
    if table.nbytes > _LARGEST_MESSAGE and not engine_of(spark).keeps_tables and sees_local_files(spark):
        file = session_folder(spark) / "table.parquet"
        pq.write_table(table, file, use_dictionary=False)
        return spark.read.schema(schema).parquet(file.as_uri())
    if takes_arrow_tables():
        return spark.createDataFrame(table, schema)
    # PySpark 3.5 takes this way by itself only under a setting of the session, which is not ours to change.
    with suppress(AttributeError, ImportError):
        convert: Callable[..., DataFrame] = spark._create_from_pandas_with_arrow
        return convert(table.to_pandas(integer_object_nulls=True), schema, "UTC")
    return spark.createDataFrame(list(zip(*(column.to_pylist() for column in table.columns), strict=True)), schema)


@contextmanager
def reused(frame: DataFrame) -> Iterator[DataFrame]:
    """The frame, computed once while in use. Where that is refused, as on serverless platforms, it is recomputed."""
    kept = frame
    if engine_of(frame.sparkSession).caches:
        with tolerating_failure():
            kept = frame.cache()
    else:
        kept = checkpointed(frame)
    try:
        yield kept
    finally:
        with tolerating_failure():
            kept.unpersist()


def checkpointed(frame: DataFrame) -> DataFrame:
    """The frame, computed now and kept by the session. Where that is refused, the frame as it is."""
    with tolerating_failure():
        return frame.localCheckpoint()
    return frame


def to_arrow(frame: DataFrame) -> pa.Table:
    """A frame of bounded size, on the driver."""
    if hasattr(frame, "toArrow"):  # from Spark 4 on
        return frame.toArrow()
    # PySpark 3.5 has Arrow for this too, but no public way to it that leaves the session's settings alone.
    if is_connect(frame.sparkSession):
        return pa.Table.from_pandas(frame.toPandas(), preserve_index=False)
    classic: Any = frame
    return pa.Table.from_batches(classic._collect_as_arrow(), to_arrow_schema(frame.schema))


def by_key(frame: DataFrame, key: str, rows: int) -> DataFrame:
    """The frame partitioned ahead of a groupBy on a key that is nearly unique in each input file.

    Otherwise an engine would first aggregate within each file, which costs as much as the shuffle and saves little.
    In the benchmark, this saves 21% of a whole command.
    """
    engine = engine_of(frame.sparkSession)
    if rows < _FEWEST_ROWS:
        return frame
    return frame.repartition(min(rows // engine.rows_per_partition + 4, engine.most_partitions), key)


def slices_for(spark: SparkSession, cells: int) -> int:
    """In how many slices, one after the other, to make a groupBy's result of this size. Each reads the rows anew.

    In the benchmark's full configuration on Sail, this saves a third of the memory, for a tenth more time.
    """
    if engine_of(spark).spills_sums:
        return 1
    return min(max(math.ceil(cells / _CELLS_PER_SLICE), 1), _MOST_SLICES)


def sliced(frame: DataFrame, key: str, slices: int) -> list[DataFrame]:
    """The frame in parts that share no key."""
    if slices == 1:
        return [frame]
    return [frame.where(f"pmod(xxhash64({key}), {slices}) = {number}") for number in range(slices)]


def looked_up(frame: DataFrame, table: DataFrame, key: str, rows: int) -> DataFrame:
    """Each of the frame's `rows`, with the columns of its one row in a table that may be too large to broadcast.

    The table is the join's left side, which Sail holds in memory.
    """
    return by_key(table, key, rows).hint("shuffle_hash").join(by_key(frame, key, rows), key, "right")


def broadcast_if_small(frame: DataFrame, rows: int) -> DataFrame:
    return F.broadcast(frame) if rows <= _LARGEST_BROADCAST else frame
