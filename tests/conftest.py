import os

import pytest
from hypothesis import settings

import flywheel_spark
from flywheel_spark import engine
from tests import servers
from tests.both_engines import BothEngines, sail_process
from tests.support import random_log

ENGINE = os.environ.get("FLYWHEEL_TEST_ENGINE", "sail")

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Most of what differs between the engines is in the readers, so their quick tests run on both."""
    for item in items:
        reads = item.nodeid.startswith("tests/inputs/") and "spark" in item.fixturenames
        if reads and not item.get_closest_marker("slow"):
            item.add_marker("spark")
    config.collected_tests = list(items)  # for test_targets.py
    left_out = [item for item in items if ENGINE != "spark" and item.get_closest_marker("jvm")]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session")
def spark():
    """The product's own local session. Its time zone is one that no test uses, since it must change nothing.

    Being brief, it neither compiles nor adapts its plans. The cluster and platform tests run with both.
    """
    session = engine.session(ENGINE, brief=True)
    if ENGINE == "spark":
        session.conf.set("spark.sql.shuffle.partitions", "2")
        session.conf.set("spark.sql.session.timeZone", "Pacific/Chatham")
    return session


@pytest.fixture(scope="session")
def analyze(spark):
    """`flywheel_spark.analyze` as a document, by default without the trend."""
    return lambda *tables, **options: flywheel_spark.analyze(*tables, **{"trend": False} | options).to_dict()


@pytest.fixture(scope="session")
def log():
    """Events and assignments that many tests share, so none may change them."""
    return random_log()


@pytest.fixture(scope="session")
def plain(analyze, log):
    """Their analysis under the default settings."""
    return analyze(*log)


@pytest.fixture(scope="session")
def main_on_sail(tmp_path_factory):
    with sail_process(tmp_path_factory.mktemp("sail") / "commands.log") as main:
        yield main


@pytest.fixture
def both(spark, main_on_sail, tmp_path):
    """Runs commands in the test's folder on both engines, which must agree. It is for tests marked `jvm`."""
    return BothEngines(tmp_path, main_on_sail)


@pytest.fixture(scope="session")
def connect_server(tmp_path_factory):
    """A Spark Connect server, as the environment variables that lead a client to it."""
    port, log = servers.free_port(), tmp_path_factory.mktemp("connect") / "server.log"
    settings = {
        "spark.connect.grpc.binding.address": servers.LOOPBACK,
        "spark.connect.grpc.binding.port": port,
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": 2,
    }
    command = [servers.BIN / "spark-submit", "--master", "local[2]", *servers.conf(settings)]
    server = ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    with servers.running([*command, *server], log) as process:
        servers.wait_for(lambda: servers.listening(port), process, log)
        yield {"SPARK_REMOTE": f"sc://{servers.LOOPBACK}:{port}"}
