import io
import os
import signal
import threading

import pyarrow as pa
import pytest
from pyarrow import fs

from flywheel_spark import InputError
from flywheel_spark.storage import Folder


class ObjectStore(fs.FSSpecHandler):
    """A store without rename, whose objects appear whole when their upload ends."""

    def __init__(self):
        self.objects, self.uploads = {}, []

    def get_type_name(self):
        return "objects"

    def create_dir(self, path, recursive):
        pass

    def get_file_info(self, paths):
        return [fs.FileInfo(path, fs.FileType.File if path in self.objects else fs.FileType.NotFound) for path in paths]

    def move(self, source, target):
        raise AssertionError("an object store has no atomic rename")

    def open_output_stream(self, path, metadata):
        store = self

        class Upload(io.BytesIO):
            def close(self):
                if not self.closed:
                    store.objects[path] = self.getvalue()
                    store.uploads.append(path)
                super().close()

        return pa.PythonFile(Upload(), mode="w")


def test_an_object_store_gets_one_whole_upload_per_file_in_order():
    store = ObjectStore()
    Folder(fs.PyFileSystem(store), "bucket", "s3://bucket").write_folder("day", {"b": b"first", "a": b"last"})
    assert store.uploads == ["bucket/day/b", "bucket/day/a"]
    assert store.objects == {"bucket/day/b": b"first", "bucket/day/a": b"last"}


def test_ctrl_c_does_not_cut_an_upload_short():
    class Interrupted(ObjectStore):
        def open_output_stream(self, path, metadata):
            stream = super().open_output_stream(path, metadata)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            return stream

    store, before = Interrupted(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Folder(fs.PyFileSystem(store), "bucket", "s3://bucket").write({"a": b"whole", "b": b"later"})
    finally:
        signal.signal(signal.SIGINT, before)
    assert store.objects == {"bucket/a": b"whole"}


def test_a_role_that_may_write_but_not_delete_is_accepted():
    class WriteOnly(ObjectStore):
        def get_file_info_selector(self, selector):
            return [fs.FileInfo(path, fs.FileType.File, mtime=1000) for path in self.objects]

        def delete_file(self, path):
            raise PermissionError(path)

    store = WriteOnly()
    folder = Folder(fs.PyFileSystem(store), "bucket", "s3://bucket")
    folder.require_writable()
    folder.remove_leftovers()
    assert [path.rpartition("-")[0] for path in store.objects] == ["bucket/.staged"]


@pytest.mark.parametrize("uri", ["hdfs:///data/out", "hdfs:/data/out/"])
def test_hdfs_without_a_host_is_the_clusters_default(monkeypatch, uri):
    monkeypatch.setattr(fs, "HadoopFileSystem", lambda host, port: (host, port))
    folder = Folder.at(uri) / "day"
    assert (folder.files, folder.path, folder.uri) == (("default", 0), "/data/out/day", f"{uri.rstrip('/')}/day")
    with pytest.raises(InputError, match="has options but no name node"):
        Folder.at(f"{uri}?user=etl")


def test_a_failed_write_leaves_the_earlier_files_and_no_others(tmp_path, monkeypatch):
    folder = Folder.at(str(tmp_path))
    folder.write({"a": b"old", "b": b"old"})
    put = Folder._put

    def full_disk(self, name, content):
        put(self, name, content)
        if content == b"second":
            raise OSError("No space left on device")

    monkeypatch.setattr(Folder, "_put", full_disk)
    with pytest.raises(InputError, match=f"full: there is no room for {tmp_path}. Free"):
        folder.write({"a": b"first", "b": b"second"})
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"old", "b": b"old"}


def test_replacing_a_folder_keeps_files_that_are_not_ours(tmp_path):
    folder = Folder.at(str(tmp_path))
    folder.write_folder("day", {"a": b"old"})
    (tmp_path / "day" / "notes").write_text("mine")
    folder.write_folder("day", {"a": b"new"})
    assert {path.name: path.read_text() for path in (tmp_path / "day").iterdir()} == {"a": "new", "notes": "mine"}


def test_only_old_leftovers_are_removed(tmp_path):
    for name in (".staged-old", ".staged-new", "old"):
        (tmp_path / name).touch()
        if "old" in name:
            os.utime(tmp_path / name, (1000, 1000))
    Folder.at(str(tmp_path)).remove_leftovers()
    assert sorted(path.name for path in tmp_path.iterdir()) == [".staged-new", "old"]


def test_places_that_cannot_be_written_are_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="not a writable folder"):
        Folder.at(str(tmp_path / "file" / "out")).require_writable()
    for uri in ("nothing://out", "dbfs:/out"):
        with pytest.raises(InputError, match="Cannot open"):
            Folder.at(uri)
