"""Folders whose log says which files count."""

import gzip
import json
import os
from urllib.parse import quote

import pytest

from flywheel_spark.errors import InputError

LOGS = {"Delta": "_delta_log/0.json", "Hudi": ".hoodie/hoodie.properties", "Iceberg": "metadata/v1.metadata.json"}


def row(sender):
    return {"sender_id": [sender], "receiver_id": [9], "depth": [1]}


@pytest.mark.parametrize("name", LOGS)
@pytest.mark.parametrize("path", ["lake/*/*/*.parquet", "lake/data/dt=*", "lake/data/dt=1/a.parquet", "lake/d*a"])
def test_files_of_a_table_with_a_log_are_refused(events, write, place, name, path):
    write(f"lake/{LOGS[name]}", "{}")
    write("lake/data/dt=1/a.parquet", row(1))
    with pytest.raises(InputError, match=f"{name} table .*/lake. .*deleted rows.*set path to that folder"):
        events(f"{place}/{path}")


def test_a_deletion_vector_does_not_hide_the_log(events, write, place):
    write("lake/_delta_log/0.json", "{}")
    write("lake/deletion_vector_1.bin", b"\x01")
    write("lake/part-0.parquet", row(1))
    with pytest.raises(InputError, match=r"the format|that format"):
        events(f"{place}/lake")


@pytest.mark.parametrize(
    ("name", "table", "doubt"),
    [("00000-c.gz", "new", "dropped and made again"), ("00010-c", "old", "more than one version 10")],
)
def test_an_iceberg_folder_whose_current_version_is_in_doubt_is_refused(events, write, place, name, table, doubt):
    for earlier in ("00009-a", "00010-b"):
        os.utime(write(f"lake/metadata/{earlier}.metadata.json", '{"table-uuid": "old"}'), (1000, 1000))
    content = json.dumps({"location": "x" * 5000, "table-uuid": table}).encode()
    write(f"lake/metadata/{name}.metadata.json", gzip.compress(content) if name.endswith(".gz") else content)
    with pytest.raises(InputError, match=f"{doubt}.*The newest is .*{name}"):
        events(f"{place}/lake")


def test_a_missing_metadata_file_is_named(events, tmp_path):
    with pytest.raises(InputError, match=r"v1\.metadata\.json: (there is no such file|this session has no reader)"):
        events(f"{tmp_path}/v1.metadata.json")


def test_a_text_file_may_lie_in_a_tables_folder(events, write):
    write("lake/_delta_log/0.json", "{}")
    assert events(write("lake/exports/log.csv", "sender_id,receiver_id,depth\n1,2,1\n")).frame.count() == 1


@pytest.fixture
def batch(write, tmp_path):
    """Writes one batch of a sink's log, from the senders whose files it adds; a negative one is deleted."""

    def written(name, *senders):
        entries = []
        for sender in senders:
            path = write(f"sink/dt={abs(sender) % 2}/part {abs(sender)}.parquet", row(abs(sender)))
            entry = {"path": f"file://{quote(path, safe='/=')}", "size": os.path.getsize(path), "isDir": False}
            entry |= {"modificationTime": 1, "blockReplication": 1, "blockSize": 1}
            entries.append(json.dumps(entry | {"action": "add" if sender > 0 else "delete"}))
        write(f"sink/_spark_metadata/{name}", "\n".join(["v1", *entries]))

    return written


@pytest.mark.parametrize(("path", "senders"), [("", [1, 2, 3]), ("/dt=*", [1, 2, 3]), ("/dt=1", [1, 3])])
def test_a_sink_is_read_through_its_log(events, write, batch, rows, place, path, senders):
    batch("0", 1, 2)
    batch("1", 3)
    write("sink/dt=1/failed.parquet", row(7))
    log = events(f"{place}/sink{path}")
    assert (rows(log.frame, "sender_id"), log.notes) == ([(sender,) for sender in senders], ())


def test_other_tables_may_lie_in_a_sinks_folder(events, write, batch, tmp_path):
    batch("0", 1)
    write("sink/export/a.parquet", row(7))
    assert events(f"{tmp_path}/sink/export").frame.count() == 1
    assert events(write("sink/b.parquet", row(7))).frame.count() == 1


def test_compact_batches_and_deletions_hold_in_a_moved_sink(events, batch, rows, tmp_path):
    batch("8", 5)
    batch("9.compact", 1, 2, 3)
    batch("10", 4, -3)
    batch(".11.tmp", 6)
    (tmp_path / "sink").rename(tmp_path / "moved")
    assert rows(events(f"{tmp_path}/moved/*/*.parquet").frame, "sender_id") == [(1,), (2,), (4,)]


def test_rows_that_a_sinks_log_loses_are_noted(events, write, batch, tmp_path):
    batch("0", 1, 3, 5)
    write("sink/dt=2/backfill.parquet", row(7))
    os.remove(tmp_path / "sink/dt=1/part 3.parquet")
    unlisted, missing = events(f"{tmp_path}/sink").notes
    assert "backfill.parquet" in unlisted
    assert "part 3.parquet" in missing


@pytest.mark.parametrize(
    ("name", "text", "cause"), [("2", "v1", "batch 1 is missing"), ("1", "v1\n{", "metadata/1"), ("1", "v2", "version")]
)
def test_a_damaged_sink_log_is_refused(events, write, batch, tmp_path, name, text, cause):
    batch("0", 1)
    write(f"sink/_spark_metadata/{name}", text)
    with pytest.raises(InputError, match=cause):
        events(f"{tmp_path}/sink")


@pytest.mark.jvm
def test_a_sink_that_spark_wrote(spark, events, write, rows, tmp_path, place):
    write("source/a.parquet", row(1))
    stream = spark.readStream.schema("sender_id long, receiver_id long, depth long").parquet(f"{tmp_path}/source")
    writer = stream.writeStream.partitionBy("depth").option("checkpointLocation", f"{tmp_path}/checkpoint")
    writer.trigger(availableNow=True).start(f"{tmp_path}/my sink").awaitTermination()
    write("my sink/depth=1/failed.parquet", row(7))
    assert rows(events(f"{place}/my sink/depth=*").frame, "sender_id", "reshare") == [(1, False)]


def test_a_table_below_the_path_is_refused(events, write, place):
    write("lakes/views/_delta_log/0.json", "{}")
    write("lakes/views/a.parquet", row(1))
    with pytest.raises(InputError, match=r"Delta table .*lakes/views"):
        events(f"{place}/lakes")
