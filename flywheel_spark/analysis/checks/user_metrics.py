"""Checks of the tables of per-user metrics."""

from collections.abc import Iterator

from flywheel_spark.analysis.checks.check import MANY_INVALID, Facts, Finding, days_text, ok, warn
from flywheel_spark.analysis.user_metrics import CountedTable
from flywheel_spark.documents.results import Check
from flywheel_spark.stats.columns import own_column
from flywheel_spark.stats.unusual_days import NEARLY_EMPTY

_ROWS_EVERY_DAY = 10
"""With fewer on a usual day, a day may have none by chance."""


def metric_tables(facts: Facts) -> Check | None:
    tables = facts.totals.metric_tables
    if not tables:
        return None
    findings = []
    for counted in tables:
        findings += [*_missing_days(facts, counted), *_nobody(facts, counted), *_invalid_rows(counted)]
    if findings:
        sentences, advice = zip(*findings, strict=True)
        return warn("metric_tables", " ".join(sentences), " ".join(dict.fromkeys(advice)))
    return ok("metric_tables", " ".join(map(_summary, tables)))


def _summary(counted: CountedTable) -> str:
    found = f"The {counted.table.role} table has {counted.counts.by_day.total():,} rows"
    return f"{found} in the window." if counted.table.timed else f"{found}, which are taken to be for the window."


def _missing_days(facts: Facts, counted: CountedTable) -> Iterator[Finding]:
    """Among the days on which the log has views. A day that has only what spills over from another is missing too."""
    by_day, table = counted.counts.by_day, f"The {counted.table.role} table"
    advice = "If it is loaded later than the log, run again when it is complete. Otherwise check its days and times."
    if not by_day:
        yield f"{table} has no rows in the window.", advice
    elif counted.table.timed:
        usual = sorted(by_day.values())[len(by_day) // 2]
        missing = [day.day for day in facts.measures.days if by_day[day.day] < NEARLY_EMPTY * usual]
        if missing and usual >= _ROWS_EVERY_DAY:
            yield f"{table} has no rows, or hardly any, for {days_text(missing)}. Its metrics lack those days.", advice


def _nobody(facts: Facts, counted: CountedTable) -> Iterator[Finding]:
    for index, name in counted.table.metrics.items():
        columns = [moments.select([own_column(index)]) for moments in facts.evidence.moments.values()]
        if any(column.mean.any() or column.cov.any() for column in columns):
            continue
        if rows := counted.counts.filled[index]:
            yield (
                f"None of the {rows:,} rows that add to {name} has the user_id of a user in an arm.",
                "Check that it names users by the same kind of id as the assignments, written the same way.",
            )
        elif counted.counts.by_day:
            yield f"No row of the window adds to {name}.", "Check the metric's column and where."


def _invalid_rows(counted: CountedTable) -> Iterator[Finding]:
    invalid = counted.counts.invalid
    if invalid.by_column.total() > MANY_INVALID * invalid.rows:
        ((column, _),) = invalid.by_column.most_common(1)
        yield (
            f"{invalid.by_column.total():,} of {invalid.rows:,} rows of the {counted.table.role} table cannot be read, "
            "and were dropped.",
            counted.table.remedy(column),
        )
