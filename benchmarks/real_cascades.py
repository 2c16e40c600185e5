"""Backtests on one real log, as a table: python -m benchmarks.real_cascades EVENTS.parquet [FLAGS OF BACKTEST ...]

Shares are lost whole or view by view, and the eligible users are everyone or only those who share.
"""

import sys
import tempfile
from itertools import product
from pathlib import Path

import pandas as pd

from flywheel_spark.cli import main
from flywheel_spark.documents.pretests import Backtest
from flywheel_spark.report import pretests

if __name__ == "__main__":
    events, *flags = sys.argv[1:]
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        sharers = Path(folder, "sharers.parquet")
        senders = (
            pd.read_parquet(events, columns=["sender_id", "receiver_id"]).query("sender_id != receiver_id").sender_id
        )
        pd.DataFrame({"user_id": senders.unique(), "arm": "control"}).to_parquet(sharers)
        for eligible, unit in product(("everyone", "sharers"), ("share", "view")):
            listed = ["--assignments", str(sharers)] * (eligible == "sharers")
            if code := main(["backtest", "--events", events, *listed, "--unit", unit, "--out", folder, *flags]):
                sys.exit(code)
            found = Backtest.model_validate_json(Path(folder, "backtest.json").read_bytes())
            lines.append(f"\n{eligible}, by {unit}: truth {found.truth.effect:.4f}, trusted {found.trusted}")
            for score in found.results:
                cells = [
                    pretests.bias(score, found),
                    pretests.squared_error(score),
                    pretests.rate(score.coverage, score.coverage_se),
                ]
                lines.append(f"| `{score.estimator}` | {' | '.join(cells)} | {score.power:.1%} | {score.undefined} |")
    print("\n".join(lines))
