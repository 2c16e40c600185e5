"""Small logs against Spark's bare start: python -m benchmarks.start --tiny CONFIG --laptop CONFIG"""

import argparse
import sys
import tempfile
from functools import partial

from benchmarks.commands import Run, flywheel, medians, ratio, timed

_BARE = "from pyspark.sql import SparkSession; SparkSession.builder.getOrCreate().range(1).collect()"


def _run(label: str, command: list[object]) -> Run:
    return timed(label, command, {"SPARK_LOCAL_IP": "127.0.0.1"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", required=True, help="the configuration of a log of about a hundred rows")
    parser.add_argument("--laptop", required=True, help="that of a log of about a million")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as out:
        commands: dict[str, list[object]] = {
            "bare start": [sys.executable, "-c", _BARE],
            "tiny, on Spark": flywheel("analyze", "--config", args.tiny, "--out", out, "--engine", "spark"),
            "laptop, default engine": flywheel("analyze", "--config", args.laptop, "--out", out),
        }
        costs = medians({label: partial(_run, label, command) for label, command in commands.items()}, 3)
    times = {label: cost.seconds for label, cost in costs.items()}
    ratio("the tiny log over the bare start", times["tiny, on Spark"] / times["bare start"], "at most 1.75")
    ratio("the laptop's log over the bare start", times["laptop, default engine"] / times["bare start"], "at most 0.5")


if __name__ == "__main__":
    main()
