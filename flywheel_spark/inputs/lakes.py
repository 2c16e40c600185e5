"""Tables whose log says which files belong to them: Delta, Iceberg, Hudi and the folders of streaming sinks."""

import gzip
import json
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession

from flywheel_spark.advice import Under
from flywheel_spark.engine.engines import engine_of
from flywheel_spark.engine.frames import session_folder
from flywheel_spark.errors import EngineLimit, InputError, printable, quoted
from flywheel_spark.inputs.files import (
    File,
    exists,
    file_uri,
    folders_above,
    listing,
    local_name,
    one_per_folder,
    peek,
    split_origin,
    start_of,
)
from flywheel_spark.inputs.request import ReadRequest
from flywheel_spark.interrupts import tolerating_failure

_METADATA = (".metadata.json", ".metadata.json.gz")
_TABLE_ID = re.compile(rb'"table-uuid"\s*:\s*"([^"]*)"')
_GZIP = b"\x1f\x8b"
_START_BYTES = 4096
"""Writers put the table's id first, and a file may have megabytes."""

SINK = "_spark_metadata"
"""A streaming sink's log. Its files may have any format."""

_MARKERS = {"delta": "_delta_log", "hudi": ".hoodie", "iceberg": "metadata/*.metadata.json*", SINK: SINK}
_TEXT = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson")
"""No Delta, Iceberg or Hudi table keeps rows in such files, so they merely lie in its folder."""
_MOST_PROBES = 50

_BATCH = re.compile(r"(\d+)(\.compact)?")

_LAKES = ("delta", "iceberg", "hudi")
"""Their readers take one table's folder, and never a glob."""
_PLAIN = re.compile(r"[\w/.:=+-]*", re.ASCII)
"""A path that is the same as a URL."""


class LoggedTable(NamedTuple):
    root: str
    format: str


class TableLogs:
    """Looks for logs in and above a path. Each folder is asked once, since that may be a call to a server."""

    def __init__(self, spark: SparkSession, role: str, path: str) -> None:
        self._spark, self._role, self._path = spark, role, path
        self._start, self._pattern, self._local = start_of(spark, path)
        self._formats: dict[str, str | None] = {}

    def lake_format(self) -> str | None:
        """The format of the Delta, Iceberg or Hudi table that the path names. A part of one is refused.

        Nothing is listed, since such a table's folder is large, and some platforms forbid listing it.
        """
        if _is_metadata(self._start):
            return "iceberg"
        folders = [self._start]
        for folder in folders_above(self._start):
            name = folders[-1].rpartition("/")[2]
            if "=" not in name and name != "data":
                break
            folders.append(folder)
        table = next((table for table in self._tables(folders) if table.format != SINK), None)
        if table is None or os.path.splitext(self._path)[1].lower() in _TEXT:
            return None
        if table.root != self._start or self._pattern:
            raise self._partial(table)
        return table.format

    def sinks(self, files: Sequence[File]) -> list[str]:
        """The streaming sinks that hold any of these files, unless the path names one file.

        Files of a Delta, Iceberg or Hudi table are refused.
        """
        above = set()
        for file in one_per_folder(files):
            above.update(folders_above(file.path))
        folders = sorted(above, key=lambda folder: (folder.count("/"), folder))
        if files and not self._local:  # a table's folder is seldom named like a partition, and never lies deep
            plain = [folder for folder in folders if "=" not in folder.rpartition("/")[2]]
            folders = [*plain[:_MOST_PROBES], *folders_above(files[0].path), *folders_above(files[-1].path)]
        tables = self._tables(folders)
        for table in tables:
            inside = (file for file in files if file.path.startswith(f"{table.root}/"))
            if table.format != SINK and any(file.extension not in _TEXT for file in inside):
                raise self._partial(table)
        named = len(files) == 1 and split_origin(files[0].path)[1] == split_origin(self._start)[1]
        return [] if named else [table.root for table in tables if table.format == SINK]

    def _tables(self, folders: Iterable[str]) -> list[LoggedTable]:
        folders = list(dict.fromkeys(folders))
        new = [folder for folder in folders if folder not in self._formats]
        self._formats |= zip(new, peek(self._format, new), strict=True)
        return [LoggedTable(folder, form) for folder in folders if (form := self._formats[folder])]

    def _format(self, folder: str) -> str | None:
        return next((form for form, name in _MARKERS.items() if exists(self._spark, folder, name, self._local)), None)

    def _partial(self, table: LoggedTable) -> InputError:
        keys = "where or date_column" if self._role == "events" else "where"
        return InputError(
            f"{self._path} names files of the {table.format.capitalize()} table {table.root}. Read without its log, "
            "they would bring back deleted rows. "
            + Under(self._role, capital=True)
            + f", set path to that folder or table to its name in the catalog, and choose rows with {keys}."
        )


