"""Many conditions in one query, which costs little more than one."""

from flywheel_spark.config import Source
from flywheel_spark.inputs.cells import CellReader
from flywheel_spark.inputs.request import ReadRequest
from flywheel_spark.inputs.source_table import column_keys
from flywheel_spark.inputs.sources import open_table
from flywheel_spark.inputs.where.condition import Condition

BATCH = 30
"""Conditions in one query. Sail plans many more only slowly."""


def rows_kept(spark, path_or_frame, conditions, zone, numbered_by):
    """For each condition, the sorted values of the column `numbered_by` in the rows that meet it."""
    parsed = [Condition.of("events", Source(where=where), zone) for where in conditions]
    names = [numbered_by]
    for condition in parsed:
        names += condition.columns
    keys = column_keys(names)
    source, given = (Source(path=path_or_frame), None) if isinstance(path_or_frame, str) else (Source(), path_or_frame)
    table = open_table(ReadRequest(spark, "events", source, keys, keys, True), given)

    (part,) = table.parts
    kept = {}
    for start in range(0, len(parsed), BATCH):
        batch = parsed[start : start + BATCH]
        reader = CellReader(table, part)
        outcomes = {f"kept{at}": condition.holds(reader) for at, condition in enumerate(batch)}
        rows = reader.steps.select({"number": table.cell(part, numbered_by).sql, **outcomes}).collect()
        for condition, outcome in zip(batch, outcomes, strict=True):
            kept[condition.text] = sorted(int(row["number"]) for row in rows if row[outcome])
    return kept
