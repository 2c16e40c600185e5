"""The events table, in canonical form."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from flywheel_spark.advice import INIT_DRAFTS, Entry, Message, Setting, Under
from flywheel_spark.config import EVENT_COLUMNS, Config, EventsSource, label_key, name_key
from flywheel_spark.engine.frames import stacked
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.inputs.cells import CellReader, is_whole, no_rows, number
from flywheel_spark.inputs.failures import explained
from flywheel_spark.inputs.metrics import CURRENCY, MetricColumn, currency
from flywheel_spark.inputs.partitions import Pruning, partition_day
from flywheel_spark.inputs.query import open_source
from flywheel_spark.inputs.request import ReadRequest
from flywheel_spark.inputs.source_table import MALFORMED, Cell, Part, ReadTable, SourceTable, column_keys
from flywheel_spark.inputs.sources import pruned
from flywheel_spark.inputs.sql import NO_DAY, NO_NUMBER, among, case
from flywheel_spark.inputs.times import TimeColumn
from flywheel_spark.inputs.where.condition import Condition
from flywheel_spark.window import Window

TRIPLE = "CASE WHEN content_id IS NOT NULL THEN xxhash64(sender_id, receiver_id, content_id) END"
"""SQL for a hash of a view's sender, receiver and content."""
_COPY_KEY = case(
    ("sender_id IS NOT NULL AND content_id IS NOT NULL", TRIPLE), ("event_id IS NOT NULL", "xxhash64(event_id)")
)
"""A row that lacks its sender or content can only be a copy by its event id."""

USER_AND_EVENT_IDS = ("sender_id", "receiver_id", "event_id", "parent_event_id")
_ORIGINS = ("sender_origin", "parent_event_id", "depth")
_DEEPEST = 1000
_ONE_CONTENT = 'infer_origin needs it. If all shares are of one thing, as invitations are, map content_id to "". '
_DEPTH_REMEDY = "Give whole numbers from 1, which means that the sender discovered it; add 1 if yours start at 0."
_ORIGIN_REMEDY = Message(
    "Map your words ",
    Under("events", "origins"),
    ", as " + Entry("events", "discovery", ["feed"]),
    " and " + Entry("events", "share", ["dm"]) + ".",
)

_VIEWS = "(view|impression|open|click|event|row)s?"
_NAMES_A_WEIGHT = re.compile(
    rf"weight|count|cnt|views|{_VIEWS}_?(count|cnt|weight)|(n|num|count)_?{_VIEWS}|sampl(e|ing)_?(weight|rate|factor|ratio)"
)


@dataclass(frozen=True)
class EventLog(ReadTable):
    frame: DataFrame
    """One row per input row that is not empty:

    sender_id, receiver_id      both bigint or both string; a null sender is no sender
    event_id, parent_event_id   both bigint or both string
    content_id                  bigint or string
    reshare                     null when the origin is to be inferred
    depth                       as logged, up to 1,000; null where it is absent or unreadable
    time                        microseconds since 1970
    day, partition              day numbers; 0 and null in a log that is not dated
    value_0, value_1, ...       a double per valued metric: the sum over the views that the row stands for
    shared                      when the link was shared, at the latest at `time`; only in a log with shared_at
    weight, currency, copy_key  each only in a log that has it. With `unique_views`, copies have the same copy_key
    invalid_reason              the first column that cannot be read; null for a valid row
    invalid_value               its text
    fatal                       whether this row must stop the run; `invalid_reason` is then the message
    """
    columns: frozenset[str]
    """Which of EVENT_COLUMNS the table has."""
    origin: str
    """The column that tells origins, or "inferred"."""
    text_users: bool
    """Whether the table has sender_id and receiver_id as text."""
    parsed: bool
    """Whether its ids are costly to make, so that it pays to keep its rows."""
    as_text: DataFrame | None = None
    """Where `frame` has a hash for each text id: the same rows with the text."""

    @property
    def numbered(self) -> bool:
        return self.as_text is not None


