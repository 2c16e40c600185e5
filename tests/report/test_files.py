import dataclasses
import datetime as dt
import json
import math

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from flywheel_spark.report.files import SCHEMA, json_bytes, result_files, results_table
from flywheel_spark.stats.results import Row
from flywheel_spark.storage import parquet_bytes


def test_json_is_strict():
    odd = {"numbers": [math.nan, -math.inf, np.float32(0.5)], "cov": np.array([[np.inf]]), "users": np.int64(3)}
    assert json.loads(json_bytes(odd)) == {"numbers": [None, None, 0.5], "cov": [[None]], "users": 3}


def test_the_files_are_repeatable_and_the_json_comes_last(document):
    files = result_files(document(), [])
    assert list(files) == ["results.parquet", "report.html", "results.json"]
    assert files == result_files(document(), [])
    assert json.loads(files["results.json"]) == document()


def test_the_table_has_every_field_of_a_row():
    assert SCHEMA.names[:4] == ["schema_version", "experiment", "date", "start"]
    assert set(SCHEMA.names[4:]) == {field.name for field in dataclasses.fields(Row)}


def test_full_undefined_and_empty_results_read_as_one_table(tmp_path, document, row):
    bare = {"results": [{"metric": "share_views", "status": "undefined", "effect": math.nan}]}
    for at, one in enumerate([document(row(0.25)), bare, document(results=[])]):
        (tmp_path / f"{at}.parquet").write_bytes(parquet_bytes(results_table([one])))
        assert pq.read_schema(tmp_path / f"{at}.parquet").equals(SCHEMA)
    assert len(pd.read_parquet(tmp_path)) == 2
    table = pq.read_table(tmp_path).to_pydict()
    assert table["date"] == [dt.date(2026, 11, 14), None]
    assert table["effect"] == [0.25, None]
