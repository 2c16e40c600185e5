"""The assignments table, in canonical form."""

import re
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from flywheel_spark.advice import Flag, Message, Setting, Text, Under
from flywheel_spark.config import ASSIGNMENT_COLUMNS, Config, Experiment, label_key, loose_key
from flywheel_spark.engine.frames import stacked, to_arrow
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.inputs.cells import (
    LABEL_NULLS,
    SPACES,
    CellReader,
    has_whole_ids,
)
from flywheel_spark.inputs.failures import explained
from flywheel_spark.inputs.query import open_source
from flywheel_spark.inputs.request import ReadRequest
from flywheel_spark.inputs.source_table import Cell, Part, ReadTable, SourceTable, column_keys
from flywheel_spark.inputs.sql import NO_DAY, NO_NUMBER, NO_TEXT, among, case, lit
from flywheel_spark.inputs.times import TimeColumn
from flywheel_spark.inputs.where.condition import Condition

_MOST_IDS = 10
_YES, _NO = ("1", "true", "t", "yes"), ("0", "false", "f", "no")

_NAMES_EXPERIMENTS = re.compile(r"(.*\.)?(ab)?(experiment|expt?|test|trial)\.?(id|name|key|slug|code)?")
_MAY_NAME_EXPERIMENTS = re.compile(r"exp(?!os|ir)|test|trial|study|campaign|flag|feature|layer")
_FLAGS = {"0", "1", "true", "false"}
"""A column named test that holds only these marks test accounts."""
_MOST_COLUMNS = 100

_SAMPLED_ROWS = 200_000


