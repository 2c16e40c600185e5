"""The per-user table: the sources that add to its columns, summed by user in one shuffle."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.engine.engines import engine_of
from flywheel_spark.engine.frames import by_key, checkpointed, looked_up, sliced, slices_for, stacked
from flywheel_spark.limits import MAX_METRICS
from flywheel_spark.pipeline.census import LogSum
from flywheel_spark.pipeline.cohort import HOLDOUT, Cohort, agreed_group, agreed_segments, agreed_team
from flywheel_spark.pipeline.rows import amount_names, share_time, value_name, value_names
from flywheel_spark.stats.columns import (
    EARLY_PARTS,
    MAIN,
    OPENED,
    SINCE,
    Column,
    Period,
    Y,
    over,
    view_columns,
)
from flywheel_spark.window import MICROSECONDS_A_DAY

ONE = "1L"
"""The value of a `Term` that counts rows."""
ID_HASH = "xxhash64(CAST(user_id AS STRING))"
HASHED_ID = "hashed_id"
"""A column with the ID_HASH, in place of the user_id."""


class Term(NamedTuple):
    """SQL for what a row adds to a column: its `value`, where that is not null and the `condition` holds."""

    value: str
    condition: str = ""

    def where(self, condition: str) -> "Term":
        return Term(self.value, f"{self.condition} AND {condition}" if self.condition else condition)


@dataclass(frozen=True)
class Timing:
    """When the periods begin that count from each user's assignment. Times are microseconds since 1970."""

    start: int | None
    """When a user without a time of their own is assigned. None if that is before all rows."""
    first: int | None
    """The window's start, or without one that of the log's first day."""
    by_share_time: bool = False

    def restricted(self, amount: Term, column: Column) -> Term:
        """What a row adds to such a column, from what it adds to the window. A row with no time counts."""
        days = column.period.days
        assert days is not None
        if column.period.in_window:
            began = f"greatest(assigned, {moment(self.first)})"
        else:
            began = f"coalesce(assigned, {moment(self.start)})"
        clock = "coalesce(shared, time)" if self.by_share_time and column.goes_by_share_time else "time"
        return amount.where(f"coalesce({clock} >= {began} + {days * MICROSECONDS_A_DAY}L, TRUE)")


def moment(time: int | None) -> str:
    """SQL for a time or a day that may be unknown."""
    return f"CAST({'NULL' if time is None else time} AS BIGINT)"


@dataclass(frozen=True)
class UserSource:
    """Rows that add to columns of the per-user table. Sources merge: a column is the sum over all that declare it."""

    frame: DataFrame
    """Any number of rows per user_id, with a `day` and a `time` if they have those."""
    amounts: Mapping[Column, Term]
    """By column of the per-user table, what one row adds to it.

    Frames are stacked, so this must be nothing where the frame's own columns are null. A value must also name its
    type, which Sail can lose for a column that only some of the frames have.
    """
    rows: int
    """About how many rows the frame has."""
    log_sums: Mapping[Period, Sequence[LogSum]] = field(default_factory=dict)
    """For each period, what the rows add up to over all users."""
    timing: Timing | None = None
    """With it, the rows add to the periods that count from each user's assignment too, by their `time`."""
    numbered: bool = False
    """Whether each user_id is the ID_HASH of the user's own."""

    def amount(self, column: Column) -> Term | None:
        if column in self.amounts or column.period.days is None or self.timing is None:
            return self.amounts.get(column)
        whole = self.amounts.get(column.over(MAIN))
        return None if whole is None else self.timing.restricted(whole, column)


def columns_in(table: DataFrame, period: Period) -> list[Column]:
    """The columns of views over this period that a stored table has."""
    present = set(table.columns)
    return [column for column in over(period, (*view_columns(MAX_METRICS), Y, OPENED)) if column in present]


def needed_for(sources: Sequence[UserSource], columns: Sequence[Column]) -> list[UserSource]:
    """The sources that add to any of these columns."""
    return [source for source in sources if any(map(source.amount, columns))]


