"""The daily job with the full configuration, as whole commands: python -m benchmarks.daily"""

import argparse
import datetime as dt
import os
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.commands import Run, compare, effect, flywheel, in_full, medians, require_agreement, timed, write_config
from benchmarks.logs import START, Assignments, Log, partition

DAYS = 28
PRE_PERIOD_DAYS = 7
METRICS = 10


@dataclass(frozen=True)
class Case:
    """The run of one day, in a project of its own. Experiment k starts k days after the first pre-period."""

    day: int
    experiments: int = 1

    def __str__(self) -> str:
        return f"day {self.day}, {self.experiments} running"


class Project:
    def __init__(self, case: Case, folder: Path, log: Path, users: Path, engine: str) -> None:
        """Ready for the case's run, which always builds on the previous day's state, however often it is repeated."""
        folder.mkdir()
        self.case, self.folder, self.log, self.engine = case, folder, log, engine
        keys, listed = in_full(METRICS)
        for k in range(case.experiments):
            start = START + dt.timedelta(PRE_PERIOD_DAYS + k)
            listed += f"[[experiments]]\nid = 'e{k}'\nstart = {start}\npre_period_days = {PRE_PERIOD_DAYS}\n{keys}"
        self.config = write_config(folder / "flywheel.toml", folder / "events", users, experiments=listed)
        self._run(case.day - 1, f"catching up for {case}")

    def run(self) -> Run:
        return self._run(self.case.day, str(self.case))

    def last_effect(self) -> list[float]:
        return effect(self.folder / "reports" / "e0" / str(START + dt.timedelta(self.case.day - 1)) / "results.json")

    def _run(self, day: int, label: str) -> Run:
        for name in map(partition, range(day)):
            if not (self.folder / "events" / name).exists():
                (self.folder / "events" / name).mkdir(parents=True)
                os.link(self.log / name / "part.parquet", self.folder / "events" / name / "part.parquet")
        arguments = ["--config", self.config, "--as-of", START + dt.timedelta(day - 1), "--engine", self.engine]
        return timed(label, flywheel("daily", *arguments))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=10_000_000)
    parser.add_argument("--users", type=int, default=1_000_000)
    parser.add_argument("--engine", choices=("spark", "sail"), default="sail")
    parser.add_argument("--share", type=float, default=0.2, help="of the users, in each experiment")
    parser.add_argument("--data", type=Path, default=Path("benchmark-data"), help="where the logs are kept")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    data = args.data.resolve()
    log = Log(args.events, args.users, DAYS, metrics=METRICS).path(data)
    enrolment = Assignments(args.users, args.share, experiments=10, countries=5)
    users = replace(enrolment, late=0.5, first_day=PRE_PERIOD_DAYS, days=DAYS - PRE_PERIOD_DAYS).path(data)
    one, ten = cases = Case(DAYS), Case(DAYS, experiments=10)
    with tempfile.TemporaryDirectory(dir=data) as scratch:
        projects = {
            case: Project(case, Path(scratch, str(at)), log, users, args.engine) for at, case in enumerate(cases)
        }
        costs = medians({case: project.run for case, project in projects.items()}, args.rounds)
        require_agreement(projects[one].last_effect(), projects[ten].last_effect())
    compare("ten experiments over one", costs[ten], costs[one])


if __name__ == "__main__":
    main()
