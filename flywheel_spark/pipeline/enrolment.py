"""From the assignments table to one experiment's cohort."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from flywheel_spark.advice import ExperimentSetting, Message, Under
from flywheel_spark.config import Config, Experiment, label_key, looks_like_holdout
from flywheel_spark.engine.frames import reused, stacked
from flywheel_spark.engine.stages import stage
from flywheel_spark.errors import InputError, quoted, suggestion
from flywheel_spark.inputs import AssignmentTable, EmptyTable, EventLog, no_rows_lost, read_assignments, unchanged
from flywheel_spark.pipeline.cohort import (
    HOLDOUT,
    ArmLabels,
    Cohort,
    assignment_times,
    coded,
    count_enrolment,
    enrolled,
    has_own_time,
    labels,
    segment_values,
)
from flywheel_spark.pipeline.log import PreparedLog, StoredDays
from flywheel_spark.pipeline.per_user import same_ids
from flywheel_spark.pipeline.rows import require_valid
from flywheel_spark.pipeline.task import Task
from flywheel_spark.window import day_date, day_number, midnight


@dataclass(frozen=True)
class Assigned:
    """One experiment's rows of the assignments, as `AssignmentTable.of` gives them. Few are invalid."""

    table: AssignmentTable
    task: Task
    rows: DataFrame
    labels: ArmLabels

    def with_ids_of(self, log: EventLog) -> DataFrame:
        """The rows. Their ids are integers when both tables' are, and text otherwise."""
        kind = "STRING" if self.labels.text_ids or log.text_users else "BIGINT"
        return self.rows.withColumn("user_id", F.expr(f"TRY_CAST(user_id AS {kind})"))


def optional_assignments(spark: SparkSession, config: Config, given: Any) -> AssignmentTable | None:
    """For the commands that also work on a log alone."""
    return read_assignments(spark, config, given) if config.assignments.located or given is not None else None


def require_teams(task: Task, table: AssignmentTable | None) -> None:
    if task.experiment.unit and table is None:
        raise InputError("unit names a column of the assignments, and there are none. Give them, or remove unit.")


def read_assigned(table: AssignmentTable, task: Task, caches: ExitStack) -> Assigned:
    """The users assigned by the window's last day. When `caches` is closed, the table must not have lost any."""
    experiment, last_day = task.experiment, task.window.last
    rows = enrolled(table.of(experiment), last_day)
    caches.enter_context(unchanged(rows.sparkSession, table.listing, "assignments table"))
    with stage(rows.sparkSession, "Reading the assignments"):
        if table.parsed:
            rows = caches.enter_context(reused(rows))
        found = labels(rows)
    if found.invalid.rows == 0:
        raise EmptyTable(_nobody(table, experiment, last_day))
    require_valid(rows, "assignments", found.invalid, task.config.assignments.max_invalid_fraction, table.remedy)
    if not table.listing.complete:
        caches.enter_context(no_rows_lost(rows, found.invalid.rows, "assignments table"))
    return Assigned(table, task, rows, found)


def enrol(assigned: Assigned, log: PreparedLog) -> Cohort:
    task, found = assigned.task, assigned.labels
    rows, experiment = assigned.with_ids_of(log.source), task.experiment
    control, holdout = label_key(experiment.control), label_key(experiment.holdout)
    if control not in found.arms:
        raise InputError(
            Message(
                f"The control arm {quoted([experiment.control])} is not in the assignments, whose labels are "
                f"{quoted(sorted(found.arms))}.{suggestion(control, found.arms)} Set the experiment's control to one "
                "of them, or map them ",
                Under("assignments", "arms"),
                ".",
            )
        )
    arms = (control, *sorted(set(found.arms) - {control, holdout}))
    rows = rows.where(F.col("invalid_reason").isNull())
    segments = {name: segment_values(rows, index, name) for index, name in enumerate(experiment.segments)}
    phase_starts = tuple(day_number(phase.start) for phase in experiment.phases)
    frame = coded(rows, arms, phase_starts, list(segments.values()))

    latest = [time for arm, time in found.latest.items() if arm != holdout]
    late = bool(latest) and (task.begins is None or max(latest) > task.begins)
    earlier_too = log.has_share_times or experiment.warm_up_days > 0
    times, miscounted = None, 0
    if late or (latest and earlier_too):
        times = assignment_times(frame.where(F.col("arm") != HOLDOUT)).where(has_own_time(task.begins, earlier_too))
        if log.stored.last_day is not None:
            times, miscounted = _countable(times, log.stored, task)
    return Cohort(
        frame=frame,
        arms=arms,
        segments=segments,
        rows=sum(found.arms[arm] for arm in arms),
        holdout_rows=found.arms[holdout],
        invalid_rows=found.invalid.by_column.total(),
        enrolment=count_enrolment(frame) if "assigned_at" in assigned.table.columns else {},
        phase_starts=phase_starts,
        late=late,
        assigned=times,
        miscounted=miscounted,
        in_teams=experiment.unit is not None,
    )


def _countable(times: DataFrame, stored: StoredDays, task: Task) -> tuple[DataFrame, int]:
    """The users whose views since assignment are known, and the number of late users among the others."""
    assert stored.last_day is not None
    final_until = midnight(stored.last_day + 1, task.config.timezone)
    if task.begins is not None and final_until <= task.begins:
        return times, 0
    countable = times.where(F.col("assigned") >= final_until)
    unknown = times.where(F.col("assigned") < final_until)
    if stored.late_users is not None:
        known, keys = same_ids(stored.late_users, times), ["user_id", "assigned"]
        countable = stacked([countable, unknown.join(known, keys, "left_semi")])
        unknown = unknown.join(known, keys, "left_anti")
    return countable, unknown.where(has_own_time(task.begins, earlier_too=False)).count()


def listed_users(assigned: Assigned, log: EventLog) -> DataFrame:
    """The user_id of each row, whatever its arm."""
    return assigned.with_ids_of(log).where(F.col("invalid_reason").isNull()).select("user_id")


def require_comparison(cohort: Cohort, experiment: Experiment) -> None:
    if len(cohort.arms) < 2:
        raise InputError(
            f"The assignments have the control {quoted(cohort.arms)} and no treatment arm. Check the arm column, "
            "and the experiment's holdout label."
        )
    planned = experiment.planned_arms
    unplanned = [arm for arm in cohort.arms if arm not in planned]
    if experiment.split and unplanned:
        holdout = next(filter(looks_like_holdout, unplanned), "...")
        raise InputError(
            Message(
                f"The assignments have the arm {quoted(unplanned)}, but split names only {quoted(sorted(planned))}. "
                "Give every arm its share, or name that label as the holdout: ",
                ExperimentSetting("holdout", holdout),
                ". An arm that was dropped belongs in split, and is left out of the later phases.",
            )
        )


def _nobody(table: AssignmentTable, experiment: Experiment, last_day: int | None) -> str:
    by_then = "" if last_day is None else f" by {day_date(last_day)}"
    if ids := table.experiment_ids():
        return (
            f"No user is assigned to the experiment {quoted([experiment.id])}{by_then}. "
            f"Check its id: the assignments have {quoted(ids)}."
        )
    return f"The assignments table is empty{by_then}. Check its path, and any assigned_at column."
