"""One pass over the log for all experiments: days that can no longer change are summed per user, the rest kept."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.aggregate.depths import LINEAGE
from flywheel_spark.aggregate.log_sums import LogSum, sum_views, window_sums
from flywheel_spark.aggregate.per_user import everyone
from flywheel_spark.aggregate.row_counts import RowCount, on_days, window_counts
from flywheel_spark.aggregate.rows import counts_in, value_names, within
from flywheel_spark.aggregate.vectors import view_source
from flywheel_spark.aggregate.view_sample import daily_strides, sample_views
from flywheel_spark.analysis.counting import CountedRows
from flywheel_spark.analysis.log import PreparedLog, StoredDays, depths_of, holds_all_views, views_of
from flywheel_spark.analysis.task import Task
from flywheel_spark.config import Config
from flywheel_spark.daily.lateness import late_rows
from flywheel_spark.daily.manifest import FinalDays
from flywheel_spark.daily.read_plan import ReadPlan
from flywheel_spark.daily.state import Snapshot
from flywheel_spark.daily.stored_days import stored_source, stored_sums
from flywheel_spark.engine.frames import stacked
from flywheel_spark.errors import InputError
from flywheel_spark.stats.columns import MOST_GENERATIONS, vector
from flywheel_spark.window import Window


@dataclass(frozen=True)
class Finalised:
    """The log after that pass, as read back from the snapshot. No experiment reads the log itself again."""

    plan: ReadPlan
    recent: PreparedLog
    """The views after the final days, with the row counts of this run."""
    final: dict[Window, FinalDays]
    """Each window's final days, where it has any."""
    summed: DataFrame | None
    """One row per user with a view in final days."""
    users: int
    log_sums: dict[str, LogSum]
    """Of that table, by prefix."""

    def log_of(self, task: Task) -> PreparedLog:
        stored = self.recent.stored
        prefixes = {}
        for prefix, window in task.windows.items():
            if window in self.final:
                prefixes[prefix] = self.final[window].prefix

        if self.summed is not None and prefixes:
            log_sums = {new: [self.log_sums[old]] for new, old in prefixes.items()}
            source = stored_source(self.summed, prefixes, self.users)
            stored = replace(stored, sources=[replace(source, log_sums=log_sums)])

        if final := self.final.get(task.window):
            late = sum(rows for *_, rows in final.late)
            stored = replace(stored, lack_generations=not final.generations, late_rows=late, stale_days=final.stale)

        row_counts = task_row_counts(task, self.plan, self.recent.row_counts)
        return replace(self.recent, row_counts=row_counts, stored=stored)

    def require_whole(self, window: Window) -> None:
        """The tables as read back must hold every counted view."""
        log_sums = list(self.recent.log_sums)
        if window in self.final:
            log_sums.append(self.log_sums[self.final[window].prefix])
        held = sum(window_sums(log_sums, window, ("y_d", "y_s")).values())
        if held != window_counts(self.plan.row_counts(window, self.recent.row_counts), window).used:
            raise InputError(
                "The state that was just written does not hold the views that were counted. Either the log changed "
                "during the run, or the state folder is not shared by the driver and all executors. Mend that, and "
                "run again."
            )


def task_row_counts(task: Task, plan: ReadPlan, fresh: list[RowCount]) -> list[RowCount]:
    """Those of the experiment's days, stored or just counted, and those of rows without a day."""
    row_counts = [count for count in fresh if count.day is None]
    for window in task.windows.values():
        row_counts += plan.row_counts(window, fresh)
    return row_counts


