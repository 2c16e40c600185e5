"""Failures of reading that the user can mend, each as one clear message."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession

from flywheel_spark.engine.local import OutOfMemory, is_exhausted
from flywheel_spark.errors import InputError, printable
from flywheel_spark.inputs.files import RUN_AGAIN, Listing, listing
from flywheel_spark.interrupts import is_interruption
from flywheel_spark.storage import DiskFull, is_disk_full

_CAUSES = {
    r"TABLE_OR_VIEW_NOT_FOUND|SCHEMA_NOT_FOUND|REQUIRES_SINGLE_PART_NAMESPACE|[Tt]able .{0,80}not found": (
        "the session's catalog has no such table. Check its name, and that this session uses your catalog"
    ),
    r"DATA_SOURCE_NOT_FOUND|Failed to find (the )?data source|No data source found": (
        "this session has no reader for the format. Check `format`, or add the format's package to the session"
    ),
    r"UnsupportedFileSystemException|No FileSystem for scheme|Class \S+FileSystem not found": (
        "this session has no connector for the file system. Check the path, or add the connector to the session"
    ),
    r"Relative path in absolute URI": "Spark cannot open this path, since a name in it has a colon. Rename that file",
    r"READ_ANCIENT_DATETIME|reading dates before 1582": (
        "it holds a time before 1900, which this session refuses to read. Set datetimeRebaseModeInRead and "
        "int96RebaseModeInRead, both under spark.sql.parquet, to CORRECTED"
    ),
    r"PATH_NOT_FOUND": "there is no such file or folder. Check the path",
    r"AccessDenied|AccessControlException|Permission denied": "access is denied. Check the permissions",
    r"FILE_NOT_EXIST|FileNotFoundException|Object at location .* not found": (
        "a file is missing. Check that every worker sees it, and that nothing rewrites the table during the run"
    ),
    r"actual Parquet type Dictionary": (
        "a column is stored as categories, which Sail cannot read. Use the engine spark, or write it as plain text"
    ),
    r"COLUMN_DATA_TYPE_MISMATCH|SchemaColumnConvertNotSupported|column cannot be converted|CANNOT_MERGE_\w*SCHEMA"
    r"|Fail to merge schema field": (
        "the files disagree on a column's type. Write them again with one type per column"
    ),
    r"PARQUET_TYPE_ILLEGAL|Illegal Parquet type|timestamp with local time zone": (
        "a column has a type that Spark cannot read. Write the table again as Parquet, with times in microseconds"
    ),
    r"Conflicting (directory structures|partition column)|CONFLICTING_(DIRECTORY|PARTITION)|mixed partition values": (
        "its folders are partitioned in different ways. Give a path that holds one table"
    ),
    r"native \w+ library not available|CODEC_NOT_AVAILABLE": "this session lacks the compression codec. Use gzip",
    r"Csv error|Json error|TextParsingException|MALFORMED_CSV_RECORD|non-UTF-8|[Ii]nvalid (utf|UTF)-?8": (
        "a line cannot be parsed. Look for a stray quote, separator or byte, or set `delimiter` or `encoding`"
    ),
    r"CANNOT_READ_FILE_FOOTER|not a Parquet file|Could not read footer|ParquetDecodingException|Parquet error"
    r"|Malformed ORC|ChecksumException|ZipException|Unexpected end of input stream|not a gzip file"
    r"|incorrect (header|data) check|FAILED_READ_FILE|Encountered error while reading file": (
        "a file is damaged, incomplete or in another format. Write it again, or move it out of the table"
    ),
    r"UNABLE_TO_INFER_SCHEMA|DELTA_MISSING_DELTA_TABLE|DELTA_PATH_DOES_NOT_EXIST|Invalid table location": (
        "it holds no table of that format. Check the path and `format`"
    ),
}
_BREAKDOWN = r"OutOfMemoryError|ExecutorLostFailure|FetchFailed|UNAVAILABLE|cancelled|shut down|Py4JNetwork"


class EmptyTable(InputError):
    """A table with no files or no rows."""


def explained(place: str | None = None) -> AbstractContextManager[None]:
    """Turn an engine's failure on an input into an InputError about `place`, or about the file that it names."""

    def explanation(error: Exception) -> Exception | None:
        if is_disk_full(error):
            return DiskFull()
        if is_exhausted(error):
            return OutOfMemory()
        text = str(error)
        cause = next((cause for pattern, cause in _CAUSES.items() if re.search(pattern, text)), None)
        if cause is None or "OutOfMemoryError" in text:
            return None
        return InputError(f"Cannot read {printable(place or _named_file(text))}: {cause}.")

    return _replacing_errors(explanation)


def blamed(refusal: Callable[[str], InputError]) -> AbstractContextManager[None]:
    """Turn an engine's failure on the user's own SQL into the refusal for its cause."""
    return _replacing_errors(lambda error: None if (cause := query_fault(error)) is None else refusal(cause))


@contextmanager
def _replacing_errors(clearer: Callable[[Exception], Exception | None]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if is_interruption(error):
            raise KeyboardInterrupt from None
        if isinstance(error, InputError) or (replacement := clearer(error)) is None:
            raise
        raise replacement from error


def query_fault(error: Exception) -> str | None:
    """What an engine says is wrong with a query or with a value in it; None when the engine itself has failed."""
    text = str(error)
    if not type(error).__module__.startswith(("pyspark", "py4j")):
        return None
    if re.search(_BREAKDOWN, text) or is_exhausted(error) or is_disk_full(error):
        return None
    coded = re.search(r"\[[A-Z_.]{8,}\] .*", text)
    lines = re.findall(r"(?:Exception|Error): (.+)", text) or text.strip().splitlines() or [type(error).__name__]
    cause = re.split(r" SQLSTATE|; line \d| expected '|(?<=\.) (?=[A-Z])", coded[0] if coded else lines[-1])[0]
    return printable(cause[:300].rstrip(". "))


def _named_file(text: str) -> str:
    named = re.search(r"\b(?:file:/|[a-z][a-z0-9]+://)[^\s,'\"]*[^\s,.'\"]", text.split("\n\tat ")[0])
    return unquote(named[0]).removeprefix("file://") if named else "an input table"


@contextmanager
def unchanged(spark: SparkSession, listed: Listing, name: str) -> Iterator[None]:
    """Fail on leaving if a listed file was removed or rewritten, since an engine may skip such a file in silence.

    Files that are new were not read, and do no harm.
    """
    try:
        yield
    except InputError:
        # The rows that were lost may be the cause of this error.
        _require_same_files(spark, listed, name)
        raise
    _require_same_files(spark, listed, name)


@contextmanager
def no_rows_lost(rows: DataFrame, first: int, name: str) -> Iterator[None]:
    """Fail on leaving if fewer than `first` rows are left. This is for a table whose files cannot be listed."""
    yield
    last = rows.count()
    if last < first:
        raise rows_changed(name, first, last)


def rows_changed(name: str, first: int, last: int) -> InputError:
    return _changed(name, f"one pass counted {first:,} rows where a later one counted {last:,}")


def _changed(name: str, sign: str) -> InputError:
    return InputError(f"The {name} changed while it was being read: {sign}. {RUN_AGAIN}")


def _require_same_files(spark: SparkSession, listed: Listing, name: str) -> None:
    for path, files in listed.files.items():
        with explained(path):
            present = set(listing(spark, path))
        for file in files:
            if file not in present:
                raise _changed(name, f"{printable(file.path)} was removed or written again")
