"""Parquet and ORC. Each file is read by its own schema, together with the files that have the same one."""

import io
import struct
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import types as T

from flywheel_spark.config import loose_key, name_key
from flywheel_spark.engine.frames import stacked
from flywheel_spark.errors import EngineLimit, InputError, quoted
from flywheel_spark.inputs.files import File, peek, reader_options
from flywheel_spark.inputs.request import ReadRequest, folder_cells
from flywheel_spark.inputs.source_table import Cell, Part, field_of, kind_of, positions
from flywheel_spark.inputs.sql import floor_div

_TYPES: dict[str, T.DataType] = {
    "bool": T.BooleanType(),
    "int8": T.ByteType(),
    "int16": T.ShortType(),
    "int32": T.IntegerType(),
    "int64": T.LongType(),
    "uint8": T.ShortType(),
    "uint16": T.IntegerType(),
    "uint32": T.LongType(),
    "uint64": T.DecimalType(20, 0),
    "float": T.FloatType(),
    "double": T.DoubleType(),
    "date32[day]": T.DateType(),
    "date64[ms]": T.DateType(),
}

_AS_WRITTEN = {"datetimeRebaseMode": "CORRECTED", "int96RebaseMode": "CORRECTED"}
"""Spark 3 otherwise stops at a time before 1900, such as the year 1 that some languages write for none."""
_EMPTY_FILE_BYTES = 2**16


class _Column(NamedTuple):
    name: str
    kind: str
    stored: T.DataType | None
    """The type to ask the engine for; None for a column that is not read."""
    fields: tuple["_Column", ...] = ()
    written: str = ""
    """The exact type in a Parquet file, such as large_string."""


Schema = tuple[_Column, ...]
Scans = dict[Schema, list[File]]
"""The files of one part. Those under one key can be read in one scan."""


def read_columnar(request: ReadRequest, files: Sequence[File], form: str) -> list[Part]:
    if form == "orc" and not request.engine.reads_orc:
        raise EngineLimit(f"Sail cannot read ORC files such as {files[0].path}. Use the Spark engine, or Parquet.")
    alike: dict[tuple[Schema, str], list[File]] = defaultdict(list)
    for file, schema in zip(files, _schemas(request, files, form), strict=True):
        if schema is not None:
            alike[schema, file.folder].append(file)

    scans: dict[tuple[Schema, tuple[str, ...]], Scans] = defaultdict(lambda: defaultdict(list))
    headers: dict[tuple[Schema, tuple[str, ...]], list[str]] = {}
    for (schema, _), same_files in alike.items():
        header = [column.name for column in schema]
        wanted = [column._replace(written="") for column in schema if request.wants(column.name)]
        wanted.sort(key=lambda column: column.name)
        layout = tuple(wanted), request.folder_keys(same_files[0], header)
        scans[layout][schema if request.engine.merges_schemas else ()] += same_files
        headers.setdefault(layout, header)
    return [_part(request, scans[layout], form, *layout, header) for layout, header in headers.items()]


def _part(
    request: ReadRequest, scans: Scans, form: str, schema: Schema, keys: Sequence[str], header: list[str]
) -> Part:
    place = next(iter(scans.values()))[0].path
    positions(header, request.expected, place)
    cells, fields = folder_cells(keys), list[T.StructField]()
    for column in schema:
        sql = "NULL" if column.stored is None else f"_{len(fields)}"
        cells[name_key(column.name)] = _cell(sql, column)
        if column.stored is not None:
            fields.append(T.StructField(column.name, column.stored))
        if form == "orc" and column.kind == "timestamp" and loose_key(column.name) in request.expected:
            request.notes.append(
                f"The ORC timestamps in {quoted([column.name])} are read in the time zone of Spark's Java runtime, "
                "whatever `timezone` is. Check that they were written in that zone."
            )
    fields = fields or [T.StructField("_none", T.LongType())]
    options = _AS_WRITTEN | request.source.options
    frame = stacked(request.load(files, form, fields, options, keys) for files in scans.values())
    return Part(frame, cells, [*header, *keys], place)


def _cell(sql: str, column: _Column) -> Cell:
    if column.kind == "instant_nanos":
        return Cell(f"timestamp_micros({floor_div(sql, 1000)})", "timestamp", column.name)
    if column.kind == "wall_nanos":
        return Cell(floor_div(sql, 1000), "wall", column.name)
    fields = []
    for member in column.fields:
        fields.append(_cell("NULL" if member.stored is None else field_of(sql, member.name), member))
    return Cell(sql, column.kind, column.name, tuple(fields))


def _schemas(request: ReadRequest, files: Sequence[File], form: str) -> list[Schema | None]:
    """Each file's columns; None for a file that is known to have no rows."""
    nanos = request.engine.reads_nanoseconds
    if files[0].local:
        return peek(lambda file: _footer(file.path, file.path, nanos) if form == "parquet" else _orc(file), files)
    # A merged schema would not show which files lack a column, so each footer is read.
    schemas = peek(lambda file: _remote(request, file, form), files)
    usual = Counter(schemas).most_common(1)[0][0]

    def unless_empty(file: File, schema: Schema | None) -> Schema | None:
        """An empty file may have any columns. Only a small file with unusual ones is worth the query."""
        suspect = schema not in (usual, None) and file.size < _EMPTY_FILE_BYTES
        return None if suspect and _is_empty(request, file, form) else schema

    return peek(lambda pair: unless_empty(*pair), list(zip(files, schemas, strict=True)))


