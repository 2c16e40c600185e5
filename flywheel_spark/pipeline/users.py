"""From the per-user DataFrame to `Users`: the ways in which its blocks reach the statistics.

| The table | Its blocks |
| Counts of views alone, in few different vectors | One block of those vectors, from a plain groupBy |
| At most `driver_cells()` numbers | One block, collected without ids |
| Larger | Summarised on the executors, through mapInArrow |
| Larger, and the executors cannot run this package | Collected one at a time, again for each question |

Where teams were randomised, a block of a large table holds all of a team's users, unless the team is one of the few
that are larger than a bucket.
"""

import math
import os
import pickle
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import Window as Frame
from pyspark.sql import functions as F

from flywheel_spark import limits
from flywheel_spark.engine.engines import engine_of
from flywheel_spark.engine.frames import reused, stacked, to_arrow
from flywheel_spark.engine.stages import stage
from flywheel_spark.engine.workers import code_digest
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.interrupts import tolerating_failure
from flywheel_spark.pipeline.cohort import CONFLICT
from flywheel_spark.pipeline.per_user import HASHED_ID, ID_HASH
from flywheel_spark.stats.columns import PRE, Column
from flywheel_spark.stats.moments import Group
from flywheel_spark.stats.users import BUCKET, BUCKETS, IN_PART, PLACE, TEAM, ArrayUsers, Block, Question, Users, merge

MOST_VECTORS = 100_000
_FEW_COLUMNS = 4
_TEAM_ROWS = "team_rows"
_CELLS_PER_TASK = 5_000_000
_ANSWERS_MERGED = 16
_PACKED = "packed"
_FEWEST_DRIVER_CELLS = 1000
_ROOM_FOR_CHANCE = 1.25
"""Blocks are chosen by hash, so some have more users than the average."""
_STATISTICS = "flywheel_spark.stats"
"""An executor with another version of this package could give wrong numbers without an error."""
_ONE_THREAD = ThreadPoolExecutor(1, "flywheel-blocks")
"""Sail runs all its tasks in one process, where each thread that summarised a block would keep that much memory."""


@dataclass(frozen=True)
class UserTable:
    slices: Sequence[DataFrame]
    """Together, one row per user, with user_id or HASHED_ID, `arm`, the `columns`, the `labels`, and any TEAM."""
    groups: Sequence[Group]
    """What the codes in `arm` stand for. Users with a negative code are in no group."""
    columns: tuple[Column, ...]
    most_rows: int
    """A bound on the rows that is known without counting them."""
    labels: tuple[str, ...] = ()
    """Columns of codes to group the users by later, such as a segment's."""

    @cached_property
    def in_teams(self) -> bool:
        return TEAM in self.slices[0].columns

    def kept(self, caches: ExitStack) -> "UserTable":
        """The same table, computed once."""
        return replace(self, slices=[caches.enter_context(reused(frame)) for frame in self.slices])

    @property
    def width(self) -> int:
        """The cells of one row of a block, with its arm, bucket and place, and any team with its number of rows."""
        return len(self.columns) + len(self.labels) + (5 if self.in_teams else 3)

    @property
    def may_repeat(self) -> bool:
        """Whether many users may agree in every column, as they do in counts of the window's views."""
        return not self.in_teams and all(column.amount.counts_views and column.period != PRE for column in self.columns)

    @property
    def is_narrow(self) -> bool:
        """Such a table of counts nearly always has few different vectors, and may have three times MOST_VECTORS."""
        return len(self.columns) + len(self.labels) <= _FEW_COLUMNS


def driver_cells() -> int:
    """How many numbers of a per-user table the driver may hold at once."""
    given = os.environ.get("FLYWHEEL_DRIVER_CELLS")
    if not given:
        return limits.MAX_DRIVER_CELLS
    if not given.isdecimal() or not _FEWEST_DRIVER_CELLS <= int(given) <= limits.MAX_DRIVER_CELLS:
        raise InputError(
            f"FLYWHEEL_DRIVER_CELLS is {quoted([given])}; give a whole number from {_FEWEST_DRIVER_CELLS} "
            f"to {limits.MAX_DRIVER_CELLS}."
        )
    return int(given)


