"""What the per-user table is summed from."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from flywheel_spark.engine.engines import engine_of
from flywheel_spark.engine.frames import by_key, looked_up, stacked
from flywheel_spark.pipeline.census import LogSum
from flywheel_spark.pipeline.cohort import HOLDOUT, Cohort, agreed_group, agreed_segments
from flywheel_spark.pipeline.rows import amount_names, value_names
from flywheel_spark.stats.columns import EARLY, MOST_GENERATIONS, SINCE, VectorColumn, receiver_columns, vector


@dataclass(frozen=True)
class UserSource:
    """Rows that add to columns of the per-user table. Sources merge: a column is the sum over all that declare it."""

    frame: DataFrame
    """Any number of rows per user_id, with a `day` and a `time` if they have those."""
    amounts: Mapping[str, str]
    """By column of the per-user table, SQL for what one row adds to it.

    Frames are stacked, so this must be null where the frame's own columns are null. It must also name its type, which
    Sail can lose for a column that only some of the frames have.
    """
    rows: int
    """About how many rows the frame has."""
    log_sums: Mapping[str, Sequence[LogSum]] = field(default_factory=dict)
    """By the prefix of a window's columns, what the rows add up to over all users."""
    indicators: Collection[str] = ()
    """The columns that are 1 for a user whose rows add anything, and otherwise 0."""

    def amount(self, name: str) -> str | None:
        """Unless it is declared, a column since assignment sums the rows from the `assigned` of their user on."""
        if name in self.amounts:
            return self.amounts[name]
        whole = self.amounts.get(name.removeprefix(SINCE))
        if whole is None:
            return None
        return f"CASE WHEN coalesce(time >= assigned, TRUE) THEN {whole} END"


def needed_for(sources: Sequence[UserSource], names: Sequence[str]) -> list[UserSource]:
    """The sources that add to any of these columns."""
    return [source for source in sources if any(map(source.amount, names))]


def merged_sums(sources: Sequence[UserSource], names: Sequence[str]) -> list[Column]:
    """The aggregates of a groupBy on user_id, over the stacked frames."""
    return [_sum(sources, name).alias(name) for name in names]


def _sum(sources: Sequence[UserSource], name: str) -> Column:
    """A sum of nothing is exactly zero."""
    if name == EARLY:
        sent = _sum(sources, "y_d") + _sum(sources, "y_s")
        return sent - _sum(sources, f"{SINCE}y_d") - _sum(sources, f"{SINCE}y_s")
    amounts = [amount for source in sources if (amount := source.amount(name))]
    is_indicator = any(name.removeprefix(SINCE) in source.indicators for source in sources)
    return F.expr(f"{'max' if is_indicator else 'sum'}(coalesce({', '.join(amounts)}, 0))")


# MERGED: Views as a source of per-user vectors, which are summed as `stats.columns` declares them.


def view_source(views: DataFrame, conditions: Mapping[str, Column], count: int) -> UserSource:
    """Every declared column, once for each prefix, over the views that meet that prefix's condition.

    `count` is about the number of those views.
    """
    metrics = len(value_names(views))
    wanted = F.lit(False)
    flags = []
    amounts = {}
    for prefix, condition in conditions.items():
        wanted |= condition
        flag = None
        if len(conditions) > 1:
            flag = f"in_{prefix}"
            flags.append(condition.alias(flag))
        for column in (*vector(metrics, MOST_GENERATIONS), *receiver_columns(metrics)):
            amounts[prefix + column.name] = _amount(column, flag, "weight" in views.columns)
    return UserSource(_row_per_user(views.where(wanted), flags), amounts, 2 * count)


def _amount(column: VectorColumn, flag: str | None, weighted: bool) -> str:
    generation = "role" if column.end == "sender" else "-role"
    tests = [f"{generation} >= {column.shallowest}"]
    if column.deepest:
        tests.append(f"{generation} <= {column.deepest}")
    if flag:
        tests.append(flag)
    counts = " AND ".join(tests)
    if column.value is None and not weighted:
        return f"CAST({counts} AS BIGINT)"
    amount = "weight" if column.value is None else f"value_{column.value}"
    return f"CASE WHEN {counts} THEN CAST({amount} AS DOUBLE) END"


def _row_per_user(views: DataFrame, flags: list[Column]) -> DataFrame:
    """Two rows per view, its sender's and its receiver's.

    The columns are user_id, day, time, the flags, the outcomes, any weight, and `role`: the view's generation,
    negated for its receiver.
    """
    both = views.withColumn("sends", F.explode(F.array(F.lit(True), F.lit(False))))
    sends = F.col("sends")
    user = F.when(sends, F.col("sender_id")).otherwise(F.col("receiver_id"))
    role = F.when(sends, F.col("generation")).otherwise(-F.col("generation"))
    return both.select(user.alias("user_id"), role.alias("role"), "day", "time", *flags, *amount_names(views))


