"""Running and timing whole commands."""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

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
        return Run(seconds, (out.read().splitlines() or [""])[-1], memory)


def medians(commands: Mapping[Key, Callable[[], float]], rounds: int) -> dict[Key, float]:
    """Each command's median time. They take turns, so that a slow spell of the machine meets them alike."""
    times = [{key: command() for key, command in commands.items()} for _ in range(rounds)]
    found = {key: statistics.median(one[key] for one in times) for key in commands}
    for key, seconds in found.items():
        print(f"{seconds:7.1f} s  median of {rounds}: {key}", flush=True)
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


def effect(results: Path) -> list[float]:
    """The paper's, with its standard error."""
    first = next(row for row in json.loads(results.read_text())["results"] if row["estimator"] == "flywheel")
    return [first["effect"], first["se"]]


def require_agreement(one: Sequence[float], other: Sequence[float]) -> None:
    if not all(math.isclose(a, b, rel_tol=1e-8) for a, b in zip(one, other, strict=True)):
        sys.exit(f"The results differ: {one} and {other}")


def ratio(label: str, value: float, target: str = "") -> None:
    print(f"{value:7.2f} x  {label}" + (f" (target: {target})" if target else ""), flush=True)