@dataclass(frozen=True)
class AssignmentTable(ReadTable):
    _config: Config
    _time: TimeColumn
    _condition: Condition
    columns: frozenset[str]
    """Which of ASSIGNMENT_COLUMNS the table has."""
    _sampling: threading.Lock = field(default_factory=threading.Lock)
    _samples: dict[str | None, pa.Table | None] = field(default_factory=dict)

    @property
    def parsed(self) -> bool:
        return self._table.is_costly("user_id")

    def warnings_for(self, experiment: Experiment) -> tuple[Text, ...]:
        """Warnings that concern this experiment alone. They cost one query at most."""
        warnings: list[Text] = []
        with explained(self._place):
            for segment in experiment.segments:
                warnings += self._table.gaps(segment, "their users have no segment")
            if "experiment_id" not in self.columns:
                warnings += self._pooling_warnings(experiment)
        return tuple(warnings)

    def experiment_ids(self) -> list[str]:
        """A few of the experiments that the table holds."""
        if "experiment_id" not in self.columns:
            return []
        ids = self._selected(lambda reader: {"id": reader.label(reader.ours("experiment_id"))})
        with explained(self._place):
            return [row[0] for row in ids.dropna().distinct().orderBy("id").limit(_MOST_IDS).collect()]

    def users(self, unit: str | None = None) -> DataFrame:
        """The user_id of each row that names one, whatever its experiment and arm. With a `unit`, its team too."""
        whole = has_whole_ids(self._table, "user_id")

        def row(reader: CellReader) -> dict[str, str]:
            return {"user_id": reader.id(reader.ours("user_id"), whole=whole)} | self._team(reader, unit)

        return self._selected(row).dropna(subset="user_id")

    @property
    def other_columns(self) -> list[str]:
        """The names of the user's own columns that hold numbers or texts."""
        return self._not_ours(_numbers_and_texts(self._table))

    def sample_of_experiments(self, unit: str | None = None) -> pa.Table | None:
        """About 200,000 rows of a hashed `user`, an `experiment` and an `arm`. None if they have one experiment.

        With a `unit`, they have a hashed `team` too. It is drawn once, and then serves every experiment of a run.
        """
        if "experiment_id" not in self.columns:
            return None
        with self._sampling, explained(self._place):
            if unit not in self._samples:
                self._samples[unit] = self._sample(unit)
            return self._samples[unit]

    def of(self, experiment: Experiment, others: Sequence[str] = ()) -> DataFrame:
        """One row per assignment row of this experiment.

        The columns are user_id, arm, time and day (of assigned_at, or null), segment_0, segment_1, ..., with a `unit`
        the team as text, a hash other_0, other_1, ... for each of `others`, and then invalid_reason, invalid_value and
        fatal as in an EventLog.
        """
        for segment in experiment.segments:
            remedy = f"Correct the segments of the experiment {quoted([experiment.id or ''])}."
            self._table.require(segment, remedy, everywhere=False)
        if experiment.phases:
            self._table.require_ours("assigned_at", self.columns, "It tells the phase of each user. ")
        if experiment.id is None and len(ids := self.experiment_ids()) > 1:
            found = f"The assignments hold several experiments: {quoted(ids)}."
            raise InputError(Message(found, " Pass ", Flag("experiment"), " to choose."))
        with explained(self._place):
            return stacked(self._canonical(part, experiment, others) for part in self._table.parts)

    @property
    def _place(self) -> str:
        return self._table.parts[0].place

    def _kept(self) -> list[Part]:
        """The parts, with only the rows that meet `where`."""
        return [self._condition.applied(self._table, part) for part in self._table.parts]

    def _selected(self, columns: Callable[[CellReader], dict[str, str]]) -> DataFrame:
        readers = [CellReader(self._table, part) for part in self._kept()]
        return stacked(reader.steps.select(columns(reader)) for reader in readers)

    def _not_ours(self, cells: Iterable[Cell]) -> list[str]:
        names = {loose_key(cell.name): cell.name for cell in cells}
        ours = [self._table.theirs(column) for column in self.columns]
        return [name for name in names.values() if not any(self._table.same(name, column) for column in ours)]

    def _sample(self, unit: str | None) -> pa.Table | None:
        """Labels cost most to parse, so the rows of users who are not sampled are dropped first."""
        stride = self._selected(lambda reader: {"row": "1"}).count() // _SAMPLED_ROWS + 1
        frames = []
        for part in self._kept():
            reader = CellReader(self._table, part)
            sampled = reader.steps.where(f"pmod({_hashed_user(reader)}, {stride}) = 0")
            reader = CellReader(self._table, replace(part, frame=sampled))
            experiment = reader.label(reader.ours("experiment_id"))
            row = {"user": _hashed_user(reader), "experiment": experiment, "arm": self._arm(reader)}
            for name, team in self._team(reader, unit).items():
                row[name] = f"coalesce({_hashed(team)}, {row['user']})"
            frames.append(reader.steps.select(row))
        sample = to_arrow(stacked(frames).distinct().limit(2 * _SAMPLED_ROWS)).drop_null()
        return sample if len(sample["experiment"].unique()) > 1 else None

    def _pooling_warnings(self, experiment: Experiment) -> list[Text]:
        """For a table without experiment_id: warnings about columns that seem to tell several experiments apart."""
        wanted = label_key(experiment.id or "")
        suspects = self._not_ours(cell for cell in _numbers_and_texts(self._table) if _may_hold(cell, wanted))
        suspects.sort(key=lambda name: not _MAY_NAME_EXPERIMENTS.search(loose_key(name)))
        if not suspects:
            return []
        return _pooling_warnings(replace(self._table, parts=self._kept()), experiment, suspects[:_MOST_COLUMNS])

    def _canonical(self, part: Part, experiment: Experiment, others: Sequence[str]) -> DataFrame:
        chosen = experiment.id if "experiment_id" in self.columns else None
        table = self._table
        part = part if chosen is None else _narrowed(table, part, chosen)
        reader = CellReader(table, self._condition.applied(table, part))
        whole = has_whole_ids(table, "user_id")
        user = reader.required_id("user_id", "Fill in the user, or leave these rows out.", whole=whole)
        row = {"user_id": user, "arm": self._arm(reader), "time": NO_NUMBER, "day": NO_DAY}
        if "assigned_at" in self.columns:
            row["time"], row["day"] = self._time.read(reader, optional=True)
        for index, segment in enumerate(experiment.segments):
            row[f"segment_{index}"] = reader.label(table.cell(part, segment))
        row |= self._team(reader, experiment.unit)
        for index, name in enumerate(others):
            cell = table.cell(part, name)
            row[f"other_{index}"] = _hashed(reader.text(cell)) if cell.is_scalar else NO_NUMBER
        if chosen is None:
            return reader.select(row)
        return reader.select(row | {"ours": _belongs(reader, chosen)}).where("ours").drop("ours")

    def _team(self, reader: CellReader, unit: str | None) -> dict[str, str]:
        if unit is None:
            return {}
        self._table.require(unit, "Correct unit, which names the column of each user's team.")
        no_team = self._config.assignments.null_values
        return {"team": reader.id(self._table.cell(reader.part, unit), whole=False, placeholders=no_team)}

    def _arm(self, reader: CellReader) -> str:
        arms = {label_key(arm): [*map(label_key, labels)] for arm, labels in self._config.assignments.arms.items()}
        if "arm" in self.columns:
            cell = reader.ours("arm")
            label = reader.label(cell, chain.from_iterable(arms.values()))
            remedy: Text = "Give each user an arm, or leave out the users who have none."
        else:
            cell, label = reader.ours("z"), self._paper_arm(reader)
            remedy = "Write 1 for treatment and 0 for control, or name this column as arm "
            remedy += Under("assignments", "columns") + "."
        mapped = [(among(f"coalesce({label}, '')", labels), lit(arm)) for arm, labels in arms.items()]
        arm = case(*mapped, otherwise=label)
        reader.invalid(cell, f"{arm} IS NULL", remedy)
        return arm

    def _paper_arm(self, reader: CellReader) -> str:
        z = reader.label(reader.ours("z"))
        arm = case((among(z, _YES), "'treatment'"), (among(z, _NO), "'control'"))
        if "v" not in self.columns:
            return arm
        v = reader.label(reader.ours("v"))
        remedy = "Write 1 for users in the experiment and 0 for the holdout."
        reader.invalid(reader.ours("v"), f"NOT coalesce({among(v, _YES + _NO)}, FALSE)", remedy)
        return case((among(v, _YES), arm), (among(v, _NO), "'holdout'"))


