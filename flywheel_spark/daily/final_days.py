"""One pass over the log for all experiments. Days that can no longer change are summed per user; the rest are kept."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.config import Config
from flywheel_spark.daily.coverage import late_rows, out_of_turn
from flywheel_spark.daily.late_users import LateUsers, stored_since, table_name
from flywheel_spark.daily.manifest import FinalDays
from flywheel_spark.daily.plan import LogPass
from flywheel_spark.daily.state import Snapshot
from flywheel_spark.engine.frames import stacked
from flywheel_spark.errors import InputError
from flywheel_spark.inputs import EventLog
from flywheel_spark.pipeline.census import LogSum, RowCount, on_days, sum_views, window_counts, window_sums
from flywheel_spark.pipeline.counting import CountedRows
from flywheel_spark.pipeline.dedupe import copy_key
from flywheel_spark.pipeline.lineage import LINEAGE
from flywheel_spark.pipeline.log import (
    Depths,
    PreparedLog,
    StoredDays,
    depths_of,
    holds_all_views,
    read_history,
    views_of,
)
from flywheel_spark.pipeline.per_user import Term, Timing, UserSource, columns_in, everyone, view_source
from flywheel_spark.pipeline.rows import NO_SENDER, amount_names, counts_in, share_time, value_name, value_names, within
from flywheel_spark.pipeline.sample import daily_strides, sample_views
from flywheel_spark.pipeline.task import Task
from flywheel_spark.stats.columns import (
    COUNTS,
    MAIN,
    MOST_GENERATIONS,
    OPENED,
    W_S,
    Column,
    Period,
    Y,
    distinct,
    over,
    receiver_columns,
    sent_columns,
    vector,
)
from flywheel_spark.window import Window, midnight


@dataclass(frozen=True)
class OpenPass(LogPass):
    """A pass, with the log opened on its partitions."""

    source: EventLog

    def newly_final(self, window: Window) -> Expression:
        """Whether a view is among those that this run adds to the window's final days."""
        return counts_in(window.until(self.cutoff)) & within(self.remaining(window))

    def row_counts(self, window: Window, fresh: Iterable[RowCount]) -> list[RowCount]:
        """The window's row counts: the stored ones, then those of this run."""
        stored = self.resumed[window].row_counts if window in self.resumed else []
        return stored + on_days(fresh, self.remaining(window))

    def stored(self, name: str) -> DataFrame | None:
        """The base's table of this name."""
        return self.base.read(self.source.frame.sparkSession, name) if self.base else None

    def earlier(self, name: str) -> DataFrame | None:
        """The base's table, without the days that this run reads again."""
        table = self.stored(name)
        return None if table is None else table.where(~within(Window(self.days.first, None)))


@dataclass(frozen=True)
class Finalised:
    """The log after the pass, as read back from the snapshot. No experiment reads the log itself again."""

    plan: OpenPass
    recent: PreparedLog
    """The views after the final days, with the row counts of this run."""
    final: dict[Window, FinalDays]
    """Each window's final days, where it has any."""
    summed: DataFrame | None
    """One row per user with a view in final days."""
    users: int
    log_sums: dict[Period, LogSum]
    """The sums of `summed`."""
    late_users: dict[str, tuple[Window, DataFrame]]
    """By name, each table of an experiment's late users, with the days that it covers."""

    def log_of(self, task: Task) -> PreparedLog:
        log, stored = self.recent, self.recent.stored
        final = self.final.get(task.window)
        periods = {}
        for period, window in task.windows.items():
            if window in self.final:
                periods[period] = self.final[window].period

        if self.summed is not None and periods:
            log_sums = {new: [self.log_sums[old]] for new, old in periods.items()}
            source = _stored_source(self.summed, periods | _from_start(final), self.users)
            stored = replace(stored, sources=[replace(source, log_sums=log_sums)])

        if stored.reshares is not None:
            stored = replace(stored, reshares=_reshares_of(stored.reshares, final, self.plan.cutoff))
        if final:
            late = sum(rows for *_, rows in final.late)
            stored = replace(stored, late_rows=late, stale_days=final.stale, not_rebuilt=final.not_rebuilt)
            stored = replace(stored, lack_generations=not final.generations, lack_receivers=not final.receivers)
            stored = replace(stored, lack_metrics=final.lacks, lack_bands=not final.bands)
            stored = replace(stored, lack_warm_up=final.lack_warm_up(task.experiment.warm_up_days))
            stored = replace(stored, removed_days=out_of_turn(final.thinned, final.partitions))
            log = _without_outcomes(log, final.lacks)
            if not final.shared_at:
                stored = replace(stored, lack_share_times="shared_at" in log.source.columns)
                log = replace(log, views=log.views.drop("shared"))

        if final and table_name(task) in self.late_users:
            _, table = self.late_users[table_name(task)]
            users, source = stored_since(table, final, self.users)
            stored = replace(stored, late_users=users, sources=[*stored.sources, source])

        row_counts = task_row_counts(task, self.plan, self.recent.row_counts)
        return replace(log, row_counts=row_counts, stored=stored)

    def require_whole(self, window: Window) -> None:
        """The tables as read back must hold every counted view."""
        log_sums = list(self.recent.log_sums)
        if window in self.final:
            log_sums.append(self.log_sums[self.final[window].period])
        held = sum(window_sums(log_sums, window, ("y_d", "y_s")).values())
        counted = window_counts(self.plan.row_counts(window, self.recent.row_counts), window).views
        rounding = 1e-10 if "weight" in self.recent.source.columns else 0
        if not math.isclose(held, counted, rel_tol=rounding):
            raise InputError(
                "The state that was just written does not hold the views that were counted. Either the log changed "
                "during the run, or the state folder is not shared by the driver and all executors. Mend that, and "
                "run again."
            )


