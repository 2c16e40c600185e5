"""Finding a Spark session, or starting one on this machine."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pyspark.errors import PySparkRuntimeError
from pyspark.sql import DataFrame, SparkSession

from flywheel_spark.engine.local import start_sail, start_spark


def session(engine: str = "spark") -> SparkSession:
    """The session that exists, else the one that spark-submit or SPARK_REMOTE describes, else a local `engine`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*pandas.*")  # PySpark's notice about pandas 3
        with suppress(PySparkRuntimeError):
            return SparkSession.active()
        if {"PYSPARK_GATEWAY_PORT", "SPARK_REMOTE"} & set(os.environ):
            return SparkSession.builder.getOrCreate()
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        return start_sail() if engine == "sail" else start_spark()


@contextmanager
def reused(frame: DataFrame) -> Iterator[DataFrame]:
    """The frame, cached while it is in use. Where caching is refused, as on serverless platforms, it is recomputed."""
    cached = None
    with suppress(Exception):
        cached = frame.cache()
    try:
        yield frame if cached is None else cached
    finally:
        if cached is not None:
            with suppress(Exception):
                cached.unpersist()