def merged_sums(
    rows: DataFrame,
    keys: Sequence[str],
    labels: Sequence[Expression],
    sources: Sequence[UserSource],
    columns: Sequence[Column],
) -> DataFrame:
    """The sources' stacked rows, grouped by these keys: the keys, the aggregates `labels`, and the columns.

    Many columns share a condition, so each condition is evaluated once for a row.
    """
    flags: dict[str, str] = {}

    def flag(term: Term) -> str:
        return flags.setdefault(term.condition, f"counts_{len(flags)}")

    def total(terms: Sequence[Term]) -> str:
        """Always one aggregate, since each takes memory for every user. A single term has a quicker form on Sail."""
        if len(terms) == 1 and (term := terms[0]).condition:
            return f"coalesce(sum({term.value}) FILTER (WHERE {flag(term)}), 0)"
        values = [f"CASE WHEN {flag(term)} THEN {term.value} END" if term.condition else term.value for term in terms]
        return f"coalesce(sum(coalesce({', '.join(values)})), 0)" if values else "0L"

    sums = [F.expr(_sum(sources, column, total)).alias(column) for column in columns]
    flagged = rows.selectExpr("*", *(f"({condition}) <=> TRUE AS {name}" for condition, name in flags.items()))
    return flagged.groupBy(*keys).agg(*labels, *sums)


def _sum(sources: Sequence[UserSource], column: Column, total: Callable[[Sequence[Term]], str]) -> str:
    """A sum of nothing is exactly zero."""
    of = partial(_sum, sources, total=total)
    if column in EARLY_PARTS:
        parts = [f"({of(sent)} - {of(sent.over(SINCE))})" for sent in EARLY_PARTS[column]]
    elif column.amount.terms:
        parts = [of(term) for term in over(column.period, column.amount.terms)]
    else:
        parts = [total([term for source in sources if (term := source.amount(column))])]
    factors = [of(flag) for flag in over(column.period, column.amount.among)]
    return " * ".join([f"({' + '.join(parts)})", *factors])


def view_source(views: DataFrame, conditions: Mapping[Period, Expression], count: int) -> UserSource:
    """Every column of the views, once for each period, over the views that meet that period's condition.

    `count` is about the number of those views.
    """
    metrics = len(value_names(views))
    weighted = "weight" in views.columns
    wanted = F.lit(False)
    flags = []
    amounts = {}
    for period, condition in conditions.items():
        wanted |= condition
        flag = None
        if len(conditions) > 1:
            flag = f"in_{period.prefix}"
            flags.append(condition.alias(flag))
        for column in (*view_columns(metrics), Y, OPENED):
            amounts[column.over(period)] = _amount(column, flag, weighted)
    return UserSource(_row_per_user(views.where(wanted), flags), amounts, 2 * count)


def _amount(column: Column, flag: str | None, weighted: bool) -> Term:
    generation = "role" if column.is_sent else "-role"
    tests = [f"{generation} >= {column.amount.shallowest}"]
    if column.amount.deepest:
        tests.append(f"{generation} <= {column.amount.deepest}")
    if flag:
        tests.append(flag)
    counts = " AND ".join(tests)
    if column.metric is None and not weighted:
        return Term(ONE, counts)
    amount = "weight" if column.metric is None else value_name(column.metric)
    return Term(f"CAST({amount} AS DOUBLE)", counts)


def _row_per_user(views: DataFrame, flags: list[Expression]) -> DataFrame:
    """Two rows per view, its sender's and its receiver's.

    The columns are user_id, day, time, any `shared`, the flags, the outcomes, any weight, and `role`: the view's
    generation, negated for its receiver.
    """
    both = views.withColumn("sends", F.explode(F.array(F.lit(True), F.lit(False))))
    sends = F.col("sends")
    user = F.when(sends, F.col("sender_id")).otherwise(F.col("receiver_id"))
    role = F.when(sends, F.col("generation")).otherwise(-F.col("generation"))
    times = "day", "time", *share_time(views)
    return both.select(user.alias("user_id"), role.alias("role"), *times, *flags, *amount_names(views))


def per_user(sources: Sequence[UserSource], columns: Sequence[Column], cohort: Cohort) -> list[DataFrame]:
    """In one or more slices, one row per user in an arm or in conflict: user_id, arm, segments, any team, and columns.

    `arm` is a position in the cohort's `groups`. With late users, it also has when each was `assigned`.
    If any source is `numbered`, it has HASHED_ID in place of user_id. A team is never divided among slices.
    """
    sources, cohort = _numbered_alike(sources, cohort)
    slices = 1 if cohort.in_teams else slices_for(cohort.frame.sparkSession, cohort.rows * len(columns))
    tables = _by_user(sources, columns, cohort, narrow=True, slices=slices)
    return [_named(table.where(F.col("arm") != HOLDOUT), sources) for table in tables]


