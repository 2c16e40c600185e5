"""A table under [tables.NAME] as a DataFrame with the user's own columns, for a query to select from."""

from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import DataFrame

from flywheel_spark.config import label_key, loose_key
from flywheel_spark.engine.frames import stacked
from flywheel_spark.errors import InputError
from flywheel_spark.inputs.cells import LABEL_NULLS, SPACES, remedy_for
from flywheel_spark.inputs.failures import explained
from flywheel_spark.inputs.source_table import MALFORMED, Cell, Part, SourceTable
from flywheel_spark.inputs.sql import among, case, lit
from flywheel_spark.inputs.times import wall_timestamp
from flywheel_spark.inputs.where.condition import Condition


def as_frame(table: SourceTable, condition: Condition, words: Sequence[str]) -> DataFrame:
    """`words` are those of the query. What is amiss goes to the table's notes."""
    with explained(table.source.place):
        table.present(())
        condition.check(table, whole=True)
        table = replace(table, parts=[condition.applied(table, part) for part in table.parts])
        _count_broken_lines(table)

        names = _names(table, words)
        for name, theirs in names.items():
            if loose_key(name) in map(loose_key, words):
                table.notes.extend(table.gaps(theirs, "it is null in their rows"))
        return stacked(_selected(table, part, names) for part in table.parts)


def _names(table: SourceTable, words: Sequence[str]) -> dict[str, str]:
    """By its name in the query, each column that can be read. Files and the query may each spell it their own way."""
    names: dict[str, str] = {}
    for part in table.parts:
        for cell in part.cells.values():
            is_known = part is not table.parts[0] and loose_key(cell.name) in map(loose_key, names)
            if cell.name.strip() and not is_known and not cell.kind.startswith("unsupported"):
                names[cell.name.strip()] = cell.name
    for name in list(names):
        alike = [word for word in words if loose_key(word) == loose_key(name)]
        is_only_one = list(map(loose_key, names)).count(loose_key(name)) == 1
        if alike and is_only_one and name.lower() not in map(str.lower, alike):
            names[alike[0]] = names.pop(name)
    return names | table.source.columns


def _selected(table: SourceTable, part: Part, names: dict[str, str]) -> DataFrame:
    """In plain expressions, so that an engine can push the query's filters down to the files."""
    columns = []
    for name, theirs in names.items():
        columns.append(f"{_value(table, part, table.cell(part, theirs))} AS `{name.replace('`', '``')}`")
    whole_lines = part.frame.where(f"NOT {_is_broken(part)}") if part.invalid_if else part.frame
    return whole_lines.selectExpr(*columns)


def _value(table: SourceTable, part: Part, cell: Cell) -> str:
    if cell.kind == "wall":
        return wall_timestamp(cell.sql)
    nulls = [label_key(spelling) for spelling in table.source.null_values]
    if cell.kind != "string" or not (part.delimiter or nulls):
        return cell.sql
    text = f"btrim({cell.sql}, {lit(SPACES)})"
    return case((among(f"lower({text})", [*LABEL_NULLS, *nulls]), "NULL"), otherwise=text)


def _is_broken(part: Part) -> str:
    return case(*((rule.condition, "TRUE") for rule in part.invalid_if), otherwise="FALSE")


def _count_broken_lines(table: SourceTable) -> None:
    """A query cannot see them, so they are counted here."""
    if not (table.scan and any(part.invalid_if for part in table.parts)):
        return
    outcomes = []
    for part in table.parts:
        fatal = case(*((rule.condition, lit(rule.reason)) for rule in part.invalid_if if rule.fatal))
        outcomes.append(part.frame.selectExpr(f"{_is_broken(part)} AS broken", f"CAST({fatal} AS STRING) AS fatal"))
    counts = stacked(outcomes).groupBy("broken", "fatal").count().collect()
    if fatal_reasons := [row["fatal"] for row in counts if row["fatal"]]:
        raise InputError(fatal_reasons[0])

    broken, total = sum(row["count"] for row in counts if row["broken"]), sum(row["count"] for row in counts)
    found = f"{broken:,} of the {total:,} lines of [{table.role}] cannot be split into its columns"
    if broken > table.source.max_invalid_fraction * total:
        raise InputError(f"{found}, which is over its max_invalid_fraction. {remedy_for({}, MALFORMED)}")
    if broken:
        table.notes.append(f"{found}, and are left out.")