def read_events(
    spark: SparkSession,
    config: Config,
    given: Any = None,
    *,
    dated: bool,
    partitions: Sequence[Window] | None = None,
    scan: bool = True,
) -> EventLog:
    """The log that the configuration names, or else the DataFrame `given`. Its rows are not read yet.

    `dated` says that days matter. `partitions` are the days of `date_column` to read. `scan` allows the passes that
    settle what a sample cannot: the order of day and month, the keys of JSON, how ids are spelt, and what `where`
    leaves out.
    """
    source = config.events
    metrics = [MetricColumn.of(name, metric, config.timezone) for name, metric in config.valued_metrics.items()]
    names = [source.columns.get(ours, ours) for ours in EVENT_COLUMNS]
    condition = Condition.of("events", source, config.timezone)
    used = list(condition.columns)
    for metric in metrics:
        used += metric.needs
    wanted = column_keys(name for name in (*names, *used, *CURRENCY, source.date_column) if name)
    pruning = Pruning(source.date_column, partitions) if source.date_column and partitions is not None else None
    table = open_source(ReadRequest(spark, "events", source, wanted, wanted, scan), config, given, pruning)
    if not table.parts:
        return _empty_log(spark, config, table)
    with explained(source.place or "the events"):
        columns, origin = _checked(table, config, dated)
        values = [metric.source.column for metric in metrics if metric.source.column]
        if not _is_weighted(table, source, columns, values):
            columns -= {"weight"}
        table = pruned(table, pruning, config.timezone)
        condition.check(table, whole=pruning is None)
        table = replace(table, parts=[condition.applied(table, part) for part in table.parts])
        for metric in metrics:
            metric.check(table)
        time = TimeColumn(table, table.theirs("event_time"), config.timezone, dated or origin == "inferred", scan)
        shared = replace(time, column=table.theirs("shared_at"))
        parsed = table.is_costly("sender_id")
        tidy = scan and (not parsed or table.stores_column("sender_id")) and _has_tidy_ids(table, columns)
        layout = _Layout(table, config, columns, origin, time, shared, dated, tidy, metrics)
        frame = stacked(layout.canonical(part) for part in table.parts)
        if source.unique_views:
            frame = frame.selectExpr("*", f"{_COPY_KEY} AS copy_key")
    text_users = not layout.whole("sender_id", "receiver_id")
    return EventLog(table, frame, columns, origin, text_users, parsed and not tidy)


def _has_tidy_ids(table: SourceTable, columns: frozenset[str]) -> bool:
    """Whether the log has ids of users or events as text, and none of those needs mending.

    This costs one pass, and later passes then skip the test. On the benchmark's UUIDs, where they are not turned into
    numbers, that saves 12% of a whole command.
    """
    untidy = []
    for part in table.parts:
        reader = CellReader(table, part)
        cells = [reader.ours(name) for name in USER_AND_EVENT_IDS if name in columns]
        tests = [reader.is_untidy(cell) for cell in cells if cell.kind == "string"]
        if tests:
            untidy.append(part.frame.where(" OR ".join(tests)).selectExpr("1 AS found"))
    return bool(untidy) and stacked(untidy).limit(1).count() == 0


def _checked(table: SourceTable, config: Config, dated: bool) -> tuple[frozenset[str], str]:
    """The columns and the origin of a table that has all that the run needs."""
    columns = table.present(EVENT_COLUMNS)
    table.require_ours("sender_id", columns)
    table.require_ours("receiver_id", columns)
    if table.same(table.theirs("sender_id"), table.theirs("receiver_id")):
        found = "sender_id and receiver_id name the same column "
        raise InputError(found + Under("events", "columns") + ". Correct one.")
    origin = _origin(table, columns, config.events.infer_origin)
    if config.events.derive_depth and "depth" not in columns:
        for ours in ("event_id", "parent_event_id"):
            table.require_ours(ours, columns, "derive_depth needs it. ")
    if config.events.unique_views:
        table.require_ours("content_id", columns, "unique_views needs it. ")
    if dated:
        table.require_ours("event_time", columns, "A window of days needs it. ")
    table.require_date_column(config.events.date_column)
    harms = dict.fromkeys(("sender_id", origin), "their views are not credited as they should be")
    harms["event_id"] = "their rows are neither de-duplicated nor found as parents"
    for ours in sorted(columns):
        sentences = table.notes if ours in harms else table.remarks
        sentences.extend(table.gaps(table.theirs(ours), harms.get(ours, "it is empty in their rows")))
    patchy = {ours for ours in _ORIGINS if not table.always_has(table.theirs(ours))}
    return columns - patchy, origin


def _origin(table: SourceTable, columns: frozenset[str], infer: bool) -> str:
    present = [ours for ours in _ORIGINS if ours in columns]
    if present:
        origin = next((ours for ours in present if table.always_has(table.theirs(ours))), present[0])
        table.require_ours(origin, columns)
        if infer:
            table.remarks.append(f"infer_origin is not used, since the events have {quoted([table.theirs(origin)])}.")
        return origin
    if not infer:
        found = f"The events table has none of the columns sender_origin, parent_event_id and depth. {table.listing()}"
        name_one = Message(" Name yours ", Under("events", "columns"), ".", INIT_DRAFTS)
        or_infer = " Or set " + Setting("events", "infer_origin", True, "unsaid")
        raise InputError(Message(found, name_one, or_infer, ", to infer origins from content and time."))
    table.require_ours("event_time", columns, "infer_origin needs it. ")
    if table.theirs("content_id"):
        table.require_ours("content_id", columns, _ONE_CONTENT)
    return "inferred"


