"""10,000 A/A replicates against one analysis of the same log: python -m benchmarks.aa CONFIG EVENTS"""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks.commands import flywheel, ratio, timed


def main(config: str, events: str) -> None:
    with tempfile.TemporaryDirectory() as out:
        once = timed("analyze", flywheel("analyze", "--config", config, "--out", out))
        for label, source in (("all users", ["--events", events]), ("the control", ["--config", config])):
            run = timed(f"aa on {label}", flywheel("aa", *source, "--replicates", 10_000, "--out", out))
            found = json.loads(Path(out, "aa.json").read_text())
            rate = f"{found['rejection_rate']:.2%} reject, {found['undefined']} undefined"
            ratio(f"aa over analyze; {rate}; KS distance {found['ks_distance']:.3f}", run.seconds / once.seconds, "2")


if __name__ == "__main__":
    main(*sys.argv[1:])
