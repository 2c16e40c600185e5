"""From any source to a SourceTable, where a query is run over the tables that it names."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from flywheel_spark.config import Config
from flywheel_spark.engine.engines import binds_frames
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.inputs.failures import blamed
from flywheel_spark.inputs.files import File, Listing
from flywheel_spark.inputs.partitions import Pruning
from flywheel_spark.inputs.query.named_tables import as_frame
from flywheel_spark.inputs.query.statement import Statement, refusal, statement_of
from flywheel_spark.inputs.request import ReadRequest
from flywheel_spark.inputs.source_table import SourceTable, column_keys
from flywheel_spark.inputs.sources import open_table, pruned, whole_part
from flywheel_spark.inputs.where.condition import Condition

_UTC = re.compile(r"(Etc/)?(UTC|GMT|Universal|Zulu)|Z|\+00:00")


def open_source(request: ReadRequest, config: Config, given: Any = None, pruning: Pruning | None = None) -> SourceTable:
    """As `open_table`."""
    if request.source.query is None or given is not None:
        return open_table(request, given, pruning)

    statement = statement_of(request.source.query, request.role)
    _note_zone(request, statement, config.timezone)
    frames, selects_text = {}, False
    files: dict[str, Sequence[File]] = {}
    for name, source in config.tables_of(request.source).items():
        role = f"tables.{name}"
        condition = Condition.of(role, source, config.timezone)
        used = column_keys([*statement.names, *condition.columns, *source.columns.values()])
        own = ReadRequest(request.spark, role, source, None, used, request.scan, request.notes, request.remarks)
        named = open_table(own)
        spelt = next((word for word in statement.names if word.lower() == name.lower()), name)  # Sail minds the case
        frames[spelt] = as_frame(named, condition, statement.names)
        files.update(named.files.files)
        selects_text |= any(part.is_untyped for part in named.parts)

    with blamed(partial(_failed, request.role, config)):
        result = whole_part(request, _selected(request, statement, frames), "the query")
        parts = [replace(result, selects_text=selects_text)]
        listing = Listing(files, complete=False)
        table = SourceTable(request.role, request.source, parts, request.notes, request.remarks, request.scan, listing)
        if request.scan:
            _try(pruned(table, pruning, config.timezone))
    return table


def _selected(request: ReadRequest, statement: Statement, frames: dict[str, DataFrame]) -> DataFrame:
    """Each name is bound within this one statement, so that it neither meets nor leaves a view of the session."""
    select = f"SELECT * FROM (\n{statement.text}\n) AS source"
    if not frames:
        return request.spark.sql(select)
    if not binds_frames(request.spark):
        raise refusal(request.role, "names [tables], which over Spark Connect takes PySpark 4. Use catalog tables")
    bound = ", ".join(f"`{name}` AS (SELECT * FROM {{frame_{at}}})" for at, name in enumerate(frames))
    arguments: dict[str, Any] = {f"frame_{at}": frame for at, frame in enumerate(frames.values())}
    return request.spark.sql(f"WITH {bound} {select.replace('{', '{{').replace('}', '}}')}", **arguments)


def _try(table: SourceTable) -> None:
    """Work out every value once, since a failure in a later pass could not be traced to the query."""
    (part,) = table.parts
    lengths = [f"max(length(CAST({cell.sql} AS STRING)))" for cell in part.cells.values()]
    part.frame.selectExpr("count(*)", *(f"{length} AS _length{at}" for at, length in enumerate(lengths))).collect()


def _note_zone(request: ReadRequest, statement: Statement, zone: str) -> None:
    own = _session_zone(request.spark) if statement.zoned else None
    if own and own != zone and not (_UTC.fullmatch(own) and _UTC.fullmatch(zone)):
        request.notes.append(
            f"The query under [{request.role}] uses {statement.zoned}, which may read times in the session's zone, "
            f"{own}, while timezone is {zone}. Pass such columns on as they are, or make the two zones agree."
        )


def _session_zone(spark: SparkSession) -> str | None:
    with suppress(Exception):  # serverless platforms hide some settings
        return spark.conf.get("spark.sql.session.timeZone")
    return None


def _failed(role: str, config: Config, cause: str) -> InputError:
    if re.search(r"TABLE_OR_VIEW_NOT_FOUND|[Tt]able .{0,80}not found", cause):
        named = f"Under [tables] there are {quoted(config.tables, 20)}" if config.tables else "None is named"
        cause += f". Name files under [tables.NAME]. {named}"
    return refusal(role, f"cannot be run: {cause}")
