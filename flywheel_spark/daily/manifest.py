"""The stored format of the daily job's state, and the settings that the stored counts depend on.

Where a stored name differs from the code's, it is an alias.
"""

import datetime as dt
import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pyspark.sql import DataFrame

from flywheel_spark.config import Config, MetricSource, Source
from flywheel_spark.limits import MAX_METRICS
from flywheel_spark.pipeline.census import RowCount
from flywheel_spark.pipeline.rows import value_name
from flywheel_spark.stats.columns import SINCE, Period, after_warm_up, distinct, from_day, view_columns
from flywheel_spark.stats.over_time import band_edges
from flywheel_spark.window import Window, day_number

FORMAT_VERSION: Literal[6] = 6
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
    """The `Task.key` of each experiment that they were counted for. None before version 5."""
    shared_at: bool = False
    """Whether what users sent since their assignment goes by when each link was shared."""
    warm_ups: list[int] = Field(default_factory=list)
    """Each `warm_up_days` after which the columns were summed as well."""
    bands: bool = False
    """Whether the bands of days since assignment were summed, without a warm-up and with each of those."""

    @property
    def period(self) -> Period:
        return Period(self.prefix)

    @property
    def timed_periods(self) -> list[Period]:
        """Those that count from each user's assignment, and have all the columns."""
        return [SINCE, *map(after_warm_up, self.warm_ups)]

    @property
    def band_periods(self) -> list[Period]:
        edges = distinct(*map(band_edges, [0, *self.warm_ups])) if self.bands else ()
        return [from_day(edge) for edge in edges]

    def lack_warm_up(self, days: int) -> bool:
        return days > 0 and days not in self.warm_ups

    def from_start(self, period: Period) -> Period:
        """Where `totals` has such a period, as it is for a user who was assigned at the window's start."""
        if period == SINCE and not self.shared_at:
            return self.period
        return Period(self.prefix + period.prefix)

    @property
    def periods(self) -> tuple[Period, ...]:
        """All that may have columns of valued metrics, in `totals` or in a table of late users."""
        return distinct([self.period], self.timed_periods, map(self.from_start, self.timed_periods))

    @property
    def partitions(self) -> set[int]:
        """The partitions in which their rows were found."""
        return {count.partition for count in self.row_counts if count.partition is not None}

    @property
    def days_with_rows(self) -> set[int]:
        return {count.day for count in self.row_counts if count.day is not None}


class Basis(_Stored):
    """The settings that a snapshot was counted under, divided by what an edit does to the counts."""

    log: str
    """A digest of the settings that every count depends on."""
    metrics: list[str]
    """A digest of each valued metric."""
    late_days: int


class StoredTable(_Stored):
    spark_schema: str
    files: dict[str, int]
    """Each Parquet file's size in bytes."""


class Manifest(_Stored):
    format_version: Literal[1, 2, 3, 4, 5, 6] = FORMAT_VERSION
    """The version that wrote it."""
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
    """The `log_changes.Stamps` of the partitions up to the last final day, where files can be listed."""
    discoveries_until: int | None = None
    """The last final day whose rows are all in the table `discoveries`."""
    late_users: dict[str, Window] | None = None
    """By name, the days that each table of an experiment's late users covers. None before version 4."""
    basis: Basis | None = None
    """Not stored before version 5. `State` fills it in when it recognises the fingerprint."""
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
        return self


