"""The sources that each user's totals are summed from. Every command builds them here."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.pipeline.census import LogSum, window_sums
from flywheel_spark.pipeline.cohort import Cohort
from flywheel_spark.pipeline.lineage import deep_sources, first_order_source
from flywheel_spark.pipeline.log import Depths, PreparedLog, depths_of, has_parents
from flywheel_spark.pipeline.metric_tables import CountedTable, metric_tables
from flywheel_spark.pipeline.per_user import Timing, UserSource, view_source
from flywheel_spark.pipeline.rows import counts_in
from flywheel_spark.pipeline.task import Task
from flywheel_spark.stats.columns import MOST_GENERATIONS, PRE, Column, Period, sent_columns, vector
from flywheel_spark.stats.statistics import Anchor
from flywheel_spark.window import Window, midnight


@dataclass(frozen=True)
class Totals:
    log: PreparedLog
    windows: Mapping[Period, Window]
    depths: Depths
    sources: Sequence[UserSource]
    metric_tables: Sequence[CountedTable]

    def has(self, column: Column) -> bool:
        return any(column in source.amounts for source in self.sources)

    def anchor(self, period: Period, metrics: int, traffic: float | None, last_day: int | None = None) -> Anchor:
        """For a window, or for its days up to `last_day`."""
        generations = MOST_GENERATIONS if self.depths in ("logged", "derived") else 1
        columns = sent_columns(vector(metrics, generations))
        days = self.windows[period]
        if last_day is not None:
            days = days.until(last_day)
        log_sums: list[LogSum] = []
        for source in self.sources:
            log_sums += source.log_sums.get(period, ())
        return Anchor.of(window_sums(log_sums, days, columns), traffic)


@contextmanager
def totalled(
    log: PreparedLog,
    task: Task,
    cohort: Cohort | None,
    windows: Mapping[Period, Window] | None = None,
    first_day: int | None = None,
) -> Iterator[Totals]:
    """The sources for the task's windows, or for these. What is cached for them is released on leaving.

    `first_day` is the log's own, which stands in for a start.
    """
    windows = windows or task.windows
    first = task.begins
    if first is None and first_day is not None:
        first = midnight(first_day, task.config.timezone)
    timing = Timing(task.begins, first, log.has_share_times)
    sources = [_views(log, windows)]
    if task.baselines and has_parents(log.source) and "weight" not in log.source.columns:
        sources.append(first_order_source(log.views.where(counts_in(task.window))))

    depths = depths_of(log.source, task.config)
    if depths != "absent" and log.stored.lack_generations:
        depths = "not_stored"

    with ExitStack() as caches:
        tables = caches.enter_context(metric_tables(log, task, cohort))
        for period, window in windows.items():
            if depths == "derived" and period != PRE:
                reshares = _reshares(log).where(counts_in(window))
                sources += caches.enter_context(deep_sources(reshares, period, log.dense_ids))
        timed = [replace(source, timing=timing, numbered=log.source.numbered) for source in sources]
        of_tables = [source for table in tables for source in table.sources]
        yield Totals(log, windows, depths, [*timed, *log.stored.sources, *of_tables], tables)


def _views(log: PreparedLog, windows: Mapping[Period, Window]) -> UserSource:
    conditions = {period: counts_in(window) for period, window in windows.items()}
    days = Window.around(windows.values()).after(log.stored.last_day)
    source = view_source(log.views, conditions, log.counts(days).used)
    return replace(source, log_sums=dict.fromkeys(windows, log.log_sums))


def _reshares(log: PreparedLog) -> DataFrame:
    if log.stored.reshares is not None:
        return log.stored.reshares
    return log.views.where(F.col("generation") > 1)
