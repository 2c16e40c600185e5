"""Write the tutorial's two tables, as a team might have them: python examples/raw_tables.py FOLDER

They are simulated. The feature adds about a tenth to the shared views. A fifth of the users are in the experiment in
its first week, and all in its second.
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import pandas as pd

from flywheel_spark.cli import main

SCENARIO = """[scenario]
users = 30_000
graph = "watts_strogatz"
degree = 20
receptivity = 1.7
delta = 0.08
rollout = "ramp"
early_exposure = 0.2
exposure = 1
lag_hours = 0.5
"""
VIEWS = {
    "event_id": "view_id",
    "parent_event_id": "parent_view_id",
    "sender_id": "sharer_id",
    "receiver_id": "viewer_user_id",
    "event_time": "viewed_at",
    "watch_seconds": "watch_seconds",
    "dt": "dt",
}


def write_tables(folder: Path) -> None:
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()):
        Path(scratch, "scenario.toml").write_text(SCENARIO)
        if code := main(["simulate", "--settings", f"{scratch}/scenario.toml", "--out", scratch]):
            sys.exit(code)
        views, users = (pd.read_parquet(Path(scratch, name)) for name in ("events", "assignments"))
    views = views[list(VIEWS)].astype({"parent_event_id": "Int64"}).rename(columns=VIEWS)
    views.to_parquet(folder / "share_views", partition_cols=["dt"], index=False)
    variant = users["arm"].map({"control": "old_button", "treatment": "new_button"})
    arms = pd.DataFrame({"userId": users["user_id"], "experiment": "share_button", "variant": variant})
    arms["assigned_at"] = users["assigned_at"]
    arms.to_csv(folder / "assignments.csv", index=False)
    print(f"Wrote {len(views):,} views and {len(arms):,} assignments to {folder}.")


if __name__ == "__main__":
    write_tables(Path(sys.argv[1]))
