"""The log as an analysis sees it: its views, each with its origin settled, and a sample of them."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from flywheel_spark.advice import Message, Setting
from flywheel_spark.config import Config
from flywheel_spark.engine.frames import reused
from flywheel_spark.engine.stages import stage
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.inputs import EmptyTable, EventLog, explained, read_events, unchanged
from flywheel_spark.pipeline import lineage
from flywheel_spark.pipeline.census import LogSum, RowCount, WindowCounts, on_days, sum_views, window_counts
from flywheel_spark.pipeline.counting import CountedRows, counted, require_valid_rows
from flywheel_spark.pipeline.lineage import LINEAGE
from flywheel_spark.pipeline.numbered import is_worth_numbering, numbered_log, spelling
from flywheel_spark.pipeline.per_user import UserSource
from flywheel_spark.pipeline.rows import (
    NO_SENDER,
    counts_in,
    generation,
    optional_names,
    with_status,
    within,
    within_or_undated,
)
from flywheel_spark.pipeline.sample import FrequentIds, ViewSample, frequent_ids, sample_views, stride, window_strides
from flywheel_spark.pipeline.task import Task
from flywheel_spark.window import Window

Depths = Literal["logged", "derived", "absent", "not_stored"]
"""Where generations come from. They are not_stored when the daily state was counted without them."""


@dataclass(frozen=True)
class StoredDays:
    """What the daily state holds of a task's final days. A log that is read from scratch has none."""

    last_day: int | None = None
    sources: Sequence[UserSource] = ()
    reshares: DataFrame | None = None
    """When depths are derived, the `depths.LINEAGE` of the window's reshares, final or not."""
    late_users: DataFrame | None = None
    """The user_id, as text, and the time `assigned` of each user whose views since then are among the `sources`."""
    lack_generations: bool = False
    lack_receivers: bool = False
    """Whether they were summed without the `receiver_columns`."""
    lack_share_times: bool = False
    """Whether they were summed without the shared_at that the log has now."""
    lack_bands: bool = False
    lack_warm_up: bool = False
    late_rows: int = 0
    """Those that came after their day was final, and are not counted."""
    stale_days: Sequence[int] = ()
    """Final days whose files have changed, and could not be counted again."""
    removed_days: Sequence[int] = ()
    """Final days that have lost files, though not by their age."""
    not_rebuilt: bool = False
    lack_metrics: Sequence[int] = ()
    """The positions of the valued metrics that were added too late for these days. No view has an outcome of them."""
    lost_to_edit: Sequence[int] = ()
    """The days whose rows have expired, and were counted for this experiment only under earlier settings."""


@dataclass(frozen=True)
class PreparedLog:
    """One task's days of the log."""

    source: EventLog
    """For its columns, origin and notes. Its rows are read again only for a message."""
    row_counts: list[RowCount]
    views: DataFrame
    """One row per view of the days that are not `stored`, with its `generation`. Filter it with `rows.counts_in`.

    Its ids and the sample's may be hashes, so a table of users must be `numbered_like` the source before a join.
    """
    log_sums: Sequence[LogSum]
    """Of those views."""
    sample: DataFrame
    """The `sample_views` of all its days, at least as dense as the task's window needs."""
    all_views: bool
    """Whether parents were looked up, because some may be discovery views."""
    dense_ids: bool
    """See `IdSpread.dense`."""
    stored: StoredDays = StoredDays()

    @property
    def has_share_times(self) -> bool:
        return "shared" in self.views.columns

    def counts(self, window: Window) -> WindowCounts:
        return window_counts(self.row_counts, window)

    def last_day(self, window: Window) -> int | None:
        """The window's last day that has rows."""
        days = [count.day for count in on_days(self.row_counts, window) if count.day is not None]
        return max(days, default=None)


def has_parents(source: EventLog) -> bool:
    return {"event_id", "parent_event_id"} <= source.columns


def depths_of(source: EventLog, config: Config) -> Depths:
    if "depth" in source.columns:
        return "logged"
    return "derived" if config.events.derive_depth else "absent"


def partitions_of(days: Window, config: Config) -> Window:
    """Where these days' events may lie: a partition's day may be in another zone, or be the day of arrival."""
    return days.widened(1, 1 + config.late_days)


def open_log(
    spark: SparkSession, config: Config, days: Window, given: Any = None, dated: bool = False, scan: bool = True
) -> EventLog:
    """The log, pruned to these days. Times are read only where a window or an inferred origin needs them."""
    partitions = [partitions_of(days, config)] if days.bounded else None
    dated = dated or days.bounded
    source = read_events(spark, config, given, dated=dated, partitions=partitions, scan=scan)
    if source.origin == "inferred" and not dated:
        return read_events(spark, config, given, dated=True, scan=scan)
    return source


def history_needed(rows: CountedRows, config: Config, row_counts: Sequence[RowCount]) -> Window | None:
    """The days whose rows `views_of` must look origins up in, if the views cannot tell their own."""
    if rows.source.origin == "inferred":
        return _lookback(rows, config)
    looked_up = rows.source.origin == "parent_event_id" and "event_id" in rows.source.columns
    if looked_up and any(count.status == NO_SENDER for count in row_counts):
        return Window(None, rows.days.last)
    return None


