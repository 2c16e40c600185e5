"""The rows that a `where` condition keeps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from pyspark.sql import DataFrame

from flywheel_spark.config import Source
from flywheel_spark.engine.frames import stacked
from flywheel_spark.errors import InputError, printable, quoted
from flywheel_spark.inputs.cells import CellReader
from flywheel_spark.inputs.failures import EmptyTable, blamed, explained
from flywheel_spark.inputs.source_table import SAMPLE_ROWS, Part, SourceTable
from flywheel_spark.inputs.sql import NO_TEXT, case, lit
from flywheel_spark.inputs.where.words import Unfit

if TYPE_CHECKING:
    from flywheel_spark.inputs.where.parsing import Node

_MANY_TERMS = 100


@dataclass(frozen=True)
class Condition:
    """Without a text, it keeps every row, and sqlglot is not loaded."""

    role: str
    text: str
    zone: str
    tree: "Node | None" = None
    columns: Sequence[str] = ()

    @classmethod
    def of(cls, role: str, source: Source, zone: str) -> "Condition":
        if not source.where:
            return cls(role, "", zone)
        from flywheel_spark.inputs.where.parsing import columns_of, parsed

        try:
            tree = parsed(source.where)
        except Unfit as error:
            raise _refusal(role, source.where, str(error)) from None
        return cls(role, source.where, zone, tree, columns_of(tree))

    def applied(self, table: SourceTable, part: Part) -> Part:
        """A broken line stays, to be counted as invalid: what it says in any column is not known."""
        if not self.text:
            return part
        reader = CellReader(table, part)
        condition, _ = self._sql(reader)
        if not _suits_a_filter(condition):
            condition = reader.steps.let(condition)
        kept = " OR ".join([condition, *(rule.condition for rule in part.invalid_if)])
        return replace(part, frame=reader.steps.where(kept))

    def holds(self, reader: CellReader) -> str:
        """SQL that is true or false for each row. What cannot be read in its columns makes no row invalid."""
        if not self.text:
            return "TRUE"
        rules = list(reader.invalid_if)
        condition, _ = self._sql(reader)
        reader.invalid_if = rules
        return reader.steps.let(f"coalesce({condition}, FALSE)")

    def check(self, table: SourceTable, *, whole: bool) -> None:
        """Try the condition on every row, or on the first ones without `scan`, and tell what it leaves out.

        A row that makes it fail or null may lie anywhere, so a sample would not do. `whole` says that the table is
        not just some days of the log, and so must keep a row.
        """
        if not self.text:
            return
        for column in self.columns:
            remedy = (
                f"Correct where under [{self.role}]; text goes in single quotes, and a name with spaces in backticks."
            )
            table.require(column, remedy, everywhere=False)
        with blamed(self._inapplicable), explained(table.source.place or f"the {self.role}"):
            outcomes = stacked(self._outcomes(table, part) for part in table.parts)
            counts = outcomes.groupBy("outcome", "blank", "fatal").count().collect()
        if fatal := [row["fatal"] for row in counts if row["fatal"]]:
            raise InputError(fatal[0])
        total, kept = sum(row["count"] for row in counts), sum(row["count"] for row in counts if row["outcome"])
        undecided = [row for row in counts if row["outcome"] is None]
        blanks = sorted({row["blank"] for row in undecided if row["blank"]})
        why = f", in which {quoted(blanks)} is empty or unreadable" if blanks else ""
        named = f"where = {quoted([self.text])}"
        if self.role != table.role:
            named += f", for [{self.role}] alone,"
        of_all = f"of the {'' if table.scan else 'first '}{total:,} rows of the {table.role}"
        if total and not kept and table.scan and whole:
            cause = f" It is neither true nor false for rows{why}." if blanks else ""
            raise EmptyTable(f"The condition {named} keeps none {of_all}.{cause} Correct it under [{self.role}].")
        if undecided:
            table.notes.append(
                f"The condition {named} is neither true nor false for {sum(row['count'] for row in undecided):,} "
                f"{of_all}{why}, and these rows are left out. Write (...) IS NOT FALSE to keep them, or (...) IS TRUE "
                "to confirm that they should go."
            )
        table.remarks.append(f"The condition {named} leaves out {total - kept:,} {of_all}.")

    def _outcomes(self, table: SourceTable, part: Part) -> DataFrame:
        reader = CellReader(table, part if table.scan else replace(part, frame=part.frame.limit(SAMPLE_ROWS)))
        condition, operands = self._sql(reader)
        outcome = reader.steps.let(condition)
        blank = case(*((f"{sql} IS NULL", lit(name)) for sql, name in operands.items()), otherwise=NO_TEXT)
        if (kind := reader.steps.select({"outcome": outcome}).dtypes[0][1]) != "boolean":
            raise _refusal(self.role, self.text, f"gives values of the type {kind}, and not true or false")
        if part.invalid_if:
            outcome = f"coalesce({outcome}, {case(*((rule.condition, 'TRUE') for rule in part.invalid_if))})"
        own = [rule for rule in reader.invalid_if if rule.fatal and rule not in part.invalid_if]
        fatal = case(*((rule.condition, lit(rule.reason)) for rule in own), otherwise=NO_TEXT)
        return reader.steps.select({"outcome": outcome, "blank": blank, "fatal": fatal})

    def _sql(self, reader: CellReader) -> tuple[str, dict[str, str]]:
        """The condition, and the user's name for each of its columns."""
        from flywheel_spark.inputs.where.rewriting import rewritten

        assert self.tree is not None
        try:
            return rewritten(self.tree, reader, self.zone)
        except Unfit as error:
            raise _refusal(self.role, self.text, printable(str(error))) from None

    def _inapplicable(self, cause: str) -> InputError:
        return _refusal(self.role, self.text, f"cannot be applied: {cause}")


def _suits_a_filter(condition: str) -> bool:
    """Otherwise it is worked out as a column, and no engine passes it down to the files.

    In a filter Sail cannot find the columns of a lambda, and Spark joins all terms again into one deep chain.
    """
    return "->" not in condition and condition.count(" AND ") + condition.count(" OR ") < _MANY_TERMS


def _refusal(role: str, condition: str, cause: str) -> InputError:
    return InputError(f"The condition {quoted([condition])} {cause}. Correct where under [{role}].")
