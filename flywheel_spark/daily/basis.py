"""Which settings the stored counts depend on, and which of those counts outlast an edit."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame

from flywheel_spark.config import Config, MetricSource, Source
from flywheel_spark.daily.manifest import Basis, FinalDays

_OF_A_METRIC = re.compile(r"(value_|(?:s\d+_|since_)o_[dsu]_)(\d+)")
"""The columns of stored tables that end in a valued metric's position."""


def digest(settings: object) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode()).hexdigest()[:16]


def fingerprint(config: Config) -> str:
    """A digest of every setting that stored totals depend on. It is the same in every format version."""
    metrics = [_metric_keys(metric) for metric in config.valued_metrics.values()]
    return digest([_keys(config.events), metrics, config.timezone, config.late_days, *_named_tables(config)])


def basis_of(config: Config) -> Basis:
    events = _keys(config.events)
    events.pop("derive_depth", None)  # `FinalDays.generations` says whether the sums have depths
    return Basis(
        log=digest([events, config.timezone, *_named_tables(config)]),
        metrics=[digest(_metric_keys(metric)) for metric in config.valued_metrics.values()],
        late_days=config.late_days,
    )


def recognisable(config: Config) -> dict[str, Basis]:
    """By fingerprint, the basis of these settings and of those that they were before metrics were added.

    State before version 5 has only a fingerprint.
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
    """Shows what was stored for one list of valued metrics as if it had been stored for today's."""

    stored_at: Sequence[int | None]
    """For each of today's metrics, its position then. None for a new one."""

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

    def table(self, stored: DataFrame) -> DataFrame:
        """Without the columns of metrics that are gone. New metrics have none."""
        columns = []
        for name in stored.columns:
            found = _OF_A_METRIC.fullmatch(name)
            if found is None:
                columns.append(name)
            elif int(found[2]) in self.stored_at:
                columns.append(f"{name} AS {found[1]}{self.stored_at.index(int(found[2]))}")
        return stored.selectExpr(*columns)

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
