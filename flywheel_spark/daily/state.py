"""What the daily job keeps between runs.

Each run writes a new *snapshot*, a folder that nothing else writes to, and commits it by writing its manifest last.
Nothing is renamed or changed in place, so this is safe on object stores, under a kill, and with two runs at once.
"""

import datetime as dt
import json
import re
import time
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from pydantic import ValidationError
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from flywheel_spark.config import Config, label_key
from flywheel_spark.daily.manifest import (
    FORMAT_VERSION,
    RENAMED_COLUMNS,
    FinalDays,
    Manifest,
    MetricOrder,
    StoredTable,
    basis_of,
    fingerprint,
    recognisable,
)
from flywheel_spark.inputs.files import File, load_files, write_parquet
from flywheel_spark.storage import LONGEST_RUN_SECONDS, Folder

_MANIFEST, _RUNNING = "manifest.json", "running"
_NAME = re.compile(r"\d{4}-\d\d-\d\d_\d{19}_[0-9a-f]{8}")
_DAYS_KEPT = 2

_GRACE = dt.timedelta(days=30)
"""How long an experiment's counts outlast its end, or its removal from the configuration. Either may be undone."""


@dataclass
class Snapshot:
    folder: Folder
    tables: dict[str, StoredTable] = field(default_factory=dict)

    def write(self, name: str, frame: DataFrame) -> None:
        write_parquet(frame, self.folder / name)
        self.tables[name] = StoredTable(spark_schema=frame.schema.json(), files=self._files(name))

    def read(self, spark: SparkSession, name: str) -> DataFrame | None:
        """The table, or None when there is none. Its files are named one by one, so that losing one is an error."""
        if name not in self.tables:
            return None
        schema = StructType.fromJson(json.loads(self.tables[name].spark_schema))
        folder = self.folder / name
        files = [File(f"{folder}/{file}", size, folder.local) for file, size in self.tables[name].files.items()]
        if files:
            table = load_files(spark, spark.read.format("parquet").schema(schema), files)
        else:
            table = spark.createDataFrame([], schema)
        return table.toDF(*(RENAMED_COLUMNS.get(column, column) for column in schema.names))

    def intact(self) -> bool:
        return all(self._files(name) == table.files for name, table in self.tables.items())

    def commit(self, manifest: Manifest) -> None:
        self.folder.write({_MANIFEST: manifest.model_dump_json(by_alias=True).encode()})

    def _files(self, name: str) -> dict[str, int]:
        entries = (self.folder / name).entries()
        return {one.base_name: one.size for one in entries if one.base_name.endswith(".parquet") and one.is_file}


@dataclass(frozen=True)
class Base:
    """A committed snapshot that a run builds on, as if it had been stored for today's valued metrics."""

    name: str
    snapshot: Snapshot
    manifest: Manifest
    order: MetricOrder
    outdated: bool
    """Whether it dates from before an edit or a rebuild. All that can be counted again then is."""

    def read(self, spark: SparkSession, name: str) -> DataFrame | None:
        table = self.snapshot.read(spark, name)
        return None if table is None else self.order.table(table, [days.period for days in self.manifest.final_days])


