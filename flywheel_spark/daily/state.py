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
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache

from pydantic import ValidationError
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from flywheel_spark.config import Config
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
from flywheel_spark.pipeline.task import Task
from flywheel_spark.stats.columns import distinct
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

    def write(self, name: str, frame: DataFrame) -> DataFrame:
        """Returns the table as it is read back."""
        write_parquet(frame, self.folder / name)
        self.tables[name] = StoredTable(spark_schema=frame.schema.json(), files=self._files(name))
        return self.read(frame.sparkSession, name)

    def read(self, spark: SparkSession, name: str) -> DataFrame:
        """Its files are named one by one, so that losing one is an error."""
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
        return {file.base_name: file.size for file in entries if file.base_name.endswith(".parquet") and file.is_file}


@dataclass(frozen=True)
class Base:
    """A committed snapshot that a run builds on, as if it had been stored for today's valued metrics."""

    name: str
    snapshot: Snapshot
    manifest: Manifest
    order: MetricOrder
    outdated: bool
    """Whether it dates from before an edit or a rebuild. Days that are still in the log are then counted again."""

    def read(self, spark: SparkSession, name: str) -> DataFrame | None:
        if name not in self.snapshot.tables:
            return None
        periods = distinct(*(final.periods for final in self.manifest.final_days))
        return self.order.table(self.snapshot.read(spark, name), periods)


class State:
    def __init__(self, config: Config) -> None:
        self.folder = Folder.at(config.state)
        self.config = config
        self.fingerprint = fingerprint(config)
        self.basis = basis_of(config)
        self._parsed: dict[bytes, Manifest] = {}
        """By their files' contents. They are shared between calls, and must not be changed."""

    def bases(self, as_of: dt.date, epoch: int) -> list[Base]:
        """The snapshots up to this day that counted the log as it is now configured, the latest first."""
        found = []
        for name, manifest in self._committed().items():
            if manifest.as_of > as_of or manifest.basis is None or manifest.basis.log != self.basis.log:
                continue
            order = MetricOrder.between(manifest.basis, self.basis)
            final_days = [order.final_days(final) for final in manifest.final_days]
            for final in final_days:
                final.not_rebuilt |= manifest.epoch != epoch
            edited = (manifest.fingerprint, manifest.epoch) != (self.fingerprint, epoch)
            # Before version 5, some conditions had another meaning.
            where_differed = manifest.format_version < 5 and self._has_conditions()
            snapshot = Snapshot(self.folder / name, manifest.tables)
            renumbered = manifest.model_copy(update={"final_days": final_days})
            found.append(Base(name, snapshot, renumbered, order, outdated=edited or where_differed))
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
        return _latest_epoch(self._committed())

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
        """The manifests by name, the latest first. They are read each time, since another run may be at work."""
        manifests, parsed = {}, {}
        for name in self._names():
            content = (self.folder / name).read(_MANIFEST) or b""
            with suppress(ValidationError):
                manifests[name] = parsed[content] = self._parsed.get(content) or Manifest.model_validate_json(content)
        self._parsed = parsed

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
        current = self.fingerprint, _latest_epoch(committed)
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
        """The snapshots beyond `keep` that have counts which may be needed, and which no later snapshot has."""
        is_intact = cache(lambda name: Snapshot(self.folder / name, committed[name].tables).intact())
        found = []
        later: dict[str, Manifest] = {}
        for name, manifest in committed.items():
            if name not in keep:
                needed = _still_needed(manifest, self.config, as_of)
                if all(_is_copied(final, manifest, later, is_intact) for final in needed):
                    continue
                found.append(name)
            if manifest.as_of <= as_of:
                later[name] = manifest
        return found

    def _written_later(self, name: str) -> bool:
        """Whether a later release, with a newer format, wrote this snapshot."""
        with suppress(ValueError, KeyError, TypeError):
            return bool(json.loads((self.folder / name).read(_MANIFEST) or b"")["format_version"] > FORMAT_VERSION)
        return False


def _latest_epoch(manifests: Mapping[str, Manifest]) -> int:
    return max((manifest.epoch for manifest in manifests.values()), default=0)


def _still_needed(manifest: Manifest, config: Config, as_of: dt.date) -> list[FinalDays]:
    """The snapshot's final days that some experiment may yet need. Each lists only the experiments that do."""
    if as_of <= manifest.as_of + _GRACE:
        return manifest.final_days
    live = set()
    for experiment in config.experiments:
        task = Task(config, experiment)
        if task.settles_on and as_of > task.settles_on + _GRACE:
            continue
        if experiment.start is None or experiment.start <= manifest.as_of + _GRACE:
            live.add(task.key)

    needed = []
    for final in manifest.final_days:
        if final.experiments is None:
            if live:
                needed.append(final)
        elif own := live.intersection(final.experiments):
            needed.append(final.model_copy(update={"experiments": sorted(own)}))
    return needed


def _is_copied(
    final: FinalDays, old: Manifest, later: Mapping[str, Manifest], is_intact: Callable[[str], bool]
) -> bool:
    """Whether later snapshots have these final days of the old one, for each of their experiments.

    `is_intact` lists a snapshot's files, so it is asked as seldom as possible.
    """
    uncovered = set(final.experiments or ())
    for name, new in later.items():
        copies = [candidate for candidate in new.final_days if _holds(candidate, new, final, old)]
        if copies and is_intact(name):
            for copy in copies:
                uncovered -= set(copy.experiments or ())
            if not uncovered:
                return True
    return False


def _holds(later: FinalDays, new: Manifest, final: FinalDays, old: Manifest) -> bool:
    """Whether `later`, of the new snapshot, has all that `final` has in the old one."""
    assert final.days.last is not None
    return (
        _counts_alike(new, old)
        and later.days.until(final.days.last) == final.days
        and later.partitions >= final.partitions
        and _metrics(later, new) >= _metrics(final, old)
        and later.generations >= final.generations
        and later.receivers >= final.receivers
        and later.shared_at >= final.shared_at
        and set(later.warm_ups) >= set(final.warm_ups)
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
