"""From a path, a catalog table or a DataFrame to a SourceTable."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyspark.errors import ParseException
from pyspark.sql import DataFrame, SparkSession

from flywheel_spark.advice import Under
from flywheel_spark.config import Config, Source, name_key
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.inputs.csv import encoding_of, read_delimited
from flywheel_spark.inputs.failures import EmptyTable, explained
from flywheel_spark.inputs.files import UNLISTED, File, Listing, listing, one_per_folder, split_origin, start_of
from flywheel_spark.inputs.in_memory import read_arrow, read_pandas
from flywheel_spark.inputs.json_lines import read_json
from flywheel_spark.inputs.lakes import SINK, TableLogs, committed, load_table
from flywheel_spark.inputs.parquet import read_columnar
from flywheel_spark.inputs.partitions import Pruning, folder_day
from flywheel_spark.inputs.request import ReadRequest, partition_options
from flywheel_spark.inputs.source_table import Part, SourceTable, best_match, part_of, positions

_LISTED_FORMATS = (None, "parquet", "orc", "avro", "csv", "json")
"""The formats whose files are listed here. The session's own reader finds the files of any other."""

_FORMATS = {
    **dict.fromkeys(("parquet", "parq", "pq"), "parquet"),
    **dict.fromkeys(("csv", "tsv", "tab", "psv"), "csv"),
    **dict.fromkeys(("json", "jsonl", "ndjson"), "json"),
    "orc": "orc",
    "avro": "avro",
}
_UNREADABLE = {
    b"PK\x03\x04": "a workbook or a zip archive. Save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    b"\x1f\x8b": "compressed with gzip. Give it a name that ends in .gz",
    b"\xfd7zXZ": "compressed with xz, which Spark does not read. Unpack it, or use gzip",
    b"ARROW1": "an Arrow file, which Spark does not read. Save it as Parquet",
    b"SQLite format": "a SQLite database. Export the table as CSV or Parquet",
}
_MOST_LAYOUTS = 100

_NOT_DATA = (
    *(".crc", ".md", ".toml", ".yaml", ".yml", ".ini", ".db", ".html", ".pdf", ".md5", ".sha256", ".bak", ".tmp"),
    *(".checksum", ".metadata"),
)


def open_table(request: ReadRequest, given: Any = None, pruning: Pruning | None = None) -> SourceTable:
    """The table that the request names, or else the DataFrame `given`. It has no parts if `pruning` leaves none."""
    source = request.source
    place = "the DataFrame" if given is not None else source.path or source.table or source.format
    if place is None:
        raise InputError(f"There is no {request.role} table. Set path, table or query " + Under(request.role) + ".")
    listed, all_pruned = UNLISTED, False
    with explained(place):
        if given is not None:
            parts = _given(request, given)
        elif source.table:
            parts = [_catalogued(request, source.table)]
        elif source.path:
            parts, listed, all_pruned = _read_path(request, source.path, pruning)
        else:
            parts = [whole_part(request, request.spark.read.format(place).options(**source.options).load(), place)]
    if not parts and not all_pruned:
        raise EmptyTable(f"The {request.role} table is empty: {place} has no rows. Check the path and the export.")
    if len(parts) > _MOST_LAYOUTS:
        raise InputError(
            f"The files of {place} are laid out in more than {_MOST_LAYOUTS} different ways. "
            "Check that they are one table, and that each has a header."
        )
    return SourceTable(request.role, source, parts, request.notes, request.remarks, request.scan, listed)


def pruned(table: SourceTable, pruning: Pruning | None, zone: str) -> SourceTable:
    """The table without the rows of unwanted days. Where days are folders, they were already left out."""
    if pruning is None:
        return table
    parts = []
    for part in table.parts:
        cell = table.cell(part, pruning.column)
        if cell.folder_day or cell.kind == "null":
            parts.append(part)
        else:
            parts.append(replace(part, frame=part.frame.where(pruning.condition(cell, zone))))
    return replace(table, parts=parts)


