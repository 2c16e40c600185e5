"""The driver's memory and the shuffle, at one and ten times the size: python -m benchmarks.scaling

The executor is a process of its own, so that the driver's Java holds only what a driver holds.
"""

import argparse
import json
import tempfile
from pathlib import Path

import pyspark

from benchmarks.commands import flywheel, ratio, timed, write_config
from benchmarks.logs import Assignments, Log

_CLUSTER = "--master local-cluster[1,2,6144] --executor-memory 6g --driver-memory 1g --conf spark.ui.enabled=false"


def driver_bytes(log: Log, data: Path) -> int:
    with tempfile.TemporaryDirectory() as folder:
        config = write_config(Path(folder, "flywheel.toml"), log.path(data), Assignments(log.users).path(data))
        logged = ("spark.eventLog.enabled=true", f"spark.eventLog.dir={folder}", "spark.eventLog.compress=false")
        variables = {
            "PYSPARK_SUBMIT_ARGS": f"{_CLUSTER} {' '.join(f'--conf {one}' for one in logged)} pyspark-shell",
            "SPARK_HOME": str(Path(pyspark.__file__).parent),
            "SPARK_SCALA_VERSION": "2.13",
            "SPARK_LOCAL_IP": "127.0.0.1",
        }
        run = timed(f"{log.events:,} events", flywheel("analyze", "--config", config, "--out", folder), variables)
        python, java = run.memory.of("bin/flywheel"), run.memory.of("deploy.SparkSubmit")
        print(f"  driver: {python >> 20} MiB in Python, {java >> 20} MiB in Java")
        print(f"  {_shuffled(Path(folder)) / log.events:.1f} bytes shuffled per event")
    return python + java


def _shuffled(folder: Path) -> int:
    lines = (line for file in folder.rglob("events_*") for line in file.read_text().splitlines())
    tasks = (json.loads(line) for line in lines if line.startswith('{"Event":"SparkListenerTaskEnd"'))
    return sum(one["Task Metrics"]["Shuffle Write Metrics"]["Shuffle Bytes Written"] for one in tasks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=50_000_000)
    parser.add_argument("--data", type=Path, default=Path("benchmark-data"), help="where the logs are kept")
    args = parser.parse_args()
    small, large = (
        driver_bytes(Log(size, size // 10), args.data.resolve()) for size in (args.events // 10, args.events)
    )
    ratio("the driver's memory at ten times the size", large / small)


if __name__ == "__main__":
    main()