def _is_empty(request: ReadRequest, file: File, form: str) -> bool:
    return not request.load([file], form, [T.StructField("_none", T.LongType())], {}, ()).limit(1).collect()


def _remote(request: ReadRequest, file: File, form: str) -> Schema | None:
    reader = request.spark.read.options(recursiveFileLookup="true", **reader_options(request.spark, [file]))
    try:
        fields = reader.format(form).load(file.uri(request.spark)).schema.fields
        return tuple(_column(column.name, column.dataType) for column in fields)
    except Exception as error:
        if "Illegal Parquet type" not in str(error):
            raise
    # Spark refuses a type in it, such as nanoseconds. So the footer is fetched, and read here.
    content = reader.format("binaryFile").load(file.uri(request.spark))
    tail = content.selectExpr("substring(content, -8)").collect()[0][0]
    footer = content.selectExpr(f"substring(content, -{struct.unpack('<I', tail[:4])[0] + 8})").collect()[0][0]
    return _footer(io.BytesIO(b"PAR1" + footer), file.path, nanos=False)


def _footer(source: str | io.BytesIO, place: str, nanos: bool) -> Schema | None:
    try:
        footer = pq.read_metadata(pa.OSFile(source) if isinstance(source, str) else source)
        legacy = {column.path for column in footer.schema if column.physical_type == "INT96"}
        fields = footer.schema.to_arrow_schema()
    except (OSError, pa.ArrowException) as error:
        raise _damaged(place, "Parquet", error) from None
    if not footer.num_rows:
        return None
    return _columns(tuple((field.name, field.type) for field in fields), nanos, frozenset(legacy))


@lru_cache(maxsize=256)
def _columns(fields: tuple[tuple[str, pa.DataType], ...], nanos: bool, legacy: frozenset[str]) -> Schema:
    """Cached, since a table's thousands of files have few schemas."""
    return tuple(_from_arrow(name, kind, nanos, legacy)._replace(written=str(kind)) for name, kind in fields)


def _orc(file: File) -> Schema | None:
    from pyarrow import orc

    try:
        footer = orc.ORCFile(pa.OSFile(file.path))
        fields = footer.schema
    except (OSError, pa.ArrowException) as error:
        raise _damaged(file.path, "ORC", error) from None
    return tuple(map(_from_orc, fields)) if footer.nrows else None


def _from_orc(field: pa.Field) -> _Column:
    if (field.metadata or {}).get(b"spark.sql.catalyst.type") == b"timestamp_ntz":  # stored as a plain bigint
        return _column(field.name, T.TimestampNTZType())
    if pa.types.is_timestamp(field.type):
        return _column(field.name, T.TimestampType())
    return _from_arrow(field.name, field.type)


def _damaged(place: str, form: str, error: Exception) -> InputError:
    cause = str(error).splitlines()[0].rstrip(".")
    return InputError(f"Cannot read {place} as {form}: {cause}. Write it again, or move it out of the table.")


def _column(name: str, stored: T.DataType) -> _Column:
    inner = stored.fields if isinstance(stored, T.StructType) else []
    fields = tuple(_column(member.name, member.dataType) for member in inner)
    return _Column(name, kind_of(stored.simpleString()), stored, fields)


def _from_arrow(name: str, arrow: pa.DataType, nanos: bool = False, legacy: Collection[str] = ()) -> _Column:
    """`legacy` has the dotted paths of INT96 timestamps, which are instants although Arrow gives them no zone."""
    if name in legacy:
        return _column(name, T.TimestampType())
    arrow = arrow.value_type if pa.types.is_dictionary(arrow) else getattr(arrow, "storage_type", arrow)
    if pa.types.is_timestamp(arrow):
        if arrow.unit == "ns" and not nanos:  # Spark has no such type, but reads the count as a bigint
            return _Column(name, "instant_nanos" if arrow.tz else "wall_nanos", T.LongType())
        return _column(name, T.TimestampType() if arrow.tz else T.TimestampNTZType())
    if pa.types.is_decimal(arrow) and arrow.precision <= 38:
        return _column(name, T.DecimalType(arrow.precision, arrow.scale))
    if str(arrow) in _TYPES:
        return _column(name, _TYPES[str(arrow)])
    if pa.types.is_nested(arrow):
        inner = [path.removeprefix(f"{name}.") for path in legacy if path.startswith(f"{name}.")]
        return _nested(name, arrow, nanos, inner)
    if "string" in str(arrow) or "binary" in str(arrow):
        return _column(name, T.StringType() if "string" in str(arrow) else T.BinaryType())
    return _Column(name, "null" if pa.types.is_null(arrow) else f"unsupported {arrow}", None)


def _nested(name: str, arrow: pa.DataType, nanos: bool, legacy: Collection[str]) -> _Column:
    """A struct with those of its fields that can be read, or a map or a list of what can be read."""
    if pa.types.is_struct(arrow):
        fields = tuple(_from_arrow(member.name, member.type, nanos, legacy) for member in arrow)
        if stored := [T.StructField(member.name, member.stored) for member in fields if member.stored is not None]:
            return _Column(name, "struct", T.StructType(stored), fields)
    is_map = pa.types.is_map(arrow) and str(arrow.key_type).endswith("string")
    if is_map and (item := _from_arrow("", arrow.item_type, nanos).stored):
        return _column(name, T.MapType(T.StringType(), item))
    is_list = pa.types.is_list(arrow) or pa.types.is_large_list(arrow)
    if is_list and (item := _from_arrow("", arrow.value_type, nanos).stored):
        return _column(name, T.ArrayType(item))
    return _Column(name, f"unsupported {arrow}", None)
