"""Unreadable rows, in either canonical table."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.errors import InputError, quoted


@dataclass
class Faults:
    rows: int = 0
    invalid: Counter[str] = field(default_factory=Counter)
    """By the column at fault."""
    refused: Counter[str] = field(default_factory=Counter)
    """By the sentence that says why one such row stops the run."""

    def add(self, rows: int, problem: str | None, refusal: bool) -> None:
        self.rows += rows
        if problem is not None:
            (self.refused if refusal else self.invalid)[problem] += rows


def require_readable(table: DataFrame, name: str, faults: Faults, allowed: float, remedy: Callable[[str], str]) -> None:
    """Refuse the table for one fatal row, or for more than the allowed fraction of invalid ones."""
    if faults.refused:
        problem = faults.refused.most_common(1)[0][0]
        raise InputError(f"{problem} Found in the {name}: {_examples(table, problem)}.")
    if faults.invalid.total() > allowed * faults.rows:
        column, rows = faults.invalid.most_common(1)[0]
        raise InputError(
            f"{faults.invalid.total():,} of {faults.rows:,} rows of the {name} are invalid, more than "
            f"max_invalid_fraction ({allowed:g}). In {rows:,} of them {quoted([column])} cannot be read, "
            f"for example: {_examples(table, column)}. {remedy(column)}"
        )


def _examples(table: DataFrame, problem: str) -> str:
    found = table.where(F.col("problem") == problem).select("problem_value").limit(20).collect()
    values = [value for value in dict.fromkeys(row[0] for row in found) if value]
    return quoted(values[:3]) or "empty cells"
