"""Checks of the days that the log covers."""

import statistics
from collections.abc import Iterator

from flywheel_spark.aggregate.days import absent_days
from flywheel_spark.aggregate.row_counts import on_days
from flywheel_spark.analysis.checks.check import Facts, days_text, fail, ok, warn
from flywheel_spark.documents.results import Check
from flywheel_spark.errors import quoted
from flywheel_spark.stats.columns import PRE
from flywheel_spark.stats.unusual_days import NEARLY_EMPTY, sudden_changes, unusual_sizes
from flywheel_spark.window import day_date

_MANY_UNSEEN = 0.05
_FEWEST_PAIRS = 20
_MANY_LATE = 0.001
_MOST_FINDINGS = 4
_UNDO = (
    "The daily state has counted expired rows under other settings, or from other columns of the log. Undo that "
    "change, and the next run uses those counts again."
)


def young_window(facts: Facts) -> Check | None:
    lags = facts.measures.lags
    if lags is None or lags.pairs < _FEWEST_PAIRS:
        return None
    found = (
        f"A reshare is viewed {lags.mean_hours:.3g} hours after its parent on average, so about {lags.unseen:.0%} of "
        "this window's reshares come after its end."
    )
    if lags.unseen <= _MANY_UNSEEN:
        return ok("young_window", found)
    return warn(
        "young_window",
        f"{found} That pulls q and the multiplier down, unless as many come in from before its start.",
        "Let the experiment run until the window is at least 25 times as long as that lag.",
    )


def missing_days(facts: Facts) -> Check | None:
    window, daily = facts.task.window, facts.task.as_of is not None
    if not window.bounded:
        return None
    missing = absent_days(facts.log.row_counts, window)
    if not missing and facts.log.stored.set_aside:
        return warn(
            "missing_days",
            f"A partition with some of the rows of {days_text(facts.log.stored.set_aside)} has expired from the log. "
            "Views per user are too low.",
            f"{_UNDO} Or restore that partition.",
        )
    if not missing:
        return ok("missing_days", "The log has rows for every day of the window.")
    stops = window.last is not None and all(
        day in missing for day in range(missing[0], window.last + 1) if day in window
    )
    if not daily and stops:
        return warn(
            "missing_days",
            f"The log stops on {day_date(missing[0] - 1)}, before the window's end. The result covers the days so far.",
            "If the experiment is still running, read the sequential interval, not the fixed-horizon one.",
        )
    advice = "Restore those days of the log and run again. If sharing was off or paused, list them as excluded_days."
    if facts.log.stored.set_aside:
        advice = f"{_UNDO} Or {advice[0].lower()}{advice[1:]}"
    return fail(
        "missing_days",
        f"The log has no rows for {days_text(missing)}. Views per user are too low, and reshares are cut off from the "
        "views that caused them.",
        advice,
    )


def unusual_days(facts: Facts) -> Check | None:
    if len(facts.measures.days) < 2:
        return None
    by_day = {one.day: one for one in facts.measures.days}
    # Noise is judged on the rows that were seen, which are a sample's when there is no window.
    sizes = unusual_sizes({day: min(one.views, one.observed) for day, one in by_day.items()}, facts.task.window)
    sentences = [
        f"{day_date(one.day)} has {by_day[one.day].views:,} views, {one.found / one.usual:.2g} times those of the "
        "days beside it."
        for one in sizes
    ]
    sentences += _changed_shares(facts)
    if not sentences:
        return ok("unusual_days", f"None of the {len(by_day):,} days differs sharply from its neighbours.")
    empty = facts.task.window.bounded and any(one.found < NEARLY_EMPTY * one.usual for one in sizes)
    more = [f"There are {len(sentences) - _MOST_FINDINGS} more such changes."] * (len(sentences) > _MOST_FINDINGS)
    return (fail if empty else warn)(
        "unusual_days",
        " ".join([*sentences[:_MOST_FINDINGS], *more, "If that comes from logging, the effect is distorted."]),
        "Compare the chart of the log by day with what you know of those days. Restore or reload them if the log is "
        "at fault, or list them as excluded_days.",
    )


