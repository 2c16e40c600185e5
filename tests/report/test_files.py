import datetime as dt
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from pydantic import ValidationError

from flywheel_spark.documents.results import Results, Row
from flywheel_spark.report.files import SCHEMA, result_files, results_table
from flywheel_spark.storage import parquet_bytes


def test_json_is_strict(document, row, change):
    odd = change(row(), relative=math.nan, se=-math.inf, effect=np.float32(0.5))
    found = json.loads(document(odd, arms={"control": {"cov": [[np.inf]]}}).to_json())
    assert [found["results"][0][name] for name in ("relative", "se", "effect")] == [None, None, 0.5]
    assert found["arms"]["control"]["cov"] == [[None]]


def test_the_files_are_repeatable_and_the_json_comes_last(document):
    files = result_files(document(), [])
    assert list(files) == ["results.parquet", "report.html", "summary.md", "results.json"]
    assert files == result_files(document(), [])
    assert Results.model_validate_json(files["results.json"]).to_json() == files["results.json"]


def test_a_missing_field_is_an_error_and_an_unknown_one_is_not(document):
    stored = json.loads(document().to_json())
    assert Results.model_validate(stored | {"from_a_later_release": 1}).to_json() == document().to_json()
    del stored["results"][0]["headline"]
    with pytest.raises(ValidationError, match="headline"):
        Results.model_validate(stored)


def test_the_published_json_schema_is_the_models():
    published = json.loads((Path(__file__).parents[2] / "docs" / "results.schema.json").read_text())
    current = Results.model_json_schema()
    current["properties"]["schema_version"].pop("enum", None)  # older versions of pydantic repeat a constant there
    assert published == current, "run: make schema"


def test_the_table_has_every_field_of_a_row():
    assert SCHEMA.names == [
        "schema_version",
        "experiment",
        "date",
        "start",
        *Row.model_fields,
        "decision",
        "decision_reason",
    ]


def test_full_undefined_and_empty_results_read_as_one_table(tmp_path, document, row):
    for at, one in enumerate([document(row(0.25)), document(row(reason="None."), end=None), document(results=[])]):
        (tmp_path / f"{at}.parquet").write_bytes(parquet_bytes(results_table([one])))
        assert pq.read_schema(tmp_path / f"{at}.parquet").equals(SCHEMA)
    assert len(pd.read_parquet(tmp_path)) == 2
    table = pq.read_table(tmp_path).to_pydict()
    assert table["date"] == [dt.date(2026, 11, 14), None]
    assert table["effect"] == [0.25, None]


def test_every_row_carries_the_decision_so_that_a_failed_run_is_no_win(document, row, failed):
    table = results_table([document(row(), row(segment="country=de"), checks=[failed])]).to_pydict()
    assert table["decision"] == ["do_not_act"] * 2
    assert "sample_ratio" in table["decision_reason"][0]
