"""spark-submit, from an empty folder, to a real master with two workers."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests import servers
from tests.support import assert_same, numbers, read_json

pytestmark = pytest.mark.cluster

JOBS = Path(__file__).parents[2] / "jobs"
ON_THE_DRIVER = "Summarising users on the driver"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The master's address, and the workers' processes."""
    folder, port = tmp_path_factory.mktemp("cluster"), servers.free_port()
    address = f"spark://{servers.LOOPBACK}:{port}"

    def daemon(role, name, *arguments, ready):
        log = folder / f"{name}.log"
        command = [servers.BIN / "spark-class", role, "--host", servers.LOOPBACK, "--webui-port", 0, *arguments]
        options = {"SPARK_DAEMON_JAVA_OPTS": "-Dspark.master.rest.enabled=false"}
        process = daemons.enter_context(servers.running(command, log, **options))
        servers.wait_for(lambda: ready in log.read_text(), process, log)
        return process

    with contextlib.ExitStack() as daemons:
        daemon("org.apache.spark.deploy.master.Master", "master", "--port", port, ready="ALIVE")
        role, size = "org.apache.spark.deploy.worker.Worker", ("--cores", 1, "--memory", "1g")
        workers = [
            daemon(role, name, *size, "--work-dir", folder / name, address, ready="Successfully registered")
            for name in ("one", "two")
        ]
        yield address, workers


@pytest.fixture
def submit(cluster, dist, tmp_path):
    @contextlib.contextmanager
    def submitted(job, *arguments, executor_python=sys.executable):
        settings = {
            "spark.pyspark.python": executor_python,
            "spark.pyspark.driver.python": sys.executable,
            "spark.driver.host": servers.LOOPBACK,
            "spark.ui.enabled": "false",
            "spark.sql.shuffle.partitions": 2,
            "spark.scheduler.minRegisteredResourcesRatio": 1,
            "spark.locality.wait": 0,
        }
        archive, log = dist / "flywheel_spark.zip", tmp_path / "submit.log"
        command = [servers.BIN / "spark-submit", "--master", cluster[0], "--py-files", archive, *servers.conf(settings)]
        # With so few cells, the per-user table is too large for the driver to hold.
        with servers.running([*command, JOBS / f"{job}.py", *arguments], log, FLYWHEEL_DRIVER_CELLS="2500") as process:
            yield process, log
            assert process.wait(timeout=900) == 0, log.read_text()[-3000:]
        assert len(set(re.findall(r"Finished task .*\(executor (\d+)\)", log.read_text()))) > 1

    return submitted


def test_analyze_survives_the_loss_of_an_executor(cluster, submit, local, tmp_path):
    config, wanted = local
    with submit("analyze", "--config", config, "--out", "out", "--no-trend") as (process, log):
        # By then it holds shuffle files and cached blocks that later stages need.
        servers.wait_for(
            lambda: re.search(r"Added rdd_|Finished task .* in stage 1\d\.", log.read_text()), process, log
        )
        children = ["ps", "-ww", "-o", "pid=,args=", "--ppid", str(cluster[1][0].pid)]
        listed = subprocess.run(children, capture_output=True, text=True, check=True).stdout.splitlines()
        (executor,) = (line.split()[0] for line in listed if "CoarseGrainedExecutorBackend" in line)
        os.kill(int(executor), signal.SIGKILL)
    assert "Lost executor" in log.read_text()
    assert ON_THE_DRIVER not in log.read_text()
    assert_same(numbers(read_json(tmp_path / "out" / "results.json")), wanted)


def test_daily_on_executors_without_python(submit, local):
    config, wanted = local
    days = "--from", "2026-10-29", "--as-of", "2026-10-30"
    with submit("daily", "--config", config, *days, executor_python="no-such-python") as (_, log):
        pass
    assert ON_THE_DRIVER in log.read_text()
    assert_same(numbers(read_json(Path(config).parent / "reports" / "test" / "2026-10-30" / "results.json")), wanted)


def test_study(main_on_sail, submit, tmp_path):
    arguments = ["radius", "--replicates", "12", "--out"]
    with submit("study", *arguments, "out"):
        assert main_on_sail(["study", *arguments, str(tmp_path / "local")]) == 0
    tables = [sorted(path.read_text() for path in (tmp_path / name).glob("*.json")) for name in ("out", "local")]
    assert tables[0] == tables[1] != []
