"""Columns of a metric's table that no setting names, yet which tell its rows apart: an order's id, and its status."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal

from flywheel_spark.config import loose_key
from flywheel_spark.inputs.cells import CellReader
from flywheel_spark.inputs.source_table import Cell, Part, SourceTable
from flywheel_spark.inputs.sql import NO_TEXT, among, case, matches

Kind = Literal["status", "flag", "live", "time"]

_THINGS = ("order", "transaction", "txn", "invoice", "purchase", "payment", "booking", "receipt", "checkout", "charge")
_FATES = ("cancelled", "canceled", "refunded", "voided", "void", "deleted", "failed", "returned", "reversed", "fraud")
_TRIALS = ("test", "testorder", "testuser", "testaccount", "sandbox", "internal", "staff")
_MOST_MARKS = 6


def _joined(*choices: Sequence[str]) -> list[str]:
    return ["".join(words) for words in product(*choices)]


_IDS = [*_joined(_THINGS, ("id", "no", "number", "uuid", "key")), "eventid"]
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(_joined(("", "financial", "fulfillment", *_THINGS), ("status", "state")), "status"),
    **dict.fromkeys(("environment", "env", "mode"), "status"),
    **dict.fromkeys(_joined(("", "is", "was"), (*_FATES, *_TRIALS), ("", "flag")), "flag"),
    **dict.fromkeys(("livemode", "islive"), "live"),
    **dict.fromkeys(_joined(_FATES, ("at", "on", "date", "time")), "time"),
}
NAMES = frozenset({*_IDS, *_KINDS})
"""The `loose_key` of every such column."""

_BAD_STATUS = (
    "(?i)^([a-z]{1,20}[ _-])?(cancel|refund|void|fail|declin|revers|charge[ _-]?back|reject|fraud|returned|sandbox"
    "|test|staging)[a-z0-9 _-]{0,20}$"
)
_HALF_WAY = "(?i)^(part|non?[ _-]|not[ _-])"
_SET = {"flag": ("true", "t", "yes", "y", "1", "1.0"), "live": ("false", "f", "no", "n", "0", "0.0")}


@dataclass(frozen=True)
class Mark:
    """A column that says of some rows that they were cancelled, refunded or only tests."""

    column: str
    kind: Kind
    is_text: bool

    def read(self, reader: CellReader) -> str:
        """The cell as text where it says so, and otherwise null."""
        cell = _plain_cell(reader.part, loose_key(self.column))
        if cell is None:
            return NO_TEXT
        text = f"CAST({cell.sql} AS STRING)"
        if self.kind == "time":
            return reader.text(cell)
        if self.kind == "status":
            return case((f"{matches(text, _BAD_STATUS)} AND NOT {matches(text, _HALF_WAY)}", text))
        return case((among(f"lower({text})", _SET[self.kind]), text))

    def condition(self, values: Sequence[str]) -> str:
        """A `where` that leaves out the rows with these values. They match the patterns above, so none has a quote."""
        name = self.column if re.fullmatch(r"[A-Za-z_]+", self.column) else f"`{self.column}`"
        if self.kind == "time":
            return f"{name} IS NULL"
        literals = ", ".join(f"'{value}'" if self.is_text else value for value in values)
        return f"({name} IS NULL OR {name} NOT IN ({literals}))"


def marks_of(table: SourceTable) -> tuple[Mark, ...]:
    marks = []
    for key, kind in _KINDS.items():
        if cell := _first_cell(table, key):
            marks.append(Mark(cell.name, kind, cell.kind == "string"))
    return tuple(marks[:_MOST_MARKS])


def order_id_of(table: SourceTable) -> str | None:
    """The name of the column that is likeliest to hold an order's id."""
    cells = (_first_cell(table, key) for key in _IDS)
    return next((cell.name for cell in cells if cell), None)


def read_order_id(reader: CellReader, column: str) -> str:
    cell = _plain_cell(reader.part, loose_key(column))
    return reader.text(cell) if cell else NO_TEXT


def _first_cell(table: SourceTable, key: str) -> Cell | None:
    return next(filter(None, (_plain_cell(part, key) for part in table.parts)), None)


def _plain_cell(part: Part, key: str) -> Cell | None:
    """Nobody asked for these columns, so one of an odd type is passed over."""
    for cell in part.cells.values():
        if loose_key(cell.name) == key and cell.is_scalar and cell.kind not in ("binary", "null"):
            return cell
    return None
