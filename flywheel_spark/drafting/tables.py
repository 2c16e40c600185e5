"""A look at a table that is not configured yet: what its columns' names say, their first values, and its labels."""

import datetime as dt
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import DataFrame, SparkSession

from flywheel_spark import limits
from flywheel_spark.config import ASSIGNMENT_COLUMNS, EVENT_COLUMNS, Source, loose_key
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

_ID = "(_?(id|uuid|guid|key))"
_USER = "(user|member|account|customer|person)"
_USER_ID = f"(_?{_USER}{_ID}?|_?uid|{_ID})"
_VIEW = "(event|(share_?)?view|impression)"
_TIME = "(time|timestamp|ts|at|datetime)(_(utc|s|ms|us|millis|micros))?"
_EXPERIMENT = "(experiment|exp|(ab_?)?test)"

ANY_USER = f"{_USER}{_ID}?|uid"
"""Names that do not say which end of a share they are."""
CONTROL = r"(.*[\W_])?(control|ctrl|baseline)([\W_].*)?"
TEAM = "(team|workspace|org|organi[sz]ation|company|tenant|household|family|class|classroom|school|cluster)(id|key)?"
INVITATIONS = ".*(invit|refer).*"

EVENTS = {
    "sender_id": [
        f"(sender|sharer|inviter|(shared|sent|invited|referred)_by){_USER_ID}?|(from|referrer|referring|inviting){_USER_ID}"
    ],
    "receiver_id": [
        f"(receiver|viewer|recipient|invitee|referee|viewed_by){_USER_ID}?|(to|invited|referred|new){_USER_ID}"
    ],
    "event_id": [f"{_VIEW}{_ID}", "id|uuid"],
    "parent_event_id": [f"parent_?{_VIEW}{_ID}?", f"parent{_ID}"],
    "sender_origin": ["(sender|sharer)_origin"],
    "depth": ["((share|cascade)_)?(depth|generation|hops?)"],
    "event_time": [
        f"(event|view|viewed|occurred|accepted|joined|sign(ed)?_?up|registered)_?{_TIME}",
        f"(created_)?{_TIME}",
    ],
    "shared_at": [
        f"(shared?|sent|send|invited?|referred|(link|invite|invitation)_(created|made|sent|shared))_?{_TIME}"
    ],
    "content_id": [f"(content|item|video|post|article|media){_ID}"],
}
ASSIGNMENTS = {
    "user_id": [ANY_USER, f"(visitor|unit|subject|entity){_ID}"],
    "arm": [
        f"({_EXPERIMENT}_)?(arm|variant|variation)(_?(name|label))?",
        f"({_EXPERIMENT}_|ab_|treatment_)?(arm|variant|variation|group|cell|bucket|branch|treatment)(_?(name|label|id|key))?",
    ],
    "experiment_id": [f"{_EXPERIMENT}(_?(id|key))?", f"{_EXPERIMENT}_?name|(feature_)?flag(_?(key|name))?"],
    "assigned_at": [f"(first_)?(assigned|assignment|enrolled|enrol+ment|exposed|exposure)_?({_TIME}|date|on)"],
}
"""For each of our columns, patterns of other teams' names in snake case. An earlier pattern wins."""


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
        time = TimeColumn(self.table, name, "UTC", needed=False, scan=True)
        timed = self._with_experiment(experiment, "day", lambda reader: time.read(reader)[1])
        groups = timed.groupBy("experiment", bounded_day().alias("day")).count()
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
        labelled = self._with_experiment(experiment, "arm", lambda reader: self._label(reader, arm))
        rows = labelled.groupBy("experiment", "arm").count().limit(_MOST_PAIRS + 1).collect()
        found: dict[str | None, Counter[str]] = defaultdict(Counter)
        for name, label, count in sorted(rows):
            found[name or None][label] = count
        too_many = len(rows) > _MOST_PAIRS or any(len(arms) > limits.MAX_ARMS for arms in found.values())
        return None if too_many else dict(found)

    def _with_experiment(self, experiment: str | None, name: str, read: Callable[[CellReader], str]) -> DataFrame:
        """One row per row of the table that has both: `experiment`, and the column `name` whose SQL `read` gives."""
        frames = []
        for part in self.table.parts:
            reader = CellReader(self.table, part)
            label = self._label(reader, experiment) if experiment else "''"
            frames.append(reader.steps.select({"experiment": label, name: read(reader)}))
        return stacked(frames).dropna()

    def _label(self, reader: CellReader, column: str) -> str:
        return reader.label(self.table.cell(reader.part, column))


def says(pattern: str, name: str) -> bool:
    words = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|[\s.\-]+", "_", name.strip()).lower()
    return bool(re.fullmatch(pattern, words))


def is_id(name: str) -> bool:
    return says(f"(.*_)?(id|uid|uuid|guid|key|{_TIME}|date)", name)


def candidates(patterns: Mapping[str, list[str]], names: Iterable[str]) -> dict[str, list[str]]:
    """For each of our columns, the names that fit best. A column that has our own name leaves no doubt."""
    listed = list(names)
    own = {ours: [name for name in listed if loose_key(name) == loose_key(ours)] for ours in patterns}
    free = [name for name in listed if not any(name in some for some in own.values())]
    fits = {}
    for ours, ranked in patterns.items():
        matches = [[name for name in free if says(pattern, name)] for pattern in ranked]
        fits[ours] = next(filter(None, [own[ours], *matches]), [])
    return fits
