"""All that differs between Spark and Sail. Other code asks `engine_of(session)` what it can do, never what it is."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import pyspark
from pyspark.sql import SparkSession


@dataclass(frozen=True)
class Engine:
    """The defaults are Spark's."""

    name: str = "spark"

    shuffles: bool = True
    """Whether a join or a groupBy writes its rows out, so that it pays to filter them first."""
    rows_per_partition: int = 1_500_000
    """For a large groupBy. Small hash tables stay in the processor's cache, but each partition has an overhead."""
    most_partitions: int = 20_000
    spills_sums: bool = True
    """Whether a large groupBy goes to disk a part at a time. Otherwise all its sums are in memory, several times."""
    caches: bool = True
    """Whether `cache` keeps anything. Otherwise a local checkpoint does."""
    keeps_tables: bool = True
    """Whether a large table of the driver's is sent once. Otherwise it goes with every query, up to 128 MB."""
    nests_unions: bool = True
    """Whether a union of unions keeps its columns without an alias."""
    fence: str = "spark_partition_id() >= 0"
    """A condition that is always true but not deterministic, which keeps the planner from copying an expression."""
    fences_filters: bool = True
    """Whether the fence also holds against a later filter. Otherwise that is planned with a copy for each mention."""
    compiles: bool = True
    """Whether a stage becomes one Java method, which must stay short enough to be optimised."""
    holds_rows: bool = True
    """Whether it works row by row, so that each column costs time on its way to Python. Otherwise it holds Arrow."""
    forks_python: bool = True
    """Whether Python functions run in processes of their own. Otherwise they take turns on one interpreter."""

    hadoop_paths: bool = True
    """Whether paths are Hadoop's: globs, perhaps on a default file system. Otherwise they are percent-encoded URIs."""
    opens_any_lake: bool = True
    """Whether a Delta or Iceberg table may have any path, or be a metadata file. Otherwise it needs a plain folder."""
    plans_each_file: bool = False
    """Whether all the files of a scan are opened at once, each time that a query is planned."""
    merges_schemas: bool = False
    """Whether the Parquet files of a scan must agree on each column's exact Arrow type, even if it is not read."""
    follows_sink_logs: bool = True
    """Whether a streaming sink's folder is listed through its log. The log's own files are then hidden."""
    reads_orc: bool = True
    reads_nanoseconds: bool = False
    """Whether a Parquet timestamp in nanoseconds is read as a timestamp. Otherwise it is read as a bigint."""
    reads_partition_values: bool = True
    """Whether one scan of named files can give the values in their folders' names."""
    reads_irregular_csv: bool = True
    """Whether CSV may have another encoding than UTF-8, titles, and lines of unequal width."""


SPARK = Engine()
SAIL = Engine(
    name="sail",
    shuffles=False,
    rows_per_partition=1_000_000,
    most_partitions=128,
    spills_sums=False,
    caches=False,
    keeps_tables=False,
    nests_unions=False,
    fence="rand() >= 0",
    fences_filters=False,
    compiles=False,
    holds_rows=False,
    forks_python=False,
    hadoop_paths=False,
    opens_any_lake=False,
    plans_each_file=True,
    merges_schemas=True,
    follows_sink_logs=False,
    reads_orc=False,
    reads_nanoseconds=True,
    reads_partition_values=False,
    reads_irregular_csv=False,
)

_KNOWN: "WeakKeyDictionary[SparkSession, Engine]" = WeakKeyDictionary()


def engine_of(spark: SparkSession) -> Engine:
    """Sail answers `version()` with a bare number; Spark adds its revision."""
    if is_connect(spark) and spark not in _KNOWN:
        _KNOWN[spark] = SPARK if " " in spark.sql("SELECT version()").collect()[0][0] else SAIL
    return _KNOWN.get(spark, SPARK)


def sees_local_files(spark: SparkSession) -> bool:
    """Whether a path on this machine means the same to the session."""
    return not is_connect(spark) or spark.client.host in ("localhost", "127.0.0.1", "::1")


def takes_arrow_tables() -> bool:
    """Whether `createDataFrame` takes an Arrow table. That depends on the client, and not on the engine."""
    return not pyspark.__version__.startswith("3.")


def binds_frames(spark: SparkSession) -> bool:
    """Whether `sql` takes DataFrames for the names in its text, which depends on the client too."""
    return takes_arrow_tables() or not is_connect(spark)


def is_connect(spark: SparkSession) -> bool:
    return ".connect." in type(spark).__module__
