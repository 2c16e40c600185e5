"""No test is left out of CI by its markers or its folder."""

import argparse
import os
import re
import shlex
import subprocess
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]


def pytest_runs_of_ci():
    """The selecting options of each pytest command, from a dry run of the targets that .ci/run names."""
    targets = re.findall(r" (test[\w-]*)(?=\s)", re.sub(r"#.*", "", (ROOT / ".ci" / "run").read_text()))
    printed = subprocess.check_output(
        ["make", "--dry-run", *targets], cwd=ROOT, env=os.environ | {"MAKEFLAGS": ""}, text=True
    )
    parser = argparse.ArgumentParser()
    parser.add_argument("paths", nargs="*", default=["tests"])
    parser.add_argument("-m", dest="markers", required=True)
    parser.add_argument("-p")
    parser.add_argument("--deselect", action="append", default=[])
    runs = []
    for variables, arguments in re.findall(r"(.*) -m pytest (.*)", printed):
        run, _ = parser.parse_known_intermixed_args(shlex.split(arguments))
        run.on_spark = "FLYWHEEL_TEST_ENGINE=spark" in variables
        runs.append(run)
    return runs


def selects(run, test):
    marked = defaultdict(bool, {marker.name: True for marker in test.iter_markers()})
    if marked["jvm"] and not run.on_spark:
        return False
    if not test.nodeid.startswith(tuple(run.paths)) or test.nodeid.startswith(tuple(run.deselect)):
        return False
    return eval(run.markers, {}, marked)  # a marker expression is a Python expression too


def test_ci_runs_every_test(request):
    """It judges the tests that this run has collected. Under `make test` those are all of them."""
    runs = pytest_runs_of_ci()
    left_out = [test.nodeid for test in request.config.collected_tests if not any(selects(run, test) for run in runs)]
    assert left_out == []
