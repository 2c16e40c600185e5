"""CSV and its kin. Fields are read by position and as text, in groups of files that are written alike."""

import csv
import re
from collections import defaultdict
from collections.abc import Sequence

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import StringType, StructField

from flywheel_spark.config import name_key
from flywheel_spark.errors import EngineLimit, InputError, quoted
from flywheel_spark.inputs.formats.dialect import Dialect, Head, is_values, option, parse, sniff
from flywheel_spark.inputs.formats.files import File, peek
from flywheel_spark.inputs.formats.in_memory import from_arrow
from flywheel_spark.inputs.formats.lines import invalid_lines, is_heading, is_row
from flywheel_spark.inputs.formats.request import ReadRequest, by_folder, folder_cells, folder_columns
from flywheel_spark.inputs.part import SAMPLE_ROWS, Cell, Part, positions
from flywheel_spark.inputs.sql import NO_TEXT, lit

DRIVER_BYTES = 64 * 2**20
"""How much text the driver decodes itself, where the engine cannot."""

_CHARSETS = {"utf-8": "UTF-8", "iso8859-1": "ISO-8859-1", "utf-16-le": "UTF-16LE", "utf-16-be": "UTF-16BE"}
_UPPER_HALF = bytes(range(128, 256))
_SINGLE_BYTE = re.compile(r"ascii|cp(125\d|437|85\d|866|874)|iso8859-\d+|koi8-.|mac-.*")


def read_delimited(request: ReadRequest, files: Sequence[File]) -> list[Part]:
    keep = max(SAMPLE_ROWS // len(files), 20)
    heads = peek(lambda file: sniff(*file.head(request.spark), request.source, request.expected, keep), files)
    groups: dict[tuple[Dialect, tuple[str, ...]], dict[File, Head]] = defaultdict(dict)
    for file, head in zip(files, heads, strict=True):
        if head is None:
            continue
        header = head.dialect.header
        known = positions(header, request.expected, file.path)
        if not known and is_values(header, head.rows or [header]):
            raise InputError(
                f"{file.path} has no header: its first line holds the values {quoted(header, 5)}. Export the "
                f"{request.role} again with the columns' names as the first line of every file."
            )
        if head.rows or not head.whole or not known:
            groups[head.dialect, request.folder_keys(file, header)][file] = head
    return [_part(request, some, dialect, keys) for (dialect, keys), some in groups.items()]


def _part(request: ReadRequest, heads: dict[File, Head], dialect: Dialect, keys: Sequence[str]) -> Part:
    files, header = list(heads), dialect.header
    width = dialect.width or len(header) + 1
    positions(header, request.expected, files[0].path)
    named = {name: index for index, name in enumerate(header) if name.strip() and request.wants(name)}
    if _engine_reads(request, heads, dialect):
        frame = _load(request, files, dialect, width, keys)
    else:
        frame = by_folder(files, keys, lambda some: _decode_here(request, some, dialect, width))
    titles = [title for head in heads.values() for title in head.titles]
    for file, head in heads.items():
        if lost := [dialect.delimiter.join(title) for title in head.titles if is_values(title, head.rows)]:
            request.notes.append(
                f"Lines above the header of {file.path} look like rows, but are skipped: {quoted(lost, 3)}."
            )
            break
    if titles:
        request.remarks.append(
            f"Lines above the {request.role} header were skipped: {quoted(map(' '.join, titles), 3)}."
        )
    rows = [row for head in heads.values() for row in head.rows]
    cells = {name_key(name): Cell(f"_{index}", "string", name.strip()) for name, index in named.items()}
    sample = {f"_{index}": [row[index] for row in rows if index < len(row)] for index in named.values()}
    fields = [f"_{index}" for index in range(width)]
    heading = is_heading(header, request.expected)
    frame = frame.where(is_row(fields, heading, header, titles))
    rules = invalid_lines(request, dialect, fields, heading)
    return Part(frame, cells | folder_cells(keys), [*header, *keys], files[0].path, rules, sample, dialect.delimiter)


def _engine_reads(request: ReadRequest, heads: dict[File, Head], dialect: Dialect) -> bool:
    if not request.engine.reads_irregular_csv:
        return all(head.plain for head in heads.values())
    return dialect.encoding in _CHARSETS or bool(_SINGLE_BYTE.fullmatch(dialect.encoding))


def _load(request: ReadRequest, files: list[File], dialect: Dialect, width: int, keys: Sequence[str]) -> DataFrame:
    """The fields, then one more column that is set when the line has another number of them."""
    options = {
        "sep": dialect.delimiter,
        "quote": dialect.quote,
        "escape": dialect.escape,
        "encoding": _CHARSETS.get(dialect.encoding, "ISO-8859-1"),
        "header": "false",
        "multiLine": (dialect.encoding == "utf-8" and option(request.source, "multiLine")) or "true",
        "ignoreLeadingWhiteSpace": "true",
        "mode": "PERMISSIVE",
        "columnNameOfCorruptRecord": f"_{width}",
    }
    if comment := option(request.source, "comment"):
        options["comment"] = comment
    lenient = request.engine.reads_irregular_csv
    if lenient:  # left to itself, Spark takes the first line's end for all, and loses the rows that end otherwise
        options["lineSep"] = dialect.newline
    fields = [StructField(f"_{index}", StringType()) for index in range(width + lenient)]
    frame = request.load(files, "csv", fields, options, keys)
    if not lenient:  # the engine stops at a line of another width
        return frame.selectExpr("*", f"{NO_TEXT} AS _{width}")
    if dialect.encoding in _CHARSETS:
        return frame
    # Spark 4 knows no code pages, but ISO-8859-1 keeps each byte as one character.
    pages = f"{lit(_UPPER_HALF.decode('latin-1'))}, {lit(_UPPER_HALF.decode(dialect.encoding, errors='replace'))}"
    decoded = [f"translate({one.name}, {pages}) AS {one.name}" for one in fields]
    return frame.selectExpr(*decoded, *folder_columns(keys))


def text_here(request: ReadRequest, files: Sequence[File], encoding: str) -> list[str]:
    """The whole text of small local files."""
    texts, room = [], DRIVER_BYTES
    for file in files:
        content = file.read(room + 1) if file.readable_here else None
        if content is None or len(content) > room:
            raise EngineLimit(
                f"This engine cannot read {file.path} as it is written ({encoding}), and only local files of up to "
                f"{DRIVER_BYTES >> 20} MB are converted. Save the {request.role} as plain UTF-8, or as Parquet."
            )
        room -= len(content)
        texts.append(content.decode(encoding, errors="replace").lstrip("\ufeff"))
    return texts


def _decode_here(request: ReadRequest, files: Sequence[File], dialect: Dialect, width: int) -> DataFrame:
    """The same columns as `_load`."""
    try:
        rows = [row for text in text_here(request, files, dialect.encoding) for row in parse(text, dialect)]
    except csv.Error as error:
        raise InputError(f"Cannot read {files[0].path}: {error}. Look for a quote that is never closed.") from None
    columns = [[row[index] or None if index < len(row) else None for row in rows] for index in range(width)]
    columns.append([None if len(row) == width else "uneven" for row in rows])
    return from_arrow(request.spark, [pa.array(column, pa.string()) for column in columns])
