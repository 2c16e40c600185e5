"""Naming the stages of the work: to whoever watches the command, and in Spark's UI."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from pyspark.sql import SparkSession

from flywheel_spark.interrupts import stop_if_interrupted, tolerating_failure
from flywheel_spark.watchers import announced

_DESCRIPTION = "spark.job.description"


@contextmanager
def stage(spark: SparkSession, name: str) -> Iterator[None]:
    stop_if_interrupted()
    with announced(name, partial(_done, spark)), ExitStack() as stack:
        with tolerating_failure():  # Spark Connect and shared clusters have no sparkContext
            # The description belongs to this thread alone, and the caller's is put back.
            context: Any = spark.sparkContext
            stack.callback(context.setLocalProperty, _DESCRIPTION, context.getLocalProperty(_DESCRIPTION))
            context.setLocalProperty(_DESCRIPTION, f"flywheel: {name}")
        yield


def _done(spark: SparkSession) -> float | None:
    with suppress(Exception):
        tracker = spark.sparkContext.statusTracker()
        running = [info for info in map(tracker.getStageInfo, tracker.getActiveStageIds()) if info]
        return sum(one.numCompletedTasks for one in running) / sum(one.numTasks for one in running)
    return None
