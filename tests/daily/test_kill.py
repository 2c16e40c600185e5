"""SIGKILL at every step of publishing.

The job runs in child processes that share one Spark server, so that only the job dies and no kill costs a JVM start.
"""

import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

from tests.daily.conftest import Project
from tests.support import random_log, read_json, write_partitions, write_project

VICTIM = """
import os, signal, sys
from flywheel_spark import storage
from flywheel_spark.cli import main

point, skip = sys.argv[1], int(sys.argv[2])
owner = storage if point == "_swap" else storage.Folder
original = getattr(owner, point)

def deadly(*arguments):
    global skip
    if point == "_put" and skip == 0:  # leave half a file
        arguments = (*arguments[:2], arguments[2][: len(arguments[2]) // 2])
    result = original(*arguments)
    if skip == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    skip -= 1
    return result

setattr(owner, point, deadly)
main(sys.argv[3:])
"""

POINTS = [
    ("_put", 1),  # in the state's manifest
    ("_put", 3),  # in the report's second file
    ("_swap", 0),  # just after the report changed, before the history
    ("_put", 6),  # in the index
]


@pytest.mark.cluster
def test_a_killed_job_leaves_whole_reports_and_the_next_run_is_right(main_on_sail, connect_server, tmp_path):
    project = Project(tmp_path, main_on_sail)
    events, assignments = random_log(days=6)
    late = events.index % 10 == 0
    late &= events.event_time >= "2026-10-29"
    write_project(project.folder, events[~late], assignments, "start = 2026-10-25")
    assert project.daily("2026-10-30", "--from", "2026-10-29") == 0
    write_partitions(events[late], project.folder / "events", name="late")
    reports, seen = project.folder / "reports", set()
    earlier = {path: path.read_bytes() for path in (reports / "test" / "2026-10-29").iterdir()}
    for point, skip in POINTS:
        command = [sys.executable, "-c", VICTIM, point, str(skip), "daily", "--config", project.config]
        job = subprocess.run([*command, "--as-of", "2026-10-30"], env=os.environ | connect_server, check=False)
        assert job.returncode == -signal.SIGKILL
        assert {path: path.read_bytes() for path in earlier} == earlier
        day = reports / "test" / "2026-10-30"
        document = read_json(day / "results.json")
        assert pd.read_parquet(day / "results.parquet").effect[0] == document["results"][0]["effect"]
        assert f"{document['events']['used']:,}" in (day / "report.html").read_text()
        assert all(
            page.read_text().rstrip().endswith("</html>") for page in (day / "report.html", reports / "index.html")
        )
        assert pd.read_parquet(reports / "history.parquet").date.nunique() == 2
        seen.add(document["events"]["used"])
    assert len(seen) == 2
    assert project.daily("2026-10-30") == 0
    project.assert_as_from_scratch("2026-10-30")
