"""From the rows of a metric's table to each user's value, and to what that value would be without doubtful rows.

All of it is one aggregation by user. The doubts are for `checks.metric_rows`.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import Window as Frame
from pyspark.sql import functions as F

from flywheel_spark.config import MetricSource
from flywheel_spark.engine.frames import looked_up, stacked
from flywheel_spark.inputs.metrics import amount_name, mark_name
from flywheel_spark.pipeline.per_user import moment
from flywheel_spark.pipeline.task import Task
from flywheel_spark.stats.columns import OWN, PRE, Amount, Column
from flywheel_spark.window import MICROSECONDS_A_DAY, midnight


def _amount(name: str) -> Amount:
    return Amount(name, counts_views=False)


WHOLE = _amount("whole")
"""A user's value over the whole window, whenever they were assigned. `spillover` follows it to contacts."""
WITHOUT_REPEATS = _amount("without_repeats")
WITHOUT_MARKED = _amount("without_marked")
WITH_OTHER_CASE = _amount("with_other_case")
WITH_EARLIER = {0.125: _amount("with_earlier_hours"), 1.0: _amount("with_earlier_day")}
"""By the days before the assignment from which rows count too."""
LARGEST = _amount("largest")
"""The size of a user's largest row."""
MATCHED = _amount("matched")
"""The window's rows that have an amount, whether or not they came after the assignment."""
SEVERAL, REPEATED = _amount("several"), _amount("repeated")
"""The rows whose order has several, and those of them whose order has one amount in all its rows."""
AT_ONCE = _amount("at_once")
"""1 for a user with a row in the visit that assigned them."""
USED, OTHER_CASE, DISPUTED = (Column(_amount(name)) for name in ("used", "in_other_case", "in_dispute"))
"""Counts of the table's rows. See `with_listed_ids` and `latest_rows` for the last two."""

_VISIT = 30 * 60 * 10**6


def latest_rows(rows: DataFrame, positions: Collection[int]) -> DataFrame:
    """One row for each `key`: the latest. A row without a key stays.

    A row is `disputed` if its key belongs to several users, or its latest rows differ in an amount. The largest counts.
    """
    same_key = Frame.partitionBy("key")
    keyed = rows.where(F.col("key").isNotNull()).withColumns(
        {
            "latest": F.max("time").over(same_key),
            "shared": F.min("user_id").over(same_key) != F.max("user_id").over(same_key),
        }
    )
    disputed = F.max("shared")
    for name in map(amount_name, positions):
        disputed |= F.coalesce(F.min(name) != F.max(name), F.lit(False))
    largest = [F.max(name).alias(name) for name in rows.columns if name != "key"]
    latest = keyed.where(F.col("time").eqNullSafe(F.col("latest"))).groupBy("key")
    return stacked([latest.agg(*largest, disputed.alias("disputed")), rows.where(F.col("key").isNull())])


def with_listed_ids(rows: DataFrame, users: DataFrame, count: int) -> DataFrame:
    """The rows, with each user_id as `users` write it, and `other_case` where that changed its letter case.

    Listed ids that differ only in case stay apart.
    """
    by_letters = users.groupBy(F.lower("user_id").alias("letters"))
    listed = by_letters.agg(F.min("user_id").alias("listed"), F.count("*").alias("twins")).where("twins = 1")
    found = looked_up(rows.withColumn("letters", F.lower("user_id")), listed.drop("twins"), "letters", count)
    changed = {"other_case": F.col("listed") != F.col("user_id"), "user_id": F.coalesce("listed", "user_id")}
    return found.withColumns(changed).drop("letters", "listed")


@dataclass(frozen=True)
class OwnWindows:
    """Whose own window, from `from_day` to `until_day`, lies within the analysed days. Each method gives SQL."""

    task: Task
    last_day: int
    by_days: bool
    """Whether the table has dates alone. Times then count from the day of assignment, in days of equal length."""

    def counts(self, metric: MetricSource) -> str:
        return f"coalesce({self.ready(metric)} < {self.start_of(self.last_day + 1)}L, FALSE)"

    def ready(self, metric: MetricSource) -> str:
        """The moment that the analysed days must reach for a user to count. Null for one who never will."""
        window = self.task.window
        began = f"coalesce(assigned, {moment(self.task.begins)})"
        if self.by_days:
            began = f"coalesce(assigned_day, {moment(window.first)}) * {MICROSECONDS_A_DAY}L"
        first = f"{began} + {_span(metric.from_day or 0)}"
        if metric.until_day is None:
            return f"({first})"

        last = f"{began} + {_span(metric.until_day)} - 1"
        inside = "TRUE" if window.first is None else f"{first} >= {self.start_of(window.first)}L"
        touched = []
        for day in window.excluded:
            touched.append(f"WHEN {last} >= {self.start_of(day)}L AND {first} < {self.start_of(day + 1)}L THEN NULL")
        return f"CASE {' '.join(touched)} WHEN {inside} THEN {last} END"

    def start_of(self, day: int) -> int:
        return day * MICROSECONDS_A_DAY if self.by_days else midnight(day, self.task.config.timezone)


def _span(days: float) -> str:
    return f"{round(days * MICROSECONDS_A_DAY)}L"


@dataclass(frozen=True)
class Doubts:
    """What a table's rows give reason to try, beside the settings."""

    marks: Collection[int] = ()
    """The positions of the marks that some rows have."""
    repeats: bool = False
    """Whether the rows have a `key` that may repeat."""
    other_case: bool = False
    late: bool = False
    """Whether users have times of their own, and so do the rows."""