def _empty_log(spark: SparkSession, config: Config, table: SourceTable) -> EventLog:
    """No partition is wanted and no file is opened, so the columns, origin and id types are stand-ins."""
    types = dict.fromkeys((*USER_AND_EVENT_IDS, "content_id"), "STRING")
    types |= {"reshare": "BOOLEAN", "depth": "INT", "time": "BIGINT", "day": "INT", "partition": "INT"}
    types |= {f"value_{index}": "DOUBLE" for index in range(len(config.valued_metrics))}
    columns = frozenset({"sender_id", "receiver_id", "sender_origin", "event_time"})
    return EventLog(table, no_rows(spark, types), columns, "sender_origin", text_users=True, parsed=False)


@dataclass(frozen=True)
class _Layout:
    """How the log is read. It is decided once for the whole table, so that all parts get the same columns."""

    table: SourceTable
    config: Config
    columns: frozenset[str]
    origin: str
    time: TimeColumn
    shared: TimeColumn
    dated: bool
    tidy_ids: bool
    metrics: Sequence[MetricColumn]

    def canonical(self, part: Part) -> DataFrame:
        """The part's rows of `EventLog.frame`. A row is invalid by the first column read here that is unreadable."""
        reader, date_column = CellReader(self.table, part), self.config.events.date_column
        row = self._users(reader)
        row["event_id"], row["parent_event_id"], has_parent = self._lineage(reader)
        row["content_id"] = self._content(reader)
        time, day = self.time.read(reader) if "event_time" in self.columns else (NO_NUMBER, NO_DAY)
        row["reshare"] = self._reshare(reader, has_parent)
        row["depth"] = self._depth(reader)
        row |= {"time": time, "day": day if self.dated else "0", "partition": NO_DAY}
        if {"shared_at", "event_time"} <= self.columns:
            shared, _ = self.shared.read(reader, optional=True)
            row["shared"] = f"least({shared}, {time})"
        if self.dated and date_column:
            row["partition"] = partition_day(self.table.cell(part, date_column), self.config.timezone)
        if "weight" in self.columns:
            row["weight"] = _weight(reader)
        for index, metric in enumerate(self.metrics):
            value = metric.read(reader)
            row[f"value_{index}"] = f"({value}) * {row['weight']}" if "weight" in row else value
        return reader.select(row | currency(reader, self.metrics))

    def _cell(self, part: Part, ours: str) -> Cell:
        return self.table.our_cell(part, ours) if ours in self.columns else Cell("NULL", "null", ours)

    def whole(self, *names: str) -> bool:
        return all(is_whole(self._cell(part, ours)) for part in self.table.parts for ours in names)

    def _users(self, reader: CellReader) -> dict[str, str]:
        whole = self.whole("sender_id", "receiver_id")
        nobody = self.config.events.no_sender or ()
        sender = reader.id(reader.ours("sender_id"), whole=whole, placeholders=nobody, tidy=self.tidy_ids)
        remedy = "Fill in who viewed, or leave these rows out."
        receiver = reader.required_id("receiver_id", remedy, whole=whole, tidy=self.tidy_ids)
        # A broken line has lost its sender, and must count as invalid, not as a discovery view.
        broken = [(rule.condition, "''") for rule in reader.part.invalid_if if rule.reason == MALFORMED]
        return {"sender_id": f"coalesce({sender}, {case(*broken)})" if broken else sender, "receiver_id": receiver}

    def _lineage(self, reader: CellReader) -> tuple[str, str, str]:
        """The event's id, its parent's, and whether it has a parent. A view is never its own parent."""
        whole = self.whole("event_id", "parent_event_id")
        event = reader.id(self._cell(reader.part, "event_id"), whole=whole, tidy=self.tidy_ids)
        parent = reader.id(
            self._cell(reader.part, "parent_event_id"),
            whole=whole,
            placeholders=self.config.events.no_parent or (),
            tidy=self.tidy_ids,
        )
        has_parent = f"({parent} IS NOT NULL)"
        if {"event_id", "parent_event_id"} <= self.columns:
            has_parent = f"({has_parent} AND NOT ({parent} <=> {event}))"
            parent = case((f"{parent} = {event}", "NULL"), otherwise=parent)
        return event, parent, has_parent

    def _content(self, reader: CellReader) -> str:
        """Only inference depends on the content, so only then can a bad one cost a row or stop the run."""
        whole = self.whole("content_id")
        if self.origin == "inferred":
            remedy = "Fill in the content, which infer_origin needs in every row."
            return reader.required_id("content_id", remedy, whole=whole) if "content_id" in self.columns else "0L"
        cell = self._cell(reader.part, "content_id")
        usable = is_whole(cell) or cell.kind.startswith(("string", "binary", "decimal"))
        with reader.leniently():
            return reader.id(cell if usable else Cell("NULL", "null", cell.name), whole=whole)

    def _reshare(self, reader: CellReader, has_parent: str) -> str:
        if self.origin == "inferred":
            return "CAST(NULL AS BOOLEAN)"
        if self.origin == "parent_event_id":
            return has_parent
        cell = reader.ours(self.origin)
        reshare = _by_depth(reader, cell) if self.origin == "depth" else self._by_word(reader, cell)
        reader.invalid(cell, f"{reshare} IS NULL", _DEPTH_REMEDY if self.origin == "depth" else _ORIGIN_REMEDY)
        return reshare

    def _depth(self, reader: CellReader) -> str:
        """Beside another origin column a depth is only extra knowledge, so a bad one costs no row."""
        cell = self._cell(reader.part, "depth")
        if not cell.kind.startswith(("integer", "double", "float", "decimal", "string")):
            return NO_DAY
        with reader.leniently():
            depth = cell.sql if cell.kind == "integer" else number(reader, cell, strict=False)
        return case((f"{depth} >= 0 AND {depth} % 1 = 0", f"CAST(least({depth}, {_DEEPEST}) AS INT)"))

    def _by_word(self, reader: CellReader, cell: Cell) -> str:
        origins = self.config.events.origins
        words = {"discovery": False, "share": True}
        words |= dict.fromkeys(map(label_key, origins.discovery), False)
        words |= dict.fromkeys(map(label_key, origins.share), True)
        label = f"coalesce({reader.label(cell, words)}, '')"
        shares = [word for word, is_share in words.items() if is_share]
        discoveries = words.keys() - shares
        return case((among(label, shares), "TRUE"), (among(label, discoveries), "FALSE"))


