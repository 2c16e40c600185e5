"""JSON Lines, and files that hold one JSON array. Values are read as text, so that no id passes through a float."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import StringType, StructField

from flywheel_spark.config import loose_key, name_key
from flywheel_spark.engine.frames import stacked
from flywheel_spark.errors import InputError
from flywheel_spark.inputs.cells import SPACES
from flywheel_spark.inputs.csv import encoding_of, text_here
from flywheel_spark.inputs.files import File, one_per_folder, peek
from flywheel_spark.inputs.in_memory import from_arrow
from flywheel_spark.inputs.request import ReadRequest, by_folder, folder_cells, folder_columns
from flywheel_spark.inputs.source_table import (
    MALFORMED,
    MALFORMED_REMEDY,
    Cell,
    InvalidIf,
    Part,
    by_key,
    entry,
    map_keys,
)
from flywheel_spark.inputs.sql import Steps, lit, matches

_TELLING_ROWS = 20
_SECOND_OBJECT = r'\}\s*\{\s*"[^,}\]]'
"""Spark would read a line's first object and pass over the others."""


class _Head(NamedTuple):
    encoding: str
    array: bool
    keys: list[str]
    whole: bool
    twins: set[str]
    """The `loose_key` of keys that one object spells in two ways, and so are two columns."""
    rows: int
    rows_with: Counter[str]
    """By `loose_key`."""


def read_json(request: ReadRequest, files: Sequence[File]) -> list[Part]:
    """One part, since a key that a row or a whole file leaves out is a null and not a missing column."""
    groups: dict[tuple[str, bool], list[File]] = defaultdict(list)
    names: dict[str, None] = {}
    heads = peek(lambda file: _head(request, file), files)
    for file, head in zip(files, heads, strict=True):
        if head is not None:
            groups[head.encoding, head.array].append(file)
            names |= dict.fromkeys(head.keys)
    if not groups:
        return []
    folders = one_per_folder(files)
    keys = list(dict.fromkeys(key for file in folders for key in request.folder_keys(file, list(names))))
    lines = stacked(_lines(request, some, encoding, array, keys) for (encoding, array), some in groups.items())
    steps = Steps(lines.where(f"btrim(_0, {lit(SPACES)}) != ''"))
    record = steps.let(f"from_json(btrim(_0, {lit(SPACES)}), 'map<string,string>')")
    frame = steps.select({"_0": "_0", "_1": record} | {name: name for name in folder_columns(keys)})
    if request.scan and not all(head.whole for head in heads if head):
        names |= dict.fromkeys(map_keys(frame, "_1"))
    twins = {key for head in heads if head for key in head.twins}
    cells = _cells([name for name in names if request.wants(name)], twins) | folder_cells(keys)
    is_broken = f"_1 IS NULL OR {matches('_0', _SECOND_OBJECT)}"
    broken = InvalidIf(is_broken, MALFORMED, "substring(_0, 1, 200)", MALFORMED_REMEDY)
    return [Part(frame, cells, [*names, *keys], files[0].path, [broken], absent=_absent(files, heads), is_untyped=True)]


def _head(request: ReadRequest, file: File) -> _Head | None:
    start, whole = file.head(request.spark)
    encoding = encoding_of(start, request.source)
    text = start.decode(encoding, errors="replace").strip(SPACES)
    layouts = Counter(tuple(record) for record in _records(text))
    keys = dict.fromkeys(key for layout in layouts for key in layout)
    twins = {key for layout in layouts for key, count in Counter(map(loose_key, layout)).items() if count > 1}
    empty = whole and "".join(text.split()) in ("", "[]")
    rows_with: Counter[str] = Counter()
    for layout, count in layouts.items():
        rows_with.update(dict.fromkeys(map(loose_key, layout), count))
    return (
        None if empty else _Head(encoding, text.startswith("["), list(keys), whole, twins, layouts.total(), rows_with)
    )


def _absent(files: Sequence[File], heads: Sequence[_Head | None]) -> dict[str, str]:
    """See `Part.absent`. A key that is left out when it is null is seldom in all of a file's first rows."""
    telling = {file.path: head for file, head in zip(files, heads, strict=True) if head and head.rows >= _TELLING_ROWS}
    usual = {key for head in telling.values() for key, rows in head.rows_with.items() if rows == head.rows}
    return {key: path for path, head in telling.items() for key in usual - set(head.rows_with)}


def _cells(names: Sequence[str], twins: set[str]) -> dict[str, Cell]:
    by_column = by_key(names, lambda name: name_key(name) if loose_key(name) in twins else loose_key(name))
    return {name_key(spellings[0]): entry("_1", spellings) for spellings in by_column.values()}


def _records(text: str) -> Iterator[dict[str, Any]]:
    """The objects in a file's head, as far as they are whole."""
    decoder, start = json.JSONDecoder(), text.find("{")
    while start >= 0:
        end = text.find("\n", start)
        with suppress(ValueError):
            record, end = decoder.raw_decode(text, start)
            yield record
        start = text.find("{", end) if end >= 0 else -1


def _lines(request: ReadRequest, files: list[File], encoding: str, array: bool, keys: Sequence[str]) -> DataFrame:
    if encoding == "utf-8" and not array:
        return request.load(files, "text", [StructField("value", StringType())], {}, keys)

    def converted(some: Sequence[File]) -> DataFrame:
        texts = text_here(request, some, encoding)
        lines = [line for text in texts for line in (_items(text, some[0]) if array else text.split("\n"))]
        return from_arrow(request.spark, [pa.array(lines, pa.string())])

    return by_folder(files, keys, converted)


def _items(text: str, file: File) -> list[str]:
    try:
        return [json.dumps(item) for item in json.loads(text)]
    except ValueError as error:
        raise InputError(f"{file.path} is not valid JSON: {error}. Write one object per line.") from None
