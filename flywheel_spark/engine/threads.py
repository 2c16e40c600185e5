"""Running independent queries side by side. On small tables most time goes into planning, which takes one core."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar

import pyspark
from pyspark.sql import SparkSession

from flywheel_spark.engine.engines import is_connect
from flywheel_spark.interrupts import is_interruption, tolerating_failure

Value = TypeVar("Value")


@contextmanager
def in_background(spark: SparkSession, call: Callable[[], Value]) -> Iterator[Callable[[], Value]]:
    """Start the call, and give a function that waits for its answer. Only an interrupt leaves it running."""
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
    """So that the caller's job group, tags and scheduler pool hold for the thread's jobs too."""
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