class State:
    def __init__(self, config: Config) -> None:
        self.folder = Folder.at(config.state)
        self.config = config
        self.fingerprint = fingerprint(config)
        self.basis = basis_of(config)

    def bases(self, as_of: dt.date, epoch: int) -> list[Base]:
        """The snapshots up to this day that counted the log as it is now configured, the latest first."""
        found = []
        for name, manifest in self._committed().items():
            if manifest.as_of > as_of or manifest.basis is None or manifest.basis.log != self.basis.log:
                continue
            order = MetricOrder.between(manifest.basis, self.basis)
            manifest.final_days = [order.final_days(final) for final in manifest.final_days]
            for final in manifest.final_days:
                final.not_rebuilt |= manifest.epoch != epoch
            outdated = (manifest.fingerprint, manifest.epoch) != (self.fingerprint, epoch)
            if manifest.cutoff is None and self._has_conditions():  # before version 5, some were read otherwise
                outdated = True
            found.append(Base(name, Snapshot(self.folder / name, manifest.tables), manifest, order, outdated))
        return found

    def ever_counted(self, as_of: dt.date) -> dict[str | None, list[FinalDays]]:
        """By experiment, the final days of all snapshots up to this day. Older formats name no experiment."""
        found: dict[str | None, list[FinalDays]] = defaultdict(list)
        for manifest in self._committed().values():
            for final in manifest.final_days if manifest.as_of <= as_of else ():
                for experiment in final.experiments or (None,):
                    found[experiment].append(final)
        return found

    def epoch(self) -> int:
        return max((manifest.epoch for manifest in self._committed().values()), default=0)

    @contextmanager
    def new_snapshot(self, as_of: dt.date, base: Base | None) -> Iterator[Snapshot]:
        """A new snapshot. While it is open, neither it nor its base is pruned; on leaving, old state is."""
        name = f"{as_of}_{time.time_ns():019}_{uuid.uuid4().hex[:8]}"
        base_name = base.name if base else ""
        snapshot = Snapshot(self.folder / name)
        snapshot.folder.write({_RUNNING: base_name.encode()})
        try:
            yield snapshot
        finally:
            if snapshot.folder.read(_MANIFEST) is None:
                self.folder.remove(name)
            else:
                snapshot.folder.remove("recent")
                snapshot.folder.remove(_RUNNING)
                self._prune({name, base_name}, as_of)

    def _has_conditions(self) -> bool:
        events = self.config.events
        sources = [events, *self.config.valued_metrics.values(), *self.config.tables_of(events).values()]
        return any(source.where for source in sources)

    def _names(self) -> list[str]:
        """The snapshots, the latest day and the latest run first. Other files in the folder are not ours."""
        return [entry.base_name for entry in reversed(self.folder.entries()) if _NAME.fullmatch(entry.base_name)]

    def _committed(self) -> dict[str, Manifest]:
        """By name, in that order."""
        manifests = {}
        for name in self._names():
            with suppress(ValidationError):
                manifests[name] = Manifest.model_validate_json((self.folder / name).read(_MANIFEST) or b"")

        without_basis = [manifest for manifest in manifests.values() if manifest.basis is None]
        if without_basis:
            known = recognisable(self.config)
            known |= {manifest.fingerprint: manifest.basis for manifest in manifests.values() if manifest.basis}
            for manifest in without_basis:
                manifest.basis = known.get(manifest.fingerprint)
        return manifests

    def _prune(self, keep: set[str], as_of: dt.date) -> None:
        names = self._names()
        for name in names:
            base = (self.folder / name).read(_RUNNING)
            if base is not None and time.time() - int(name.split("_")[1]) / 1e9 < LONGEST_RUN_SECONDS:
                keep |= {name, base.decode(errors="replace")}

        committed = self._committed()
        current = self.fingerprint, max((manifest.epoch for manifest in committed.values()), default=0)
        latest: dict[dt.date, str] = {}
        for name, manifest in committed.items():
            if (manifest.fingerprint, manifest.epoch) == current:
                latest.setdefault(manifest.as_of, name)
        keep.update(list(latest.values())[:_DAYS_KEPT])
        keep.update(self._only_copies(committed, keep, as_of))

        for name in set(names) - keep:
            if not self._written_later(name):
                with suppress(OSError):  # another run may be removing it too
                    (self.folder / name).remove(_MANIFEST)
                    self.folder.remove(name)

    def _only_copies(self, committed: dict[str, Manifest], keep: set[str], as_of: dt.date) -> list[str]:
        """The other snapshots with counts that may be needed, and that no later one has."""
        found = []
        later: list[Manifest] = []
        for name, manifest in committed.items():
            if name not in keep:
                needed = still_needed(manifest, self.config, as_of)
                if all(is_copied(final, manifest, later) for final in needed):
                    continue
                found.append(name)
            if manifest.as_of <= as_of and Snapshot(self.folder / name, manifest.tables).intact():
                later.append(manifest)
        return found

    def _written_later(self, name: str) -> bool:
        """Whether a later release, with a newer format, wrote this snapshot."""
        version = re.search(rb'"format_version":\s*(\d+)', (self.folder / name).read(_MANIFEST) or b"")
        return version is not None and int(version[1]) > FORMAT_VERSION


def still_needed(manifest: Manifest, config: Config, as_of: dt.date) -> list[FinalDays]:
    """Its final days that an experiment may yet need, each with only those experiments."""
    if as_of <= manifest.as_of + _GRACE:
        return manifest.final_days
    live = set()
    for experiment in config.experiments:
        if experiment.end and as_of > experiment.end + dt.timedelta(config.late_days) + _GRACE:
            continue
        if experiment.start is None or experiment.start <= manifest.as_of + _GRACE:
            live.add(label_key(str(experiment.id)))

    needed = []
    for final in manifest.final_days:
        if final.experiments is None:
            if live:
                needed.append(final)
        elif own := live.intersection(final.experiments):
            needed.append(final.model_copy(update={"experiments": sorted(own)}))
    return needed


def is_copied(final: FinalDays, old: Manifest, others: Iterable[Manifest]) -> bool:
    """Whether other snapshots have all that these days of the old one have, for each of their experiments."""
    copies = []
    for other in others:
        copies += [candidate for candidate in other.final_days if _holds(candidate, other, final, old)]
    served = {name for copy in copies for name in copy.experiments or ()}
    return bool(copies) and served.issuperset(final.experiments or ())


def _holds(later: FinalDays, new: Manifest, final: FinalDays, old: Manifest) -> bool:
    assert final.days.last is not None
    return (
        _counts_alike(new, old)
        and later.days.until(final.days.last) == final.days
        and later.partitions >= final.partitions
        and _metrics(later, new) >= _metrics(final, old)
        and later.generations >= final.generations
        and later.receivers >= final.receivers
    )


def _counts_alike(new: Manifest, old: Manifest) -> bool:
    if new.shape != old.shape:
        return False
    if new.basis is None or old.basis is None:
        return new.fingerprint == old.fingerprint
    return new.basis.log == old.basis.log


def _metrics(final: FinalDays, manifest: Manifest) -> set[str]:
    listed = manifest.basis.metrics if manifest.basis else []
    return {metric for position, metric in enumerate(listed) if position not in final.lacks}
