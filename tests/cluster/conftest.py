from pathlib import Path

import pytest

from tests.support import numbers, random_log, read_json, write_project

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="package")
def dist():
    folder = ROOT / "dist"
    assert (folder / "flywheel_spark.zip").exists(), "run these tests with: make test-cluster"
    return folder


@pytest.fixture(scope="package")
def local(main_on_sail, tmp_path_factory):
    """A configuration with a metric, CUPED, a segment and repeated events, and its result on Sail."""
    folder = tmp_path_factory.mktemp("project")
    events, assignments = random_log(days=6)
    experiment = 'start = 2026-10-26\nend = 2026-10-30\npre_period_days = 1\nsegments = ["country"]'
    repeated = events.sample(frac=1.05, replace=True, random_state=0)
    config = write_project(folder, repeated, assignments, experiment, '[metrics.watch_time]\ncolumn = "watch_seconds"')
    assert main_on_sail(["analyze", "--config", config, "--out", str(folder / "local"), "--no-trend"]) == 0
    return config, numbers(read_json(folder / "local" / "results.json"))