def _listed_once(listed: list[RowCount]) -> list[RowCount]:
    """Upgrade the row counts of versions 1 and 2, which list a repeated row twice: as a row, and as a repeat.

    The repeats are subtracted from counts of the same day and status. Which of those counts held them was not stored.
    That does not matter, since the other fields of a count are only ever read with copies included.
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


def digest(settings: object) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode()).hexdigest()[:16]


def fingerprint(config: Config) -> str:
    """A digest of every setting that stored totals depend on. It is the same in every format version."""
    metrics = [_metric_keys(metric) for metric in config.valued_metrics.values()]
    return digest([_keys(config.events), metrics, config.timezone, config.late_days, *_named_tables(config)])


def basis_of(config: Config) -> Basis:
    events = _keys(config.events)
    events.pop("derive_depth", None)  # `FinalDays.generations` says whether the sums have depths
    columns = {ours: theirs for ours, theirs in config.events.columns.items() if ours != "shared_at"}
    events.pop("columns", None)
    if columns:  # and `FinalDays.shared_at` whether they go by share times
        events["columns"] = columns
    return Basis(
        log=digest([events, config.timezone, *_named_tables(config)]),
        metrics=[digest(_metric_keys(metric)) for metric in config.valued_metrics.values()],
        late_days=config.late_days,
    )


def recognisable(config: Config) -> dict[str, Basis]:
    """By fingerprint, the basis of these settings, and of the same settings with fewer metrics.

    State before version 5 has only a fingerprint. This lets it be recognised after a metric was added.
    """
    names = list(config.valued_metrics)
    choices = [names]
    for at in range(len(names)):
        choices.append(names[:at])
        choices.append(names[:at] + names[at + 1 :])
    known = {}
    for chosen in choices:
        earlier = config.model_copy(update={"metrics": {name: config.metrics[name] for name in chosen}})
        known[fingerprint(earlier)] = basis_of(earlier)
    return known


@dataclass(frozen=True)
class MetricOrder:
    """Renumbers the valued metrics of a snapshot, after metrics were added, removed or reordered."""

    stored_at: Sequence[int | None]
    """For each of today's metrics, its position in the snapshot. None for a new one."""

    @classmethod
    def between(cls, stored: Basis, today: Basis) -> "MetricOrder":
        unclaimed: list[str | None] = list(stored.metrics)
        stored_at: list[int | None] = []
        for metric in today.metrics:
            position = unclaimed.index(metric) if metric in unclaimed else None
            if position is not None:
                unclaimed[position] = None
            stored_at.append(position)
        return cls(stored_at)

    def table(self, stored: DataFrame, periods: Iterable[Period]) -> DataFrame:
        """Without the columns of metrics that are gone. New metrics have none. `periods` are those of its snapshot."""
        names_by_position = [[value_name(position)] for position in range(MAX_METRICS)]
        for period, column in product(periods, view_columns(MAX_METRICS)):
            if column.metric is not None:
                names_by_position[column.metric].append(column.over(period))

        renamed: dict[str, str | None] = dict.fromkeys(chain(*names_by_position))
        for now, then in enumerate(self.stored_at):
            if then is not None:
                renamed.update(zip(names_by_position[then], names_by_position[now], strict=True))
        kept = {name: renamed.get(name, name) for name in stored.columns}
        return stored.selectExpr(*(f"{name} AS {new}" for name, new in kept.items() if new is not None))

    def final_days(self, stored: FinalDays) -> FinalDays:
        lacks = [now for now, then in enumerate(self.stored_at) if then is None or then in stored.lacks]
        row_counts = [count._replace(filled=self._filled(count.filled)) for count in stored.row_counts]
        return stored.model_copy(update={"lacks": lacks, "row_counts": row_counts})

    def _filled(self, stored: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if stored is None:
            return None
        return tuple(0 if then is None else stored[then] for then in self.stored_at)


def _keys(source: Source) -> dict[str, object]:
    return source.model_dump(exclude={"max_invalid_fraction"}, exclude_defaults=True)


def _metric_keys(metric: MetricSource) -> str | Mapping[str, object] | None:
    keys = metric.model_dump(exclude={"better"}, exclude_defaults=True)
    return metric.column if list(keys) == ["column"] else keys


def _named_tables(config: Config) -> list[object]:
    return [[name, _keys(table)] for name, table in config.tables_of(config.events).items()]
