"""A table as it was found, before its cells are parsed. It has one part for each layout among its files."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from flywheel_spark.advice import INIT_DRAFTS, Message, Setting, Text, Under
from flywheel_spark.config import ASSIGNMENT_COLUMNS, EVENT_COLUMNS, Source, label_key, loose_key, name_key
from flywheel_spark.errors import InputError, quoted, suggestion
from flywheel_spark.inputs.files import Listing
from flywheel_spark.inputs.sql import lit

SAMPLE_ROWS = 1000
_MOST_KEYS = 10_000
MALFORMED = "(whole line)"
"""The `invalid_reason` of a line that cannot be split into the table's columns."""
MALFORMED_REMEDY = (
    "Give each line the header's fields, quoting those that hold a separator, and remove totals and notes; "
    "in JSON, write one whole object per line."
)

_KINDS = dict.fromkeys(("tinyint", "smallint", "int", "bigint"), "integer") | {"void": "null"}
_OURS = {*EVENT_COLUMNS, *ASSIGNMENT_COLUMNS}

Item = TypeVar("Item")
Key = TypeVar("Key")


class Cell(NamedTuple):
    """A column of one part."""

    sql: str
    kind: str
    """Spark's name for the type, or: null, integer, and wall (a clock's time in microseconds since 1970)."""
    name: str
    """The user's name for it."""
    fields: tuple["Cell", ...] = ()
    """The fields of a struct."""
    in_json: bool = False
    """Whether it is a key of the JSON objects that another column holds as text."""
    folder_day: str | None = None
    """Only for a column that comes from folder names: SQL for the day that the row's folder names.

    The day is parsed once for the folder, and not for each row. In the benchmark, that saves 45% of a whole command.
    """

    @property
    def is_scalar(self) -> bool:
        return not self.kind.startswith(("array", "map", "struct", "unsupported"))


class InvalidIf(NamedTuple):
    """A condition that makes a row invalid. One row that meets a `fatal` one stops the run."""

    condition: str
    reason: str
    """The row's `invalid_reason`: the column that cannot be read, or when fatal, the whole message."""
    value: str
    """SQL for the text that a message shows as an example."""
    remedy: Text
    """What to do about such rows. When fatal, it is the whole message again, with its advice still as data."""
    fatal: bool = False

    @classmethod
    def stopping(cls, condition: str, message: Text, value: str) -> "InvalidIf":
        return cls(condition, str(message), value, message, fatal=True)


