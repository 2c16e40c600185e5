"""Types that Arrow's writers choose for themselves, and that mean nothing to the user."""

import pyarrow as pa
import pytest

from flywheel_spark.errors import InputError
from flywheel_spark.inputs import explained
from tests.conftest import ENGINE

REST = {"receiver_id": ["z"], "depth": [1]}
TEXT_MAP = pa.map_(pa.string(), pa.string())


def test_files_may_spell_one_type_in_several_ways(events, write, rows, tmp_path):
    write("log/dt=1/a.parquet", REST | {"sender_id": ["a"], "unused": [1]})
    write("log/dt=1/b.parquet", REST | {"sender_id": pa.array(["b"], pa.large_string()), "unused": [1]})
    write("log/dt=2/c.parquet", REST | {"sender_id": ["c"], "unused": ["text"]})
    write("log/dt=2/d.parquet", REST | {"sender_id": ["d"], "unused": [1], "depth": pa.array([2], pa.uint32())})
    found = rows(events(f"{tmp_path}/log").frame, "sender_id", "reshare")
    assert found == [("a", False), ("b", False), ("c", False), ("d", True)]


@pytest.mark.skipif(ENGINE != "sail", reason="Spark reads them")
def test_categories_are_not_taken_for_files_that_disagree(events, write):
    path = write("log.parquet", REST | {"sender_id": pa.array(["a"]).dictionary_encode()})
    with pytest.raises(InputError, match="stored as categories"), explained():
        events(path).frame.collect()


@pytest.mark.parametrize("form", ["arrow", "pandas", "parquet"])
@pytest.mark.parametrize(
    ("path", "value", "kind"),
    [
        ("p.who", [("other", "x"), ("who", "a")], TEXT_MAP),
        ("p.m.who", {"m": [("who", "a")]}, pa.struct([("m", TEXT_MAP)])),
        ("p.m.who", [("m", {"who": "a"})], pa.map_(pa.string(), pa.struct([("who", pa.string())]))),
    ],
)
def test_a_dotted_path_leads_into_a_map(events, write, rows, form, path, value, kind):
    columns = REST | {"p": pa.array([value], kind)}
    table = pa.table(columns)
    given = {"arrow": table, "pandas": table.to_pandas(), "parquet": write("log.parquet", columns)}[form]
    assert rows(events(given, columns={"sender_id": path}).frame, "sender_id") == [("a",)]


def test_polars_columns_that_arrow_lacks(events, rows):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame(REST | {"sender_id": ["a"]}).with_columns(
        pl.Series("wide", [2**100], pl.Int128), pl.Series("objects", ["b"], pl.Object)
    )
    for column, sender in {"sender_id": "a", "wide": str(2**100), "objects": "b"}.items():
        assert rows(events(frame, columns={"sender_id": column}).frame, "sender_id") == [(sender,)]


def test_a_polars_row_with_only_unused_values_is_not_blank(events):
    pl = pytest.importorskip("polars")
    columns = {"sender_id": ["a", None, None], "receiver_id": ["z", None, None], "depth": [1, None, None]}
    frame = pl.DataFrame(columns).with_columns(pl.Series("unused", [1, 2, None], pl.Int128))
    assert events(frame).frame.count() == 2
