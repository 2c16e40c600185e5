"""Folders whose log, and not their listing, says which files belong to the table."""

import os
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pyspark.sql import SparkSession

from flywheel_spark.errors import InputError
from flywheel_spark.inputs.formats.files import File, exists, peek, start_of
from flywheel_spark.inputs.formats.iceberg import is_metadata
from flywheel_spark.inputs.formats.paths import folders_above, split_origin

SINK = "_spark_metadata"
"""A streaming sink's log. Its files may have any format."""

_MARKERS = {"delta": "_delta_log", "hudi": ".hoodie", "iceberg": "metadata/*.metadata.json*", SINK: SINK}
_TEXT = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson")
"""No Delta, Iceberg or Hudi table keeps rows in such files, so they merely lie in its folder."""
_MOST_PROBES = 50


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
        if is_metadata(self._start):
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
        above = {file: folders_above(file.path) for file in {one.folder: one for one in files}.values()}
        folders = sorted({one for some in above.values() for one in some}, key=lambda one: (one.count("/"), one))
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
        return InputError(
            f"{self._path} names files of the {table.format.capitalize()} table {table.root}. Read without its log, "
            f"they would bring back deleted rows. Under [{self._role}], set path to that folder or table to its name "
            f"in the catalog, and choose rows with where{' or date_column' * (self._role == 'events')}."
        )