def users_of(table: UserTable, caches: ExitStack) -> tuple[Users[Group], int]:
    """The table's users, who can be asked until `caches` is closed; and how many are listed in two arms."""
    most_cells = driver_cells()
    if table.may_repeat:
        if not table.is_narrow and table.most_rows > MOST_VECTORS:
            table = table.kept(caches)  # there may be too many vectors, and then it is read again
        if (vectors := _distinct_vectors(table)) is not None:
            return _in_memory(vectors, table)

    slices = [_without_ids(frame, table) for frame in table.slices]
    if table.most_rows * table.width <= most_cells:
        return _in_memory(_block(to_arrow(stacked(slices))), table)

    large = _LargeTable(slices, table, caches)
    if large.cells <= most_cells:
        return _in_memory(large.collected(), table)
    return Users(table.groups, table.columns, large.ask, table.in_teams), large.conflicts


def _without_ids(frame: DataFrame, table: UserTable) -> DataFrame:
    hashed = HASHED_ID if HASHED_ID in frame.columns else ID_HASH
    for_id = f"pmod({hashed}, {BUCKETS}) AS {BUCKET}", f"shiftright({hashed}, 40) AS {PLACE}"
    return frame.selectExpr("arm", *table.labels, *table.columns, *for_id, *([TEAM] if table.in_teams else []))


def _by_bucket(frame: DataFrame, table: UserTable, partitions: int) -> DataFrame:
    """With each bucket in one partition, so that the tasks' sums by bucket do not repeat each other.

    Each team is put in one bucket. Fewer than BUCKETS teams are too large for that, and stay spread. A team's rows lie
    side by side, so that cutting a partition into blocks divides few teams.
    """
    if not table.in_teams:
        return frame.repartition(partitions, BUCKET)
    counted = frame.withColumn(_TEAM_ROWS, F.count("*").over(Frame.partitionBy(TEAM)))
    is_small = F.col(_TEAM_ROWS) <= table.most_rows / BUCKETS
    bucket = F.when(is_small, F.expr(f"pmod({TEAM}, {BUCKETS})")).otherwise(F.col(BUCKET))
    return counted.withColumn(BUCKET, bucket).repartition(partitions, BUCKET).sortWithinPartitions(BUCKET, TEAM)


def _distinct_vectors(table: UserTable) -> Block | None:
    """One row for the users who agree in every column. None if those rows are too many."""
    vector = [F.expr(f"CASE WHEN arm >= 0 THEN {column} ELSE 0 END AS {column}") for column in table.columns]
    counted = stacked(table.slices).groupBy("arm", *table.labels, *vector).count()
    most = 3 * MOST_VECTORS if table.is_narrow else MOST_VECTORS
    found = _block(to_arrow(counted.limit(most + 1)))
    if len(found.copies) > most:
        return None
    columns = {name: values for name, values in found.columns.items() if name != "count"}
    return Block(columns, copies=found["count"])


def _block(rows: pa.Table) -> Block:
    columns = {name: np.asarray(rows[name].to_numpy(), dtype=float) for name in rows.column_names}
    if _TEAM_ROWS in columns:
        _, team, here = np.unique(columns[TEAM], return_inverse=True, return_counts=True)
        columns[IN_PART] = (here[team] < columns.pop(_TEAM_ROWS)).astype(float)
    return Block(columns, np.ones(rows.num_rows))


def _in_memory(block: Block, table: UserTable) -> tuple[Users[Group], int]:
    # In one order, whatever the engine's was, so that the same users give the same sums to the last digit.
    keys = (BUCKET, PLACE) if BUCKET in block.columns else block.columns
    block = block.take(np.lexsort([block[name] for name in keys]))
    conflicts = int(block.copies @ (block["arm"] == CONFLICT))
    return ArrayUsers(table.columns, _by_group(block, table.groups)), conflicts


def _by_group(block: Block, groups: Sequence[Group]) -> dict[Group, Block]:
    return {groups[code]: part for code, part in block.split("arm").items() if code >= 0}


