"""A daily run: the shared pass over the log, and each due experiment's report."""

import datetime as dt
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import cache, partial

from pyspark.sql import SparkSession

from flywheel_spark.analysis.enrolment import read_assigned
from flywheel_spark.analysis.log import PreparedLog
from flywheel_spark.analysis.pipeline import evaluate
from flywheel_spark.analysis.task import Task
from flywheel_spark.analysis.usable import checked_sample, require_views
from flywheel_spark.config import Config
from flywheel_spark.daily.advancing import advance
from flywheel_spark.daily.expiry import Expiry
from flywheel_spark.daily.file_stamps import list_stamps
from flywheel_spark.daily.outcomes import Failure, Outcome, attempt
from flywheel_spark.daily.publishing import Output
from flywheel_spark.daily.resuming import Group, grouped
from flywheel_spark.daily.schedule import Schedule, has_expired, is_final
from flywheel_spark.daily.state import State
from flywheel_spark.inputs import AssignmentTable, read_assignments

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
