"""Finding a Spark session, or starting one on this machine."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

from flywheel_spark.engine.local import start_sail, start_spark
from flywheel_spark.watchers import announced


def session(engine: str = "spark", *, brief: bool = False) -> SparkSession:
    """The session that exists, else the one that spark-submit or SPARK_REMOTE describes, else a local `engine`.

    `brief` tunes a new local Spark for a few seconds of work on small tables.
    """
    with without_notices():
        with suppress(PySparkRuntimeError):
            return SparkSession.active()
        if _described():
            return SparkSession.builder.getOrCreate()
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        if engine == "sail":
            return start_sail()
        with announced("Starting Spark"):
            return start_spark(brief)


def provided() -> bool:
    """Whether a session exists or is described, so that there is no engine to choose."""
    with without_notices(), suppress(PySparkRuntimeError):
        return bool(SparkSession.active())
    return _described()


def _described() -> bool:
    return submitted() or "SPARK_REMOTE" in os.environ


@contextmanager
def without_notices() -> Iterator[None]:
    """Hide PySpark's warning about pandas 3. It concerns features that are not used here."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="PySpark does not yet fully support pandas")
        yield


def submitted() -> bool:
    """Whether spark-submit started this process."""
    return "PYSPARK_GATEWAY_PORT" in os.environ
