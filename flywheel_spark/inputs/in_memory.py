"""Tables held on the driver. Only numbers, text and bytes are handed over, which no session setting can alter."""

import decimal
import json
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from flywheel_spark.config import name_key
from flywheel_spark.engine.frames import local_frame
from flywheel_spark.inputs.request import ReadRequest
from flywheel_spark.inputs.source_table import SAMPLE_ROWS, Cell, Part, positions

_PLACE = "the DataFrame"


def from_arrow(spark: SparkSession, columns: Sequence[pa.Array]) -> DataFrame:
    """These columns as _0, _1, ..."""
    return local_frame(spark, pa.table(list(columns), [f"_{index}" for index in range(len(columns))]))


def read_pandas(request: ReadRequest, given: Any) -> list[Part]:
    named_index = [name for name in given.index.names if name is not None and name not in given.columns]
    given = (given.reset_index(named_index) if named_index else given).dropna(how="all")
    if given.empty:
        return []
    header = [str(name) for name in given.columns]
    positions(header, request.expected, _PLACE)
    cells, head, columns = {}, {}, list[pa.Array]()
    for index, name in enumerate(header):
        if request.wants(name):
            column, kind = _converted(given.iloc[:, index])
            sql = f"_{len(columns)}"
            cells[name_key(name)] = Cell(f"timestamp_micros({sql})" if kind == "timestamp" else sql, kind, name)
            head[sql] = [str(value) for value in column.drop_null()[:SAMPLE_ROWS].to_pylist()]
            columns.append(column)
    frame = from_arrow(request.spark, columns or [pa.nulls(len(given), pa.int64())])
    return [Part(frame, cells, header, _PLACE, head=head, is_untyped=True)]


def read_arrow(request: ReadRequest, given: Any) -> list[Part]:
    """An Arrow table or a Polars frame. Columns keep their Arrow types, so that no id with nulls becomes a float."""
    import pandas as pd

    if hasattr(given, "get_columns"):
        table = pa.table([_from_polars(request, series) for series in given.get_columns()], given.columns)
    else:
        table = pa.table(given.to_arrow() if hasattr(given, "to_arrow") else given)
    columns = [_plain(column) for column in table.columns]
    return read_pandas(request, pa.table(columns, table.column_names).to_pandas(types_mapper=pd.ArrowDtype))


def _from_polars(request: ReadRequest, series: Any) -> pa.Array:
    """Arrow has no integers of 128 bits, and would get the addresses of Python objects. Those go as text."""
    if not request.wants(series.name):  # all that matters is whether it makes a row more than a blank one
        return pa.array(np.ones(len(series), bool), mask=series.is_null().to_numpy())
    if str(series.dtype) != "Object":
        with suppress(pa.ArrowException):
            return series.to_arrow()
    return pa.array([None if value is None else _text(value) for value in series.to_list()], pa.string())


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """In a type that pandas can work with."""
    if pa.types.is_dictionary(column.type):
        column = pa.chunked_array([chunk.dictionary_decode() for chunk in column.chunks], column.type.value_type)
    plain = {"string_view": pa.large_string(), "binary_view": pa.binary(), "large_binary": pa.binary()}
    return column.cast(plain.get(str(column.type), column.type))


def _converted(series: Any) -> tuple[pa.Array, str]:
    """The column's values and its kind. Anything of mixed or unusual type goes as text, and is parsed like a file's."""
    if series.isna().all():
        return pa.nulls(len(series), pa.int64()), "null"
    typed = _typed(series) if series.dtype != object or _is_uniform(series) else None
    if typed is not None:
        return typed
    values = [None if missing else _text(value) for value, missing in zip(series, series.isna(), strict=True)]
    return pa.array(values, pa.string()), "string"


def _is_uniform(series: Any) -> bool:
    return {type(value) for value in series.dropna()} in ({int}, {float}, {bytes}, {bool}, {str})


def _typed(series: Any) -> tuple[pa.Array, str] | None:
    try:
        column = pa.array(series, from_pandas=True)
        column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        arrow = column.type
        if pa.types.is_timestamp(arrow):
            micros = column.cast(pa.timestamp("us", arrow.tz), safe=False).cast(pa.int64())
            return micros, "timestamp" if arrow.tz else "wall"
        if pa.types.is_integer(arrow):
            return column.cast(pa.int64()), "integer"
        if pa.types.is_large_string(arrow):
            return column.cast(pa.string()), "string"
    except (pa.ArrowException, OverflowError):
        return None
    plain = str(arrow) in ("double", "float", "string", "binary", "bool")
    return (column, "boolean" if pa.types.is_boolean(arrow) else str(arrow)) if plain else None


def _has_keys(value: Any) -> bool:
    """Whether it is a struct or a map. Arrow gives a map as a list of pairs."""
    if isinstance(value, list) and value:
        return all(isinstance(pair, tuple) and len(pair) == 2 for pair in value)
    return isinstance(value, dict)


def _without_nans(value: Any) -> Any:
    if _has_keys(value):
        return {str(key): _without_nans(inner) for key, inner in dict(value).items()}
    return None if isinstance(value, float) and math.isnan(value) else value


def _text(value: Any) -> str:
    if _has_keys(value):  # they are then found as those of JSON are
        return json.dumps(_without_nans(value), default=_text)
    return format(value, "f") if isinstance(value, decimal.Decimal) else str(value)
