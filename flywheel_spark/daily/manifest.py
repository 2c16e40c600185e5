"""The stored format of the daily job's state. Where a stored name differs from the code's, it is an alias."""

import datetime as dt
from collections import defaultdict
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from flywheel_spark.aggregate.row_counts import RowCount
from flywheel_spark.window import Window, day_number

FORMAT_VERSION: Literal[5] = 5
"""Earlier versions lack fields that have a default here. Versions 1 and 2 list each repeated row in two RowCounts."""

RENAMED_COLUMNS = {"fate": "status", "problem": "invalid_reason", "problem_value": "invalid_value", "refusal": "fatal"}
"""Columns of stored tables that an earlier release named otherwise."""


class _Stored(BaseModel):
    model_config = ConfigDict(populate_by_name=True)


class FinalDays(_Stored):
    """Days that can no longer change. Their per-user sums are the columns of `totals` that begin with `prefix`."""

    prefix: str
    days: Window
    row_counts: list[RowCount] = Field(alias="tallies")
    generations: bool = False
    """Whether those columns tell generations apart."""
    receivers: bool = False
    """Whether the `receiver_columns` are among them."""
    late: list[tuple[int, int, int]] = Field(default_factory=list)
    """The (partition, day, rows) that came after the day was final, and are not in the sums."""
    stale: list[int] = Field(default_factory=list)
    """The partitions that changed afterwards, and could not be counted again."""
    lacks: list[int] = Field(default_factory=list)
    """The positions of the valued metrics that were added when these days could not be counted again."""
    not_rebuilt: bool = False
    """Whether they date from before a `--rebuild` that could not count them again."""
    experiments: list[str] | None = None
    """The `label_key` of each that they were counted for. None before version 5."""

    @property
    def partitions(self) -> set[int]:
        """Those that held the rows."""
        return {count.partition for count in self.row_counts if count.partition is not None}

    @property
    def days_with_rows(self) -> set[int]:
        return {count.day for count in self.row_counts if count.day is not None}


class Basis(_Stored):
    """The settings that a snapshot was counted under, apart by what an edit to each does to the counts."""

    log: str
    """A digest of those that every count depends on."""
    metrics: list[str]
    """A digest of each valued metric."""
    late_days: int


class StoredTable(_Stored):
    spark_schema: str
    files: dict[str, int]
    """Each Parquet file's size in bytes."""


class Manifest(_Stored):
    format_version: Literal[1, 2, 3, 4, 5] = FORMAT_VERSION
    fingerprint: str
    shape: str
    """The log's columns and id types."""
    epoch: int
    """When `--rebuild` last ran. Snapshots of an earlier epoch are used only for days that the log has lost."""
    as_of: dt.date
    final_days: list[FinalDays] = Field(alias="spans")
    ahead: list[tuple[int, int]]
    """The (partition, day) of rows that lie in a final day's partition, but are dated after the final days."""
    users: int
    tables: dict[str, StoredTable]
    files: dict[int, list[str]] | None = None
    """The `file_stamps.Stamps` of the partitions up to the last final day, where files can be listed."""
    discoveries_until: int | None = None
    """The last day that the table `discoveries` covers for good."""
    late_users: dict[str, Window] | None = None
    """By name, the days that each table of an experiment's late users covers. None before version 4."""
    basis: Basis | None = None
    """None before version 5, until the fingerprint is recognised."""
    cutoff: int | None = None
    """The last day that was final. None before version 5."""

    @property
    def last_final_day(self) -> int:
        if self.cutoff is not None:
            return self.cutoff
        assert self.basis is not None
        return day_number(self.as_of) - self.basis.late_days

    @model_validator(mode="after")
    def _upgraded(self) -> "Manifest":
        if self.format_version < 3:
            for final in self.final_days:
                final.row_counts = _listed_once(final.row_counts)
        self.format_version = FORMAT_VERSION
        return self


def _listed_once(listed: list[RowCount]) -> list[RowCount]:
    """Each count of repeats is taken out of the counts of its day and status, which held those rows too.

    Which of these held them was not stored. It does not matter: their other fields are read with copies included.
    """
    firsts = [count for count in listed if count.previous_day is None]
    places = defaultdict(list)
    for at, count in enumerate(firsts):
        places[count.day, count.status].append(at)

    copies = []
    for repeats in listed:
        if repeats.previous_day is None:
            continue
        left = repeats.rows
        for at in places[repeats.day, repeats.status]:
            count = firsts[at]
            taken = min(left, count.rows)
            if taken == 0:
                continue
            left -= taken
            firsts[at] = count._replace(rows=count.rows - taken)
            filled = None if count.filled is None else (0,) * len(count.filled)
            copy = count._replace(rows=taken, filled=filled)
            copies.append(copy._replace(previous_day=repeats.previous_day, collides=repeats.collides))
    return firsts + copies