@contextmanager
def read_history(rows: CountedRows, config: Config, days: Window, given: Any = None) -> Iterator[DataFrame]:
    """The rows of these days and perhaps of others, with their `status`."""
    if not (config.events.date_column and rows.days.bounded):
        yield rows.events
        return
    spark = rows.events.sparkSession
    source = open_log(spark, config, days, given)
    with unchanged(spark, source.listing, "log"):
        yield with_status((numbered_log(source) if rows.source.numbered else source).frame)


def views_of(rows: CountedRows, config: Config, history: DataFrame | None) -> tuple[DataFrame, DataFrame]:
    """The views, each with its `generation`; and those of them that the sample can be drawn from.

    `history` has the days of `history_needed`.
    """
    is_view = F.col("sender_id") != F.col("receiver_id")
    views = rows.readable.where(is_view)
    if history is None:
        cached = rows.cached.where(is_view)
        return views.withColumn("generation", generation()), cached.withColumn("generation", generation())

    if rows.source.origin == "inferred":
        receipts = history.where(within(_lookback(rows, config)))
        views = lineage.with_inferred_origins(views, receipts, config.events.lookback_days)
    else:
        views = lineage.with_discovered_parents(views, history)
    views = views.withColumn("generation", generation())
    return views, views


def holds_all_views(source: EventLog, history: DataFrame | None) -> bool:
    """See `PreparedLog.all_views`."""
    return history is not None and source.origin != "inferred"


def _lookback(rows: CountedRows, config: Config) -> Window:
    return rows.days.widened(config.events.lookback_days + 1, 0)


@contextmanager
def prepared(
    spark: SparkSession,
    task: Task,
    events: Any = None,
    dated: bool = False,
    most_rows: int | None = None,
    may_number: bool = False,
) -> Iterator[PreparedLog]:
    """The task's days of the log, or their first rows. Meanwhile an engine's failure on a file is an InputError.

    `may_number` says that the caller can work with a `numbered_log`.
    """
    config = task.checked().config
    strides = partial(window_strides, task.window)
    dated = dated or task.window.bounded or task.experiment.warm_up_days > 0
    with explained(), ExitStack() as caches:
        source = open_log(spark, config, task.days, events, dated, scan=most_rows is None)
        if most_rows is not None:
            first_rows = source.frame.where(within_or_undated(task.days)).limit(most_rows)
            source = replace(source, frame=first_rows, parsed=True)
        if may_number and is_worth_numbering(source, task):
            source = numbered_log(source)
        rows = caches.enter_context(counted(source, config, task.days, strides))
        row_counts = rows.census.row_counts
        for window in task.windows.values():
            require_valid_rows(rows, config, window, row_counts)
        require_views(row_counts, task.window)

        history = None
        if days := history_needed(rows, config, row_counts):
            history = caches.enter_context(read_history(rows, config, days, events))
        views, sampled_from = views_of(rows, config, history)

        if history is None:
            log_sums = rows.census.log_sums
            sample = sample_views(sampled_from, strides(row_counts))
        else:  # origins were looked up, so the census could not sum by them
            columns = *LINEAGE, "generation", "content_id", *optional_names(views)
            views = caches.enter_context(reused(views.select(*columns)))
            log_sums = sum_views(views)
            sample = caches.enter_context(reused(sample_views(views, strides(row_counts))))

        yield PreparedLog(
            source=source,
            row_counts=row_counts,
            views=views,
            log_sums=log_sums,
            sample=sample,
            all_views=holds_all_views(source, history),
            dense_ids=rows.dense_ids,
        )


@dataclass(frozen=True)
class CheckedSample(ViewSample):
    frequent: FrequentIds
    placeholders: list[str]
    """The parent ids that seem to mean "none", where that matters and they are not declared to be real."""


def require_views(row_counts: Sequence[RowCount], window: Window) -> None:
    counts = window_counts(row_counts, window)
    if counts.read == 0 and window.bounded:
        raise EmptyTable(
            f"The log has no events from {window}. Check start, end, timezone, where and the event_time column."
        )
    if counts.read == 0:
        raise EmptyTable("The log is empty: the events table has no rows. Check its path, and the job that writes it.")
    if counts.used == 0:
        dropped = ", ".join(f"{rows:,} {reason}" for reason, rows in counts.dropped.items() if rows)
        raise InputError(f"Every row of the log was dropped ({dropped}). Check the sender_id and receiver_id columns.")


def checked_sample(log: PreparedLog, task: Task) -> CheckedSample:
    """The sample of the task's window. A placeholder among its parents is refused, unless `no_parent` is set."""
    sample = ViewSample(log.sample.where(counts_in(task.window)), stride(log.counts(task.window).read))
    with stage(log.sample.sparkSession, "Sampling views"):
        frequent = frequent_ids(sample, log.all_views)

    no_parent = task.config.events.no_parent
    parents_matter = task.baselines or log.source.origin == "parent_event_id"
    placeholders = []
    if parents_matter and no_parent != ():
        placeholders = frequent.placeholders(partial(spelling, log.source, "parent_event_id"))
    if placeholders and no_parent is None:
        raise InputError(
            Message(
                f"Views from different senders have the parent_event_id {quoted(placeholders)}, which looks like a "
                'placeholder for "no parent". If it is, set ',
                Setting("events", "no_parent", placeholders),
                "; if it is a real id, set ",
                Setting("events", "no_parent", [], "unsaid"),
                ".",
            )
        )
    return CheckedSample(sample.rows, sample.step, frequent, placeholders)
