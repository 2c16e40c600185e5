"""Refusing a window that has no views, or whose parents would give a wrong number."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

from flywheel_spark.aggregate.frequent_ids import FrequentIds, frequent_ids
from flywheel_spark.aggregate.row_counts import RowCount, window_counts
from flywheel_spark.aggregate.rows import counts_in
from flywheel_spark.aggregate.view_sample import ViewSample, stride
from flywheel_spark.analysis.log import PreparedLog
from flywheel_spark.analysis.task import Task
from flywheel_spark.engine.stages import stage
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.inputs import EmptyTable
from flywheel_spark.window import Window


@dataclass(frozen=True)
class CheckedSample:
    sample: ViewSample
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
    placeholders = frequent.placeholders if parents_matter and no_parent != () else []
    if placeholders and no_parent is None:
        listed = ", ".join(json.dumps(value, ensure_ascii=False) for value in placeholders)
        raise InputError(
            f"Views from different senders have the parent_event_id {quoted(placeholders)}, which looks like a "
            f'placeholder for "no parent". If it is, set no_parent = [{listed}] under [events]; if it is a real '
            "id, set no_parent = []."
        )
    return CheckedSample(sample, frequent, placeholders)
