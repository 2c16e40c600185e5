"""Checks of the metrics: their tables, their currencies, and whether what a view leads to could be measured."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile

from flywheel_spark.advice import Command, ExperimentSetting, Message
from flywheel_spark.checks.check import (
    MANY_INVALID,
    SURPRISING,
    Facts,
    Finding,
    InputFacts,
    days_text,
    fail,
    ok,
    warn,
    warn_of,
)
from flywheel_spark.checks.days import NEARLY_EMPTY, SATURDAY
from flywheel_spark.documents.results import SHARE_VIEWS, SPILLOVER, Check, Spillover
from flywheel_spark.errors import quoted
from flywheel_spark.inputs.metrics import amount_name
from flywheel_spark.pipeline.metric_summary import TableSummary
from flywheel_spark.pipeline.metric_tables import CountedTable, mixed_currencies, money_columns
from flywheel_spark.pipeline.metric_values import MATCHED, USED
from flywheel_spark.pipeline.rows import value_name
from flywheel_spark.stats.columns import Column
from flywheel_spark.window import day_date

_ROWS_EVERY_DAY = 10
"""With fewer on a usual day, a day may have none by chance."""
_FADED = 0.25
"""A table whose last days have under this share of its fullest day's rows has faded out, and has not stopped."""
_CLEAR_LOOP = 0.01
_LOAD_IT = "If it is loaded later than the log, run again when it is complete. Otherwise check its days and times."


def metric_tables(facts: Facts) -> Check | None:
    if not facts.tables:
        return None
    findings: list[Finding] = []
    blocks = False
    for table in facts.tables:
        counted = table.counted
        stop = _early_stop(facts, counted)
        findings += [stop] if stop else _missing_days(facts, counted)
        findings += [*_nobody(table), *_invalid_rows(counted), *_with_warm_up(facts, counted)]
        blocks |= stop is not None and _decides(facts, counted)
    if not findings:
        return ok("metric_tables", " ".join(map(_summary, facts.tables)))
    found = warn_of("metric_tables", findings)
    return fail(found.name, found.message, found.advice) if blocks else found


def _summary(table: TableSummary) -> str:
    counted = table.counted
    found = f"The {counted.table.role} table has {counted.counts.by_day.total():,} rows"
    found += " in the window." if counted.table.timed else ", which are taken to be for the window."
    return f"{found} Of those, {table.total(USED):,.0f} count for users in arms."


def _decides(facts: Facts, counted: CountedTable) -> bool:
    """Whether the primary or a guardrail is made from this table."""
    deciding = {facts.task.primary, *facts.task.guardrails}
    for name, ratio in facts.task.config.ratios.items():
        if name in deciding:
            deciding |= {str(ratio.numerator), str(ratio.denominator)}
    return any(metric.name in deciding for metric in counted.table.metrics.values())


def _early_stop(facts: Facts, counted: CountedTable) -> Finding | None:
    last = stops_after(counted.counts.by_day, [day.day for day in facts.days]) if counted.table.timed else None
    if last is None:
        return None
    return (
        f"The {counted.table.role} table stops on {day_date(last)}, while the log goes on to "
        f"{day_date(facts.days[-1].day)}. Its metrics lack the last days.",
        Message(_LOAD_IT, " To decide on the days that it has, set ", ExperimentSetting("end", day_date(last)), "."),
    )


def stops_after(rows: Mapping[int | None, int], days: Sequence[int]) -> int | None:
    """The last of these days that a table has, if chance, a weekly rest and a slow fall do not explain the others.

    `rows` are by day. The test is on all the rows before, so it also works where no single day looks odd.
    """
    usual = statistics.median(filter(None, (rows.get(day, 0) for day in days))) if any(map(rows.get, days)) else 0
    held = [day for day in days if rows.get(day, 0) > NEARLY_EMPTY * usual]
    if not held:
        return None
    before = [rows.get(day, 0) for day in days if day <= held[-1]]
    lacking = [day for day in days if day > held[-1] and not _is_day_of_rest(rows, day, days[0], held[-1], usual)]
    if max(before[-3:]) < _FADED * max(before) and usual >= _ROWS_EVERY_DAY:
        return None
    seen = sum(min(count, 3 * usual) for count in before)  # one user's burst is little evidence
    return held[-1] if (len(before) / (len(before) + len(lacking))) ** seen < SURPRISING else None


def _is_day_of_rest(rows: Mapping[int | None, int], day: int, first: int, last: int, usual: float) -> bool:
    """Whether its weekday is empty in every other week from `first` to `last`. Without proof, that takes a weekend."""
    others = [rows.get(other, 0) for other in range(first + (day - first) % 7, last + 1, 7) if other != day]
    if any(count > NEARLY_EMPTY * usual for count in others):
        return False
    return day_date(day).weekday() >= SATURDAY or (bool(others) and usual >= _ROWS_EVERY_DAY)


def _missing_days(facts: Facts, counted: CountedTable) -> Iterator[Finding]:
    """Among the days on which the log has views. A day that has only what spills over from another is missing too."""
    by_day, table, days = counted.counts.by_day, f"The {counted.table.role} table", [day.day for day in facts.days]
    if not by_day:
        yield f"{table} has no rows in the window.", _LOAD_IT
        return
    usual = sorted(by_day.values())[len(by_day) // 2]
    if not counted.table.timed or usual < _ROWS_EVERY_DAY:
        return
    thin = [day for day in days if by_day[day] < NEARLY_EMPTY * usual]
    enrolling = list(takewhile(lambda day: day in thin and _assigned_before(facts, day) < facts.summary.size / 2, days))
    missing = [day for day in thin if day not in enrolling and not _rests_weekly(by_day, day, days, usual)]
    if missing:
        yield f"{table} has no rows, or hardly any, for {days_text(missing)}. Its metrics lack those days.", _LOAD_IT


def _rests_weekly(rows: Mapping[int | None, int], day: int, days: Sequence[int], usual: float) -> bool:
    in_two_weeks = day - 7 in days or day + 7 in days
    return in_two_weeks and _is_day_of_rest(rows, day, days[0], days[-1], usual)


def _assigned_before(facts: Facts, day: int) -> int:
    if not facts.cohort.late:
        return facts.summary.size
    return sum(users for (first, _), users in facts.cohort.enrolment.items() if first is None or first < day)


def _with_warm_up(facts: Facts, counted: CountedTable) -> Iterator[Finding]:
    if facts.task.experiment.warm_up_days and not counted.table.timed:
        yield (
            f"The {counted.table.role} table has no times, so its metrics include each user's warm-up.",
            "Give it an event_time.",
        )


def _nobody(table: TableSummary) -> Iterator[Finding]:
    counts = table.counted.counts
    for position, metric in table.counted.table.metrics.items():
        if table.total(Column(MATCHED, position)):
            continue
        if rows := counts.rows_with[amount_name(position)]:
            yield (
                f"None of the {rows:,} rows that add to {metric.name} has the user_id of a user in an arm.",
                "Check that it names users by the same kind of id as the assignments, written the same way.",
            )
        elif counts.by_day:
            yield f"No row of the window adds to {metric.name}.", "Check the metric's column and where."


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
    money = money_columns(facts.task.config.valued_metrics, value_name)
    mixed = mixed_currencies(
        facts.sample.rows, {name: money[name] for name in facts.task.metric_names if name in money}
    )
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
    followed = [metric.name for metric in facts.design.user_metrics]
    deciding = [name for name in (facts.task.primary, *facts.task.guardrails) if name in followed]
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