def _numbered_alike(sources: Sequence[UserSource], cohort: Cohort) -> tuple[Sequence[UserSource], Cohort]:
    """All with hashes for ids, if any source has."""
    if not any(source.numbered for source in sources):
        return sources, cohort
    sources = [own if own.numbered else replace(own, frame=numbered_users(own.frame), numbered=True) for own in sources]
    assigned = None if cohort.assigned is None else numbered_users(cohort.assigned)
    return sources, replace(cohort, frame=numbered_users(cohort.frame), assigned=assigned)


def numbered_users(frame: DataFrame) -> DataFrame:
    return frame.withColumn("user_id", F.expr(ID_HASH))


def _named(table: DataFrame, sources: Sequence[UserSource]) -> DataFrame:
    return table.withColumnRenamed("user_id", HASHED_ID) if any(source.numbered for source in sources) else table


def with_outsiders(sources: Sequence[UserSource], columns: Sequence[Column], cohort: Cohort) -> DataFrame:
    """`per_user` in one piece and by user_id, with every other user of the sources too, whose `arm` is null."""
    return _by_user(sources, columns, cohort, narrow=False, slices=1)[0]


def everyone(sources: Sequence[UserSource], columns: Sequence[Column]) -> DataFrame:
    """One row per user of the sources, whether assigned or not: user_id, and these columns."""
    sources = needed_for(sources, columns)
    count = sum(source.rows for source in sources)
    frames = [source.frame for source in sources]
    widest = max(frames, key=lambda frame: _id_type(frame) == "string")
    rows = stacked(same_ids(frame, widest) for frame in frames).drop("day")
    slices = slices_for(rows.sparkSession, count * len(columns))
    if slices > 1:  # the users may be far fewer than the rows
        users = rows.agg(F.approx_count_distinct("user_id")).collect()[0][0]
        slices = slices_for(rows.sparkSession, users * len(columns))
    tables = []
    for part in sliced(rows, "user_id", slices):
        tables.append(merged_sums(_with_assigned(part, None, count // slices), ["user_id"], [], sources, columns))
    return tables[0] if slices == 1 else stacked(map(checkpointed, tables))


def per_user_by_look(
    sources: Sequence[UserSource], columns: Sequence[Column], cohort: Cohort, looks: Sequence[int]
) -> DataFrame:
    """One row per user in an arm and `look`: the table as it stood on each of these days, by the day's position."""
    sources, cohort = _numbered_alike(needed_for(sources, columns), cohort)
    days = F.array(*map(F.lit, looks))
    rows = _with_assigned(_with_cohort(sources, cohort, 0), cohort.assigned, 0)
    repeated = rows.select("*", F.posexplode(days).alias("look", "last_day"))
    so_far = repeated.where(F.col("day").isNull() | (F.col("day") <= F.col("last_day")))
    table = merged_sums(so_far, ["look", "user_id"], [agreed_group(cohort), *agreed_team(cohort)], sources, columns)
    return _named(table.where(F.col("arm") >= 0), sources)


def same_ids(frame: DataFrame, listed: DataFrame, *names: str) -> DataFrame:
    """The frame with its id columns in the type of the listed users', which is text whenever the log's is."""
    kind, own = _id_type(listed), dict(frame.dtypes)
    columns = {}
    for name in names or ("user_id",):
        cast = f"TRY_CAST({name} AS {kind})"
        if own[name] == "string" and kind != "string":  # 007 is not 7
            cast = f"CASE WHEN CAST({cast} AS STRING) = {name} THEN {cast} END"
        columns[name] = F.expr(cast)
    return frame.withColumns(columns)


def _by_user(
    sources: Sequence[UserSource], columns: Sequence[Column], cohort: Cohort, narrow: bool, slices: int
) -> list[DataFrame]:
    sources = needed_for(sources, columns)
    count = sum(source.rows for source in sources)
    rows = _with_cohort(sources, cohort, count if narrow else 0).drop("day")
    labels = [agreed_group(cohort), *agreed_segments(cohort), *agreed_team(cohort)]
    if cohort.late:
        labels.append(F.max("assigned").alias("assigned"))
    tables = []
    for part in sliced(rows, "user_id", slices):
        timed = _with_assigned(part, cohort.assigned, (count + cohort.rows) // slices)
        tables.append(merged_sums(timed, ["user_id"], labels, sources, columns))
    return tables


def _id_type(frame: DataFrame) -> str:
    return dict(frame.dtypes)["user_id"]


def _with_assigned(rows: DataFrame, assigned: DataFrame | None, count: int) -> DataFrame:
    """The rows, partitioned by user, each with the time at which its user was `assigned` if they have their own.

    The join shares the shuffle of the sums that follow.
    """
    if assigned is None:
        return by_key(rows, "user_id", count).withColumn("assigned", F.lit(None).cast("long"))
    return looked_up(rows, assigned, "user_id", count)


def _with_cohort(sources: Sequence[UserSource], cohort: Cohort, count: int) -> DataFrame:
    """The cohort is stacked under the rows rather than joined, so that a user who is absent from the log gets zeros."""
    others = [same_ids(source.frame, cohort.frame) for source in sources]
    if cohort.holdout_rows:
        # A holdout row matters only if the same user is also in an arm, so it is narrowed like the log.
        others.append(cohort.frame.where(F.col("arm") == HOLDOUT))
    members = cohort.frame.where(F.col("arm") != HOLDOUT)
    kept = narrowed(stacked(others), members.select("user_id"), cohort.rows, count)
    return stacked([kept, members])


_BITS_PER_USER = 6
_FEWEST_BLOCKS, _MOST_BLOCKS = 2**10, 2**20
"""The filter is an array of blocks of 64 bits. A user sets three bits of one block."""
_MOST_USERS = 32 * _MOST_BLOCKS
_FEWEST_ROWS_FILTERED = 3_000_000
_ROWS_PER_USER_FILTERED, _ROWS_PER_USER_JOINED = 3, 200
"""From where narrowing pays. An engine without a costly shuffle joins exactly, which saves much less."""


def narrowed(rows: DataFrame, members: DataFrame, users: int, expected_rows: int) -> DataFrame:
    """Drops most rows of other users before the shuffle, where the rows far outnumber the members.

    The members might not fit in a broadcast, so Spark gets a Bloom filter of bounded size. It keeps every member and a
    few others; the exact match comes after the shuffle. With 2% of the users assigned, this saves 53% of a whole
    command on Spark and 19% on Sail. With half of them assigned it saves 3% on Spark.
    """
    shuffles = engine_of(rows.sparkSession).shuffles
    rows_per_user = _ROWS_PER_USER_FILTERED if shuffles else _ROWS_PER_USER_JOINED
    if expected_rows < max(_FEWEST_ROWS_FILTERED, rows_per_user * users) or users > _MOST_USERS:
        return rows
    if shuffles:
        return may_belong(rows, members, users)
    return rows.join(members, "user_id", "left_semi")


def may_belong(rows: DataFrame, members: DataFrame, users: int) -> DataFrame:
    """The rows whose user_id may be among the `users` of `members`."""
    wanted = 2 ** math.ceil(math.log2(users * _BITS_PER_USER / 64))
    blocks = min(max(wanted, _FEWEST_BLOCKS), _MOST_BLOCKS)
    block = f"CAST(shiftrightunsigned(hash, 18) & {blocks - 1} AS INT)"
    bits = " | ".join(f"shiftleft(1L, CAST(shiftright(hash, {shift}) & 63 AS INT))" for shift in (0, 6, 12))

    empty = rows.sparkSession.range(blocks).selectExpr("CAST(id AS INT) AS block", "0L AS bits")
    marks = _hashed(members).selectExpr(f"{block} AS block", f"{bits} AS bits")
    merged = marks.unionByName(empty).groupBy("block").agg(F.bit_or("bits").alias("bits"))
    # One row with an array: a look-up is then one memory access, where a hash join takes several.
    in_order = F.sort_array(F.collect_list(F.struct("block", "bits")))
    table = merged.agg(in_order.getField("bits").alias("blocks"))

    hit = F.expr(f"(blocks[{block}] & ({bits})) = ({bits})")
    return _hashed(rows).join(F.broadcast(table), hit, "left_semi").drop("hash")


def _hashed(frame: DataFrame) -> DataFrame:
    return frame.withColumn("hash", F.xxhash64("user_id"))