@dataclass
class Part:
    """The rows of a table that are laid out in one way, such as all CSV files with the same header."""

    frame: DataFrame
    cells: dict[str, Cell]
    """By `name_key`."""
    header: Sequence[str]
    """All its columns' names, wanted or not."""
    place: str
    invalid_if: Sequence[InvalidIf] = ()
    """What makes a whole line invalid, in a text file."""
    head: Mapping[str, list[str]] = field(default_factory=dict)
    """Some values by `Cell.sql`, where they are known without a Spark job."""
    delimiter: str | None = None
    absent: Mapping[str, str] = field(default_factory=dict)
    """By `loose_key`, a JSON file that seems to lack a key which others give in every row."""
    is_untyped: bool = False
    """Whether a text may spell a number, a flag or a time: in CSV, JSON, a driver's table, or a query over those."""
    _found: dict[str, Cell | None] = field(default_factory=dict)

    def find(self, path: str, scan: bool) -> Cell | None:
        """The column with this name or dotted path. `scan` allows a pass for a key that the first rows lack."""
        if not path:
            return None
        if path not in self._found:
            self._found[path] = self._among(self.cells.values(), path, scan)
        return self._found[path]

    def sample(self, cell: Cell) -> list[str]:
        """Some of the column's values, as text."""
        if cell.sql in self.head:
            by_sql = self.head
        elif cell in self.cells.values():
            by_sql = self._rows
        else:
            by_sql = self._first_rows([cell])
        return [value.strip() for value in by_sql.get(cell.sql, []) if value and value.strip()]

    @cached_property
    def _rows(self) -> dict[str, list[str]]:
        return self._first_rows(self.cells.values())

    def _first_rows(self, cells: Iterable[Cell]) -> dict[str, list[str]]:
        kinds = ("string", "int", "date", "decimal", "double", "float")
        plain = [cell.sql for cell in cells if cell.kind.startswith(kinds)]
        texts = [f"CAST({sql} AS STRING) AS _text{index}" for index, sql in enumerate(plain)]
        rows = self.frame.limit(SAMPLE_ROWS).selectExpr(*texts).collect() if plain else []
        return {sql: [row[index] for row in rows] for index, sql in enumerate(plain)}

    def _among(self, cells: Iterable[Cell], path: str, scan: bool) -> Cell | None:
        named = {cell.name: cell for cell in cells}
        if (name := best_match(path, named)) is not None:
            return named[name]
        for column, rest in _splits(path):
            if (name := best_match(column, named)) is not None:
                outer = named[name]
                inner = self._among(outer.fields or self._entries(outer, rest, scan), rest, scan)
                if inner is not None:
                    return inner._replace(name=f"{name}.{inner.name}")
        return None

    def _entries(self, cell: Cell, path: str, scan: bool) -> list[Cell]:
        """The entries of a map, or of JSON objects in a text, that the path may begin with."""
        if cell.kind != "string" and not cell.kind.startswith("map<string,"):
            return []
        if cell.kind == "string":
            entries, kind = f"from_json({cell.sql}, 'map<string,string>')", "string"
        else:
            entries, kind = cell.sql, kind_of(cell.kind[len("map<string,") : -1])
        wanted = column_keys([path])
        keys = [key for key in map_keys(self.frame.limit(SAMPLE_ROWS), entries) if loose_key(key) in wanted]
        if scan and not keys:
            keys = [key for key in map_keys(self.frame, entries) if loose_key(key) in wanted]
        cells = [self._with_fields(entry(entries, spellings, kind)) for spellings in by_key(keys, loose_key).values()]
        return [inner._replace(in_json=cell.kind == "string") for inner in cells]

    def _with_fields(self, cell: Cell) -> Cell:
        if not cell.kind.startswith("struct"):
            return cell
        (column,) = self.frame.selectExpr(cell.sql).schema.fields
        return cell._replace(fields=_typed(cell.sql, column).fields)


