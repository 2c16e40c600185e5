"""The daily job over four weeks, as whole commands: python -m benchmarks.daily"""

import argparse
import datetime as dt
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

from benchmarks.commands import effect, flywheel, medians, ratio, require_agreement, timed, write_config
from benchmarks.logs import START, Log, assignments, partition

DAYS = 28


@dataclass(frozen=True)
class Case:
    """The run of one day, in a project of its own. Experiment k starts on day k."""

    day: int
    experiments: int = 1
    rebuild: bool = False

    def __str__(self) -> str:
        return f"day {self.day}, {self.experiments} running" + ", from scratch" * self.rebuild


class Project:
    def __init__(self, case: Case, folder: Path, log: Path, users: Path, engine: str) -> None:
        """Ready for the case's run, which always builds on the previous day's state, however often it is repeated."""
        folder.mkdir()
        self.case, self.folder, self.log, self.engine = case, folder, log, engine
        listed = "".join(
            f"[[experiments]]\nid = 'e{k}'\nstart = {START + dt.timedelta(k)}\n" for k in range(case.experiments)
        )
        self.config = write_config(folder / "flywheel.toml", folder / "events", users, experiments=listed)
        if not case.rebuild:
            self._run(case.day - 1, f"catching up for {case}")

    def seconds(self) -> float:
        return self._run(self.case.day, str(self.case))

    def last_effect(self) -> list[float]:
        return effect(self.folder / "reports" / "e0" / str(START + dt.timedelta(self.case.day - 1)) / "results.json")

    def _run(self, day: int, label: str) -> float:
        for name in map(partition, range(day)):
            if not (self.folder / "events" / name).exists():
                (self.folder / "events" / name).mkdir(parents=True)
                os.link(self.log / name / "part.parquet", self.folder / "events" / name / "part.parquet")
        arguments = ["--config", self.config, "--as-of", START + dt.timedelta(day - 1), "--engine", self.engine]
        return timed(label, flywheel("daily", *arguments, *["--rebuild"] * self.case.rebuild)).seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=50_000_000)
    parser.add_argument("--users", type=int, default=10_000_000)
    parser.add_argument("--engine", choices=("spark", "sail"), default="spark")
    parser.add_argument("--share", type=float, default=0.2, help="of the users, in each experiment")
    parser.add_argument("--data", type=Path, default=Path("benchmark-data"), help="where the logs are kept")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    data = args.data.resolve()
    log, users = (
        Log(args.events, args.users, DAYS).path(data),
        assignments(data, args.users, args.share, experiments=10),
    )
    early, late, rebuilt, many = cases = Case(7), Case(DAYS), Case(DAYS, rebuild=True), Case(DAYS, experiments=10)
    with tempfile.TemporaryDirectory(dir=data) as scratch:
        projects = {
            case: Project(case, Path(scratch, str(at)), log, users, args.engine) for at, case in enumerate(cases)
        }
        times = medians({case: project.seconds for case, project in projects.items()}, args.rounds)
        for case in (rebuilt, many):
            require_agreement(projects[late].last_effect(), projects[case].last_effect())
    ratio("day 28 over day 7", times[late] / times[early], "at most 1.5")
    ratio("day 28 over a run from scratch", times[late] / times[rebuilt], "at most 0.33")
    ratio("ten experiments over one", times[many] / times[late], "at most 2.5")


if __name__ == "__main__":
    main()