def read_assignments(spark: SparkSession, config: Config, given: Any = None, *, scan: bool = True) -> AssignmentTable:
    """The table that the configuration names, or else the DataFrame `given`. `scan` is as in `read_events`."""
    source = config.assignments
    condition = Condition.of("assignments", source, config.timezone)
    expected = column_keys([*(source.columns.get(ours, ours) for ours in ASSIGNMENT_COLUMNS), *condition.columns])
    table = open_source(ReadRequest(spark, "assignments", source, None, expected, scan), config, given)
    columns = table.present(ASSIGNMENT_COLUMNS)
    table.require_ours("user_id", columns)
    labels = ("z", "v") if "z" in columns and "arm" not in columns else ("arm",)
    table.require_ours(labels[0], columns)
    for ours in sorted(columns & {*labels, "experiment_id"}):
        table.require_ours(ours, columns)
    if "assigned_at" in columns:
        table.notes.extend(table.gaps(table.theirs("assigned_at"), "their users count as assigned from the start"))
    condition.check(table, whole=True)
    time = TimeColumn(table, table.theirs("assigned_at"), config.timezone, needed=True, scan=scan)
    return AssignmentTable(table, config, time, condition, columns)


def _hashed_user(reader: CellReader) -> str:
    return _hashed(reader.id(reader.ours("user_id"), whole=False))


def _hashed(text: str) -> str:
    """Salted, so that a sample by this hash is independent of any hash that assigned the arms."""
    return case((f"{text} IS NOT NULL", f"xxhash64({text}, 'sample')"), otherwise=NO_NUMBER)


