"""Spark's own servers, started from the pyspark package on loopback and ended by their process group."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pyspark

from flywheel_spark.engine.local import java_home

LOOPBACK = "127.0.0.1"
BIN = Path(pyspark.__file__).parent / "bin"


def environment(scratch):
    """For a child process: this Python, this PySpark and a Java that it supports."""
    return os.environ | {
        "JAVA_HOME": java_home(pyspark.__version__, scratch),
        "JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1",  # starts faster
        "SPARK_HOME": str(BIN.parent),
        "SPARK_LOCAL_IP": LOOPBACK,
        "SPARK_SCALA_VERSION": "2.12" if pyspark.__version__ < "4" else "2.13",
        "PYSPARK_PYTHON": sys.executable,
    }


def free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def wait_for(condition, process, log, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert process.poll() is None, log.read_text()[-3000:]
        assert time.monotonic() < deadline, log.read_text()[-3000:]
        time.sleep(0.05)
    return found


@contextlib.contextmanager
def running(command, log, **variables):
    """The command in a process group of its own, with its output in `log` and that file's folder as its own."""
    with log.open("w") as output:
        process = subprocess.Popen(
            [str(word) for word in command],
            stdout=output,
            stderr=subprocess.STDOUT,
            cwd=log.parent,
            env=environment(log.with_suffix("")) | variables,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def conf(settings):
    return [word for key, value in settings.items() for word in ("--conf", f"{key}={value}")]
