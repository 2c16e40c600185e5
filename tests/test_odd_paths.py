"""A folder's name is text: no engine may take it for a URL or a glob."""

import pandas as pd
import pytest
from pyarrow import fs

from flywheel_spark.cli import main
from flywheel_spark.inputs.files import File, listing, load_files, write_parquet
from flywheel_spark.storage import Folder
from tests.support import estimate, expected, random_log, read_json, spoil, vectors, write_project

ODD = "50%25 a#b [1]{x,y}*?é"


@pytest.mark.core
@pytest.mark.parametrize("name", [ODD, "a\\b", "a+b&c=d'"])
def test_a_table_is_written_to_its_folder_and_read_from_there(spark, tmp_path, name):
    write_parquet(spark.range(3).coalesce(1), Folder.at(str(tmp_path / name / "table")))
    assert [path.name for path in tmp_path.iterdir()] == [name]
    files = [File(str(path), 0, local=True) for path in (tmp_path / name / "table").glob("*.parquet")]
    assert sorted(row.id for row in load_files(spark, spark.read.format("parquet"), files).collect()) == [0, 1, 2]


def test_daily_keeps_its_log_state_and_reports_in_such_folders(spark, tmp_path):
    events, assignments = random_log()
    project = tmp_path / ODD
    project.mkdir()
    settings = f'late_days = 1\nstate = "state {ODD}"\noutput = "reports {ODD}"'
    config = write_project(project, events, assignments, "start = 2026-10-25", settings)
    assert main(["daily", "--config", config, "--as-of", "2026-10-28"]) == 0
    spoil(project / "events" / "dt=2026-10-25" / "part.parquet")  # so its counts must come from the state
    assert main(["daily", "--config", config, "--as-of", "2026-10-29"]) == 0
    report = read_json(project / f"reports {ODD}" / "test" / "2026-10-29" / "results.json")
    assert estimate(report) == expected(vectors(events, assignments))
    assert list(tmp_path.iterdir()) == [project]


def table_in(folder):
    folder.mkdir()
    pd.DataFrame({"a": [1]}).to_parquet(folder / "part.parquet")
    return [str(folder / "part.parquet")]


def test_only_a_uri_is_percent_decoded(spark, tmp_path):
    files = table_in(tmp_path / "a b")
    for below in ("", "/*.parquet"):
        assert [file.path for file in listing(spark, f"file://{tmp_path}/a%20b{below}")] == files
    with pytest.raises(Exception, match=r"no such file|PATH_NOT_FOUND"):
        listing(spark, f"{tmp_path}/a%20b")


def test_a_folder_that_only_the_engine_lists_is_taken_as_it_is_written(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("flywheel_spark.inputs.files._local_roots", lambda spark, path: [])
    table_in(tmp_path / "50% 1")
    table_in(tmp_path / "50%25 [1]")
    (file,) = listing(spark, f"file://{tmp_path}/50%25 [1]")
    assert file.path.endswith("/50%25 [1]/part.parquet")


def test_a_file_uri_keeps_its_whole_path():
    assert Folder.at("file:///data/a%20b#c?d").path == Folder.at("/data/a b#c?d").path == "/data/a b#c?d"


def test_the_driver_and_the_engine_mean_the_same_remote_folder(monkeypatch):
    monkeypatch.setattr(fs, "HadoopFileSystem", lambda host, port: None)
    folder = Folder.at("hdfs:///my%20state#1")
    assert (folder.path, folder.uri) == ("/my state#1", "hdfs:///my state#1")
