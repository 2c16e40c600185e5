"""Checks of the metrics: their tables, their currencies, and whether what a view leads to could be measured."""

from collections.abc import Iterator

from flywheel_spark.advice import Command, Message
from flywheel_spark.checks.check import MANY_INVALID, Facts, Finding, InputFacts, days_text, ok, warn, warn_of
from flywheel_spark.checks.days import NEARLY_EMPTY
from flywheel_spark.documents.results import SHARE_VIEWS, SPILLOVER, Check, Spillover
from flywheel_spark.errors import quoted
from flywheel_spark.pipeline.metric_tables import CountedTable, mixed_currencies, money_columns
from flywheel_spark.pipeline.rows import value_name
from flywheel_spark.stats.columns import OWN, Column

_ROWS_EVERY_DAY = 10
"""With fewer on a usual day, a day may have none by chance."""
_CLEAR_LOOP = 0.01


def metric_tables(facts: Facts) -> Check | None:
    tables = facts.totals.metric_tables
    if not tables:
        return None
    findings = []
    for counted in tables:
        findings += [*_missing_days(facts, counted), *_nobody(facts, counted), *_invalid_rows(counted)]
        findings += _with_warm_up(facts, counted)
    if findings:
        return warn_of("metric_tables", findings)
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
        missing = [day.day for day in facts.days if by_day[day.day] < NEARLY_EMPTY * usual]
        if missing and usual >= _ROWS_EVERY_DAY:
            yield f"{table} has no rows, or hardly any, for {days_text(missing)}. Its metrics lack those days.", advice


def _with_warm_up(facts: Facts, counted: CountedTable) -> Iterator[Finding]:
    if facts.task.experiment.warm_up_days and not counted.table.timed:
        yield (
            f"The {counted.table.role} table has no times, so its metrics include each user's warm-up.",
            "Give it an event_time.",
        )


def _nobody(facts: Facts, counted: CountedTable) -> Iterator[Finding]:
    for index, name in counted.table.metrics.items():
        columns = [moments.select([Column(OWN, index)]) for moments in facts.evidence.moments.values()]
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


def currencies(facts: InputFacts) -> Check | None:
    mixed = mixed_currencies(facts.sample.rows, money_columns(facts.task.config.valued_metrics, value_name))
    for counted in facts.totals.metric_tables:
        mixed |= counted.currencies
    if not mixed:
        return None
    sentences = [
        f"{metric} adds up rows in several currencies, such as {quoted(pair)}." for metric, pair in mixed.items()
    ]
    return warn(
        "currencies",
        " ".join(sentences),
        "Convert the amounts by a query, or keep one currency with the metric's where. If they are in one unit "
        "already, let the column's name say so, as amount_usd does.",
    )


def spillover(facts: Facts) -> Check | None:
    if not facts.task.experiment.spillover:
        return None
    if not facts.design.spillover:
        return _left_out(facts)
    findings: list[Finding] = []
    for arm, found in facts.spillover.items():
        findings += [*_unmeasured(facts, arm, found), *_loop(facts, arm, found)]
    if findings:
        return warn_of("spillover", findings)
    weakest = min(abs(found.first_stage) for found in facts.spillover.values())
    return ok("spillover", f"The arms' contacts differ by {weakest:.0f} standard errors, and show no clear loop.")


def _left_out(facts: Facts) -> Check:
    message = "A daily report leaves out the spillover rows, since its state does not keep who shared with whom."
    deciding = [name for name in (facts.task.primary, *facts.task.guardrails) if name in facts.task.config.user_metrics]
    if not deciding:
        return ok("spillover", Message(f"{message} ", Command("analyze"), " gives them."))
    return warn(
        "spillover",
        f"{message} So {', '.join(deciding)} is judged by the own effect alone.",
        Message("Before you decide, run ", Command("analyze"), " with the same configuration."),
    )


def _unmeasured(facts: Facts, arm: str, found: Spillover) -> Iterator[Finding]:
    if found.reason is None:
        return
    sentence = f"What a view leads to cannot be measured in {arm}. {found.reason}"
    if facts.design.user_metrics:
        sentence += " Per-user metrics show the own effect alone."
    advice = "Decide without it, and remove spillover."
    if found.users_needed:
        users = float(f"{found.users_needed:.2g}")
        advice = f"It would take about {users:,.0f} users in {arm} and the control together."
    yield sentence, advice


def _loop(facts: Facts, arm: str, found: Spillover) -> Iterator[Finding]:
    loop = found.loop
    if loop is None or loop.p_value * len(facts.spillover) >= _CLEAR_LOOP:
        return
    sentence = (
        f"In {arm}, each view that a user receives changes the direct views that they send by {loop.effect:+.3g} "
        f"({loop.ci_low:+.3g} to {loop.ci_high:+.3g}). The headline leaves this loop out."
    )
    rows = {row.estimator: row for row in facts.rows if (row.metric, row.arm, row.segment) == (SHARE_VIEWS, arm, None)}
    closed = rows[SPILLOVER]
    if closed.status != "ok":
        yield f"{sentence} {closed.reason}", "The headline's size is in doubt. Launch in steps, and watch the views."
        return
    headline = next(row for row in rows.values() if row.headline)
    sentence += (
        f" With it, the effect on share views is {closed.effect:+.3g} per user "
        f"({closed.ci_low:+.3g} to {closed.ci_high:+.3g})"
    )
    sentence += "." if headline.effect is None else f", where the headline has {headline.effect:+.3g}."
    yield sentence, "For the size of a launch, use the row of the estimator spillover."
