"""What a reader of files is asked for, and the loading of files together with their folders' values."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import DateType, StringType, StructField, StructType

from flywheel_spark.config import Source, loose_key, name_key
from flywheel_spark.engine.engines import Engine, engine_of
from flywheel_spark.engine.frames import checkpointed, stacked
from flywheel_spark.inputs.files import File, file_uri, load_files, one_per_folder, reader_options
from flywheel_spark.inputs.partitions import folder_day, partition_day
from flywheel_spark.inputs.source_table import Cell
from flywheel_spark.inputs.sql import NO_DAY, NO_TEXT, lit
from flywheel_spark.window import day_date

_MANY_FILES = 1000
_SMALL_FILE_BYTES = 2**18


@dataclass(frozen=True)
class ReadRequest:
    spark: SparkSession
    role: str
    source: Source
    wanted: Collection[str] | None
    """The columns that may be needed, by `loose_key`; None for all."""
    expected: Collection[str]
    """The `loose_key` of the names by which a header is known."""
    scan: bool
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def engine(self) -> Engine:
        return engine_of(self.spark)

    def wants(self, name: str) -> bool:
        return self.wanted is None or loose_key(name) in self.wanted

    def folder_keys(self, file: File, header: Sequence[str]) -> tuple[str, ...]:
        """The wanted columns that only the file's folders give."""
        own = set(map(name_key, header))
        return tuple(key for key in file.partition if self.wants(key) and name_key(key) not in own)

    def load(
        self,
        files: Sequence[File],
        form: str,
        fields: Sequence[StructField],
        options: dict[str, str],
        keys: Sequence[str],
    ) -> DataFrame:
        """The files' fields as _0, _1, ..., then the `folder_columns` for these keys."""
        names = [f"_{index}" for index in range(len(fields))]

        def read(some: Sequence[File], schema: Sequence[StructField], **more: str) -> DataFrame:
            reader = self.spark.read.format(form).schema(StructType(list(schema)))
            reader = reader.options(**options, **more).options(**reader_options(self.spark, some))
            return load_files(self.spark, reader, some)

        def read_folder(some: Sequence[File]) -> DataFrame:
            return read(some, fields, recursiveFileLookup="true").toDF(*names)

        base = _base(files) if keys and self.engine.reads_partition_values else None
        if base is not None:
            partitions = [_partition_field(key, files) for key in keys]
            frame = read(files, [*fields, *partitions], basePath=base)
            return _in_order(frame, fields, partitions)

        frame = by_folder(files, keys, read_folder)
        if self.scan and self.engine.plans_each_file and _many_and_small(files):
            # Each pass would open them all again. In the benchmark, this saves 80% of a whole command.
            return checkpointed(frame.coalesce(len(files) // _MANY_FILES + 1))
        return frame


def by_folder(files: Sequence[File], keys: Sequence[str], read: Callable[[Sequence[File]], DataFrame]) -> DataFrame:
    """Files read folder by folder, with the `folder_columns` as literals."""
    if not keys:
        return read(files)
    groups = defaultdict(list)
    for file in files:
        partition = file.partition
        groups[tuple(partition.get(key) for key in keys)].append(file)

    frames = []
    for values, some in groups.items():
        literals = []
        for index, value in enumerate(values):
            day = folder_day(value)
            text = NO_TEXT if value is None else lit(value)
            literals += _as_folder_columns(_folder_cell(index, keys[index]), text, NO_DAY if day is None else str(day))
        frames.append(read(some).selectExpr("*", *literals))
    return stacked(frames)


def folder_cells(keys: Sequence[str]) -> dict[str, Cell]:
    return {name_key(key): _folder_cell(index, key) for index, key in enumerate(keys)}


def _folder_cell(index: int, key: str) -> Cell:
    return Cell(f"_key{index}", "string", key)


def _as_folder_columns(cell: Cell, text: str, day: str) -> list[str]:
    return [f"{text} AS {cell.sql}", f"{day} AS {day_of_folder(cell)}"]


def folder_columns(keys: Sequence[str]) -> list[str]:
    """For each key, its folder's value as text, and the day that this names."""
    columns = []
    for cell in folder_cells(keys).values():
        columns += [cell.sql, day_of_folder(cell)]
    return columns


def is_folder_cell(cell: Cell) -> bool:
    return cell.sql.startswith("_key")


def day_of_folder(cell: Cell) -> str:
    """The day that a folder names. It is parsed once for the folder, and not for each of its rows.

    In the benchmark, that saves 45% of a whole command.
    """
    return f"{cell.sql}_day"


def partition_options(files: Sequence[File]) -> dict[str, str]:
    """What makes Spark give the folders' values as columns, although the files are named one by one."""
    base = _base(files) if files[0].partition else None
    return {"basePath": base} if base else {}


def _many_and_small(files: Sequence[File]) -> bool:
    size = sum(file.size for file in files)
    return len(files) >= _MANY_FILES and size < len(files) * _SMALL_FILE_BYTES


def _partition_field(key: str, files: Sequence[File]) -> StructField:
    """A date where each folder's value is spelt as one, and otherwise text."""
    for file in one_per_folder(files):
        value = file.partition[key]
        day = folder_day(value)
        if day is None or value != str(day_date(day)):
            return StructField(key, StringType())
    return StructField(key, DateType())


def _in_order(frame: DataFrame, fields: Sequence[StructField], partitions: Sequence[StructField]) -> DataFrame:
    """The columns of `ReadRequest.load`, from a frame in which the engine has placed the partitions' columns."""
    found = frame.columns
    columns = []
    for index, column in enumerate(fields):
        columns.append(f"_at{found.index(column.name)} AS _{index}")
    for index, column in enumerate(partitions):
        cell = Cell(f"_at{found.index(column.name)}", column.dataType.simpleString(), column.name)
        text = f"CAST({cell.sql} AS STRING)"
        columns += _as_folder_columns(_folder_cell(index, column.name), text, partition_day(cell, "UTC"))
    by_position = frame.toDF(*(f"_at{index}" for index in range(len(found))))
    return by_position.selectExpr(*columns)


def _base(files: Sequence[File]) -> str | None:
    """The folder above the partitions, when the layout is regular enough for Spark to read their values itself."""
    layouts = set()
    for file in one_per_folder(files):
        folders = file.path.split("/")[:-1]
        first = next((index for index, folder in enumerate(folders) if "=" in folder), 0)
        if not all("=" in folder and not folder.endswith("=") for folder in folders[first:]):
            return None
        base = "/".join(folders[:first])
        layouts.add((file_uri(base) if file.local else base, tuple(file.partition)))
    return layouts.pop()[0] if len(layouts) == 1 else None
