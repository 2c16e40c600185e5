"""The passes that count the log's rows: find repeated ids, take the census, and cache copies and a sample."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from flywheel_spark.config import Config
from flywheel_spark.engine.frames import broadcast_if_small, reused, stacked
from flywheel_spark.engine.stages import stage
from flywheel_spark.inputs import EventLog, rows_changed, unchanged
from flywheel_spark.pipeline import dedupe
from flywheel_spark.pipeline.census import Census, RowCount, count_rows, take_census, window_counts
from flywheel_spark.pipeline.dedupe import IdSpread, id_spread
from flywheel_spark.pipeline.rows import INVALID, require_valid, with_status, within
from flywheel_spark.pipeline.sample import is_sampled
from flywheel_spark.window import Window

Strides = Callable[[Sequence[RowCount]], Column]
"""From row counts, the stride at which each row is sampled. Fewer rows never give a longer stride."""


@dataclass(frozen=True)
class CountedRows:
    """The log over some days, ready for any window within them."""

    source: EventLog
    days: Window
    events: DataFrame
    """Every row that was read, with its `status`."""
    readable: DataFrame
    """The readable rows of those days, with `previous_day`. Filter them with `rows.counts_in`."""
    cached: DataFrame
    """Of those, the sampled rows, plus the rows whose event id may repeat."""
    copies: DataFrame | None
    """The rows whose event id may repeat. None if no id does."""
    census: Census
    dense_ids: bool
    """See `IdSpread.dense`."""


@contextmanager
def counted(
    source: EventLog, config: Config, days: Window, strides: Strides, earlier_copies: DataFrame | None = None
) -> Iterator[CountedRows]:
    """On leaving, the log must still be as it was, and what is cached is released.

    `earlier_copies` are rows of days that are not read, whose ids recur in these days.
    """
    spark = source.frame.sparkSession
    with unchanged(spark, source.listing, "log"), ExitStack() as caches:
        events = with_status(source.frame)
        if source.parsed:
            events = caches.enter_context(reused(events))

        spread = candidates = None
        deduplicated = deduplicates(source, config)
        if deduplicated or ("event_id" in source.columns and config.events.derive_depth):
            with stage(spark, "Finding repeated event ids"):
                spread = id_spread(events)
                if deduplicated:
                    candidates = _candidates(events.where(within(days)), earlier_copies, spread, caches)

        with stage(spark, "Counting the log's rows"):
            singles = events if candidates is None else dedupe.singles(events, candidates)
            census = take_census(singles, days)
            rows = dedupe.without_copies(singles)
            sampled = is_sampled(strides(census.row_counts))
            if candidates is None:
                cached = caches.enter_context(reused(rows.where(sampled)))
                copies = None
            else:
                ordered = caches.enter_context(
                    reused(_candidates_and_sample(events, candidates, sampled, earlier_copies, days))
                )
                cached = ordered.where(~F.col("is_earlier"))
                copies = ordered.where("compared").select(rows.columns)
                others = cached.where("is_candidate").select(rows.columns)
                census += take_census(others, days)
                rows = stacked([rows, others])

        yield CountedRows(
            source=source,
            days=days,
            events=events,
            readable=rows.where(_is_readable(days)),
            cached=cached.where(_is_readable(days)),
            copies=copies,
            census=census,
            dense_ids=spread is not None and spread.dense,
        )
        if not source.listing.complete:
            _require_same_count(events, days, census)


def deduplicates(source: EventLog, config: Config) -> bool:
    return "copy_key" in source.frame.columns or (config.events.dedupe and "event_id" in source.columns)


def require_valid_rows(rows: CountedRows, config: Config, window: Window, row_counts: Sequence[RowCount]) -> None:
    in_window = rows.events.where(F.col("day").isNull() | within(window))
    invalid = window_counts(row_counts, window).invalid
    require_valid(in_window, "log", invalid, config.events.max_invalid_fraction, rows.source.remedy)


def _candidates(events: DataFrame, earlier: DataFrame | None, spread: IdSpread, caches: ExitStack) -> DataFrame | None:
    """None if no id repeats. Ids of unreadable rows do no harm, and leaving them in spares reading other columns."""
    key = dedupe.copy_key(events)
    ids = events.select(key)
    if earlier is not None:
        ids = stacked([ids, earlier.select(key)])
    spread = spread._replace(dense=spread.dense and key == "event_id")
    candidates = caches.enter_context(reused(dedupe.find_candidates(ids, spread)))
    count = candidates.count()
    return broadcast_if_small(candidates, count) if count else None


def _candidates_and_sample(
    events: DataFrame, candidates: DataFrame, sampled: Column, earlier: DataFrame | None, days: Window
) -> DataFrame:
    """The candidates' rows, with their copies in order, and the sampled rows. One scan finds both."""
    is_candidate = F.col("is_candidate")
    rows = dedupe.marked(events, candidates).where(is_candidate | sampled)
    compared = is_candidate & _is_readable(days)
    rows = rows.withColumns({"compared": compared.eqNullSafe(True), "is_earlier": F.lit(False)})
    if earlier is not None:
        earlier = earlier.withColumns({"compared": F.lit(True), "is_earlier": F.lit(True)})
        rows = stacked([rows, earlier]).select(rows.columns)
    return dedupe.with_copies_ordered(rows)


def _is_readable(days: Window) -> Column:
    return within(days) & (F.col("status") < INVALID)


def _require_same_count(events: DataFrame, days: Window, census: Census) -> None:
    """For a table whose files cannot be listed."""
    first = window_counts(census.row_counts, days).invalid.rows
    last = count_rows(events, days)
    if first != last:
        raise rows_changed("log", first, last)
