"""`analyze` against the textbook job, DuckDB and a bare scan, and its scaling: python -m benchmarks.analyze"""

import argparse
import json
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks import contenders
from benchmarks.commands import (
    Run,
    effect,
    flywheel,
    in_process,
    ratio,
    require_agreement,
    stopwatch,
    timed,
    write_config,
)
from benchmarks.logs import Log, assignments

Timing = tuple[float, list[float]]
"""Seconds, and the effect with its standard error."""


@dataclass(frozen=True)
class Case:
    data: Path
    log: Log
    share: float
    dedupe: bool

    def __str__(self) -> str:
        skew = f", one sender has {self.log.top_sender:.0%}" if self.log.top_sender else ""
        size = f"{self.log.events:,} events, {self.share:.0%} of {self.log.users:,} users"
        return f"{size}, dedupe {'on' if self.dedupe else 'off'}{skew}"

    def tables(self) -> tuple[Path, Path]:
        return self.log.path(self.data), assignments(self.data, self.log.users, self.share)

    def arguments(self, folder: str) -> list[str]:
        config = write_config(Path(folder, "flywheel.toml"), *self.tables(), self.dedupe)
        return ["analyze", "--config", str(config), "--out", folder]


def in_session(name: str, case: Case) -> Timing:
    """One contender's work in this process's Spark session."""
    if name == "flywheel":
        with tempfile.TemporaryDirectory() as folder:
            return in_process(f"{name}: {case}", case.arguments(folder)), effect(Path(folder, "results.json"))
    events, users = map(str, case.tables())
    with stopwatch(f"{name}: {case}") as seconds:
        found = getattr(contenders, name)(events, users, case.dedupe)
    return seconds[0], found


def our_command(case: Case, engine: str = "spark", python: str = sys.executable) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        logging = f"spark.eventLog.enabled=true spark.eventLog.dir={folder} spark.eventLog.compress=false"
        submit = " ".join([*(f"--conf {setting}" for setting in logging.split()), "pyspark-shell"])
        command = flywheel(*case.arguments(folder), "--engine", engine, python=python)
        run = timed(f"flywheel on {engine}: {case}", command, {"PYSPARK_SUBMIT_ARGS": submit})
        if engine == "spark":
            _show_traffic(Path(folder), run, case.log.events)
        return run.seconds, effect(Path(folder, "results.json"))


def other_command(name: str, case: Case) -> Timing:
    command = [sys.executable, "-m", "benchmarks.contenders", name, *case.tables(), json.dumps(case.dedupe)]
    run = timed(f"{name}: {case}", command)
    return run.seconds, json.loads(run.last_line)


def _show_traffic(folder: Path, run: Run, events: int) -> None:
    """Bytes shuffled and bytes sent to the driver, from Spark's event log."""
    shuffled = collected = 0
    for file in folder.rglob("*local-*"):
        for line in file.read_text().splitlines() if file.is_file() and file.name[0] != "." else ():
            if line.startswith('{"Event":"SparkListenerTaskEnd"'):
                metrics = json.loads(line).get("Task Metrics", {})
                shuffled += metrics.get("Shuffle Write Metrics", {}).get("Shuffle Bytes Written", 0)
                collected += metrics.get("Result Size", 0)
    print(
        f"           {shuffled / events:.1f} bytes shuffled per event; {collected / 2**20:.1f} MiB of task results; "
        f"{int(run.last_line) / 1024:.0f} MiB peak in Python"
    )


def compare(label: str, one: Timing, other: Timing, target: str = "") -> None:
    require_agreement(one[1], other[1])
    ratio(label, one[0] / other[0], target)


def warm(half: Case, tenth: Case) -> None:
    print("In one Spark session. The first two runs warm it up.")
    for name in ("textbook", "flywheel"):
        in_session(name, replace(tenth, dedupe=True))
    in_session("scan", half)
    ours = {}
    for share, target in ((0.5, "at least 1.3"), (0.02, "at least 3")):
        for dedupe in (False, True):
            case = replace(half, share=share, dedupe=dedupe)
            ours[case] = in_session("flywheel", case)
            compare("the textbook job over ours", in_session("textbook", case), ours[case], "" if dedupe else target)
        ratio("with de-duplication", ours[case][0] / ours[replace(case, dedupe=False)][0], "at most 1.5")
    ratio("ten times the events and users", ours[half][0] / in_session("flywheel", tenth)[0], "at most 11")
    skewed = replace(half, log=replace(half.log, top_sender=0.3))
    ratio("one sender with 30% of events", in_session("flywheel", skewed)[0] / ours[half][0], "at most 1.3")


def whole_commands(half: Case, tenth: Case, sail: str | None) -> None:
    print("Whole commands, start-up included.")
    our_command(replace(tenth, dedupe=True))
    our_command(tenth)
    compare("the textbook job over ours", other_command("textbook", half), our_command(half))
    for case in (replace(half, share=share, dedupe=dedupe) for share in (0.5, 0.02) for dedupe in (False, True)):
        if sail:
            compare("Sail over DuckDB", our_command(case, "sail", sail), other_command("duckdb", case), "at most 1.5")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=50_000_000)
    parser.add_argument("--data", type=Path, default=Path("benchmark-data"), help="where the logs are kept")
    parser.add_argument("--sail", metavar="PYTHON", help="a Python with the sail extra")
    args = parser.parse_args()
    half = Case(args.data.resolve(), Log(args.events, args.events // 5), 0.5, dedupe=False)
    tenth = replace(half, log=Log(args.events // 10, args.events // 50))
    whole_commands(half, tenth, args.sail)
    warm(half, tenth)


if __name__ == "__main__":
    main()