@dataclass(frozen=True)
class SourceTable:
    role: str
    """The configuration's section, such as events or metrics.revenue."""
    source: Source
    parts: Sequence[Part]
    notes: list[Text]
    """Warnings about things that could make a number wrong."""
    remarks: list[Text]
    """What was skipped or assumed without harm."""
    scan: bool
    """Whether a pass over the rows may settle what a sample cannot."""
    files: Listing
    remedies: dict[str, Text] = field(default_factory=dict)
    """By the `loose_key` of an `invalid_reason`. A CellReader adds those of the cells that it reads."""

    def remedy(self, reason: str) -> Text:
        """The `InvalidIf.remedy` for rows with this `invalid_reason`. Empty if this run has made no such rule."""
        for part in self.parts:
            for rule in part.invalid_if:
                if rule.reason == reason:
                    return rule.remedy
        return self.remedies.get(loose_key(reason), "")

    def is_costly(self, ids: str) -> bool:
        """Whether its rows cost far more to read again than to keep: it is a query, or these ids come as text."""
        return self.source.query is not None or any(self.our_cell(part, ids).kind == "string" for part in self.parts)

    def stores_column(self, ours: str) -> bool:
        """Whether its files hold this as a column of its own, as Parquet does, so that reading it takes no parsing."""
        is_parsed = any(part.is_untyped or self.our_cell(part, ours).in_json for part in self.parts)
        return self.files.complete and self.source.query is None and not is_parsed

    def nulls(self, usual: Iterable[str]) -> list[str]:
        """These spellings of null and the table's own `null_values`, in lower case."""
        return [*usual, *map(label_key, self.source.null_values)]

    def theirs(self, ours: str) -> str:
        """The user's name for one of our columns."""
        return self.source.columns.get(ours, ours)

    def cell(self, part: Part, column: str) -> Cell:
        """The user's column in this part; all null where the part lacks it."""
        return part.find(column, self.scan) or Cell("NULL", "null", column)

    def our_cell(self, part: Part, ours: str) -> Cell:
        return self.cell(part, self.theirs(ours))

    def scalars(self) -> Iterator[Cell]:
        """Every part's columns that hold one value. The fields of structs are named by their dotted paths."""
        for part in self.parts:
            yield from _scalars(part.cells.values(), "")

    def lacking(self, column: str) -> list[Part]:
        return [part for part in self.parts if part.find(column, self.scan) is None]

    def has(self, column: str) -> bool:
        return len(self.lacking(column)) < len(self.parts)

    def always_has(self, column: str) -> bool:
        return not self.lacking(column)

    def same(self, column: str, other: str) -> bool:
        """Whether two names lead to one column."""
        pairs = ((part.find(column, self.scan), part.find(other, self.scan)) for part in self.parts)
        return any(first is not None and first == second for first, second in pairs)

    def gaps(self, column: str, effect: str) -> list[str]:
        """A sentence on the files that lack the column, if any do."""
        places = [part.place for part in self.lacking(column)]
        places += [part.absent[loose_key(column)] for part in self.parts if loose_key(column) in part.absent]
        if not places:
            return []
        return [f"Some files of the {self.role}, such as {places[0]}, have no column {quoted([column])}, so {effect}."]

    def present(self, known: Collection[str]) -> frozenset[str]:
        """Those of our columns that the table has. A name that is mapped to another column, or to "", is not ours."""
        mapped = self.source.columns
        found = set()
        for ours, theirs in mapped.items():
            if theirs:
                self.require(theirs, Message(f"Correct {ours} ", Under(self.role, "columns"), "."), everywhere=False)
                found.add(ours)
        for ours in known:
            if ours not in mapped and self.has(ours) and not any(self.same(ours, theirs) for theirs in mapped.values()):
                found.add(ours)
        return frozenset(found.intersection(known))

    def require(self, column: str, remedy: Text, *, everywhere: bool = True) -> None:
        lacking = self.lacking(column)
        if len(lacking) == len(self.parts):
            near = suggestion(column, {name_key(name) for name in self._names()} - _OURS)
            found = f"The {self.role} table has no column {quoted([column])}. {self.listing()}{near} "
            raise InputError(found + remedy)
        if lacking and everywhere:
            raise InputError(
                f"The {self.role} file {lacking[0].place} has no column {quoted([column])}, which other files have. "
                "Add the column, or move the file out of the table."
            )

    def require_ours(self, ours: str, present: Collection[str], why: Text = "") -> None:
        """Refuse a table in which any file lacks this column of ours. `why` is a sentence and a space."""
        remedy = Message(why, "Name yours ", Setting(self.role, "columns", {ours: "..."}, "before"), ".", INIT_DRAFTS)
        if ours not in present:
            if self.parts[0].delimiter and not present:
                remedy += " If those are values, add a header line with the columns' names."
            raise InputError(f"The {self.role} table has no column {ours!r}. {self.listing()} " + remedy)
        self.require(self.theirs(ours), remedy)

    def require_date_column(self, column: str | None) -> None:
        if column:
            self.require(column, "Correct date_column " + Under(self.role) + ".", everywhere=False)

    def listing(self) -> str:
        return f"Its columns are {quoted(self._names(), 20)}."

    def _names(self) -> list[str]:
        names = list(self.parts[0].header)
        for cell in self.parts[0].cells.values():
            names += [f"{cell.name}.{member.name}" for member in cell.fields]
        return names


@dataclass(frozen=True)
class ReadTable:
    """What the log, the assignments and a metric's table can each say about how they were read."""

    _table: SourceTable

    @property
    def notes(self) -> tuple[Text, ...]:
        return tuple(dict.fromkeys(self._table.notes))

    @property
    def remarks(self) -> tuple[Text, ...]:
        return tuple(dict.fromkeys(self._table.remarks))

    @property
    def listing(self) -> Listing:
        return self._table.files

    def remedy(self, reason: str) -> Text:
        return self._table.remedy(reason)


