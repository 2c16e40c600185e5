"""Running Python functions on Spark's workers, whether the session is local, submitted or remote."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import cache
from importlib import resources

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from flywheel_spark.engine.engines import engine_of
from flywheel_spark.interrupts import tolerating_failure

_MOST_AT_ONCE = 256
_REMOTE_AT_ONCE = 16


def run_all(spark: SparkSession, calls: Sequence[Callable[[], str]]) -> Iterator[tuple[int, str]]:
    """Each call's position and result, as it ends.

    Each call is a Spark job of its own, so that a result can be saved while the other calls go on.
    """
    pool, started = ThreadPoolExecutor(_MOST_AT_ONCE), 0
    running: dict[Future[str], int] = {}
    try:
        while running or started < len(calls):
            while started < len(calls) and len(running) < _at_once(spark):
                running[pool.submit(_run_one, spark, calls[started])] = started
                started += 1
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _run_one(spark: SparkSession, call: Callable[[], str]) -> str:
    on_worker = F.udf(lambda _: call(), "string", useArrow=False)
    return str(spark.range(0, 1, 1, 1).select(on_worker("id")).collect()[0][0])


def _at_once(spark: SparkSession) -> int:
    """One more than there are cores: none waits, and dynamic allocation sees a backlog."""
    if not engine_of(spark).forks_python:
        return 2  # more would only make each wait for all the others before it can be saved
    with tolerating_failure():  # Spark Connect has no sparkContext
        return min(spark.sparkContext.defaultParallelism + 1, _MOST_AT_ONCE)
    return _REMOTE_AT_ONCE


@cache
def code_digest(package: str) -> str:
    """Of a package's source, in a folder or a zip archive. It tells whether two processes run the same code."""
    digest, unread = hashlib.sha256(), [resources.files(package)]
    while unread:
        entry = unread.pop()
        if entry.is_dir():
            unread += sorted(entry.iterdir(), key=lambda inside: inside.name)
        elif entry.name.endswith(".py"):
            digest.update(entry.read_bytes())
    return digest.hexdigest()[:16]
