"""A look at a table that is not configured yet: its columns, their first values, and its labels."""

import datetime as dt
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import SparkSession

from flywheel_spark import limits
from flywheel_spark.config import ASSIGNMENT_COLUMNS, EVENT_COLUMNS, Source
from flywheel_spark.drafting.names import ASSIGNMENTS, EVENTS, candidates
from flywheel_spark.engine.frames import stacked
from flywheel_spark.inputs.cells import CellReader
from flywheel_spark.inputs.partitions import folder_day
from flywheel_spark.inputs.request import ReadRequest
from flywheel_spark.inputs.source_table import SourceTable, column_keys
from flywheel_spark.inputs.sources import open_table
from flywheel_spark.inputs.times import TimeColumn
from flywheel_spark.pipeline.rows import bounded_day
from flywheel_spark.window import day_date

_MOST_PAIRS = 10 * limits.MAX_EXPERIMENTS
_MOST_DAYS = 200_000
_STRAY = 0.01
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Look:
    table: SourceTable

    @classmethod
    def at(cls, spark: SparkSession, role: str, source: Source) -> "Look":
        """Opened twice: a text file's header line is told from its rows only by names that are expected."""
        known, patterns = (EVENT_COLUMNS, EVENTS) if role == "events" else (ASSIGNMENT_COLUMNS, ASSIGNMENTS)

        def opened(*theirs: str) -> Look:
            return cls(open_table(ReadRequest(spark, role, source, None, column_keys([*known, *theirs]), scan=False)))

        return opened(*(name for some in candidates(patterns, opened().names).values() for name in some))

    @cached_property
    def names(self) -> list[str]:
        """The columns that hold one value, with those of structs by their dotted paths."""
        return list(dict.fromkeys(cell.name for cell in self.table.scalars()))

    def values(self, name: str) -> list[str]:
        """Those of the first thousand rows that are not empty, as text."""
        part = next((part for part in self.table.parts if part.find(name, scan=False)), self.table.parts[0])
        return part.sample(self.table.cell(part, name))

    def is_numeric(self, name: str) -> bool:
        values = self.values(name)
        return bool(values) and sum(bool(_NUMBER.fullmatch(value)) for value in values) > 0.9 * len(values)

    @cached_property
    def folders(self) -> list[str]:
        """The columns that folders' names give."""
        return [cell.name for cell in self.table.parts[0].cells.values() if cell.folder_day]

    def holds_days(self, name: str) -> bool:
        values = set(self.values(name))
        return bool(values) and all(folder_day(value) is not None for value in values)

    def days(self, name: str, experiment: str | None = None) -> dict[str | None, tuple[dt.date, dt.date]]:
        """By experiment, the first and the last day in UTC of a column of times, without stray rows."""
        time, frames = TimeColumn(self.table, name, "UTC", needed=False, scan=True), []
        for part in self.table.parts:
            reader = CellReader(self.table, part)
            label = reader.label(self.table.cell(part, experiment)) if experiment else "''"
            frames.append(reader.steps.select({"experiment": label, "day": time.read(reader)[1]}))
        groups = stacked(frames).dropna().groupBy("experiment", bounded_day().alias("day")).count()
        rows: dict[str | None, dict[int, int]] = defaultdict(dict)
        for label, day, count in groups.limit(_MOST_DAYS).collect():
            rows[label or None][day] = count
        spans = {}
        for key, by_day in rows.items():
            full = [day for day, count in by_day.items() if count >= _STRAY * max(by_day.values())]
            spans[key] = day_date(min(full)), day_date(max(full))
        return spans

    def labels(self, experiment: str | None, arm: str) -> dict[str | None, Counter[str]] | None:
        """The rows of each arm, by experiment, from the whole table. None if they are too many to be labels."""
        frames = []
        for part in self.table.parts:
            reader = CellReader(self.table, part)
            cells = {"experiment": experiment, "arm": arm}
            labels = {key: reader.label(self.table.cell(part, name)) if name else "''" for key, name in cells.items()}
            frames.append(reader.steps.select(labels))
        rows = stacked(frames).dropna().groupBy("experiment", "arm").count().limit(_MOST_PAIRS + 1).collect()
        found: dict[str | None, Counter[str]] = defaultdict(Counter)
        for name, label, count in sorted(rows):
            found[name or None][label] = count
        too_many = len(rows) > _MOST_PAIRS or any(len(arms) > limits.MAX_ARMS for arms in found.values())
        return None if too_many else dict(found)