def finalise(
    rows: CountedRows, history: DataFrame | None, config: Config, plan: ReadPlan, windows: set[Window], into: Snapshot
) -> Finalised:
    """Write the tables of a new snapshot, in which these windows are final up to the plan's cutoff."""
    spark, row_counts = rows.events.sparkSession, rows.census.row_counts
    views, sampled_from = views_of(rows, config, history)
    depths = depths_of(rows.source, config)
    needed = Window.around(windows)

    # Windows with the same final days share one vector.
    distinct: dict[Window, FinalDays] = {}
    own_vector: dict[Window, FinalDays] = {}
    final: dict[Window, FinalDays] = {}
    for window in sorted(windows, key=str):
        days = window.until(plan.cutoff)
        if days.empty:
            continue
        if days not in distinct:
            distinct[days] = _final_days(f"s{len(distinct)}_", window, row_counts, plan, depths != "absent")
            own_vector[window] = distinct[days]
        final[window] = distinct[days]

    if final:
        into.write("totals", _sums(views, row_counts, plan, own_vector))
    into.write("recent", _recent(views, plan.cutoff))
    if rows.copies is not None:
        into.write("copies", _recurring(rows.copies, plan.cutoff))
    into.write("lags", _sample(sampled_from, row_counts, plan, needed))
    if depths == "derived":
        into.write("reshares", _reshares(views, plan).where(within(needed)))

    summed = into.read(spark, "totals")
    recent = into.read(spark, "recent")
    sample = into.read(spark, "lags")
    assert recent is not None
    assert sample is not None
    users, log_sums = (0, {}) if summed is None else stored_sums(summed, distinct.values())
    log = PreparedLog(
        source=rows.source,
        row_counts=row_counts,
        views=recent,
        log_sums=sum_views(recent),
        sample=sample,
        all_views=holds_all_views(rows.source, history),
        dense_ids=rows.dense_ids,
        stored=StoredDays(last_day=plan.cutoff, reshares=into.read(spark, "reshares")),
    )
    done = Finalised(plan, log, final, summed, users, log_sums)
    for window in windows:
        done.require_whole(window)
    return done


def _final_days(prefix: str, window: Window, fresh: list[RowCount], plan: ReadPlan, has_depths: bool) -> FinalDays:
    days = window.until(plan.cutoff)
    before = plan.resumed.get(window)
    return FinalDays(
        prefix=prefix,
        days=days,
        row_counts=plan.row_counts(window, on_days(fresh, days)),
        generations=has_depths and (before is None or before.generations),
        late=late_rows(before, fresh) if before else [],
        stale=before.stale if before else [],
    )


def _sums(views: DataFrame, fresh: list[RowCount], plan: ReadPlan, final: Mapping[Window, FinalDays]) -> DataFrame:
    """One row per user with any view: user_id, and a vector for each window's final days.

    Every user of the log is kept, since anyone may yet enrol.
    """
    conditions = {}
    resumed = {}
    names = []
    for window, days in final.items():
        conditions[days.prefix] = counts_in(days.days) & within(plan.remaining(window))
        if window in plan.resumed:
            resumed[days.prefix] = plan.resumed[window].prefix
        for column in vector(len(value_names(views)), MOST_GENERATIONS if days.generations else 1):
            names.append(days.prefix + column.name)

    count = window_counts(fresh, plan.days.until(plan.cutoff)).used
    sources = [view_source(views, conditions, count)]
    before = plan.stored("totals") if resumed else None
    if plan.base and before is not None:
        sources.append(stored_source(before, resumed, plan.base.manifest.users))
    return everyone(sources, names)


def _recent(views: DataFrame, cutoff: int) -> DataFrame:
    columns = ["sender_id", "receiver_id", "generation", "day", "previous_day", *value_names(views)]
    return views.where(F.col("day") > cutoff).select(columns)


def _recurring(copies: DataFrame, cutoff: int) -> DataFrame:
    """The rows of final days whose ids recur in days that the next run reads again."""
    still_open = copies.where(F.col("day") > cutoff)
    return copies.where(F.col("day") <= cutoff).join(still_open, "event_id", "left_semi")


def _sample(views: DataFrame, row_counts: list[RowCount], plan: ReadPlan, needed: Window) -> DataFrame:
    fresh = sample_views(views, daily_strides(plan.days, row_counts))
    kept = plan.earlier("lags")
    if kept is None:
        return fresh
    return stacked([fresh, kept.where(within(needed))])


def _reshares(views: DataFrame, plan: ReadPlan) -> DataFrame:
    """Every reshare, since a depth depends on the window and on parents that may yet arrive."""
    fresh = views.where(F.col("generation") > 1).select(*LINEAGE)
    kept = plan.stored("reshares")
    if kept is None or not plan.resumed:
        return fresh
    is_final = F.lit(False)
    for final in plan.resumed.values():
        is_final |= within(final.days)
    return stacked([fresh.where(~is_final), kept.where(is_final)])