def _changed_shares(facts: Facts) -> Iterator[str]:
    """Thin days are passed over: the last stragglers of a log are all reshares, and its first rows all direct."""
    usual = statistics.median(one.views for one in facts.measures.days)
    days = [one for one in facts.measures.days if one.views >= usual / 5]
    reshares = {one.day: (one.reshare_share, one.observed) for one in days if one.reshare_share is not None}
    # A launch can raise resharing by much, and the first day lacks the reshares of the day before.
    for one in sudden_changes(reshares, lambda before, now: now < 0.65 * before or now > 3 * before):
        yield f"On {day_date(one.day)}, reshares go from {one.usual:.0%} of the views to {one.found:.0%}."
    for at, metric in enumerate(facts.design.valued):
        if at in facts.log.stored.lack_metrics:
            continue
        filled = {one.day: (one.filled[at], one.observed) for one in days if one.filled is not None}
        for one in sudden_changes(filled, lambda a, b: abs(a - b) > 0.15 or max(a, b) > 2.5 * min(a, b)):
            yield f"On {day_date(one.day)}, views with a value of {metric} go from {one.usual:.0%} to {one.found:.0%}."


def late_rows(facts: Facts) -> Check | None:
    stored, late_days, read = facts.log.stored, facts.task.config.late_days, facts.counts.read
    if stored.stale_days:
        return warn(
            "late_rows",
            f"The files of {days_text(stored.stale_days)} changed after those days were final. They cannot be counted "
            "again, since other days of the window have expired from the log, so the earlier counts are kept.",
            "If the files were only compacted, the result stands. Otherwise restore the expired days, and run again.",
        )
    delays = [
        (one.partition - one.day, one.rows)
        for one in on_days(facts.log.row_counts, facts.task.window)
        if one.partition is not None and one.day is not None
    ]
    slow = sum(rows for delay, rows in delays if delay > late_days + 1)
    if not (stored.late_rows or slow):
        return None
    if stored.late_rows:
        found = f"{stored.late_rows:,} rows arrived after their day was final, and are not counted."
    else:
        found = (
            f"{slow:,} rows lie in partitions up to {max(delays)[0]} days after their own. They are counted, but rows "
            "of the window's last days that come as late are not."
        )
    if stored.late_rows + slow <= _MANY_LATE * read:
        return ok("late_rows", found)
    return warn(
        "late_rows",
        f"{found} Views per user are too low; or if they are copies, their outcomes are lost.",
        f"Raise late_days, which is {late_days}, to the longest delay. The next run then counts the window again, "
        "if the log still has all its days.",
    )


def stored_days(facts: Facts) -> Check | None:
    stored = facts.log.stored
    sentences = []
    if stored.lack_metrics:
        metrics = quoted([facts.design.valued[position] for position in stored.lack_metrics])
        sentences.append(f"There is no estimate of {metrics}, which came or changed after they were counted.")
    if stored.not_rebuilt:
        sentences.append("The counts from before --rebuild are kept.")
    if not sentences:
        return None
    return warn(
        "stored_days",
        " ".join(["Days of this window have expired from the log, and cannot be counted again.", *sentences]),
        "Restore those days, and the next run counts the window again. For the days that are left, run analyze with "
        "a later start.",
    )


def pre_period(facts: Facts) -> Check | None:
    if (window := facts.task.windows.get(PRE)) is None:
        return None
    if facts.treated_early:
        return warn(
            "pre_period",
            f"{' '.join(facts.treated_early)} If the treatment was already on in the pre-period, CUPED would erase its "
            f"effect, so the headline does not use CUPED{' or spillover' if facts.design.spillover else ''}.",
            "Set start to the day on which the treatment was first on. If it was not on before, the rows with CUPED "
            "are the better estimates.",
        )
    counts, missing = facts.log.counts(window), absent_days(facts.log.row_counts, window)
    if counts.used and not missing:
        return ok("pre_period", f"CUPED uses {counts.used:,} views from {window}.")
    return warn(
        "pre_period",
        f"The pre-period has no rows for {days_text(missing) if missing else window}. The estimate is still valid, "
        "but CUPED removes less noise than it could.",
        "Restore those days of the log, or lower pre_period_days.",
    )
