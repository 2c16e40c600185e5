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
from flywheel_spark.pipeline.cohort import LONG_AGO, enrolled, first_assigned, has_own_time
from flywheel_spark.pipeline.per_user import Term, UserSource, columns_in, merged_sums, same_ids
from flywheel_spark.pipeline.task import Task
from flywheel_spark.stats.columns import Column
from flywheel_spark.window import Window, midnight

_KEYS = ["user_id", "assigned"]


@dataclass(frozen=True)
class LateUsers:
    task: Task
    listed: DataFrame | None = None
    """The `assignment_times` as the table now has them. None if no user has one."""
    any_late: bool = False
    users: int | None = None
    """Those who are `listed`. None if the assignments have no times, or cannot be read."""

    def missed(self, base: Base, final: FinalDays, known_too: bool) -> int:
        """The users who were assigned in these final days, and whom the base has not counted from then on.

        Those whom it already knows to have come too late are among them only if `known_too`.
        """
        users = self._within(final)
        if users is None:
            return 0
        if (stored := self._stored(base, final, users.sparkSession)) is not None:
            users = users.join((stored.where("counted") if known_too else stored).select(_KEYS), _KEYS, "left_anti")
        return users.count()

    def updated(
        self,
        views: UserSource,
        columns: Sequence[Column],
        final: FinalDays,
        base: Base | None,
        resumed: FinalDays | None,
    ) -> DataFrame | None:
        """The new table, with these columns. `views` are those of the `final` days after the base's `resumed`.

        No stored row is dropped, so that one day's faulty assignments cost nothing once they are mended.
        """
        sources, parts = [views], []
        new = self._within(final)
        if base and resumed and (stored := self._stored(base, resumed, views.frame.sparkSession)) is not None:
            sources.append(UserSource(stored, _amounts(stored, resumed), rows=0))
            parts.append(stored)
            new = None if new is None else new.join(stored.select(_KEYS), _KEYS, "left_anti")
        if new is not None:
            views_begin = _end(resumed.days, self.task) if resumed else LONG_AGO
            parts.append(new.withColumn("counted", F.col("assigned") >= views_begin))
        if not parts:
            return None

        users = stacked(parts)
        rows = stacked([users, _of_users(views.frame, users.where("counted"))])
        return merged_sums(rows, _KEYS, [F.max("counted").alias("counted")], sources, columns)

    def _within(self, final: FinalDays) -> DataFrame | None:
        """Those who need a row for these days."""
        earlier_too = final.shared_at or self.task.experiment.warm_up_days > 0
        if self.listed is None or not (earlier_too or self.any_late):
            return None
        in_time = F.col("assigned") < _end(final.days, self.task)
        return self.listed.where(has_own_time(self.task.begins, earlier_too) & in_time)

    def _stored(self, base: Base, final: FinalDays, spark: SparkSession) -> DataFrame | None:
        name = table_name(self.task)
        return base.read(spark, name) if base.manifest.late_users.get(name) == final.days else None


def read_late_users(assignments: AssignmentTable, task: Task, caches: ExitStack) -> LateUsers:
    """If the assignments cannot be read, nobody is listed. The error comes again when the experiment is evaluated."""
    if "assigned_at" not in assignments.columns:
        return LateUsers(task)
    found = attempt(partial(_listed, assignments, task, caches))
    return LateUsers(task) if isinstance(found, Failure) else found


def table_name(task: Task) -> str:
    return f"late_{hashlib.sha256(task.key.encode()).hexdigest()[:16]}"


def stored_since(table: DataFrame, final: FinalDays, users: int) -> tuple[DataFrame, UserSource]:
    """The table's counted users, and their sums as a source. A row adds only to a user who is still assigned then."""
    counted = table.where("counted").drop("counted")
    amounts = {}
    for column, amount in _amounts(table, final).items():
        amounts[column] = amount.where("summed_from = assigned")
    return counted.select(_KEYS), UserSource(counted.withColumnRenamed("assigned", "summed_from"), amounts, users)


def _listed(assignments: AssignmentTable, task: Task, caches: ExitStack) -> LateUsers:
    rows = enrolled(assignments.of(task.experiment), task.window.last)
    is_invalid = F.col("invalid_reason").isNotNull()
    members = rows.where(is_invalid | (F.col("arm") != label_key(task.experiment.holdout)))
    # Invalid rows go through the same aggregation, so that one pass also tells whether the table is readable.
    by_user = members.groupBy("user_id", is_invalid.alias("invalid")).agg(first_assigned(), F.count("*").alias("rows"))
    by_user = caches.enter_context(reused(by_user))
    is_listed = ~F.col("invalid") & (F.col("assigned") > LONG_AGO) & has_own_time(task.begins, earlier_too=True)
    assigned = F.when(is_listed, F.col("assigned"))
    invalid = F.avg(F.when(F.col("invalid"), F.col("rows")).otherwise(0)) / F.avg("rows")
    latest, users, invalid_share = by_user.agg(F.max(assigned), F.count(assigned), invalid).collect()[0]
    if (invalid_share or 0) > task.config.assignments.max_invalid_fraction:
        users = None
    if latest is None:
        return LateUsers(task, users=users)
    times = by_user.where(is_listed).select(F.col("user_id").cast("string").alias("user_id"), "assigned")
    return LateUsers(task, times, task.begins is None or latest > task.begins, users)


def _of_users(rows: DataFrame, users: DataFrame) -> DataFrame:
    """Each user's rows, with the user's keys. The join is on the log's kind of id, which costs less than text."""
    keyed = same_ids(users.select(*_KEYS, F.col("user_id").alias("id")), rows, "id")
    return keyed.join(rows.withColumnRenamed("user_id", "id"), "id", "inner").drop("id")


def _amounts(table: DataFrame, final: FinalDays) -> dict[Column, Term]:
    kinds = dict(table.dtypes)
    amounts = {}
    for period in (*final.timed_periods, *final.band_periods):
        for column in columns_in(table, period):
            amounts[column] = Term(f"CAST({column} AS {kinds[column]})")
    return amounts


def _end(days: Window, task: Task) -> int:
    assert days.last is not None
    return midnight(days.last + 1, task.config.timezone)