def load_table(request: ReadRequest, form: str, path: str) -> DataFrame:
    spark = request.spark
    if form == "iceberg" and not _is_metadata(path):
        _require_one_table(spark, request.role, path)
    reader = spark.read.format(form).options(**request.source.options)
    frame = reader.load(_location(request, form, path))
    if form == "iceberg" and not request.engine.opens_any_lake:
        _require_readable(frame, path)
    return frame


def _location(request: ReadRequest, form: str, path: str) -> str:
    """The name under which the engine finds this table and no other."""
    spark = request.spark
    start = start_of(spark, path)
    if not start.local or start.pattern:
        if _is_metadata(path) and not request.engine.opens_any_lake:
            raise _absent_metadata(path)
        return path
    if form not in _LAKES:
        return path if _PLAIN.fullmatch(path) else File(start.folder, 0, local=True).uri(spark)
    if request.engine.opens_any_lake:
        return file_uri(start.folder) if path.startswith("file:") else start.folder
    if _is_metadata(path):
        return _as_only_version(spark, start.folder)
    return start.folder if _PLAIN.fullmatch(start.folder) else _linked(spark, start.folder)


def _linked(spark: SparkSession, folder: str) -> str:
    """A link to the folder, under a name that Sail can read."""
    link = _plain_folder(spark) / "table"
    link.symlink_to(folder, target_is_directory=True)
    return str(link)


def _as_only_version(spark: SparkSession, metadata: str) -> str:
    """A temporary table folder with only this metadata file. It names all other files by their full paths."""
    table = _plain_folder(spark)
    (table / "metadata").mkdir()
    with _opened_metadata(spark, File(metadata, 0, local=True)) as opened:
        content = opened.read()
    (table / "metadata" / "v1.metadata.json").write_bytes(content)
    return str(table)


def _plain_folder(spark: SparkSession) -> Path:
    folder = session_folder(spark)
    if os.name == "posix" and not _PLAIN.fullmatch(str(folder)):
        raise EngineLimit(
            f"Sail reads this table through the temporary folder, {printable(str(folder.parent))}. "
            "Set TMPDIR to a folder without spaces, accents or signs in its path."
        )
    return folder


def _absent_metadata(path: str) -> InputError:
    if local_name(path):
        return InputError(f"Cannot read {printable(path)}: there is no such file on this machine. Check the path.")
    return EngineLimit(
        f"Sail reads a metadata file such as {printable(path)} only on this machine. "
        "Name the table's folder, or use Spark with Iceberg's package."
    )


def _require_readable(frame: DataFrame, path: str) -> None:
    """Sail may fail on an odd path. A link would not help, since Iceberg's manifests hold full paths."""
    if _PLAIN.fullmatch(path):
        return
    with tolerating_failure():
        frame.limit(1).collect()
        return
    raise EngineLimit(
        f"Sail cannot read the Iceberg table {printable(path)}: it finds no files whose paths have spaces, accents "
        "or signs. Write the table to a plainer folder, or use Spark with Iceberg's package."
    )


def _require_one_table(spark: SparkSession, role: str, path: str) -> None:
    """Only the catalog knows which of an Iceberg table's metadata files is current.

    Without it, an engine takes the file with the highest number. So a folder is refused where that may be wrong.
    """
    files = _metadata_files(spark, path)
    if not files:
        return
    highest = max(map(_version, files))
    last = [file for file in files if _version(file) == highest]
    newest = max(files, key=lambda file: (file.modified, _version(file)))
    # Each remote file costs a query, so few are compared. If the table was made again, the newest file shows it.
    if len(_table_ids(spark, files if newest.local else [newest, *last])) > 1:
        doubt = "holds more than one Iceberg table, as when one was dropped and made again"
    elif len(last) > 1:
        doubt = f"holds more than one version {highest} of its Iceberg table, as when a commit failed"
    else:
        return
    raise InputError(
        f"{printable(path)} {doubt}, and only the catalog knows which is current. "
        + Under(role, capital=True)
        + ", set table to its name in the catalog, or path to the current metadata file. "
        f"The newest is {printable(newest.path)}."
    )


def _is_metadata(path: str) -> bool:
    return path.endswith(_METADATA)


def _metadata_files(spark: SparkSession, path: str) -> list[File]:
    """Empty if they cannot be listed. The table's reader then says what is wrong."""
    start = start_of(spark, path)
    folder = start.folder if start.local and not start.pattern else path.rstrip("/")
    with tolerating_failure():
        return [file for file in listing(spark, f"{folder}/metadata/*.metadata.json*") if _is_metadata(file.path)]
    return []


def _version(file: File) -> int:
    """12 for 00012-UUID.metadata.json and for v12.metadata.json."""
    number = re.match(r"v?(\d+)[-.]", file.name)
    return int(number[1]) if number else -1


