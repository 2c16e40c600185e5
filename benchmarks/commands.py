"""Running and timing commands."""

import io
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from flywheel_spark import cli

_FLYWHEEL = """
import resource, sys
from flywheel_spark.cli import main
code = main(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
sys.exit(code)
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    last_line: str
    """Of standard output. For `flywheel`, the Python process's peak memory in KiB."""


@contextmanager
def stopwatch(label: str) -> Iterator[list[float]]:
    """A list that holds the seconds taken, once the block has ended."""
    seconds, began = list[float](), time.perf_counter()
    yield seconds
    seconds.append(time.perf_counter() - began)
    print(f"{seconds[0]:7.1f} s  {label}", flush=True)


def timed(label: str, command: Sequence[object], variables: Mapping[str, str] | None = None) -> Run:
    """A whole command, start-up included, in a process of its own."""
    environment = os.environ | dict(variables or {})
    with stopwatch(label) as seconds:
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment, check=False)
    if done.returncode:
        sys.exit(f"{label} failed:\n{done.stderr}")
    return Run(seconds[0], done.stdout.splitlines()[-1])


def in_process(label: str, arguments: Sequence[object]) -> float:
    """The seconds that a `flywheel` command takes in this process's session."""
    said = io.StringIO()
    with stopwatch(label) as seconds, redirect_stdout(said), redirect_stderr(said):
        code = cli.main(list(map(str, arguments)))
    if code:
        sys.exit(f"{label} failed:\n{said.getvalue()}")
    return seconds[0]


def flywheel(*arguments: object, python: str = sys.executable) -> list[object]:
    return [python, "-c", _FLYWHEEL, *arguments]


def write_config(file: Path, events: Path, assignments: Path, dedupe: bool, experiments: str = "") -> Path:
    file.write_text(
        f"[events]\npath = {json.dumps(str(events))}\ndate_column = 'dt'\ndedupe = {json.dumps(dedupe)}\n"
        f"[assignments]\npath = {json.dumps(str(assignments))}\n{experiments}"
    )
    return file


def effect(results: Path) -> list[float]:
    first = json.loads(results.read_text())["results"][0]
    return [first["effect"], first["se"]]


def require_agreement(one: Sequence[float], other: Sequence[float]) -> None:
    if not all(math.isclose(a, b, rel_tol=1e-8) for a, b in zip(one, other, strict=True)):
        sys.exit(f"The results differ: {one} and {other}")


def ratio(label: str, value: float, target: str = "") -> None:
    print(f"{value:7.2f} x  {label}" + (f" (target: {target})" if target else ""), flush=True)