# MERGED: The per-user table, from one shuffle.


def per_user(sources: Sequence[UserSource], names: Sequence[str], cohort: Cohort) -> DataFrame:
    """One row per user in an arm or in conflict: user_id, arm, segments, and the columns with these names.

    `arm` is a position in the cohort's `groups`.
    """
    return _by_user(sources, names, cohort, narrow=True).where(F.col("arm") != HOLDOUT)


def with_outsiders(sources: Sequence[UserSource], names: Sequence[str], cohort: Cohort) -> DataFrame:
    """The same, with a row for every other user of the sources too. The `arm` of an unlisted user is null."""
    return _by_user(sources, names, cohort, narrow=False)


def everyone(sources: Sequence[UserSource], names: Sequence[str]) -> DataFrame:
    """One row per user of the sources, whether assigned or not: user_id, and the columns with these names."""
    sources = needed_for(sources, names)
    count = sum(source.rows for source in sources)
    frames = [source.frame for source in sources]
    widest = max(frames, key=lambda frame: _id_type(frame) == "string")
    rows = stacked(same_ids(frame, widest) for frame in frames).drop("day", "time")
    return by_key(rows, "user_id", count).groupBy("user_id").agg(*merged_sums(sources, names))


def per_user_by_look(
    sources: Sequence[UserSource], names: Sequence[str], cohort: Cohort, looks: Sequence[int]
) -> DataFrame:
    """One row per user and look: the table as it stood on each of these days. `look` is the day's position."""
    sources = needed_for(sources, names)
    days = F.array(*map(F.lit, looks))
    rows = _with_assigned(_with_cohort(sources, cohort, 0), cohort, 0)
    repeated = rows.select("*", F.posexplode(days).alias("look", "last_day"))
    so_far = repeated.where(F.col("day").isNull() | (F.col("day") <= F.col("last_day")))
    return so_far.groupBy("look", "user_id").agg(agreed_group(cohort), *merged_sums(sources, names))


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


def _by_user(sources: Sequence[UserSource], names: Sequence[str], cohort: Cohort, narrow: bool) -> DataFrame:
    sources = needed_for(sources, names)
    count = sum(source.rows for source in sources)
    rows = _with_cohort(sources, cohort, count if narrow else 0).drop("day")
    rows = _with_assigned(rows, cohort, count + cohort.rows)
    return rows.groupBy("user_id").agg(agreed_group(cohort), *agreed_segments(cohort), *merged_sums(sources, names))


def _id_type(frame: DataFrame) -> str:
    return dict(frame.dtypes)["user_id"]


def _with_assigned(rows: DataFrame, cohort: Cohort, count: int) -> DataFrame:
    """The rows, partitioned by user, each with the time at which its user was `assigned` if that was late.

    The join shares the shuffle of the sums that follow.
    """
    if cohort.late_users is None:
        return by_key(rows.drop("time"), "user_id", count)
    return looked_up(rows, cohort.late_users, "user_id", count)


def _with_cohort(sources: Sequence[UserSource], cohort: Cohort, count: int) -> DataFrame:
    """The cohort is stacked under the rows rather than joined, so that a user who is absent from the log gets zeros."""
    others = [same_ids(source.frame, cohort.frame) for source in sources]
    if cohort.holdout_rows:
        # A holdout row matters only if the same user is also in an arm, so it is narrowed like the log.
        others.append(cohort.frame.where(F.col("arm") == HOLDOUT))
    members = cohort.frame.where(F.col("arm") != HOLDOUT)
    kept = narrowed(stacked(others), members.select("user_id"), cohort.rows, count)
    return stacked([kept, members])


# MERGED: Dropping most rows of users outside an experiment before any shuffle.
# MERGED: The cohort itself might not fit in a broadcast, so it is reduced to a Bloom filter of bounded size. The
# MERGED: filter keeps
# MERGED: every member and a few others; the exact match comes after the shuffle.
# MERGED: In the benchmark, narrowing saves 19% of a whole command on Sail with 2% of the users assigned. On Spark
# MERGED: with half of
# MERGED: them assigned it saves 3%.


_BITS_PER_USER = 6
_FEWEST_BLOCKS, _MOST_BLOCKS = 2**10, 2**20
"""The filter is an array of blocks of 64 bits. A user sets three bits of one block."""
_MOST_USERS = 32 * _MOST_BLOCKS
_FEWEST_ROWS_FILTERED = 3_000_000
_ROWS_PER_USER_FILTERED, _ROWS_PER_USER_JOINED = 3, 200
"""From where narrowing pays. An engine without a costly shuffle joins exactly, which saves much less."""


def narrowed(rows: DataFrame, members: DataFrame, users: int, expected_rows: int) -> DataFrame:
    """The rows, filtered where that pays: they far outnumber the users, and these do not saturate the filter."""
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
