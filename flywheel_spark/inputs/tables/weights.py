"""The `weight` of the log's rows: how many views each stands for."""

import re
from collections.abc import Sequence

from flywheel_spark.config import EventsSource, name_key
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.inputs.cells.numbers import number
from flywheel_spark.inputs.cells.reader import CellReader
from flywheel_spark.inputs.source_table import SourceTable

_VIEWS = "(view|impression|open|click|event|row)s?"
_NAMES_A_WEIGHT = re.compile(
    rf"weight|count|cnt|views|{_VIEWS}_?(count|cnt|weight)|(n|num|count)_?{_VIEWS}|sampl(e|ing)_?(weight|rate|factor|ratio)"
)


def is_weighted(table: SourceTable, source: EventsSource, present: frozenset[str], values: Sequence[str]) -> bool:
    """Whether rows have weights. `values` are the metrics' own columns, which are none unless they are mapped so.

    A condition that names a column does not change what that column means.
    """

    def is_free(column: str) -> bool:
        return name_key(column) not in map(name_key, [*values, *source.columns.values()])

    if "weight" in present and ("weight" in source.columns or is_free("weight")):
        _require_sound(table, source, present)
        table.remarks.append(
            f"Each row counts as the views in its {quoted([table.theirs('weight')])}, and its metrics' values as those "
            "of one view. If the log is a sample, reactivation does not hold."
        )
        return True

    header = table.parts[0].header if "weight" not in source.columns else ()
    for column in header:
        if _NAMES_A_WEIGHT.fullmatch(name_key(column)) and is_free(column):
            table.notes.append(
                f"Each row of the log counts as one view, but it has the column {quoted([column])}. If that is how "
                f"many views a row stands for, set columns = {{ weight = {quoted([column])} }} under [events]; for a "
                'rate of sampling, give its inverse by a query. Otherwise set weight = "" there.'
            )
            break
    return False


def read_weight(reader: CellReader) -> str:
    cell = reader.ours("weight")
    weight = number(reader, cell)
    reader.invalid(cell, f"NOT coalesce({weight} >= 0, FALSE)")
    return weight


def _require_sound(table: SourceTable, source: EventsSource, present: frozenset[str]) -> None:
    table.require_ours("weight", present)
    for key in ("derive_depth", "unique_views"):
        if getattr(source, key) and not (key == "derive_depth" and "depth" in present):
            raise InputError(
                f"{key} needs a row for every view, and the log has weights. Remove it, or set columns = "
                '{ weight = "" } under [events] if that column is something else.'
            )
