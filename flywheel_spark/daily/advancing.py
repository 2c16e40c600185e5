"""Bringing the state up to one day: read what is new, finalise it, and commit."""

import datetime as dt
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

from pyspark.sql import DataFrame

from flywheel_spark.aggregate.row_counts import on_days
from flywheel_spark.aggregate.view_sample import daily_strides
from flywheel_spark.analysis.counting import CountedRows, counted, require_valid_rows
from flywheel_spark.analysis.log import PreparedLog, history_needed, read_history
from flywheel_spark.analysis.task import Task
from flywheel_spark.config import Config, label_key
from flywheel_spark.daily.discoveries import carried_discoveries
from flywheel_spark.daily.expiry import Expiry
from flywheel_spark.daily.file_stamps import Stamps, stamps_in
from flywheel_spark.daily.finalising import Finalised, finalise, task_row_counts
from flywheel_spark.daily.late_users import LateUsers, read_late_users
from flywheel_spark.daily.manifest import FinalDays, Manifest
from flywheel_spark.daily.outcomes import Failure, attempt
from flywheel_spark.daily.read_plan import ReadPlan, counted_partitions, plan_reads, shape, windows_of
from flywheel_spark.daily.resuming import Group
from flywheel_spark.daily.state import Snapshot, State
from flywheel_spark.engine.stages import stage
from flywheel_spark.inputs import AssignmentTable


@contextmanager
def advance(
    state: State, group: Group, assignments: AssignmentTable, expiry: Expiry, epoch: int
) -> Iterator[list[PreparedLog | Failure]]:
    """Each task's log, which can be read within this context. The tasks have one `as_of`.

    A task whose days have bad rows gets a Failure and is left out of the state, so that mending the log mends it.
    """
    tasks, base, config = group.tasks, group.base, state.config
    as_of, cutoff = tasks[0].as_of, tasks[0].last_final_day
    assert as_of is not None
    if base:  # a day that is final stays so, even after late_days was raised
        cutoff = max(cutoff, base.manifest.last_final_day)
    with state.new_snapshot(as_of, base) as snapshot:
        with ExitStack() as caches:
            experiments = [read_late_users(expiry.spark, assignments, task, cutoff, base, caches) for task in tasks]
            plan = plan_reads(windows_of(experiments), cutoff, base, expiry)
            done, failures = _finalised(experiments, plan, snapshot)
        if done is None:
            yield [failure for failure in failures if failure]
            return
        if config.events.date_column:
            snapshot.commit(_manifest(done, state, snapshot, expiry.stamps, epoch, as_of))
        ever_counted = state.ever_counted(as_of)
        logs: list[PreparedLog | Failure] = []
        for task, failure in zip(tasks, failures, strict=True):
            earlier = ever_counted[label_key(str(task.experiment.id))] + ever_counted[None]
            logs.append(failure or _with_days_set_aside(done.log_of(task), task, earlier, expiry.stamps))
        yield logs


def _with_days_set_aside(log: PreparedLog, task: Task, earlier: list[FinalDays], stamps: Stamps | None) -> PreparedLog:
    """See `StoredDays.set_aside`. Without a list of files, partitions before the first with rows count as gone."""
    counted = {count.partition for count in on_days(log.row_counts, task.window) if count.partition is not None}
    days = set()
    for final in earlier:
        for count in on_days(final.row_counts, task.window):
            if count.day is None or count.partition is None or count.partition in counted:
                continue
            is_gone = count.partition < min(counted, default=0) if stamps is None else count.partition not in stamps
            if is_gone:
                days.add(count.day)
    return replace(log, stored=replace(log.stored, set_aside=sorted(days)))


def _finalised(
    experiments: Sequence[LateUsers], plan: ReadPlan, snapshot: Snapshot
) -> tuple[Finalised | None, list[Failure | None]]:
    """The pass for the experiments that have no failure, if there are any; and each one's failure."""
    config = experiments[0].task.config
    strides = partial(daily_strides, plan.days)
    with counted(plan.source, config, plan.days, strides, plan.earlier("copies")) as rows, ExitStack() as opened:
        failures = [attempt(partial(_require_valid, own.task, plan, rows)) for own in experiments]
        sound = [own for own, failure in zip(experiments, failures, strict=True) if failure is None]
        if not sound:
            return None, failures
        history = _history(rows, config, plan, snapshot, opened)
        with stage(rows.events.sparkSession, "Storing the days that are final"):
            return finalise(rows, history, config, plan, sound, snapshot), failures


def _history(
    rows: CountedRows, config: Config, plan: ReadPlan, snapshot: Snapshot, opened: ExitStack
) -> DataFrame | None:
    row_counts = list(rows.census.row_counts)
    for final in plan.resumed.values():
        row_counts += final.row_counts
    days = history_needed(rows, config, row_counts)
    if days is None:
        return None
    if rows.source.origin == "inferred":
        return opened.enter_context(read_history(rows, config, days))
    return carried_discoveries(rows, config, plan, snapshot)


def _require_valid(task: Task, plan: ReadPlan, rows: CountedRows) -> None:
    row_counts = task_row_counts(task, plan, rows.census.row_counts)
    for window in task.windows.values():
        require_valid_rows(rows, task.config, window, row_counts)


def _manifest(
    done: Finalised, state: State, snapshot: Snapshot, stamps: Stamps | None, epoch: int, as_of: dt.date
) -> Manifest:
    plan = done.plan
    cells = set(plan.base.manifest.ahead if plan.base else ())
    for count in done.recent.row_counts:
        if count.partition is not None and count.day is not None:
            cells.add((count.partition, count.day))
    ahead = [(partition, day) for partition, day in cells if partition <= plan.cutoff < day]

    files = None
    if stamps is not None and done.final:
        files = stamps_in(stamps, counted_partitions(done.final, state.config, plan.cutoff))

    discoveries_until = None
    if "discoveries" in snapshot.tables:
        discoveries_until = plan.days.until(plan.cutoff).last

    by_prefix = {final.prefix: final for final in done.final.values()}
    return Manifest(
        fingerprint=state.fingerprint,
        basis=state.basis,
        cutoff=plan.cutoff,
        shape=shape(plan.source),
        epoch=epoch,
        as_of=as_of,
        final_days=list(by_prefix.values()),
        ahead=sorted(ahead),
        users=done.users,
        tables={name: table for name, table in snapshot.tables.items() if name != "recent"},
        files=files,
        discoveries_until=discoveries_until,
        late_users={name: days for name, (days, _) in done.late_users.items()},
    )
