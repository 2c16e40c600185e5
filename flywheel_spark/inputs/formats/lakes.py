"""Tables whose files the session's own reader finds, such as Delta and Iceberg."""

import os
import re
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession

from flywheel_spark.engine.frames import session_folder
from flywheel_spark.errors import EngineLimit, InputError, printable
from flywheel_spark.inputs.formats import iceberg, paths
from flywheel_spark.inputs.formats.files import File, start_of
from flywheel_spark.inputs.formats.request import ReadRequest
from flywheel_spark.interrupts import tolerating_failure

_LAKES = ("delta", "iceberg", "hudi")
"""Their readers take one table's folder, and never a glob."""
_PLAIN = re.compile(r"[\w/.:=+-]*", re.ASCII)
"""A path that is the same as a URL."""


def load_table(request: ReadRequest, form: str, path: str) -> DataFrame:
    spark = request.spark
    if form == "iceberg" and not iceberg.is_metadata(path):
        iceberg.require_one_table(spark, request.role, path)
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
        if iceberg.is_metadata(path) and not request.engine.opens_any_lake:
            raise _absent_metadata(path)
        return path
    if form not in _LAKES:
        return path if _PLAIN.fullmatch(path) else File(start.folder, 0, local=True).uri(spark)
    if request.engine.opens_any_lake:
        return paths.file_uri(start.folder) if path.startswith("file:") else start.folder
    if iceberg.is_metadata(path):
        return _as_only_version(spark, start.folder)
    return start.folder if _PLAIN.fullmatch(start.folder) else _linked(spark, start.folder)


def _linked(spark: SparkSession, folder: str) -> str:
    """A plain name for the folder."""
    link = _plain_folder(spark) / "table"
    link.symlink_to(folder, target_is_directory=True)
    return str(link)


def _as_only_version(spark: SparkSession, metadata: str) -> str:
    """A table's folder that has this metadata file alone. The file names all others by their whole paths."""
    table = _plain_folder(spark)
    (table / "metadata").mkdir()
    (table / "metadata" / "v1.metadata.json").write_bytes(iceberg.content(metadata))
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
    if paths.local_name(path):
        return InputError(f"Cannot read {printable(path)}: there is no such file on this machine. Check the path.")
    return EngineLimit(
        f"Sail reads a metadata file such as {printable(path)} only on this machine. "
        "Name the table's folder, or use Spark with Iceberg's package."
    )


def _require_readable(frame: DataFrame, path: str) -> None:
    """A link does not help Iceberg, whose manifests hold whole paths."""
    if _PLAIN.fullmatch(path):
        return
    with tolerating_failure():
        frame.limit(1).collect()
        return
    raise EngineLimit(
        f"Sail cannot read the Iceberg table {printable(path)}: it finds no files whose paths have spaces, accents "
        "or signs. Write the table to a plainer folder, or use Spark with Iceberg's package."
    )