def partition_files(spark: SparkSession, config: Config) -> dict[int | None, dict[str, str]] | None:
    """By partition day, each data file's path within the log and a stamp of its size and modification time.

    The day is None for files whose folder names none. No data file is opened. The answer is None where days are not
    folders of plain files: in a catalog table, in Delta and the like, and when `date_column` is no folder's key.
    """
    source = config.events
    if not source.path or not source.date_column or _named_format(source) not in _LISTED_FORMATS:
        return None
    with explained(source.path):
        logs = TableLogs(spark, "events", source.path)
        if logs.lake_format():
            return None
        files = [file for file in listing(spark, source.path) if file.size and not _is_companion(file)]
        for root in logs.sinks(files):
            files = committed(spark, root, files)[0]
    keys = {file: best_match(source.date_column, file.partition) for file in files}
    if files and not any(keys.values()):
        return None
    start = split_origin(start_of(spark, source.path).folder)[1]
    days: dict[int | None, dict[str, str]] = {}
    for file, key in keys.items():
        name = split_origin(file.path)[1].removeprefix(f"{start}/")
        days.setdefault(folder_day(file.partition[key]) if key else None, {})[name] = f"{file.size}:{file.modified}"
    return days


def whole_part(request: ReadRequest, frame: DataFrame, place: str) -> Part:
    header = frame.columns
    positions(header, request.expected, place)
    keys = [name_key(name) for name in header if request.wants(name)]
    return part_of(frame, {key for key in keys if keys.count(key) == 1}, place)


def _named_format(source: Source) -> str | None:
    return _FORMATS.get(source.format.lower(), source.format.lower()) if source.format else None


def _given(request: ReadRequest, given: Any) -> list[Part]:
    if hasattr(type(given), "to_spark"):  # the pandas API on Spark
        given = given.to_spark()
    if hasattr(type(given), "sparkSession"):
        return [whole_part(request, given, "the DataFrame")]
    if hasattr(given, "iloc") and hasattr(given, "columns"):
        return read_pandas(request, given)
    if hasattr(given, "__arrow_c_stream__") or hasattr(given, "to_arrow"):
        return read_arrow(request, given)
    raise InputError(f"The {request.role} are a {type(given).__name__}. Pass a DataFrame or an Arrow table.")


def _catalogued(request: ReadRequest, name: str) -> Part:
    try:
        return whole_part(request, request.spark.read.options(**request.source.options).table(name), name)
    except ParseException:
        raise InputError(
            f"{quoted([name])} is not a table's name. Put backticks around parts with spaces or hyphens, "
            "or give files as path."
        ) from None


def _read_path(request: ReadRequest, path: str, pruning: Pruning | None) -> tuple[list[Part], Listing, bool]:
    """The parts, their files where those are listed here, and whether the path has partitions that were left out."""
    form, logs = _named_format(request.source), TableLogs(request.spark, request.role, path)
    if form in (*_LISTED_FORMATS, "delta"):
        form = logs.lake_format() or form
    if form not in _LISTED_FORMATS:
        return [whole_part(request, load_table(request, str(form), path), path)], UNLISTED, False
    files = listing(request.spark, path)
    chosen = _wanted_files(request, files, pruning)
    some_pruned = len(chosen) < len(files)
    for root in logs.sinks(files):
        chosen, notes = committed(request.spark, root, chosen)
        request.notes.extend(notes)
        if not chosen and not some_pruned:
            raise EmptyTable(
                f"{path} lies in a streaming sink whose log, {root}/{SINK}, lists none of its files. "
                "Wait for a batch to be committed, or move files that the sink did not write out of its folder."
            )
    chosen = _data_files(request, [file for file in chosen if file.size])
    return _read_files(request, chosen, form, path), Listing({path: chosen}), some_pruned


def _wanted_files(request: ReadRequest, files: list[File], pruning: Pruning | None) -> list[File]:
    if pruning is None:
        return files
    folders = {file.folder: file.partition for file in one_per_folder(files)}
    values = {name: keys.get(best_match(pruning.column, keys) or "", "") for name, keys in folders.items()}
    if odd := sorted({str(value) for value in values.values() if value != "" and folder_day(value) is None}):
        request.remarks.append(
            f"Partitions of {quoted([pruning.column])} that name no day are read too: {quoted(odd, 3)}."
        )
    wanted = {name for name, value in values.items() if pruning.wants(value)}
    return [file for file in files if file.folder in wanted]