@dataclass(frozen=True)
class Value:
    """SQL for one metric's value, in an aggregation by user. The rows are those of `by_user`."""

    metric: MetricSource
    position: int
    amount: str
    from_day: float
    counts: str = "TRUE"
    """Whether the row's user counts for the metric."""
    matches: str = "TRUE"
    """Whether the row is that user's."""

    @property
    def counted(self) -> str:
        """What a row adds. One without a time is for the window."""
        tests = ["in_window", self.counts, self.matches, f"coalesce(elapsed >= {_span(self.from_day)}, TRUE)"]
        if self.metric.until_day is not None:
            tests.append(f"coalesce(elapsed < {_span(self.metric.until_day)}, TRUE)")
        return f"CASE WHEN {' AND '.join(tests)} THEN {self.amount} END"

    def total(self, days: str | None = None) -> str:
        """Over the user's own days, or over all the rows for which `days` holds."""
        amount = self.counted
        if days is not None:
            amount = f"CASE WHEN {days} AND {self.counts} AND {self.matches} THEN {self.amount} END"
        total = f"{'max' if self.metric.aggregate == 'any' else 'sum'}(coalesce({amount}, 0D))"
        cap = self.metric.user_cap
        return f"least(greatest({total}, {-cap!r}D), {cap!r}D)" if cap else total

    def doubted(self, doubts: Doubts) -> Iterator[tuple[Amount, str]]:
        """The value if doubtful rows were taken otherwise, and the counts by which a check judges that."""
        adds, aggregate = f"{self.counted} != 0", self.metric.aggregate
        yield MATCHED, _count(f"in_window AND {self.matches} AND {self.amount} != 0")
        if aggregate == "sum":
            yield LARGEST, f"max(coalesce(abs({self.counted}), 0D))"
        if doubts.repeats:
            rows, alike = f"rows_{self.position}", f"alike_{self.position}"
            yield (
                WITHOUT_REPEATS,
                replace(self, amount=f"{self.amount} / CASE WHEN {alike} THEN {rows} ELSE 1 END").total(),
            )
            yield SEVERAL, _count(f"{adds} AND {rows} > 1")
            yield REPEATED, _count(f"{adds} AND {rows} > 1 AND {alike}")
        if doubts.marks:
            # A refund with a negative amount already takes its sale back.
            unmarked = " AND ".join(f"{mark_name(mark)} IS NULL" for mark in doubts.marks)
            kept = f"CASE WHEN ({unmarked}) OR {self.amount} < 0 THEN {self.amount} END"
            yield WITHOUT_MARKED, replace(self, amount=kept).total()
        if doubts.other_case:
            yield WITH_OTHER_CASE, replace(self, matches="TRUE").total()
        if doubts.late and self.from_day == 0:
            for days, amount in WITH_EARLIER.items():
                yield amount, replace(self, from_day=-days).total()
            if aggregate == "any" and self.metric.from_day is None:
                yield AT_ONCE, f"least({_count(f'{adds} AND elapsed < {_VISIT}L')}, 1D)"


def _count(condition: str) -> str:
    return f"sum(CASE WHEN {condition} THEN 1D ELSE 0D END)"


def by_user(
    rows: DataFrame, task: Task, values: Mapping[int, Value], doubts: Mapping[int, Doubts], has_dates: bool
) -> tuple[DataFrame, tuple[Column, ...]]:
    """One row per user who has rows: user_id, arm, and the columns that are returned too.

    The rows have the `arm`, `assigned` and `assigned_day` of their user, and the flags in_window and in_pre_period.
    """
    elapsed = f"time - coalesce(assigned, {moment(task.begins)})"
    if has_dates:
        by_day = f"(day - coalesce(assigned_day, {moment(task.window.first)})) * {MICROSECONDS_A_DAY}L"
        elapsed = f"CASE WHEN is_date THEN {by_day} ELSE {elapsed} END"
    rows = _with_repeats(rows.withColumn("elapsed", F.expr(elapsed)), [at for at in values if doubts[at].repeats])

    sums = {USED: _count(" OR ".join(f"{value.counted} IS NOT NULL" for value in values.values()))}
    for column, flag in ((OTHER_CASE, "other_case"), (DISPUTED, "disputed")):
        if flag in rows.columns:
            sums[column] = _count(f"in_window AND {flag}")
    for position, value in values.items():
        sums[Column(OWN, position)] = value.total()
        if PRE in task.windows:
            sums[Column(OWN, position, PRE)] = value.total("in_pre_period")
        if task.spillover and not value.metric.has_window:
            sums[Column(WHOLE, position)] = value.total("in_window")
        for amount, total in value.doubted(doubts[position]):
            sums[Column(amount, position)] = total
    totals = [F.expr(total).alias(column) for column, total in sums.items()]
    return rows.groupBy("user_id").agg(F.max("arm").alias("arm"), *totals), tuple(sums)


def _with_repeats(rows: DataFrame, positions: Collection[int]) -> DataFrame:
    """For each metric, the rows of the same user and `key` that have an amount, and whether all those are alike."""
    same_order, columns = Frame.partitionBy("user_id", "key"), {}
    for position in positions:
        amount = F.when(F.col("key").isNotNull(), F.col(amount_name(position)))
        columns[f"rows_{position}"] = F.count(amount).over(same_order)
        columns[f"alike_{position}"] = F.min(amount).over(same_order) == F.max(amount).over(same_order)
    return rows.withColumns(columns) if columns else rows
