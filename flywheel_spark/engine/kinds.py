"""Telling sessions apart."""

from weakref import WeakKeyDictionary

from pyspark.sql import SparkSession

_SAIL: "WeakKeyDictionary[SparkSession, bool]" = WeakKeyDictionary()


def is_connect(spark: SparkSession) -> bool:
    return ".connect." in type(spark).__module__


def is_sail(spark: SparkSession) -> bool:
    """Sail answers `version()` with a bare number; Spark adds its revision."""
    if is_connect(spark) and spark not in _SAIL:
        _SAIL[spark] = " " not in spark.sql("SELECT version()").collect()[0][0]
    return _SAIL.get(spark, False)
