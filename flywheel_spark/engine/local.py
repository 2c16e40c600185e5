"""Local engines: quiet, on loopback, and sized for this machine."""

import atexit
import importlib.util
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, cast

import pyspark
from pyspark.sql import SparkSession

from flywheel_spark.engine.java import java_home
from flywheel_spark.engine.memory import memory_bytes
from flywheel_spark.errors import InputError
from flywheel_spark.interrupts import interruptible, is_interruption
from flywheel_spark.storage import DiskFull

_LOOPBACK = "127.0.0.1"
_GIB = 2**30
_ROOM_TO_START = 2**20
"""Java hands its port over in a temporary file. If that cannot be written, PySpark waits for ever."""

_JAVA_OPTIONS = (
    "-XX:+IgnoreUnrecognizedVMOptions -XX:+UseParallelGC -XX:+UseTransparentHugePages -XX:MetaspaceSize=256m "
    "-Xlog:disable"
)
_LONG = (
    "-XX:Tier4InvocationThreshold=200000 -XX:Tier4MinInvocationThreshold=30000 -XX:Tier4CompileThreshold=400000 "
    "-XX:Tier4BackEdgeThreshold=400000"
)
"""Java then optimises the code that runs for each row, and not Spark's planner, which took a fifth of the CPU time."""
_BRIEF = "-XX:TieredStopAtLevel=1"
_BRIEF_SETTINGS = {
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.constraintPropagation.enabled": "false",
    "spark.sql.shuffle.partitions": "1",
}
"""On small tables Java's optimising compiler costs more than it saves. So do Spark's, and its finer planning."""

_SILENT_LOG = """status = off
appender.none.type = Null
appender.none.name = none
rootLogger.level = off
rootLogger.appenderRef.none.ref = none
logger.shell.name = org.apache.spark.api.python.PythonGatewayServer
logger.shell.level = off
"""
"""A failure reaches Python as an exception, so Spark's own log would only repeat it."""


def start_spark(brief: bool) -> SparkSession:
    scratch = _scratch()
    if shutil.disk_usage(scratch).free < _ROOM_TO_START:
        raise DiskFull
    log = scratch / "log4j2.properties"
    log.write_text(_SILENT_LOG)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    compiler = _BRIEF if brief else _LONG
    settings = {
        "spark.master": f"local[{cores}]",
        "spark.app.name": "flywheel",
        "spark.driver.host": _LOOPBACK,
        "spark.driver.bindAddress": _LOOPBACK,
        "spark.authenticate": "true",  # with a secret that Spark makes, since all users of the machine reach loopback
        "spark.driver.memory": f"{min(max(memory_bytes() // 3 // _GIB, 1), 4 * cores)}g",
        "spark.driver.extraJavaOptions": f"{_JAVA_OPTIONS} {compiler} -Dlog4j2.configurationFile={log.as_uri()}",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": str(4 * cores),
        # A table from pandas that is below this size becomes part of each plan, and is worked through in each planning.
        "spark.sql.execution.arrow.localRelationThreshold": "16k",
        "spark.sql.icu.caseMappings.enabled": "false",  # its tables take seconds to load
        "spark.sql.warehouse.dir": (scratch / "warehouse").as_uri(),
        "spark.python.sql.dataFrameDebugging.enabled": "false",
    } | (_BRIEF_SETTINGS if brief else {})
    if "--master" in os.environ.get("PYSPARK_SUBMIT_ARGS", ""):
        return SparkSession.builder.getOrCreate()
    with _environment(JAVA_HOME=java_home(pyspark.__version__, scratch), SPARK_LOCAL_IP=_LOOPBACK):
        return SparkSession.builder.config(map=dict(settings)).getOrCreate()


def sail_obstacle() -> str | None:
    """Why the embedded engine cannot be started, if it cannot."""
    if not all(importlib.util.find_spec(name) for name in ("pysail", "grpc", "grpc_status")):
        return "The Sail engine is not installed. Install this package's 'sail' extra."
    if not (4, 0) <= tuple(int(part) for part in pyspark.__version__.split(".")[:2]) < (4, 3):
        return (
            f"Sail does not work with PySpark {pyspark.__version__}. Install this package's 'sail' extra, "
            "which chooses a PySpark that it works with."
        )
    return None


@contextmanager
def embedded() -> Iterator[SparkSession]:
    """A session on Sail that leaves no trace, so that a later `getOrCreate` starts or finds the caller's own.

    The server is not kept for the next call, because an interrupt of this process may end it.
    """
    # PySpark sets this variable, and would leave it set.
    with _sail_server() as address, _environment(SPARK_CONNECT_MODE_ENABLED="1"):
        spark = _settled(SparkSession.builder.remote(address).create())
        try:
            # Sail has put in a handler of Ctrl-C under which a waiting main thread sleeps on. Ours takes its place.
            with interruptible():
                yield spark
        except BaseException as error:
            if is_interruption(error):
                cast(Any, spark).release_session_on_close = False
            raise
        finally:
            spark.stop()


def start_sail() -> SparkSession:
    """A session on Sail that stays, for a process that is to use no other engine."""
    lasting = ExitStack()
    atexit.register(lasting.close)
    spark = _settled(SparkSession.builder.remote(lasting.enter_context(_sail_server())).getOrCreate())
    lasting.callback(spark.stop)
    return spark


def _settled(spark: SparkSession) -> SparkSession:
    spark.client.set_retry_policies([])  # a server in this process that is gone does not come back
    spark.conf.set("spark.sql.session.timeZone", "UTC")
    spark.conf.set("spark.python.sql.dataFrameDebugging.enabled", "false")
    return spark


@contextmanager
def _sail_server() -> Iterator[str]:
    """Its address."""
    if obstacle := sail_obstacle():
        raise InputError(obstacle)
    from pysail.spark import SparkConnectServer

    scratch = _scratch()
    settings = {
        "RUST_LOG": "off",
        "SAIL_EXECUTION__CHECKPOINT__PATH": scratch.as_uri(),
        "SAIL_EXECUTION__BATCH_SIZE": "65536",
        # Past this, Sail spills what it can, and otherwise fails. The other half is for what it does not count.
        "SAIL_RUNTIME__MEMORY_POOL__TYPE": "greedy",
        "SAIL_RUNTIME__MEMORY_POOL__GREEDY__MAX_SIZE": str(memory_bytes() // 2),
    }
    with _environment(**{name: os.environ.get(name, value) for name, value in settings.items()}):
        server = SparkConnectServer(ip=_LOOPBACK, port=0)
        server.start(background=True)
    try:
        yield f"sc://{_LOOPBACK}:{server.listening_address[1]}"
    finally:
        server.stop()
        shutil.rmtree(scratch, ignore_errors=True)


def _scratch() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="flywheel-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@contextmanager
def _environment(**variables: str) -> Iterator[None]:
    """These variables for the engine that starts meanwhile, and not for the caller's other programs."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)