def best_match(wanted: str, names: Iterable[str]) -> str | None:
    """The name that equals the wanted one by `name_key`, or else the only one that does by `loose_key`."""
    key = loose_key(wanted)
    near = [name for name in names if loose_key(name) == key]
    exact = [name for name in near if name_key(name) == name_key(wanted)]
    if not exact and len(near) > 1:
        raise InputError(f"The columns {quoted(near)} could each be {quoted([wanted])}. Name the one that you mean.")
    return next(iter(exact or near), None)


def _splits(path: str) -> list[tuple[str, str]]:
    """The ways to read a dotted path as a column and a path within it, the longest column first."""
    dots = [index for index, char in enumerate(path) if char == "."]
    return [(path[:index], path[index + 1 :]) for index in reversed(dots)]


def column_keys(paths: Iterable[str]) -> frozenset[str]:
    """The `loose_key` of every column that may hold one of these names or dotted paths."""
    names = []
    for path in paths:
        names += [path, *(column for column, _ in _splits(path))]
    return frozenset(map(loose_key, names))


def by_key(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """The items that share each key, in the order in which they come."""
    found: dict[Key, list[Item]] = {}
    for item in items:
        found.setdefault(key(item), []).append(item)
    return found


def map_keys(rows: DataFrame, entries: str) -> list[str]:
    """The keys that this map has in any of the rows."""
    found = rows.selectExpr(f"explode(map_keys({entries}))").distinct().limit(_MOST_KEYS).collect()
    return sorted(row[0] for row in found)


def entry(entries: str, spellings: Sequence[str], kind: str = "string") -> Cell:
    """A map's value under whichever of these keys a row has."""
    return Cell(f"coalesce({', '.join(f'{entries}[{lit(key)}]' for key in spellings)}, NULL)", kind, spellings[0])


def field_of(struct: str, name: str) -> str:
    return f"{struct}.`{name.replace('`', '``')}`"


def kind_of(spark_type: str) -> str:
    if spark_type.startswith(("string", "varchar", "char")):
        return "string"
    return _KINDS.get(spark_type, spark_type)


def positions(header: Sequence[str], wanted: Collection[str], place: str) -> dict[str, int]:
    """Where the columns with a wanted `loose_key` are, by their `name_key`."""
    found: dict[str, int] = {}
    for index, name in enumerate(header):
        key = name_key(name)
        if key in found:
            raise InputError(
                f"{place} has the column {quoted([key])} twice: {quoted([header[found[key]], name])}. Rename one."
            )
        if loose_key(key) in wanted:
            found[key] = index
    return found


def part_of(frame: DataFrame, wanted: Collection[str], place: str) -> Part:
    """A frame's columns, renamed by position so that no name of the user's is ever parsed."""
    fields = frame.schema.fields
    header = [column.name for column in fields]
    keys = [name_key(name) for name in header]
    cells = {key: _typed(f"_{index}", fields[index]) for index, key in enumerate(keys) if key in wanted}
    return Part(frame.toDF(*(f"_{index}" for index in range(len(header)))), cells, header, place)


def _typed(sql: str, column: T.StructField) -> Cell:
    inner = column.dataType.fields if isinstance(column.dataType, T.StructType) else []
    fields = tuple(_typed(field_of(sql, member.name), member) for member in inner)
    return Cell(sql, kind_of(column.dataType.simpleString()), column.name, fields)


def unsupported(cell: Cell, meaning: str) -> InputError:
    kind = "timestamp" if cell.kind == "wall" else cell.kind
    inner = f", such as {quoted([f'{cell.name}.{cell.fields[0].name}'])}" if cell.fields else ""
    return InputError(
        f"The column {quoted([cell.name])} has the type {quoted([kind])}, which cannot be read as {meaning}. "
        f"Cast it, or name another column{inner}."
    )


def _scalars(cells: Iterable[Cell], prefix: str) -> Iterator[Cell]:
    for cell in cells:
        yield from _scalars(cell.fields, f"{prefix}{cell.name}.")
        if cell.is_scalar:
            yield cell._replace(name=prefix + cell.name)
