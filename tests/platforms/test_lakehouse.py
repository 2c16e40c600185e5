"""Delta and Iceberg tables that their own libraries wrote and deleted from, read through the commands."""

import gzip

import pyarrow as pa
import pytest

import flywheel_spark
from flywheel_spark.cli import main
from flywheel_spark.config import Config
from flywheel_spark.inputs import read_events
from tests import support

pytestmark = pytest.mark.platform

CONFIGURATION = """
[events]
path = "{path}"
date_column = "dt"
[assignments]
path = "assignments.parquet"
[[experiments]]
id = "test"
start = 2026-10-25
end = 2026-10-28
"""
DELETED = 8
"""Views of the contents below this one are deleted."""


def write_delta(folder, rows):
    from deltalake import DeltaTable, write_deltalake

    write_deltalake(folder / "views", rows, partition_by=["dt"])
    DeltaTable(folder / "views").delete(f"content_id < {DELETED}")
    return folder / "views"


def write_iceberg(folder, rows):
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("test", uri=f"sqlite:///{folder}/catalog.db", warehouse=folder.as_uri())
    catalog.create_namespace("logs")
    table = catalog.create_table("logs.views", rows.schema, location=(folder / "views").as_uri())
    with table.update_spec() as spec:
        spec.add_identity("dt")
    table.append(rows)
    table.delete(f"content_id < {DELETED}")
    return folder / "views"


@pytest.fixture(scope="module", params=[write_delta, write_iceberg])
def lake(request, tmp_path_factory):
    """The table's folder, and the views that are left in the window. One partition names no day."""
    folder = tmp_path_factory.mktemp("lake")
    events, assignments = support.random_log()
    days = events.event_time.dt.strftime("%Y-%m-%d").mask(events.event_id % 50 == 0, "backfill")
    rows = pa.Table.from_pandas(events.assign(dt=days.astype(object)), preserve_index=False)
    table = request.param(folder, rows.replace_schema_metadata())
    assignments.to_parquet(folder / "assignments.parquet", index=False)
    return table, events[events.content_id >= DELETED], assignments


def configured(table, path, tmp_path):
    text = CONFIGURATION.format(path=path).replace("assignments.parquet", str(table.parent / "assignments.parquet"))
    (tmp_path / "flywheel.toml").write_text(text)
    return ["--config", str(tmp_path / "flywheel.toml")]


def assert_counts_what_is_left(results, events, assignments, last_day):
    document = support.read_json(results)
    left = events[events.event_time.dt.strftime("%Y-%m-%d") <= last_day]
    assert document["events"]["used"] == len(left)
    assert support.estimate(document) == support.expected(support.vectors(left, assignments))


def test_analyze_leaves_deleted_rows_out(spark, lake, tmp_path):
    table, events, assignments = lake
    assert main(["analyze", *configured(table, table, tmp_path), "--out", str(tmp_path / "out")]) == 0
    assert_counts_what_is_left(tmp_path / "out" / "results.json", events, assignments, "2026-10-28")


def test_every_pass_reads_such_a_table(spark, lake, tmp_path):
    table, events, _ = lake
    config = configured(table, table, tmp_path)[1]
    given = {"config": config, "events_options": {"derive_depth": True}, "metrics": {"watch": "watch_seconds"}}
    users = len({*events.sender_id, *events.receiver_id})
    assert flywheel_spark.analyze(**given, baselines=True, start="2026-10-26", pre_period_days=1).to_dict()["results"]
    assert 0 < flywheel_spark.aa(str(table), end="2026-10-28", replicates=5).to_dict()["users"] <= users
    assert flywheel_spark.plan(**given).to_dict()["rows"]
    assert flywheel_spark.backtest(config=config, replicates=4).to_dict()["results"]


def test_daily_leaves_deleted_rows_out(spark, lake, tmp_path):
    table, events, assignments = lake
    for day in ("2026-10-27", "2026-10-28"):
        assert main(["daily", *configured(table, table, tmp_path), "--as-of", day]) == 0
        assert_counts_what_is_left(tmp_path / "reports" / "test" / day / "results.json", events, assignments, day)


def test_the_files_that_hold_deleted_rows_cannot_be_named(spark, lake, tmp_path, capsys):
    table = lake[0]
    partition = next(table.rglob("dt=2026-10-26"))
    for path in (partition, f"{partition.parent}/*/*.parquet"):
        assert main(["analyze", *configured(table, path, tmp_path), "--out", str(tmp_path / "out")]) == 2
        assert "deleted rows" in capsys.readouterr().err


def views(*senders):
    return pa.table({"sender_id": senders, "receiver_id": [99] * len(senders), "depth": [1] * len(senders)})


def senders(spark, path):
    log = read_events(spark, Config(events={"path": str(path)}), None, dated=False, partitions=None, scan=True)
    return sorted(row.sender_id for row in log.frame.collect())


def new_iceberg(folder, catalog_name, *batches):
    """Each catalog knows nothing of the tables that others left in the folder."""
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog(catalog_name, uri=f"sqlite:///{folder.parent}/catalog.db")
    catalog.create_namespace("logs")
    table = catalog.create_table("logs.views", batches[0].schema, location=f"file://{folder}")
    for batch in batches:
        table.append(batch)
    return table.metadata_location


@pytest.mark.parametrize("name", ["My Data", "données", "50%25 a#b [1]"])
def test_a_delta_table_may_lie_in_any_folder(spark, tmp_path, name):
    from deltalake import write_deltalake

    write_deltalake(tmp_path / "views", views(1, 2), partition_by=["depth"])
    folder = (tmp_path / "views").rename(tmp_path / name)
    assert senders(spark, folder) == senders(spark, folder.as_uri()) == [1, 2]


def test_an_iceberg_table_that_sail_cannot_find_is_refused_for_its_path(spark, tmp_path):
    new_iceberg(tmp_path / "données", "only", views(1))
    with pytest.raises(flywheel_spark.InputError, match="spaces, accents or signs"):
        senders(spark, tmp_path / "données")


def test_an_iceberg_table_that_was_made_again_is_read_by_its_metadata_file(spark, tmp_path):
    folder = tmp_path / "views"
    old = new_iceberg(folder, "old", views(1), views(2), views(3))
    new = new_iceberg(folder, "new", views(7))
    with pytest.raises(flywheel_spark.InputError, match=f"dropped and made again.*{new.removeprefix('file://')}"):
        senders(spark, folder)
    assert (senders(spark, old), senders(spark, new)) == ([1, 2, 3], [7])
    packed = tmp_path / "1.metadata.json.gz"
    packed.write_bytes(gzip.compress((folder / "metadata" / new.rpartition("/")[2]).read_bytes()))
    assert senders(spark, packed) == [7]