def _narrowed(table: SourceTable, part: Part, experiment: str) -> Part:
    """Without the rows that are plainly another experiment's, by a filter that also prunes partitions."""
    text = _lower_case(table.our_cell(part, "experiment_id"))
    maybe = (
        f"instr({text}, {lit(label_key(experiment).removesuffix('.0'))}) > 0",
        among(text, table.nulls(LABEL_NULLS)),
        f"length({text}) != octet_length({text})",
    )
    return replace(part, frame=part.frame.where(f"coalesce({' OR '.join(maybe)}, TRUE)"))


def _belongs(reader: CellReader, experiment: str) -> str:
    """A row that names no experiment might be this one's, so it stays, as an invalid row."""
    cell, wanted = reader.ours("experiment_id"), label_key(experiment)
    label = reader.label(cell, [wanted])
    reader.invalid(cell, f"{label} IS NULL", "Fill in the experiment, or leave these rows out.")
    is_wanted = among(label, {wanted, wanted.removesuffix(".0")})
    undecoded = f"instr({label}, {lit(chr(0xFFFD))}) > 0"
    return f"coalesce({is_wanted} OR {undecoded}, TRUE)"


def _pooling_warnings(table: SourceTable, experiment: Experiment, columns: list[str]) -> list[Text]:
    """For each column that holds the experiment's id among other values, or that is named as if it held such ids."""
    wanted = label_key(experiment.id or "")
    summaries = []
    for index in range(len(columns)):
        value = f"_{index}"
        # Inside JSON, the id stands in quotes.
        holds = f"({among(value, [wanted, f'{wanted}.0'])} OR instr({value}, {lit(chr(34) + wanted + chr(34))}) > 0)"
        summaries += [
            f"min({value})",
            f"max({value})",
            f"count({case((holds, '1'))})",
            f"min({case((f'NOT {holds}', value))})",
        ]
    values = stacked(_values(table, part, columns) for part in table.parts)
    (row,) = values.selectExpr(*(f"{sql} AS _summary{index}" for index, sql in enumerate(summaries))).collect()
    warnings: list[Text] = []
    for index, column in enumerate(columns):
        least, most, holding, other = row[4 * index : 4 * index + 4]
        if wanted and holding and other is not None:
            found = f"holds this experiment's id {quoted([experiment.id])} among others, such as {quoted([other])}"
        elif least != most and not (wanted and holding) and _is_named(column) and not {least, most} <= _FLAGS:
            found = f"holds several values, such as {quoted([least, most])}"
        else:
            continue
        warnings.append(
            f"The assignments have no experiment_id, so all their rows count, but the column {quoted([column])} "
            f"{found}. If it tells experiments apart, set "
            + Setting("assignments", "columns", {"experiment_id": column})
            + "."
        )
    return warnings


def _is_named(column: str) -> bool:
    return bool(_NAMES_EXPERIMENTS.fullmatch(loose_key(column)))


def _may_hold(cell: Cell, experiment: str) -> bool:
    """A short number turns up in any column of numbers, so for such an id the column's name must give a hint."""
    if _is_named(cell.name) or (experiment and _MAY_NAME_EXPERIMENTS.search(loose_key(cell.name))):
        return True
    distinctive = not re.fullmatch(r"\d{0,3}", experiment)
    return distinctive and (cell.kind == "string" or experiment.isdigit())


def _numbers_and_texts(table: SourceTable) -> list[Cell]:
    return [cell for cell in table.scalars() if cell.kind.startswith(("string", "integer", "double", "decimal"))]


def _values(table: SourceTable, part: Part, columns: list[str]) -> DataFrame:
    texts = (_lower_case(table.cell(part, column)) for column in columns)
    values = (case((among(text, table.nulls(LABEL_NULLS)), NO_TEXT), otherwise=text) for text in texts)
    return part.frame.selectExpr(*(f"{value} AS _{index}" for index, value in enumerate(values)))


def _lower_case(cell: Cell) -> str:
    """Unlike `CellReader.label`, this is one plain expression, which an engine can pass down to the files."""
    return f"lower(btrim(CAST({cell.sql} AS STRING), {lit(SPACES)}))"
