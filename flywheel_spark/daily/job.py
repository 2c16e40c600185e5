"""A daily run: bring the state up to date in one pass over the log, then report on each experiment that is due."""

import datetime as dt
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial

from pyspark.sql import DataFrame, SparkSession

from flywheel_spark.analysis.run import evaluate
from flywheel_spark.config import Config, label_key
from flywheel_spark.daily.final_days import Finalised, finalise, task_row_counts
from flywheel_spark.daily.late_users import LateUsers, read_late_users
from flywheel_spark.daily.log_changes import Expiry, Stamps, list_stamps, stamps_in
from flywheel_spark.daily.manifest import FinalDays, Manifest
from flywheel_spark.daily.outcomes import Failure, Outcome, attempt
from flywheel_spark.daily.parents import carried_discoveries
from flywheel_spark.daily.plan import Group, ReadPlan, counted_partitions, grouped, plan_reads, shape, windows_of
from flywheel_spark.daily.publish import Output
from flywheel_spark.daily.schedule import Schedule, has_expired, is_final
from flywheel_spark.daily.state import Snapshot, State
from flywheel_spark.engine.stages import stage
from flywheel_spark.inputs import AssignmentTable, read_assignments
from flywheel_spark.pipeline.census import on_days
from flywheel_spark.pipeline.counting import CountedRows, counted, require_valid_rows
from flywheel_spark.pipeline.enrolment import read_assigned
from flywheel_spark.pipeline.log import PreparedLog, checked_sample, history_needed, read_history, require_views
from flywheel_spark.pipeline.sample import daily_strides
from flywheel_spark.pipeline.task import Task

_AT_ONCE = 3
"""Experiments in progress. One alone leaves Spark idle while its plans are built and its checks are computed."""

_Pass = tuple[Group, AbstractContextManager[list[PreparedLog | Failure]]]


def run_days(
    session: Callable[[], SparkSession], config: Config, days: Sequence[dt.date], rebuild: bool
) -> Iterator[tuple[dt.date, list[Outcome]]]:
    """Run for each day in turn. A session is asked for only when there is a log to read or to list."""
    state = State(config)
    output = Output(config.output, state.folder / "published")
    output.folder.require_writable()
    state.folder.require_writable()
    for day in days:
        stamps = cache(lambda: list_stamps(session(), config))
        run = _Run(config, day, output, state, Schedule(output, state.folder / "settled", stamps, rebuild))
        planned = [run.planned(Task(config, experiment, as_of=day)) for experiment in config.experiments]
        tasks = [one for one in planned if isinstance(one, Task)]
        reported = iter(run.report(session(), tasks) if tasks else ())
        outcomes = [next(reported) if isinstance(one, Task) else one for one in planned]
        rebuild = rebuild and not tasks
        output.write_index(outcomes, day)
        yield day, outcomes


@dataclass(frozen=True)
class _Run:
    """The run of one day."""

    config: Config
    as_of: dt.date
    output: Output
    state: State
    schedule: Schedule

    def planned(self, task: Task) -> Task | Outcome:
        """The task if it is due, and otherwise why it is not."""

        def decided() -> Task | Outcome:
            return self.schedule.idle(task) or task.checked()

        found = attempt(decided)
        return self._failed(task, found) if isinstance(found, Failure) else found

    def report(self, spark: SparkSession, tasks: Sequence[Task]) -> list[Outcome]:
        """One outcome per task. A failure of a whole table is every experiment's."""
        shared = attempt(partial(self._planned_passes, spark, tasks))
        if isinstance(shared, Failure):
            return [self._failed(task, shared) for task in tasks]
        table, passes = shared
        outcomes = {}
        for group, advanced in passes:
            with ExitStack() as snapshots:
                logs = attempt(partial(snapshots.enter_context, advanced))
                own = [logs] * len(group.tasks) if isinstance(logs, Failure) else logs
                with ThreadPoolExecutor(_AT_ONCE) as pool:
                    for outcome in pool.map(partial(self._outcome, table), group.tasks, own):
                        outcomes[outcome.experiment] = outcome
        return [outcomes[str(task.experiment.id)] for task in tasks]

    def _planned_passes(self, spark: SparkSession, tasks: Sequence[Task]) -> tuple[AssignmentTable, list[_Pass]]:
        """Nearly always there is one."""
        table = read_assignments(spark, self.config)
        expiry = Expiry(spark, self.config, self.schedule.stamps(), self.schedule.rebuild)
        epoch = self.state.epoch()
        if self.schedule.rebuild:
            epoch = max(time.time_ns(), epoch + 1)
        bases = self.state.bases(self.as_of, epoch) if self.config.events.date_column else []
        groups = grouped(tasks, bases, expiry)
        return table, [(group, advance(self.state, group, table, expiry, epoch)) for group in groups]

    def _outcome(self, table: AssignmentTable, task: Task, log: PreparedLog | Failure) -> Outcome:
        found = log if isinstance(log, Failure) else attempt(partial(self._published, table, task, log))
        return self._failed(task, found) if isinstance(found, Failure) else found

    def _published(self, table: AssignmentTable, task: Task, log: PreparedLog) -> Outcome:
        require_views(log.row_counts, task.window)
        sample = checked_sample(log, task)
        with ExitStack() as caches:
            results, _ = evaluate(task, log, sample, read_assigned(table, task, caches))
        standing = self.schedule.standing_report(task)
        if standing and has_expired(results, standing):
            return self._left_standing(task)
        self.output.publish(results)
        self.schedule.record(task)
        failed = ", ".join(check.name for check in results.checks_with("fail"))
        message = f"Failed checks: {failed}." if failed else f"{results.events.used:,} views."
        if task.experiment.spillover:
            message += " The spillover rows are left out; analyze gives them."
        return Outcome(str(task.experiment.id), "reported", message, results)

    def _failed(self, task: Task, failure: Failure) -> Outcome:
        name = str(task.experiment.id)
        if failure.empty and self.schedule.standing_report(task):
            return self._left_standing(task)
        # Data that was there on an earlier day, and is gone, is a failure.
        waiting = failure.empty and not self.output.reported_by(name, self.as_of)
        return Outcome(
            name, "no_data" if waiting else "failed", failure.message, trace=failure.trace, error=failure.error
        )

    def _left_standing(self, task: Task) -> Outcome:
        """Where that report is not yet the final one, as when the end was moved back to it, it is dated today."""
        standing = self.schedule.standing_report(task)
        if standing and not is_final(self.output.latest(str(task.experiment.id)), task):
            self.output.publish(
                standing.model_copy(update={"run": standing.run.model_copy(update={"as_of": self.as_of})})
            )
        self.schedule.record(task, standing)
        reason = self.schedule.unapplied_edit(task) or " Some of its data has expired, so its last report stands."
        return Outcome(str(task.experiment.id), "ended", f"It ended on {task.experiment.end}.{reason}")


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
