"""JSON Lines, and files that hold one JSON array. Values are read as text, so that no id passes through a float."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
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
    """By `loose_key`, the number of rows that have each key."""


def read_json(request: ReadRequest, files: Sequence[File]) -> list[Part]:
    """One part, since a key that a row or a whole file leaves out is a null and not a missing column."""
    found = zip(files, peek(lambda file: _head(request, file), files), strict=True)
    heads = {file: head for file, head in found if head is not None}
    if not heads:
        return []
    names = dict.fromkeys(chain.from_iterable(head.keys for head in heads.values()))
    keys: list[str] = []
    for file in one_per_folder(files):
        keys += [key for key in request.folder_keys(file, list(names)) if key not in keys]
    by_form = by_key(heads, lambda file: (heads[file].encoding, heads[file].array))
    lines = stacked(_lines(request, alike, encoding, array, keys) for (encoding, array), alike in by_form.items())
    steps = Steps(lines.where(f"btrim(_0, {lit(SPACES)}) != ''"))
    record = steps.let(f"from_json(btrim(_0, {lit(SPACES)}), 'map<string,string>')")
    frame = steps.select({"_0": "_0", "_1": record} | {name: name for name in folder_columns(keys)})
    if request.scan and not all(head.whole for head in heads.values()):
        names |= dict.fromkeys(map_keys(frame, "_1"))
    twins = set().union(*(head.twins for head in heads.values()))
    cells = _cells([name for name in names if request.wants(name)], twins) | folder_cells(keys)
    is_broken = f"_1 IS NULL OR {matches('_0', _SECOND_OBJECT)}"
    broken = InvalidIf(is_broken, MALFORMED, "substring(_0, 1, 200)", MALFORMED_REMEDY)
    return [Part(frame, cells, [*names, *keys], files[0].path, [broken], absent=_absent(heads), is_untyped=True)]


def _head(request: ReadRequest, file: File) -> _Head | None:
    start, whole = file.head(request.spark)
    encoding = encoding_of(start, request.source)
    text = start.decode(encoding, errors="replace").strip(SPACES)
    if whole and "".join(text.split()) in ("", "[]"):
        return None
    layouts = Counter(tuple(record) for record in _records(text))
    keys, twins, rows_with = list[str](), set[str](), Counter[str]()
    for layout, rows in layouts.items():
        spellings = Counter(map(loose_key, layout))
        keys += layout
        twins |= {key for key, count in spellings.items() if count > 1}
        rows_with.update(dict.fromkeys(spellings, rows))
    return _Head(encoding, text.startswith("["), keys, whole, twins, layouts.total(), rows_with)


def _absent(heads: Mapping[File, _Head]) -> dict[str, str]:
    """See `Part.absent`. Only keys that fill all of some file's first rows count, since JSON may leave out a null."""
    telling = {file.path: head for file, head in heads.items() if head.rows >= _TELLING_ROWS}
    usual = set()
    for head in telling.values():
        usual |= {key for key, rows in head.rows_with.items() if rows == head.rows}
    absent: dict[str, str] = {}
    for path, head in telling.items():
        absent |= dict.fromkeys(usual - set(head.rows_with), path)
    return absent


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

    def converted(in_folder: Sequence[File]) -> DataFrame:
        lines = []
        for file, text in zip(in_folder, text_here(request, in_folder, encoding), strict=True):
            lines += _items(text, file) if array else text.split("\n")
        return from_arrow(request.spark, [pa.array(lines, pa.string())])

    return by_folder(files, keys, converted)


def _items(text: str, file: File) -> list[str]:
    try:
        return [json.dumps(item) for item in json.loads(text)]
    except ValueError as error:
        raise InputError(f"{file.path} is not valid JSON: {error}. Write one object per line.") from None