def _table_ids(spark: SparkSession, files: Sequence[File]) -> set[bytes]:
    """The first format of Iceberg allows a table without an id."""

    def search(file: File) -> re.Match[bytes] | None:
        with _opened_metadata(spark, file) as metadata:
            start = metadata.read(_START_BYTES)
            return _TABLE_ID.search(start) or _TABLE_ID.search(start + metadata.read())

    return {found[1] for found in peek(search, list(set(files))) if found}


@contextmanager
def _opened_metadata(spark: SparkSession, file: File) -> Iterator[BinaryIO | gzip.GzipFile]:
    """Decompressed. Its first bytes tell whether it is compressed, since its name need not."""
    try:
        with file.open(spark) as stored:
            compressed = stored.read(len(_GZIP)) == _GZIP
            stored.seek(0)
            yield gzip.GzipFile(fileobj=stored) if compressed else stored
    except (OSError, EOFError, zlib.error) as error:
        path = printable(file.path)
        raise InputError(f"Cannot read {path}: {error}. Check that it is whole and may be read.") from None


def committed(spark: SparkSession, root: str, files: Sequence[File]) -> tuple[list[File], list[str]]:
    """The files without those that this sink never committed, and notes on what may be lost."""
    inside = [file for file in files if _is_within(root, file)]
    if not inside:
        return list(files), []
    logged = _logged(spark, root, inside[0].local)
    stray = {file for file in inside if _tail(file.path) not in logged}
    kept = [file for file in files if file not in stray]
    notes = []
    unlogged = {file.folder for file in stray if file.size} - {file.folder for file in kept}
    if unlogged or len(stray) > len(inside) / 2:
        names = sorted(_tail(file.path) for file in stray if file.folder in unlogged or not unlogged)
        notes.append(
            f"{len(stray):,} of {len(inside):,} files are left out because {root}/{SINK} does not list them, such as "
            f"{quoted(names, 3)}. If another job wrote them, move them to a table of their own."
        )
    if inside[0].local:
        folders = {file.folder for file in inside}
        expected = [tail for tail in sorted(logged) if f"{root}/{tail}".rpartition("/")[0] in folders]
        if lost := [tail for tail in expected if not os.path.exists(f"{root}/{tail}")]:
            notes.append(f"Files that {root}/{SINK} lists are missing, and so are their rows: {quoted(lost, 3)}.")
    return kept, notes


def _is_within(root: str, file: File) -> bool:
    """A sink writes only into its own folder and into partitions, so its log says nothing of other subfolders."""
    folders = file.path.removeprefix(f"{root}/").split("/")[:-1]
    return file.path.startswith(f"{root}/") and all("=" in folder for folder in folders)


def _tail(path: str) -> str:
    """A file's partition folders and name, which stay the same when the sink is moved."""
    *folders, name = path.split("/")
    while folders and "=" in folders[-1]:
        name = f"{folders.pop()}/{name}"
    return name


def _logged(spark: SparkSession, root: str, local: bool) -> set[str]:
    if not local and engine_of(spark).follows_sink_logs:
        return {_tail(file.path) for file in listing(spark, root)}
    tails: set[str] = set()
    name = ""
    try:
        for name, content in _batches(spark, f"{root}/{SINK}", local).items():  # noqa: B007
            version, *lines = content.decode().splitlines()
            if version.strip() != "v1":
                raise ValueError(f"its version is {quoted([version])}")
            for entry in map(json.loads, filter(str.strip, lines)):
                tail = _tail(unquote(entry["path"]))
                if entry.get("action") == "delete":
                    tails.discard(tail)
                else:
                    tails.add(tail)
    except (OSError, ValueError, KeyError, AttributeError) as error:
        raise InputError(
            f"Cannot read the streaming sink's log {root}/{SINK}/{name}: {error}. Restore it, or copy the files that "
            "you trust to a folder without one."
        ) from None
    return tails


def _batches(spark: SparkSession, folder: str, local: bool) -> dict[str, bytes]:
    """The contents of the last compact batch and of those after it, in their order.

    Each batch has a log file named for its number: the line `v1`, then one JSON entry per data file. Every so often a
    batch is written as `N.compact`, and then holds the entries of all batches up to N.
    """
    names = os.listdir(folder) if local else [file.name for file in listing(spark, folder)]
    batches = {int(found[1]): found[0] for found in map(_BATCH.fullmatch, sorted(names)) if found}
    first = max((number for number, name in batches.items() if name.endswith(".compact")), default=0)
    numbers = range(first, max(batches, default=-1) + 1)
    if (gap := next((number for number in numbers if number not in batches), None)) is not None:
        raise ValueError(f"batch {gap} is missing")
    contents = {}
    for number in numbers:
        with File(f"{folder}/{batches[number]}", 0, local).open(spark) as batch:
            contents[batches[number]] = batch.read()
    return contents
