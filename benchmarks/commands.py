"""Running and timing whole commands."""

import json
import math
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TypeVar

from benchmarks.memory import Peaks

Key = TypeVar("Key")


@dataclass(frozen=True)
class Run:
    seconds: float
    last_line: str
    """Of standard output."""
    memory: Peaks


def timed(label: str, command: Sequence[object], variables: Mapping[str, str] | None = None) -> Run:
    """A whole command, start-up included, in a process of its own."""
    environment, began, memory = os.environ | dict(variables or {}), time.perf_counter(), Peaks()
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen(list(map(str, command)), stdout=out, stderr=errors, env=environment)
        with memory.following(process.pid):
            process.wait()
            seconds = time.perf_counter() - began
        out.seek(0)
        errors.seek(0)
        if process.returncode:
            sys.exit(f"{label} failed:\n{errors.read()}")
        print(f"{seconds:7.1f} s {memory.total / 2**30:5.1f} GiB  {label}", flush=True)
        for stage, spent in _stages(errors.read(), seconds).items():
            if spent >= 1:
                print(f"{spent:11.1f} s  {stage}")
        return Run(seconds, (out.read().splitlines() or [""])[-1], memory)


def _stages(progress: str, end: float) -> dict[str, float]:
    """The seconds from each of our progress lines to the next, summed by its text."""
    lines = re.findall(r"^\[ *([\d.]+) s\] (.*)", progress, re.MULTILINE)
    seconds: defaultdict[str, float] = defaultdict(float)
    for (began, stage), (ended, _) in pairwise([*lines, (end, "")]):
        seconds[stage] += float(ended) - float(began)
    return seconds


class Cost(NamedTuple):
    seconds: float
    bytes: float


def medians(commands: Mapping[Key, Callable[[], Run]], rounds: int) -> dict[Key, Cost]:
    """Each command's median time and memory. They take turns, so that a slow spell of the machine meets them alike."""
    runs = [{key: command() for key, command in commands.items()} for _ in range(rounds)]
    found = {}
    for key in commands:
        seconds = statistics.median(one[key].seconds for one in runs)
        memory = statistics.median(one[key].memory.total for one in runs)
        print(f"{seconds:7.1f} s {memory / 2**30:5.1f} GiB  median of {rounds}: {key}", flush=True)
        found[key] = Cost(seconds, memory)
    return found


def flywheel(*arguments: object) -> list[object]:
    return [Path(sys.executable).with_name("flywheel"), *arguments]


def write_config(file: Path, events: Path, assignments: Path, keys: str = "", experiments: str = "") -> Path:
    """`keys` go under [events]."""
    file.write_text(
        f"[events]\npath = {json.dumps(str(events))}\ndate_column = 'dt'\n{keys}\n"
        f"[assignments]\npath = {json.dumps(str(assignments))}\n{experiments}"
    )
    return file


def in_full(metrics: int) -> tuple[str, str]:
    """An experiment's keys for a cap and a segment, and the tables of a log's metrics."""
    tables = [f"[metrics.metric_{position}]\ncolumn = 'outcome_{position}'\n" for position in range(metrics)]
    return "cap = 0.99\nsegments = ['country']\n", "".join(tables)


def effect(results: Path) -> list[float]:
    """The paper's, with its standard error."""
    first = next(row for row in json.loads(results.read_text())["results"] if row["estimator"] == "flywheel")
    return [first["effect"], first["se"]]


def require_agreement(one: Sequence[float], other: Sequence[float]) -> None:
    if not all(math.isclose(a, b, rel_tol=1e-8) for a, b in zip(one, other, strict=True)):
        sys.exit(f"The results differ: {one} and {other}")


def ratio(label: str, value: float, target: str = "") -> None:
    print(f"{value:7.2f} x  {label}" + (f" (target: {target})" if target else ""), flush=True)


def compare(label: str, one: Cost, other: Cost, target: str = "") -> None:
    ratio(f"{label}; {one.bytes / max(other.bytes, 1):.2f} x the memory", one.seconds / other.seconds, target)
