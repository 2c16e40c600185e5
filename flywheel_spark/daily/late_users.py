"""What an experiment's late users sent and received in its final days, from the moment of their assignment.

The sums of final days are over the whole window, and cannot be cut afterwards. So each experiment has a table of its
own, with one row per user_id (as text) and time `assigned`. A row is `counted` if its sums hold all the user's views
since then. The others came too late for that, and are kept so that they are known. With a warm-up or with shared_at,
users who were assigned before the window have a row too.
"""

import hashlib
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from flywheel_spark.config import label_key
from flywheel_spark.daily.manifest import FinalDays
from flywheel_spark.daily.outcomes import Failure, attempt
from flywheel_spark.daily.state import Base
from flywheel_spark.engine.frames import reused, stacked
from flywheel_spark.inputs import AssignmentTable
from flywheel_spark.pipeline.cohort import LONG_AGO, assignment_times, enrolled, has_own_time
from flywheel_spark.pipeline.per_user import UserSource, columns_in, merged_sums, same_ids
from flywheel_spark.pipeline.task import Task
from flywheel_spark.stats.columns import Column
from flywheel_spark.window import Window, midnight

_KEYS = ["user_id", "assigned"]


@dataclass(frozen=True)
class LateUsers:
    task: Task
    listed: DataFrame | None
    """The `assignment_times` as the table now has them, up to the last final day. None if no user has one."""
    any_late: bool
    stored: DataFrame | None
    stored_days: Window | None
    before_version_4: bool
    """Such state has no tables of late users, and is not counted again for their sake."""

    def need_recount(self, final: FinalDays, shared_at: bool) -> bool:
        """Whether these stored days lack what the experiment needs of them, given whether the log has shared_at."""
        experiment = self.task.experiment
        if experiment.affects == "both" and not final.receivers:
            return True
        if self.task.config.events.derive_depth and not final.generations:
            return True
        if final.lack_warm_up(experiment.warm_up_days) or (shared_at and not final.shared_at):
            return True
        listed = self._with_own_time(final)
        if listed is None or self.before_version_4:
            return False
        unknown = listed.where(F.col("assigned") < _end(final.days, self.task))
        if self.stored is not None and self.stored_days == final.days:
            unknown = unknown.join(self.stored.select(_KEYS), _KEYS, "left_anti")
        return unknown.limit(1).count() > 0

    def updated(
        self, views: UserSource, columns: Sequence[Column], final: FinalDays, resumed: FinalDays | None
    ) -> DataFrame | None:
        """The new table, with these columns. `views` are those of the `final` days after `resumed`.

        No stored row is dropped, so that one day's faulty assignments cost nothing once they are mended.
        """
        sources, parts = [views], []
        new = self._with_own_time(final)
        if resumed and self.stored is not None and self.stored_days == resumed.days:
            sources.append(UserSource(self.stored, _amounts(self.stored, resumed), rows=0))
            parts.append(self.stored)
            new = None if new is None else new.join(self.stored.select(_KEYS), _KEYS, "left_anti")
        if new is not None:
            views_begin = _end(resumed.days, self.task) if resumed else LONG_AGO
            parts.append(new.withColumn("counted", F.col("assigned") >= views_begin))
        if not parts:
            return None

        users = stacked(parts)
        rows = stacked([users, _of_users(views.frame, users.where("counted"))])
        return rows.groupBy(*_KEYS).agg(F.max("counted").alias("counted"), *merged_sums(sources, columns))

    def _with_own_time(self, final: FinalDays) -> DataFrame | None:
        earlier_too = final.shared_at or self.task.experiment.warm_up_days > 0
        if self.listed is None or not (earlier_too or self.any_late):
            return None
        return self.listed.where(has_own_time(self.task.begins, earlier_too))


def read_late_users(
    spark: SparkSession, assignments: AssignmentTable, task: Task, cutoff: int, base: Base | None, caches: ExitStack
) -> LateUsers:
    """If the assignments cannot be read, nobody is listed. The error comes again when the experiment is evaluated."""
    listed, any_late = None, False
    if "assigned_at" in assignments.columns:
        found = attempt(partial(_listed, assignments, task, task.window.until(cutoff), caches))
        if not isinstance(found, Failure):
            listed, any_late = found
    if base is None:
        return LateUsers(task, listed, any_late, None, None, before_version_4=False)
    name, manifest = table_name(task), base.manifest
    stored, stored_days = base.read(spark, name), (manifest.late_users or {}).get(name)
    return LateUsers(task, listed, any_late, stored, stored_days, before_version_4=manifest.format_version < 4)


def table_name(task: Task) -> str:
    return f"late_{hashlib.sha256(task.key.encode()).hexdigest()[:16]}"


def stored_since(table: DataFrame, final: FinalDays, users: int) -> tuple[DataFrame, UserSource]:
    """The table's counted users, and their sums as a source. A row adds only to a user who is still assigned then."""
    counted = table.where("counted").drop("counted")
    amounts = {}
    for column, amount in _amounts(table, final).items():
        amounts[column] = f"CASE WHEN summed_from = assigned THEN {amount} END"
    return counted.select(_KEYS), UserSource(counted.withColumnRenamed("assigned", "summed_from"), amounts, users)


def _listed(assignments: AssignmentTable, task: Task, days: Window, caches: ExitStack) -> tuple[DataFrame | None, bool]:
    """See `LateUsers.listed`; and whether any of them is late."""
    if days.empty:
        return None, False
    rows = enrolled(assignments.of(task.experiment), days.last)
    members = rows.where(F.col("invalid_reason").isNull() & (F.col("arm") != label_key(task.experiment.holdout)))
    times = assignment_times(members).where(has_own_time(task.begins, earlier_too=True))
    times = caches.enter_context(reused(times.withColumn("user_id", F.col("user_id").cast("string"))))
    (latest,) = times.agg(F.max("assigned")).collect()[0]
    if latest is None:
        return None, False
    return times, task.begins is None or latest > task.begins


def _of_users(rows: DataFrame, users: DataFrame) -> DataFrame:
    """Each user's rows, with the user's keys. The join is on the log's kind of id, which costs less than text."""
    keyed = same_ids(users.select(*_KEYS, F.col("user_id").alias("id")), rows, "id")
    return keyed.join(rows.withColumnRenamed("user_id", "id"), "id", "inner").drop("id")


def _amounts(table: DataFrame, final: FinalDays) -> dict[Column, str]:
    kinds = dict(table.dtypes)
    amounts = {}
    for period in (*final.timed_periods, *final.band_periods):
        for column in columns_in(table, period):
            amounts[column] = f"CAST({column} AS {kinds[column]})"
    return amounts


def _end(days: Window, task: Task) -> int:
    assert days.last is not None
    return midnight(days.last + 1, task.config.timezone)
