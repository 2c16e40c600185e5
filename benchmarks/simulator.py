"""python benchmarks/simulator.py [--users N]: the CPU time of a default run, and the peak memory of a large log."""

import argparse
import resource
import statistics
import subprocess
import sys
import tempfile
import time

from flywheel_spark.simulate.cascades import assign, spread
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.world import build_world
from flywheel_spark.stats.monte_carlo import stream

_RUNS = 30
_COMMAND = "import sys; from flywheel_spark.cli import main; sys.exit(main())"


def default_run() -> str:
    """Assignment and all cascades with their times, on a graph that is already built."""
    world, seconds = build_world(Scenario(), seed=0), []
    for replicate in range(_RUNS):
        rng, start = stream(0, "benchmark", replicate), time.process_time()
        spread(world, assign(world, rng), rng)
        seconds.append(time.process_time() - start)
    return f"Default run: {statistics.median(seconds):.3f} CPU seconds (median of {_RUNS}; slowest {max(seconds):.3f})"


def large_log(users: int) -> str:
    """All of `flywheel simulate`, in a process of its own."""
    with tempfile.TemporaryDirectory() as out:
        subprocess.run([sys.executable, "-c", _COMMAND, "simulate", "--users", str(users), "--out", out], check=True)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f"{users:,} users: {peak / 1e9:.2f} GB at the peak, {usage.ru_utime + usage.ru_stime:.0f} CPU seconds"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=1_000_000, help="for the large log")
    users = parser.parse_args().users
    print(default_run(), flush=True)
    print(large_log(users))
