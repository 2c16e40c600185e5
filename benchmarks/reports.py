"""What a year of published reports adds to a daily run: python -m benchmarks.reports"""

import argparse
import datetime as dt
import json
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.commands import Run, flywheel, medians, ratio, timed, write_config
from benchmarks.logs import START, Assignments, Log

RUNNING, EXPERIMENTS, DAYS = 10, 100, 365
LOG = Log(2_000_000, 200_000, days=20)
TODAY = START + dt.timedelta(LOG.days - 1)


def run(config: Path, label: str) -> Run:
    return timed(label, flywheel("daily", "--config", config, "--as-of", TODAY))


def project(folder: Path, data: Path, days: int) -> Path:
    """Ten running experiments and ninety that have left the configuration, each with this many earlier reports."""
    folder.mkdir()
    listed = "".join(f"[[experiments]]\nid = 'e{number}'\nstart = {START}\n" for number in range(RUNNING))
    tables = LOG.path(data), Assignments(LOG.users, 0.2, RUNNING).path(data)
    config = write_config(folder / "flywheel.toml", *tables, experiments=listed)
    run(config, "making a report to copy")

    results = json.loads((folder / "reports" / "e0" / str(TODAY) / "results.json").read_text())
    for number in range(EXPERIMENTS):
        for back in range(1, days + 1):
            day = str(TODAY - dt.timedelta(back))
            copy = results | {"experiment": f"e{number}", "end": day, "run": results["run"] | {"as_of": day}}
            report = folder / "reports" / f"e{number}" / day
            report.mkdir(parents=True)
            (report / "results.json").write_text(json.dumps(copy))
            (report / "results.parquet").touch()
            (report / "report.html").touch()
    run(config, f"the first run that finds {days} days of reports")
    return config


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("benchmark-data"), help="where the logs are kept")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        commands = {}
        for days in (1, DAYS):
            config = project(Path(scratch, str(days)), args.data.resolve(), days)
            commands[days] = partial(run, config, f"{days} days of reports")
        times = medians(commands, args.rounds)
    ratio("a year of reports over one day of them", times[DAYS].seconds / times[1].seconds)


if __name__ == "__main__":
    main()
