"""Small files on any file system, written so that a reader sees the old one or the new one, never a part."""

import ctypes
import os
import re
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from flywheel_spark.errors import InputError, quoted

_ARROW_SCHEMES = {"s3a": "s3", "s3n": "s3"}
_RENAMES = ("local", "hdfs")
"""File systems with an atomic rename. On all others, writing one object is itself atomic."""

LONGEST_RUN_SECONDS = 24 * 3600

STAGED = ".staged-"
"""How the name of an unfinished file or folder begins. Spark and pandas skip names with a leading dot."""


@dataclass(frozen=True)
class Folder:
    """A folder that need not exist yet. `uri` is its name for Spark and for messages."""

    files: fs.FileSystem
    path: str
    uri: str

    @classmethod
    def at(cls, uri: str) -> "Folder":
        scheme = urlsplit(uri).scheme
        if scheme == "file" or not re.match(r"[A-Za-z][\w+.-]+:/", uri):
            path = os.path.abspath(unquote(urlsplit(uri).path) if scheme == "file" else os.path.expanduser(uri))
            return cls(fs.LocalFileSystem(), path, f"file://{path}")
        try:
            files, path = fs.FileSystem.from_uri(_ARROW_SCHEMES.get(scheme, scheme) + uri[len(scheme) :])
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"Cannot open the folder {quoted([uri])}: {error}. Use a local, s3, gs, abfs or hdfs folder."
            ) from None
        return cls(files, path.rstrip("/"), uri.rstrip("/"))

    def __truediv__(self, name: str) -> "Folder":
        return Folder(self.files, f"{self.path}/{name}", f"{self.uri}/{name}")

    def __str__(self) -> str:
        return self.uri.removeprefix("file://")

    @property
    def local(self) -> bool:
        return bool(self.files.type_name == "local")

    def entries(self) -> list[fs.FileInfo]:
        try:
            found = self.files.get_file_info(fs.FileSelector(self.path, allow_not_found=True))
        except FileNotFoundError:  # another run removed an entry in mid-listing
            return self.entries()
        return sorted(found, key=lambda entry: entry.base_name)

    def read(self, name: str) -> bytes | None:
        """The file's bytes, or None when it is not there."""
        try:
            with self.files.open_input_stream(f"{self.path}/{name}", compression=None) as stream:
                return bytes(stream.read())
        except (FileNotFoundError, NotADirectoryError):
            return None

    def require_writable(self) -> None:
        """Refuse a local folder that cannot be made or written, before any work is spent on its contents."""
        nearest = self.path
        while self.local and not os.path.exists(nearest):
            nearest = os.path.dirname(nearest)
        if self.local and not (os.path.isdir(nearest) and os.access(nearest, os.W_OK)):
            raise InputError(f"Cannot write to {self}: {nearest} is not a writable folder. Choose another one.")

    def write(self, contents: Mapping[str, bytes]) -> None:
        """Replace these files, in this order, and touch no other. All are staged before the first is replaced."""
        self.files.create_dir(self.path)
        for name in contents:
            if self.files.get_file_info(f"{self.path}/{name}").type == fs.FileType.Directory:
                raise InputError(f"Cannot write {self / name}: a folder has that name. Move it, or write elsewhere.")
        if self.files.type_name not in _RENAMES:
            for name, content in contents.items():
                self._put(name, content)
            return
        staged = {name: STAGED + uuid.uuid4().hex for name in contents}
        try:
            for name, content in contents.items():
                self._put(staged[name], content)
            for name in contents:
                self.files.move(f"{self.path}/{staged[name]}", f"{self.path}/{name}")
        finally:
            for name in staged.values():
                self.remove(name)

    def write_folder(self, name: str, contents: Mapping[str, bytes]) -> None:
        """Like `write` in a subfolder. Where the file system can, all the files change in one step."""
        target = self / name
        if self.local and {entry.base_name for entry in target.entries()} <= set(contents):
            staged = STAGED + uuid.uuid4().hex
            try:
                (self / staged).write(contents)
                if _swap((self / staged).path, target.path):
                    return
            finally:
                self.remove(staged)
        target.write(contents)

    def remove_leftovers(self) -> None:
        """Remove what killed runs left staged here."""
        for entry in self.entries():
            if entry.base_name.startswith(STAGED) and abandoned(entry):
                self.remove(entry.base_name)

    def remove(self, name: str) -> None:
        """Remove a file or a folder, if it is there."""
        path = f"{self.path}/{name}"
        with suppress(FileNotFoundError):
            kind = self.files.get_file_info(path).type
            if kind == fs.FileType.Directory:
                self.files.delete_dir(path)
            elif kind == fs.FileType.File:
                self.files.delete_file(path)

    def _put(self, name: str, content: bytes) -> None:
        with self.files.open_output_stream(f"{self.path}/{name}", compression=None) as stream:
            stream.write(content)


def parquet_bytes(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="snappy")
    return bytes(sink.getvalue())


def abandoned(entry: fs.FileInfo) -> bool:
    """Whether a run's working file is too old for that run to be alive."""
    return entry.mtime is not None and time.time() - entry.mtime.timestamp() > LONGEST_RUN_SECONDS


def _swap(new: str, target: str) -> bool:
    """Put a local folder in another's place in one step. False when this system has no such step."""
    with suppress(OSError):
        os.rename(new, target)
        return True
    here, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE, for Linux's renameat2
    with suppress(AttributeError, OSError, TypeError):
        return bool(ctypes.CDLL(None).renameat2(here, os.fsencode(new), here, os.fsencode(target), exchange) == 0)
    return False
