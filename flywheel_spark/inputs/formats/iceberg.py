"""An Iceberg table without its catalog. Only that knows which metadata file is the current one.

An engine takes the file with the highest number, so a folder is refused where that may be the wrong one.
"""

import gzip
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

from pyspark.sql import SparkSession

from flywheel_spark.errors import InputError, printable
from flywheel_spark.inputs.formats.files import File, listing, peek, start_of
from flywheel_spark.interrupts import tolerating_failure

_METADATA = (".metadata.json", ".metadata.json.gz")
_TABLE_ID = re.compile(rb'"table-uuid"\s*:\s*"([^"]*)"')
_GZIP = b"\x1f\x8b"
_START_BYTES = 4096
"""Writers put the table's id first, and a file may have megabytes."""


def is_metadata(path: str) -> bool:
    return path.endswith(_METADATA)


def content(path: str, size: int = -1) -> bytes:
    """Of a local metadata file, decompressed."""
    try:
        with Path(path).open("rb") as file:
            compressed = file.peek(len(_GZIP)).startswith(_GZIP)
            return gzip.GzipFile(fileobj=file).read(size) if compressed else file.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {printable(path)}: {error}. Check that it is whole and may be read.") from None


def require_one_table(spark: SparkSession, role: str, path: str) -> None:
    files = _metadata_files(spark, path)
    if not files:
        return
    highest = max(map(_version, files))
    last = [file for file in files if _version(file) == highest]
    newest = max(files, key=lambda file: (file.modified, _version(file)))
    # Elsewhere each look is a query. A table that was made again has written the newest file.
    if len(_table_ids(spark, files if newest.local else [newest, *last])) > 1:
        doubt = "holds more than one Iceberg table, as when one was dropped and made again"
    elif len(last) > 1:
        doubt = f"holds more than one version {highest} of its Iceberg table, as when a commit failed"
    else:
        return
    raise InputError(
        f"{printable(path)} {doubt}, and only the catalog knows which is current. Under [{role}], set table to its "
        f"name in the catalog, or path to the current metadata file. The newest is {printable(newest.path)}."
    )


def _metadata_files(spark: SparkSession, path: str) -> list[File]:
    """None where they cannot be listed: the table's reader then says what is wrong."""
    start = start_of(spark, path)
    folder = start.folder if start.local and not start.pattern else path.rstrip("/")
    with tolerating_failure():
        return [file for file in listing(spark, f"{folder}/metadata/*.metadata.json*") if is_metadata(file.path)]
    return []


def _version(file: File) -> int:
    """Of 00012-UUID.metadata.json or v12.metadata.json."""
    number = re.match(r"v?(\d+)[-.]", file.name)
    return int(number[1]) if number else -1


def _table_ids(spark: SparkSession, files: Sequence[File]) -> set[bytes]:
    """The first format of Iceberg allows a table without an id."""

    def search(file: File) -> re.Match[bytes] | None:
        if file.local:
            return _TABLE_ID.search(content(file.path, _START_BYTES)) or _TABLE_ID.search(content(file.path))
        stored = file.download(spark)
        return _TABLE_ID.search(gzip.decompress(stored) if stored.startswith(_GZIP) else stored)

    return {found[1] for found in peek(search, list(set(files))) if found}
