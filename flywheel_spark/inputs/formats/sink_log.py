"""A streaming sink's log, which tells its committed files from those of failed or running batches.

Each batch has a log file named for its number: the line `v1`, then one JSON entry per data file. Every so often a
batch is written as `N.compact`, and then holds the entries of all batches up to N.
"""

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from pyspark.sql import SparkSession

from flywheel_spark.engine.engines import engine_of
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.inputs.formats.files import File, listing
from flywheel_spark.inputs.formats.table_logs import SINK

_BATCH = re.compile(r"(\d+)(\.compact)?")


def committed(spark: SparkSession, root: str, files: Sequence[File]) -> tuple[list[File], list[str]]:
    """The files without those that this sink never committed, and notes on what may be lost."""
    inside = [file for file in files if _is_within(root, file)]
    if not inside:
        return list(files), []
    logged = _logged(spark, root, inside[0].local)
    stray = {file for file in inside if _tail(file.path) not in logged}
    kept = [file for file in files if file not in stray]
    notes = []
    unlogged = {file.folder for file in stray if file.size} - {file.folder for file in kept}
    if unlogged or len(stray) > len(inside) / 2:
        names = sorted(_tail(file.path) for file in stray if file.folder in unlogged or not unlogged)
        notes.append(
            f"{len(stray):,} of {len(inside):,} files are left out because {root}/{SINK} does not list them, such as "
            f"{quoted(names, 3)}. If another job wrote them, move them to a table of their own."
        )
    if inside[0].local:
        folders = {file.folder for file in inside}
        paths = {tail: f"{root}/{tail}" for tail in sorted(logged)}
        if lost := [tail for tail, at in paths.items() if at.rpartition("/")[0] in folders and not os.path.exists(at)]:
            notes.append(f"Files that {root}/{SINK} lists are missing, and so are their rows: {quoted(lost, 3)}.")
    return kept, notes


def _is_within(root: str, file: File) -> bool:
    """A sink writes only into its own folder and into partitions, so other subfolders are not its business."""
    folders = file.path.removeprefix(f"{root}/").split("/")[:-1]
    return file.path.startswith(f"{root}/") and all("=" in folder for folder in folders)


def _tail(path: str) -> str:
    """A file's partition folders and name, which stay the same when the sink is moved."""
    *folders, name = path.split("/")
    while folders and "=" in folders[-1]:
        name = f"{folders.pop()}/{name}"
    return name


def _logged(spark: SparkSession, root: str, local: bool) -> set[str]:
    if not local and engine_of(spark).follows_sink_logs:
        return {_tail(file.path) for file in listing(spark, root)}
    tails: set[str] = set()
    name = ""
    try:
        for name, content in _batches(spark, f"{root}/{SINK}", local).items():  # noqa: B007
            version, *lines = content.decode().splitlines()
            if version.strip() != "v1":
                raise ValueError(f"its version is {quoted([version])}")
            for entry in map(json.loads, filter(str.strip, lines)):
                (tails.discard if entry.get("action") == "delete" else tails.add)(_tail(unquote(entry["path"])))
    except (OSError, ValueError, KeyError, AttributeError) as error:
        raise InputError(
            f"Cannot read the streaming sink's log {root}/{SINK}/{name}: {error}. Restore it, or copy the files that "
            "you trust to a folder without one."
        ) from None
    return tails


def _batches(spark: SparkSession, folder: str, local: bool) -> dict[str, bytes]:
    """The contents of the last compact batch and of those after it, in their order."""
    names = os.listdir(folder) if local else [file.name for file in listing(spark, folder)]
    batches = {int(found[1]): found[0] for found in map(_BATCH.fullmatch, sorted(names)) if found}
    first = max((number for number, name in batches.items() if name.endswith(".compact")), default=0)
    numbers = range(first, max(batches, default=-1) + 1)
    if (gap := next((number for number in numbers if number not in batches), None)) is not None:
        raise ValueError(f"batch {gap} is missing")

    def read(path: str) -> bytes:
        if local:
            return Path(path).read_bytes()
        return File(path, 0, local).download(spark)

    return {batches[number]: read(f"{folder}/{batches[number]}") for number in numbers}
