"""The digest of published reports, against the reports themselves."""

import datetime as dt
import shutil
from pathlib import Path

import pandas as pd
import pytest

from flywheel_spark.daily.publish import Output, Published
from flywheel_spark.documents.results import Results
from flywheel_spark.storage import Folder

STORED = Path(__file__).parents[1] / "fixtures" / "v1" / "reports" / "test" / "2026-10-30" / "results.json"


def report(day, **changes):
    results = Results.model_validate_json(STORED.read_bytes())
    end = dt.date(2026, 11, day)
    return results.model_copy(update={"end": end, "run": results.run.model_copy(update={"as_of": end}), **changes})


def days_in_history(folder):
    return sorted({day.day for day in pd.read_parquet(folder / "reports" / "history.parquet").date})


@pytest.fixture
def output(tmp_path):
    output = Output(str(tmp_path / "reports"), Folder.at(str(tmp_path / "digests")))
    for day in (1, 2, 3):
        output.publish(report(day))
    output.write_index([], dt.date(2026, 11, 3))
    return output


def test_a_run_reads_no_report_but_its_own(output, tmp_path, monkeypatch):
    read, days = Published.read, set()
    monkeypatch.setattr(Published, "read", lambda self, day: days.add(day) or read(self, day))
    output.publish(report(4))
    output.write_index([], dt.date(2026, 11, 4))
    assert days == {"2026-11-04"}
    assert days_in_history(tmp_path) == [1, 2, 3, 4]


def test_a_run_reads_no_footer_of_an_unchanged_history(output, monkeypatch):
    read = []
    monkeypatch.setattr(Folder, "parquet_columns", lambda self, name: read.append(name))
    output.write_index([], dt.date(2026, 11, 4))
    assert read == []


def test_reports_that_were_removed_or_replaced_are_noticed(output, tmp_path):
    shutil.rmtree(tmp_path / "reports" / "test" / "2026-11-01")
    shorter = report(2, results=report(2).results[:3])
    (tmp_path / "reports" / "test" / "2026-11-02" / "results.json").write_bytes(shorter.to_json())
    output.publish(report(4))
    history = pd.read_parquet(tmp_path / "reports" / "history.parquet")
    assert days_in_history(tmp_path) == [2, 3, 4]
    assert (history.date == dt.date(2026, 11, 2)).sum() == 3


@pytest.mark.parametrize(
    "damage", [lambda whole: b"", lambda whole: whole[:100], lambda whole: whole.replace(b".v1", b".v9")]
)
def test_a_digest_that_cannot_be_used_changes_no_output(output, tmp_path, damage):
    def published():
        output.publish(report(4))
        return {file: file.read_bytes() for file in (tmp_path / "reports").rglob("*") if file.is_file()}

    wanted = published()
    digest = tmp_path / "digests" / "test.parquet"
    digest.write_bytes(damage(digest.read_bytes()))
    assert published() == wanted
