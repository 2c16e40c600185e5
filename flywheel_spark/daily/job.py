"""A daily run: bring the state up to date in one pass over the log, then report on each experiment that is due."""

import datetime as dt
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial

from pyspark.sql import DataFrame, SparkSession

from flywheel_spark.analysis.run import evaluate
from flywheel_spark.config import Config
from flywheel_spark.daily.final_days import Finalised, carried_discoveries, finalise, task_row_counts
from flywheel_spark.daily.late_users import LateUsers, read_late_users
from flywheel_spark.daily.log_changes import Expiry, Stamps, list_stamps, stamps_in
from flywheel_spark.daily.manifest import Manifest
from flywheel_spark.daily.outcomes import Failure, Outcome, attempt
from flywheel_spark.daily.plan import LogPass, ReadPlan, counted_partitions, plan_passes, plan_reads, shape, windows_of
from flywheel_spark.daily.publish import Output
from flywheel_spark.daily.schedule import Schedule, has_expired, is_final
from flywheel_spark.daily.state import Snapshot, State
from flywheel_spark.documents.results import Results
from flywheel_spark.engine.stages import stage
from flywheel_spark.inputs import AssignmentTable, read_assignments
from flywheel_spark.pipeline.counting import CountedRows, counted, require_valid_rows
from flywheel_spark.pipeline.enrolment import read_assigned
from flywheel_spark.pipeline.log import PreparedLog, checked_sample, history_needed, read_history, require_views
from flywheel_spark.pipeline.sample import daily_strides
from flywheel_spark.pipeline.task import Task

_AT_ONCE = 3
"""Experiments in progress. One alone leaves Spark idle while its plans are built and its checks are computed."""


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
        tasks = [due for due in planned if isinstance(due, Task)]
        reported = iter(run.report(session(), tasks) if tasks else ())
        outcomes = [next(reported) if isinstance(due, Task) else due for due in planned]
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
        found = attempt(lambda: self.schedule.idle(task) or task.checked())
        return self._failed(task, found) if isinstance(found, Failure) else found

    def report(self, spark: SparkSession, tasks: Sequence[Task]) -> list[Outcome]:
        """One outcome per task. A failure of a whole table is every experiment's."""
        shared = attempt(partial(self._opened, spark, tasks))
        if isinstance(shared, Failure):
            return [self._failed(task, shared) for task in tasks]
        table, expiry, epoch, passes = shared
        outcomes = {}
        for log_pass in passes:
            with ExitStack() as snapshots:
                logs = attempt(partial(snapshots.enter_context, _advanced(self.state, log_pass, table, expiry, epoch)))
                own = [logs] * len(log_pass.tasks) if isinstance(logs, Failure) else logs
                with ThreadPoolExecutor(_AT_ONCE) as pool:
                    for outcome in pool.map(partial(self._outcome, table), log_pass.tasks, own):
                        outcomes[outcome.experiment] = outcome
        return [outcomes[str(task.experiment.id)] for task in tasks]

    def _opened(self, spark: SparkSession, tasks: Sequence[Task]) -> tuple[AssignmentTable, Expiry, int, list[LogPass]]:
        """What all tasks share: the assignments, what has expired, the epoch, and the passes over the log."""
        table = read_assignments(spark, self.config)
        expiry = Expiry(spark, self.config, self.schedule.stamps(), self.schedule.rebuild)
        epoch = self.state.epoch()
        if self.schedule.rebuild:
            epoch = max(time.time_ns(), epoch + 1)
        bases = self.state.bases(self.as_of, epoch) if self.config.events.date_column else []
        return table, expiry, epoch, plan_passes(tasks, bases, expiry)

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
            return self._left_standing(task, standing)
        self.output.publish(results)
        self.schedule.record(task)
        failed = ", ".join(check.name for check in results.checks_with("fail"))
        message = f"Failed checks: {failed}." if failed else f"{results.events.used:,} views."
        if task.experiment.spillover:
            message += " The spillover rows are left out; analyze gives them."
        return Outcome(str(task.experiment.id), "reported", message, results)

    def _failed(self, task: Task, failure: Failure) -> Outcome:
        name = str(task.experiment.id)
        if failure.empty and (standing := self.schedule.standing_report(task)):
            return self._left_standing(task, standing)
        # Data that was there on an earlier day, and is gone, is a failure.
        waiting = failure.empty and not self.output.reported_by(name, self.as_of)
        return Outcome(name, "no_data" if waiting else "failed", failure.message, None, failure.trace, failure.error)

    def _left_standing(self, task: Task, standing: Results) -> Outcome:
        """If that report is not yet the final one, as when the end was moved back to it, it is published as today's."""
        if not is_final(self.output.latest(str(task.experiment.id)), task):
            run = standing.run.model_copy(update={"as_of": self.as_of})
            self.output.publish(standing.model_copy(update={"run": run}))
        return self.schedule.let_stand(task, standing)


@contextmanager
def _advanced(
    state: State, log_pass: LogPass, assignments: AssignmentTable, expiry: Expiry, epoch: int
) -> Iterator[list[PreparedLog | Failure]]:
    """Read what is new, store the days that are final, and commit. Gives each task's log, to be read in this context.

    A task whose days have bad rows gets a Failure and is left out of the state, so that mending the log mends it.
    """
    tasks, base, config = log_pass.tasks, log_pass.base, state.config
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
            if failure:
                logs.append(failure)
                continue
            log = done.log_of(task)
            lost = expiry.lost_days(ever_counted[task.key] + ever_counted[None], log.row_counts, task.window)
            logs.append(replace(log, stored=replace(log.stored, lost_to_edit=lost)))
        yield logs


def _finalised(
    experiments: Sequence[LateUsers], plan: ReadPlan, snapshot: Snapshot
) -> tuple[Finalised | None, list[Failure | None]]:
    """Returns the finalised log, or None if every experiment has bad rows; and each experiment's failure, if any."""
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
    """The earlier rows that this run's views may name as parents, if it needs any."""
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