def _without_outcomes(log: PreparedLog, positions: Sequence[int]) -> PreparedLog:
    """Blank the metrics that the final days lack. Otherwise a check or a chart would take the open days for all."""
    if not positions:
        return log
    empty = {value_name(position): F.lit(None).cast("double") for position in positions}
    columns = sent_columns(vector(max(positions) + 1, MOST_GENERATIONS))
    lacking = {column for column in columns if column.metric in positions}
    log_sums = []
    for part in log.log_sums:
        log_sums.append(part._replace(sums={**part.sums, **dict.fromkeys(lacking & part.sums.keys(), 0.0)}))
    return replace(log, views=log.views.withColumns(empty), log_sums=log_sums, sample=log.sample.withColumns(empty))


def task_row_counts(task: Task, plan: OpenPass, fresh: list[RowCount]) -> list[RowCount]:
    """The row counts of the experiment's days, stored or just counted, and those of rows without a day."""
    row_counts = [count for count in fresh if count.day is None]
    for window in task.windows.values():
        row_counts += plan.row_counts(window, fresh)
    return row_counts


def finalise(
    rows: CountedRows,
    history: DataFrame | None,
    config: Config,
    plan: OpenPass,
    experiments: Sequence[LateUsers],
    into: Snapshot,
) -> Finalised:
    """Write the tables of a new snapshot, in which their windows are final up to the plan's cutoff."""
    windows = distinct(*(own.task.windows.values() for own in experiments))
    row_counts = rows.census.row_counts
    views, sampled_from = views_of(rows, config, history)
    depths = depths_of(rows.source, config)

    final = _final_days_by_window([own.task for own in experiments], row_counts, plan, depths)
    if any(days.shared_at for days in final.values()) and not share_time(views):
        views = views.withColumn("shared", F.col("time"))  # as for files that lack the column
    summed = into.write("totals", _sums(views, row_counts, plan, final, config.timezone)) if final else None
    late_users = _write_late_users(views, plan, experiments, final, into)
    recent = into.write("recent", _recent(views, plan.cutoff))
    if rows.copies is not None:
        into.write("copies", _recurring(rows.copies, plan.cutoff))
    sample = into.write("lags", _sample(sampled_from, row_counts, plan, Window.around(windows)))
    reshares = into.write("reshares", _stored_reshares(views, plan, final)) if depths == "derived" else None

    users, log_sums = (0, {}) if summed is None else _stored_sums(summed, {days.period for days in final.values()})
    log = PreparedLog(
        source=rows.source,
        row_counts=row_counts,
        views=recent,
        log_sums=sum_views(recent),
        sample=sample,
        all_views=holds_all_views(rows.source, history),
        dense_ids=rows.dense_ids,
        stored=StoredDays(last_day=plan.cutoff, reshares=reshares),
    )
    done = Finalised(plan, log, final, summed, users, log_sums, late_users)
    for window in windows:
        done.require_whole(window)
    return done