def _read_files(request: ReadRequest, files: Sequence[File], form: str | None, path: str) -> list[Part]:
    by_format = defaultdict(list)
    for file in files:
        named = _FORMATS.get(file.extension[1:]) if len(files) > 1 else None
        by_format[named or form or _format(request, file)].append(file)
    if form and form in by_format and len(by_format) > 1:
        others = sorted(file.name for file in set(files) - set(by_format[form]))
        request.notes.append(f"Files of the {request.role} that are not {form} were left out: {quoted(others, 3)}.")
        return _read(request, by_format[form], form, path)
    if len(by_format) > 1:
        raise InputError(
            f"{path} holds files of several formats, such as {quoted(alike[0].name for alike in by_format.values())}. "
            "Keep one table in the folder, give a glob, or set format " + Under(request.role) + "."
        )
    return _read(request, list(files), form or next(iter(by_format)), path) if files else []


def _read(request: ReadRequest, files: list[File], form: str, path: str) -> list[Part]:
    if form in ("parquet", "orc"):
        return read_columnar(request, files, form)
    if form == "csv":
        return read_delimited(request, files)
    if form == "json":
        return read_json(request, files)
    reader = request.spark.read.format(form).options(**partition_options(files) | request.source.options)
    return [whole_part(request, reader.load([file.uri(request.spark) for file in files]), path)]


def _format(request: ReadRequest, file: File) -> str:
    """By the first bytes where they are at hand, since names mislead; else by the name."""
    named = _FORMATS.get(file.extension[1:])
    if named and (not file.readable_here or named in ("parquet", "orc", "avro")):
        return named
    start = file.read(256) if file.readable_here else file.head(request.spark)[0]
    for magic, cause in _UNREADABLE.items():
        if start.startswith(magic):
            raise InputError(f"{file.path} is {cause}.")
    for magic, form in ((b"PAR1", "parquet"), (b"ORC", "orc"), (b"Obj\x01", "avro")):
        if start.startswith(magic):
            return form
    text = start.decode(encoding_of(start, request.source), errors="replace").lstrip("\ufeff \t\r\n")
    return "json" if text.startswith("{") else named or ("json" if text.startswith("[{") else "csv")


def _is_companion(file: File) -> bool:
    """Whether its name shows that it holds no rows, as that of a note, a leftover or a warehouse's manifest does."""
    name = file.name.lower()
    return file.extension in _NOT_DATA or name.startswith("readme") or name.endswith("manifest")


def _data_files(request: ReadRequest, files: Sequence[File]) -> list[File]:
    """The files without their companions. A lone file is taken to be the table."""
    if len(files) == 1 and not files[0].name.lower().endswith("manifest"):
        return list(files)
    texts = [file for file in files if "manifest" in file.name.lower() and file.extension not in (".parquet", ".orc")]
    heads = {file: file.head(request.spark)[0].decode(errors="replace") for file in texts}
    others = {file.name for file in files if file not in heads}
    manifests = {file for file, head in heads.items() if others & set(re.split(r'[/"\r\n]', head))}
    skipped = {file for file in files if file in manifests or _is_companion(file)}
    kept = [file for file in files if file not in skipped]
    if skipped:
        names = sorted({file.name for file in skipped})
        request.remarks.append(f"Files of the {request.role} that hold no rows were skipped: {quoted(names, 3)}.")
    for folder in sorted({file.folder for file in heads if file in skipped}):
        own = {file: head for file, head in heads.items() if file in skipped and file.folder == folder}
        _note_unlisted(request, own, [file for file in kept if file.path.startswith(f"{folder}/")])
    return kept


def _note_unlisted(request: ReadRequest, manifests: dict[File, str], files: Sequence[File]) -> None:
    """Warn of files that the manifests do not list. An export with fewer files than the last leaves some behind."""
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        entries = [entry for text in manifests.values() for entry in json.loads(text)["entries"]]
        listed = {entry["url"].rpartition("/")[2] for entry in entries}
        if unlisted := sorted({file.name for file in files} - listed):
            request.notes.append(
                f"Files of the {request.role} are read although {next(iter(manifests)).path} does not list them: "
                f"{quoted(unlisted, 3)}. Remove them if an earlier export left them behind."
            )