def _weight(reader: CellReader) -> str:
    cell = reader.ours("weight")
    weight = number(reader, cell, strict=False)
    remedy = "Give each row the number of views that it stands for, which is 0 or more."
    reader.invalid(cell, f"NOT coalesce({weight} >= 0, FALSE)", remedy)
    return weight


def _by_depth(reader: CellReader, cell: Cell) -> str:
    if cell.kind == "integer":
        return case((f"{cell.sql} >= 1", f"{cell.sql} > 1"))
    depth = number(reader, cell, strict=False)
    return case((f"{depth} >= 1 AND {depth} % 1 = 0", f"{depth} > 1"))


def _is_weighted(table: SourceTable, source: EventsSource, present: frozenset[str], values: Sequence[str]) -> bool:
    """Whether rows have weights. `values` are the metrics' columns, which count as weights only if mapped to `weight`.

    A column that `where` names can still be the weight.
    """

    def is_free(column: str) -> bool:
        return name_key(column) not in map(name_key, [*values, *source.columns.values()])

    if "weight" in present and ("weight" in source.columns or is_free("weight")):
        _require_usable_weights(table, source, present)
        table.remarks.append(
            f"Each row counts as the views in its {quoted([table.theirs('weight')])}, and its metrics' values as those "
            "of one view. If the log is a sample, reactivation does not hold."
        )
        return True

    header = table.parts[0].header if "weight" not in source.columns else ()
    for column in header:
        if _NAMES_A_WEIGHT.fullmatch(name_key(column)) and is_free(column):
            note = Message(
                f"Each row of the log counts as one view, but it has the column {quoted([column])}. If that is how "
                "many views a row stands for, set ",
                Setting("events", "columns", {"weight": column}),
                "; for a rate of sampling, give its inverse by a query. Otherwise set ",
                Entry("events", "weight", ""),
                " there.",
            )
            table.notes.append(note)
            break
    return False


def _require_usable_weights(table: SourceTable, source: EventsSource, present: frozenset[str]) -> None:
    table.require_ours("weight", present)
    derives_depth = source.derive_depth and "depth" not in present
    if derives_depth or source.unique_views:
        key = "derive_depth" if derives_depth else "unique_views"
        refusal = f"{key} needs a row for every view, and the log has weights. Remove it, or set "
        raise InputError(refusal + Setting("events", "columns", {"weight": ""}) + " if that column is something else.")
