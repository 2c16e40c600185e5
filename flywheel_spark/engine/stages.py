"""The stages of the work: their names, for the terminal and Spark's UI, and running their queries side by side."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import pyspark
from pyspark.sql import SparkSession

from flywheel_spark.engine.engines import is_connect
from flywheel_spark.interrupts import is_interruption, stop_if_interrupted, tolerating_failure
from flywheel_spark.watchers import announced

_DESCRIPTION = "spark.job.description"

Value = TypeVar("Value")


@contextmanager
def stage(spark: SparkSession, name: str) -> Iterator[None]:
    stop_if_interrupted()
    with announced(name, partial(_share_done, spark)), ExitStack() as stack:
        with tolerating_failure():  # Spark Connect and shared clusters have no sparkContext
            # The description belongs to this thread alone, and the caller's is put back.
            context: Any = spark.sparkContext
            stack.callback(context.setLocalProperty, _DESCRIPTION, context.getLocalProperty(_DESCRIPTION))
            context.setLocalProperty(_DESCRIPTION, f"flywheel: {name}")
        yield


def _share_done(spark: SparkSession) -> float | None:
    with suppress(Exception):
        tracker = spark.sparkContext.statusTracker()
        running = [info for info in map(tracker.getStageInfo, tracker.getActiveStageIds()) if info]
        return sum(info.numCompletedTasks for info in running) / sum(info.numTasks for info in running)
    return None


@contextmanager
def in_background(spark: SparkSession, call: Callable[[], Value]) -> Iterator[Callable[[], Value]]:
    """Start the call in a thread, and give a function that waits for its answer.

    On small tables most time goes into planning, which takes one core, so independent queries gain from running side
    by side. Leaving the context waits for the thread, unless the run was interrupted.
    """
    answer: Future[Value] = Future()

    def run() -> None:
        try:
            answer.set_result(call())
        except BaseException as error:
            answer.set_exception(error)

    thread = threading.Thread(target=_inheriting(spark, run), daemon=True)
    thread.start()
    try:
        yield answer.result
    except Exception as error:
        if not is_interruption(error):
            thread.join()
        raise
    thread.join()


def _inheriting(spark: SparkSession, run: Callable[[], None]) -> Callable[[], None]:
    """Wrap the function so that its thread's jobs get the caller's job group, tags and scheduler pool."""
    if not is_connect(spark):
        wrap: Callable[[Any], Any] = pyspark.inheritable_thread_target
        with tolerating_failure():
            return wrap(run) if pyspark.__version__.startswith("3.") else wrap(spark)(run)
        return run
    tags = set(spark.getTags())

    def tagged() -> None:  # PySpark's own wrapper would also make this session the process's default
        for tag in tags:
            spark.addTag(tag)
        run()

    return tagged
