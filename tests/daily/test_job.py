"""Several experiments in one run."""

import datetime as dt
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

from flywheel_spark.config_file import load
from flywheel_spark.daily.publish import folder_name
from flywheel_spark.daily.state import State
from tests.support import START, random_log, write_project

EXPERIMENTS = """start = 2026-10-27
[[experiments]]
id = "../<b>escape"
start = 2026-10-27
[[experiments]]
id = "bad labels"
start = 2026-10-27
control = "baseline"
[[experiments]]
id = "bad rows"
start = 2026-10-25
[[experiments]]
id = "nobody yet"
start = 2026-10-27
[[experiments]]
id = "future"
start = 2027-01-01
[[experiments]]
id = "past"
start = 2025-01-01
end = 2025-01-14
"""


@pytest.mark.spark
def test_each_experiment_gets_its_own_outcome(spark, project, capsys):
    events, assignments = random_log()
    events = events.astype({"receiver_id": "Int64"})
    events.loc[events.event_time < START + pd.Timedelta(hours=6), "receiver_id"] = None
    ids = ["test", "../<b>escape", "bad labels", "bad rows"]
    write_project(
        project.folder, events, pd.concat([assignments.assign(experiment_id=one) for one in ids]), EXPERIMENTS
    )
    assert project.daily("2026-10-28") == 2
    out, err = capsys.readouterr()
    for experiment, status in {"nobody yet": "no data", "future": "not started", "past": "ended"}.items():
        assert any(experiment in line and status in line for line in out.splitlines())
    assert ("baseline" in err, "receiver_id" in err, "Traceback" in err) == (True, True, False)
    reports = project.folder / "reports"
    assert sorted(path.relative_to(reports).parts[0] for path in project.folder.rglob("results.json")) == [
        "%2E.%2F%3Cb%3Eescape",
        "test",
    ]
    assert "<b>escape" not in (reports / "index.html").read_text()
    project.assert_as_from_scratch("2026-10-28")
    for path in ("history.parquet", "*/*/results.parquet"):
        assert {one[0] for one in spark.read.parquet(f"{reports}/{path}").select("experiment").collect()} == {*ids[:2]}


def test_folder_names_are_distinct_visible_single_segments():
    ids = [".", "..", "a/b", "a%2Fb", "a\\b", "_x", "index.html", "History.parquet", "分享" * 60, "分享" * 59, "v1.2"]
    names = [folder_name(one) for one in ids]
    assert len(set(names)) == len(ids)
    assert all(Path(name).parts == (name,) and name[0] not in "._" and len(name.encode()) < 245 for name in names)
    assert not {"index.html", "history.parquet"} & {name.lower() for name in names}
    assert names[-1] == "v1.2"


@pytest.mark.slow
def test_two_runs_at_once_do_no_harm(spark, project, monkeypatch):
    monkeypatch.setattr("flywheel_spark.engine.session", lambda *_, **__: spark)
    write_project(project.folder, *random_log(days=6), "start = 2026-10-25")
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(project.daily, ["2026-10-29"] * 2)) == [0, 0]
    assert project.daily("2026-10-30") == 0
    project.assert_as_from_scratch("2026-10-30")


def test_a_log_that_has_vanished_is_a_failure_and_keeps_the_report(project, capsys):
    write_project(project.folder, *random_log(), "start = 2026-10-28")
    assert project.daily("2026-10-28") == 0
    before = project.report("2026-10-28")
    for day in (project.folder / "events").iterdir():
        if day.name > "dt=2026-10-25":
            shutil.rmtree(day)
    assert project.daily("2026-10-28") == 2
    assert "no events" in capsys.readouterr().err
    assert project.report("2026-10-28") == before


@pytest.mark.parametrize("kept", ["running", "newer format", "foreign"])
def test_pruning_spares_what_is_not_its_to_remove(project, kept):
    state = State(load(write_project(project.folder, *random_log(roots=10))))
    other = project.folder / "state" / ("notes" if kept == "foreign" else f"2026-01-01_{9 * 10**18}_0123abcd")
    abandoned = project.folder / "state" / f"2026-01-01_{10**18}_0123abcd"
    for folder in (other, abandoned):
        folder.mkdir(parents=True)
    (abandoned / "running").touch()
    (other / ("running" if kept == "running" else "manifest.json")).write_text(
        '{"format_version": 99}' * (kept != "foreign")
    )
    with state.new_snapshot(dt.date(2026, 1, 2), None) as snapshot:
        snapshot.folder.write({"manifest.json": b"{}"})
    assert (other.exists(), abandoned.exists()) == (True, False)
