"""Sessions that offer less than classic Spark."""

import os
import subprocess
import sys

import pytest

from tests.support import assert_same, numbers, read_json

pytestmark = pytest.mark.cluster

CLIENT = """
import sys
from pyspark.sql.connect.conf import RuntimeConf
from pyspark.sql.connect.dataframe import DataFrame
from flywheel_spark.cli import main

def refuse(*_, **__):
    raise RuntimeError("[NOT_SUPPORTED_WITH_SERVERLESS]")

if sys.argv[1] == "serverless":
    DataFrame.cache = DataFrame.persist = DataFrame.checkpoint = DataFrame.localCheckpoint = refuse
    RuntimeConf.set = RuntimeConf.unset = refuse
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.parametrize("platform", ["connect", "serverless"])
def test_analyze_through_spark_connect(connect_server, local, tmp_path, platform):
    config, wanted = local
    command = [sys.executable, "-c", CLIENT, platform, "analyze", "--config", config, "--out", tmp_path]
    command += ["--no-trend"] * (platform == "connect")
    cells = {"FLYWHEEL_DRIVER_CELLS": "2500"} if platform == "connect" else {}  # the executors then summarise
    done = subprocess.run(command, env=os.environ | connect_server | cells, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert "on the driver" not in done.stderr
    assert_same(numbers(read_json(tmp_path / "results.json")), wanted)
