"""The demo over many seeds: python -m benchmarks.demo"""

import json
import statistics
import tempfile
from pathlib import Path

from benchmarks.commands import flywheel, timed
from flywheel_spark.documents.results import Results
from flywheel_spark.report.terminal import demo_rows

_SEEDS = range(20)


def main() -> None:
    seconds, too_low, held = [], [], []
    for seed in _SEEDS:
        with tempfile.TemporaryDirectory() as out:
            seconds.append(timed(f"seed {seed}", flywheel("demo", "--seed", seed, "--out", out)).seconds)
            ordinary, ours = demo_rows(Results.model_validate_json(Path(out, "results.json").read_bytes()))
            truth = json.loads(Path(out, "truth.json").read_text())["gte"]
        too_low.append(ordinary.ci_high < truth)
        held.append(ours.ci_low <= truth <= ours.ci_high)
    both = sum(one and other for one, other in zip(too_low, held, strict=True))
    print(f"Of {len(_SEEDS)} seeds, the ordinary interval is below the truth in {sum(too_low)},")
    print(f"ours holds it in {sum(held)}, and both are so in {both} (target: at least 17).")
    print(f"Seconds: median {statistics.median(seconds):.1f}, most {max(seconds):.1f} (target: at most 15).")


if __name__ == "__main__":
    main()