def _sums(
    views: DataFrame, fresh: list[RowCount], plan: OpenPass, final: Mapping[Window, FinalDays], zone: str
) -> DataFrame:
    """One row per user with any view: user_id, and a vector for each window's final days.

    Every user of the log is kept, since anyone may yet enrol.
    """
    windows: dict[Period, Window] = {}
    for window, days in final.items():
        windows.setdefault(days.period, window)
    conditions = {period: plan.newly_final(window) for period, window in windows.items()}
    source = view_source(views, conditions, window_counts(fresh, plan.days.until(plan.cutoff)).used)

    amounts: dict[Column, Term] = {}
    resumed = {}
    for window in windows.values():
        days = final[window]
        for column in over(days.period, _stored_columns(views, days)):
            amounts[column] = source.amounts[column]
        for column in _timed_columns(views, days):
            if days.from_start(column.period) != days.period:
                whole = source.amounts[column.over(days.period)]
                amounts[column.over(days.from_start(column.period))] = _timing(days, zone).restricted(whole, column)
        if before := plan.resumed.get(window):
            resumed[days.period] = before.period
            resumed |= {days.from_start(period): stored for period, stored in _from_start(before).items()}

    sources = [replace(source, amounts=amounts)]
    totals = plan.stored("totals") if resumed else None
    if plan.base and totals is not None:
        sources.append(_stored_source(totals, resumed, plan.base.manifest.users))
    return everyone(sources, list(amounts))


def _timing(days: FinalDays, zone: str) -> Timing:
    start = None if days.days.first is None else midnight(days.days.first, zone)
    return Timing(start, start, days.shared_at)


def _write_late_users(
    views: DataFrame,
    plan: OpenPass,
    experiments: Sequence[LateUsers],
    final: Mapping[Window, FinalDays],
    into: Snapshot,
) -> dict[str, tuple[Window, DataFrame]]:
    """See `Finalised.late_users`."""
    written = {}
    for late_users in experiments:
        window = late_users.task.window
        if days := final.get(window):
            source = view_source(views, {MAIN: plan.newly_final(window)}, count=0)
            source = replace(source, timing=_timing(days, late_users.task.config.timezone))
            table = late_users.updated(source, _timed_columns(views, days), days, plan.base, plan.resumed.get(window))
            if table is not None:
                name = table_name(late_users.task)
                written[name] = days.days, into.write(name, table)
    return written


def _stored_columns(views: DataFrame, days: FinalDays) -> list[Column]:
    metrics = len(value_names(views))
    columns = vector(metrics, MOST_GENERATIONS if days.generations else 1)
    if days.receivers:
        columns += receiver_columns(metrics)
    return [column for column in columns if column.metric not in days.lacks]


def _timed_columns(views: DataFrame, days: FinalDays) -> list[Column]:
    """Those that count from each user's assignment."""
    whole = [*_stored_columns(views, days), *([OPENED] if days.shared_at else [])]
    columns = [Y.over(period) for period in days.band_periods]
    for period in days.timed_periods:
        columns += over(period, whole)
    return columns


def _from_start(days: FinalDays | None) -> dict[Period, Period]:
    """For each period that counts from assignment, where `totals` has it for the users assigned at the start."""
    if days is None:
        return {}
    return {period: days.from_start(period) for period in (*days.timed_periods, *days.band_periods)}


def _recent(views: DataFrame, cutoff: int) -> DataFrame:
    columns = ["sender_id", "receiver_id", "generation", "day", "time", "previous_day"]
    return views.where(F.col("day") > cutoff).select(*columns, *share_time(views), *amount_names(views))


def _recurring(copies: DataFrame, cutoff: int) -> DataFrame:
    """The rows of final days whose ids recur in days that the next run reads again."""
    still_open = copies.where(F.col("day") > cutoff)
    return copies.where(F.col("day") <= cutoff).join(still_open, copy_key(copies), "left_semi")


def _sample(views: DataFrame, row_counts: list[RowCount], plan: OpenPass, needed: Window) -> DataFrame:
    fresh = sample_views(views, daily_strides(plan.days, row_counts))
    kept = plan.earlier("lags")
    if kept is None:
        return fresh
    return stacked([fresh, kept.where(within(needed))])


def _final_days_by_window(
    tasks: Sequence[Task], fresh: list[RowCount], plan: OpenPass, depths: Depths
) -> dict[Window, FinalDays]:
    """The final days of each window and pre-period that has any. Windows with the same ones share a vector."""
    experiments = defaultdict(set)
    windows = set()
    for task in tasks:
        for window in task.windows.values():
            experiments[window.until(plan.cutoff)].add(task.key)
            windows.add(window)
    own_days: dict[Window, set[int]] = defaultdict(set)
    for task in tasks:
        own_days[task.window.until(plan.cutoff)].add(task.experiment.warm_up_days)

    by_days: dict[Window, FinalDays] = {}
    final = {}
    for window in sorted(windows, key=repr):
        days = window.until(plan.cutoff)
        if days.empty:
            continue
        if days not in by_days:
            found = _final_days(f"s{len(by_days)}_", window, fresh, plan)
            found.experiments = sorted(experiments[days])
            if days in own_days and window not in plan.resumed:
                found.warm_ups = sorted(own_days[days] - {0})
                found.shared_at = "shared_at" in plan.source.columns
                found.bands = days.first is not None
            # No depths are derived for a pre-period, so its reshares are not stored.
            found.generations &= depths == "logged" or (depths == "derived" and days in own_days)
            by_days[days] = found
        final[window] = by_days[days]
    return final


