"""The simulator's teams, and the truth that the written configuration finds."""

import json

import numpy as np
import pandas as pd
import pytest

from flywheel_spark import InputError
from flywheel_spark.cli import main
from flywheel_spark.config import validated
from flywheel_spark.simulate.experiment import run_experiment
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.studies.replications import lifts
from flywheel_spark.simulate.world import build_world
from tests.support import faults, read_json, row

PLATFORM = {"users": 4000, "graph": "watts_strogatz", "degree": 10, "receptivity": 1.0, "delta": 0.2, "exposure": 1.0}


@pytest.mark.parametrize("leaving", [0.1, 0.6])
@pytest.mark.parametrize("rollout", ["ramp", "active_first"])
def test_teams_are_uneven_share_one_draw_and_keep_the_stated_share_of_views(leaving, rollout):
    world = build_world(Scenario(**PLATFORM, team_size=20, leaving=leaving, unit="team", rollout=rollout), 0)
    run, teams = run_experiment(world, np.random.default_rng(0)), world.units
    sizes = np.bincount(teams)
    assert (sizes.mean(), sizes.max() > 3 * sizes.mean()) == (20, True)
    assert np.mean(teams[run.views.sender] != teams[run.views.receiver]) == pytest.approx(leaving, abs=0.02)
    drawn = pd.DataFrame({"arm": run.arms, "assigned": run.assigned}).groupby(teams).nunique()
    assert (drawn == 1).all(axis=None)


@pytest.mark.slow
def test_the_anchored_lift_holds_where_the_analyses_by_user_and_by_views_received_fail():
    world, rng = (
        build_world(Scenario(**PLATFORM, team_size=20, unit="team", truncate=False), 0),
        np.random.default_rng(0),
    )
    found = pd.DataFrame([lifts(world, rng) for _ in range(200)])

    def figures(estimator):
        lift, low, high = np.array(found[estimator].tolist()).T
        return lift.mean() / world.lift - 1, np.mean((low <= world.lift) & (world.lift <= high))

    bias, coverage = figures("anchored")
    noise = found.anchored.str[0].sem() / world.lift
    assert (abs(bias) < 3 * noise, coverage > 0.91) == (True, True)
    assert figures("anchored_unaware")[1] < 0.8
    assert figures("dm_received")[0] < -0.25


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--team-size", "8", "--unit", "team"], ["--unit", "community"]])
def test_a_simulated_log_comes_with_its_unit_which_init_offers_too(spark, tmp_path, flags):
    settings = "\n".join(f"{key} = {json.dumps(value)}" for key, value in PLATFORM.items())
    (tmp_path / "own.toml").write_text(f"[scenario]\n{settings}")
    assert main(["simulate", "--settings", str(tmp_path / "own.toml"), "--out", str(tmp_path), *flags]) == 0
    assert main(["analyze", "--config", str(tmp_path / "flywheel.toml"), "--out", str(tmp_path), "--strict"]) == 0
    document = read_json(tmp_path / "results.json")
    found = row(document, estimator="anchored")
    assert abs(found["effect"] - read_json(tmp_path / "truth.json")["gte"]) < 3 * found["se"]
    assert (document["settings"]["unit"], faults(document).keys() <= {"teams"}) == ("team_id", True)

    tables = [f"--{name}={tmp_path / name}" for name in ("events", "assignments")]
    assert main(["init", *tables, "--out", str(tmp_path / "draft.toml")]) == 0
    assert '# unit = "team_id"' in (tmp_path / "draft.toml").read_text()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"unit": "team"}, "set team_size"),
        ({"leaving": 0.5}, "set team_size"),
        ({"team_size": 2000}, "too few for teams of 2000"),
        ({"unit": "community", "open_lift": 0.1}, "no estimator with a unit"),
    ],
)
def test_impossible_teams_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        validated(Scenario, PLATFORM | settings)
