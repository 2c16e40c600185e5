"""Timing whole commands, start-up included, each in a process of its own."""

import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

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


def timed(label: str, command: Sequence[object], variables: Mapping[str, str] | None = None) -> Run:
    began = time.perf_counter()
    done = subprocess.run(
        [str(word) for word in command],
        capture_output=True,
        text=True,
        env=os.environ | dict(variables or {}),
        check=False,
    )
    seconds = time.perf_counter() - began
    if done.returncode:
        sys.exit(f"{label} failed:\n{done.stderr}")
    print(f"{seconds:7.1f} s  {label}", flush=True)
    return Run(seconds, done.stdout.splitlines()[-1])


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
