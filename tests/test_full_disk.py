"""A full disk is named, and costs nothing that was there before."""

import errno
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from pyarrow import fs
from pyspark.errors import SparkRuntimeException

from flywheel_spark.cli.log_commands import _write_new
from flywheel_spark.engine.choice import Host, run_on
from flywheel_spark.engine.local import start_spark
from flywheel_spark.errors import InputError
from flywheel_spark.inputs.failures import blamed, explained
from flywheel_spark.storage import DiskFull, Folder

OF_ENGINES = [
    SparkRuntimeException("Parquet error: External: No space left on device (os error 28)"),
    SparkRuntimeException("Resources exhausted: cannot spill: Disk quota exceeded (os error 122)"),
]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs the device that is always full")
def test_a_report_that_does_not_fit_leaves_the_earlier_one(tmp_path, monkeypatch):
    def put(self, name, content):
        with fs.LocalFileSystem().open_output_stream("/dev/full") as stream:
            stream.write(content)

    folder = Folder.at(str(tmp_path))
    folder.write_folder("day", {"a": b"old"})
    monkeypatch.setattr(Folder, "_put", put)
    with pytest.raises(InputError, match=f"no room for {tmp_path}/day. Free some space"):
        folder.write_folder("day", {"a": b"new"})
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a", "day"]
    assert (tmp_path / "day" / "a").read_bytes() == b"old"


@pytest.mark.parametrize("error", OF_ENGINES)
def test_an_engines_full_disk_is_blamed_neither_on_the_input_nor_on_the_memory(error):
    with pytest.raises(DiskFull, match=r"temporary files.*TMPDIR") as raised, explained("log"), blamed(InputError):
        raise error
    assert not Host(lambda: None, provisional=True).gives_way(raised.value)


@pytest.mark.parametrize("error", OF_ENGINES)
def test_the_work_is_not_begun_again_on_a_full_disk(error):
    begun = []

    def work(host):
        begun.append(host)
        raise error

    with pytest.raises(DiskFull):
        run_on("auto", (), work)
    assert len(begun) == 1


def test_spark_is_not_started_without_room(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=8192))
    with pytest.raises(DiskFull):
        start_spark(brief=True)


def test_init_leaves_no_empty_configuration(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_text", full)
    with pytest.raises(OSError, match="No space"):
        _write_new(str(tmp_path / "flywheel.toml"), "text")
    assert not list(tmp_path.iterdir())