def _final_days(prefix: str, window: Window, fresh: list[RowCount], plan: OpenPass) -> FinalDays:
    days = window.until(plan.cutoff)
    row_counts = plan.row_counts(window, on_days(fresh, days))
    before = plan.resumed.get(window)
    if before is None:
        return FinalDays(prefix=prefix, days=days, row_counts=row_counts, generations=True, receivers=True)
    late = late_rows(before, fresh)
    return before.model_copy(update={"prefix": prefix, "days": days, "row_counts": row_counts, "late": late})


def _stored_source(summed: DataFrame, periods: Mapping[Period, Period], users: int) -> UserSource:
    """Some vectors of the table `totals`, for the users with any view in them. `periods` maps new to stored.

    Where a period counts from assignment, a user with a time of their own gets it from the table of late users.
    """
    kinds = dict(summed.dtypes)
    selected = []
    amounts = {}
    active = F.lit(False)
    for new, old in periods.items():
        present = columns_in(summed, old)
        if W_S.over(old) in present:
            active |= F.greatest(*over(old, COUNTS)) > 0
        for stored in present:
            column = stored.over(new)
            selected.append(F.col(stored).alias(f"stored_{column}"))
            amount = Term(f"CAST(stored_{column} AS {kinds[stored]})")
            amounts[column] = amount if new.days is None else amount.where("assigned IS NULL")
    return UserSource(summed.where(active).select("user_id", *selected), amounts, users)


def _stored_sums(summed: DataFrame, periods: Iterable[Period]) -> tuple[int, dict[Period, LogSum]]:
    """The number of users, and what they sent in each period. The table holds every user, so that is the whole log."""
    sent = {period: sent_columns(columns_in(summed, period)) for period in periods}
    sums = [F.sum(column).alias(column) for column in distinct(*sent.values())]
    found = summed.agg(F.count("*").alias("users"), *sums).collect()[0].asDict()

    log_sums = {}
    for period, columns in sent.items():
        log_sums[period] = LogSum(None, None, {column.over(MAIN): found[column] or 0 for column in columns})
    return found["users"], log_sums


def _stored_reshares(views: DataFrame, plan: OpenPass, final: Mapping[Window, FinalDays]) -> DataFrame:
    """With `derive_depth`: the LINEAGE of each reshare that counts, with a flag for each window's final days.

    All are kept, since a depth depends on the window, and on parents that have yet to arrive.
    """
    windows = {days.flag: window for window, days in final.items() if days.generations}
    flags = {flag: plan.newly_final(window) for flag, window in windows.items()}
    fresh = _flagged(views.where(F.col("generation") > 1), flags, F.col("day") > plan.cutoff)

    resumed = {flag: plan.resumed[window] for flag, window in windows.items() if window in plan.resumed}
    kept = plan.stored("reshares")
    if kept is None or not resumed:
        return fresh
    flags = {flag: F.col(resumed[flag].flag) if flag in resumed else F.lit(False) for flag in windows}
    return stacked([fresh, _flagged(kept, flags, F.lit(False))])


def _reshares_of(table: DataFrame, final: FinalDays | None, cutoff: int) -> DataFrame:
    """The rows of these final days, and of all open days."""
    wanted = F.col("day") > cutoff
    if final and final.generations:
        wanted |= F.col(final.flag)
    return table.where(wanted)


def _flagged(rows: DataFrame, flags: Mapping[str, Expression], also_kept: Expression) -> DataFrame:
    wanted = also_kept
    for condition in flags.values():
        wanted |= condition
    named = [condition.alias(flag) for flag, condition in flags.items()]
    return rows.where(wanted).select(*LINEAGE, *share_time(rows), *named)


def carried_discoveries(rows: CountedRows, config: Config, plan: OpenPass, into: Snapshot) -> DataFrame:
    """The event_id and status of every row without a sender. Only days that the base does not cover are read."""
    stored = plan.stored("discoveries")
    covered_until = None
    if plan.base and stored is not None and not plan.rewritten:
        covered_until = plan.base.manifest.discoveries_until
    rest = Window(None, rows.days.last).after(covered_until)
    already_read = rows.days.first is None or (rest.first is not None and rest.first >= rows.days.first)

    with nullcontext(rows.events) if already_read else read_history(rows, config, rest) as events:
        is_discovery = (F.col("status") == NO_SENDER) & F.col("event_id").isNotNull()
        ids = events.where(is_discovery).select("event_id", "status")
        if stored is not None:
            ids = stacked([ids, stored])
        return into.write("discoveries", ids.distinct())