class _LargeTable:
    """A cached table that the driver may not hold. Each question is one pass over it."""

    def __init__(self, slices: Sequence[DataFrame], table: UserTable, caches: ExitStack) -> None:
        self._partitions = min(math.ceil(table.most_rows * table.width / _CELLS_PER_TASK), BUCKETS)
        slices = [_by_bucket(frame, table, math.ceil(self._partitions / len(slices))) for frame in slices]
        self._names = slices[0].columns
        self._frame = stacked(caches.enter_context(reused(_packed(frame))) for frame in slices)
        self._groups = table.groups
        self._order = ["arm", *table.labels[:1]]
        self._caches = caches
        self._executors_work = True
        rows, self.conflicts = self._frame.agg(F.count("*"), F.count(F.when(F.col("arm") == CONFLICT, 1))).collect()[0]
        self.cells = rows * table.width

    def collected(self, first_bucket: int = 0, last_bucket: int = BUCKETS) -> Block:
        rows = to_arrow(self._frame.where(F.col(BUCKET).between(first_bucket, last_bucket)))
        return _block(_unpacked(rows, self._names))

    def ask(self, question: Question) -> dict:
        if self._executors_work:
            # A failure that is not the executors' Python comes again below, and is then reported.
            with tolerating_failure():
                return reduce(merge, self._on_executors(question), {})
            self._executors_work = False
            # In this order, a filter on the bucket skips most of the cached batches.
            self._frame = self._caches.enter_context(reused(self._frame.sortWithinPartitions(BUCKET)))
        with stage(self._frame.sparkSession, "Summarising users on the driver, since the executors could not"):
            return reduce(merge, self._on_driver(question), {})

    def _on_executors(self, question: Question) -> Iterator[dict]:
        task = partial(_answer, question, self._groups, self._names, self._order, code_digest(_STATISTICS))
        answers = self._frame.mapInArrow(task, "answer binary")
        # The shuffle lets all tasks run at once. The driver then fetches one answer at a time, with a job for each.
        fewer = answers.repartition(math.ceil(self._partitions / _ANSWERS_MERGED)).mapInArrow(_merged, "answer binary")
        for row in fewer.toLocalIterator():
            yield pickle.loads(row["answer"])

    def _on_driver(self, question: Question) -> Iterator[dict]:
        blocks = min(math.ceil(_ROOM_FOR_CHANCE * self.cells / driver_cells()), BUCKETS)
        for buckets in np.array_split(np.arange(BUCKETS), blocks):
            yield question(_by_group(self.collected(int(buckets[0]), int(buckets[-1])), self._groups))


def _packed(frame: DataFrame) -> DataFrame:
    """With all cells in one array, where the engine would otherwise convert each column anew in every pass.

    In the benchmark on Spark, the passes then take half the time, which saves a fifth of a whole command.
    """
    if not engine_of(frame.sparkSession).holds_rows:
        return frame
    cells = ", ".join(f"CAST({name} AS DOUBLE)" for name in frame.columns)
    return frame.selectExpr("arm", BUCKET, f"array({cells}) AS {_PACKED}")


def _unpacked(rows: pa.Table, names: Sequence[str]) -> pa.Table:
    if _PACKED not in rows.column_names:
        return rows
    columns, first = np.empty((len(names), rows.num_rows)), 0
    for chunk in rows[_PACKED].chunks:
        cells = chunk.flatten().to_numpy(zero_copy_only=False)
        columns[:, first : first + len(chunk)] = cells.reshape(-1, len(names)).T
        first += len(chunk)
    return pa.table(dict(zip(names, columns, strict=True)))


def _answer(
    question: Question,
    groups: Sequence[Group],
    names: Sequence[str],
    order: Sequence[str],
    version: str,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    """On an executor: one row, with the merged answers for one partition."""
    if code_digest(_STATISTICS) != version:
        raise RuntimeError("This executor has another version of flywheel_spark than the driver.")

    def answer(rows: pa.Table) -> dict:
        # In this order, a block is split by arm and by segment without a copy. Sail would drop a sort of the table.
        ordered = _unpacked(rows, names).sort_by([(name, "ascending") for name in order])
        return question(_by_group(_block(ordered), groups))

    yield _as_row(_ONE_THREAD.submit(answer, rows).result() for rows in _gathered(batches, len(names)))


def _merged(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """On an executor: one row for the answers of several partitions."""
    yield _as_row(pickle.loads(answer.as_py()) for batch in batches for answer in batch["answer"])


def _as_row(answers: Iterable[dict]) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict({"answer": [pickle.dumps(reduce(merge, answers, {}))]})


def _gathered(batches: Iterable[pa.RecordBatch], width: int) -> Iterator[pa.Table]:
    """An engine's small batches, gathered, since each block has a cost for every group and metric."""
    gathered, cells = [], 0
    for batch in batches:
        gathered.append(batch)
        cells += batch.num_rows * width
        if cells >= _CELLS_PER_TASK:
            yield pa.Table.from_batches(gathered)
            gathered, cells = [], 0
    if gathered:
        yield pa.Table.from_batches(gathered)
