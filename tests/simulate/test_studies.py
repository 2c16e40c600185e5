"""`flywheel study`: definitions, checkpoints, Spark, and agreement with the Spark job."""

import json
from pathlib import Path

import pandas as pd
import pytest

from flywheel_spark.cli import main
from flywheel_spark.errors import InputError
from flywheel_spark.simulate.experiment import run_experiment
from flywheel_spark.simulate.log import write_log
from flywheel_spark.simulate.studies import run, tasks
from flywheel_spark.simulate.studies.definition import INTERVALS, Study, find_studies
from flywheel_spark.simulate.studies.replications import estimates
from flywheel_spark.simulate.world import build_world
from flywheel_spark.stats.monte_carlo import stream

TINY = {"users": 300, "contents": 20, "degree": 6}


@pytest.fixture
def calls(monkeypatch):
    """Runs tasks in this process, last first, in place of Spark. The list holds those that ran."""
    made = []

    def backwards(_, waiting):
        for position, call in reversed(list(enumerate(waiting))):
            made.append(call)
            yield position, call()

    monkeypatch.setattr(run, "run_all", backwards)
    return made


def results(folder, *studies, seed=0):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "plot", lambda *_: b"")  # a plot takes longer than a tiny study
        run.run_studies(studies, seed, str(folder), lambda: None)
    return json.loads((folder / f"{studies[0].name}.json").read_text())["results"]


def tiny(name="tiny", scenario=TINY, **more):
    return Study(**{"name": name, "scenario": scenario, "replicates": 4, "sweep": {"delta": [0.3, 0.7]}} | more)


def test_an_interrupted_study_resumes_to_the_same_figures(tmp_path, calls, monkeypatch):
    whole, backwards = results(tmp_path / "whole", tiny()), run.run_all

    def interrupted(spark, waiting):
        yield next(backwards(spark, waiting))
        raise KeyboardInterrupt

    monkeypatch.setattr(run, "run_all", interrupted)
    with pytest.raises(KeyboardInterrupt):
        results(tmp_path / "parts", tiny())
    monkeypatch.setattr(run, "run_all", backwards)
    calls.clear()
    assert results(tmp_path / "parts", tiny()) == whole
    assert len(calls) == 1


def test_checkpoints_of_other_settings_and_damaged_ones_are_not_used(tmp_path, calls):
    first = results(tmp_path, tiny())
    assert results(tmp_path, tiny(), seed=1) != first
    assert results(tmp_path, tiny(scenario=TINY | {"exposure": 1}))[0]["mse"] != first[0]["mse"]
    for path in (tmp_path / "checkpoints").iterdir():
        path.write_text('{"schema_version": 1, "gte"')
    assert results(tmp_path, tiny()) == first
    assert len(calls) == 8


def test_checkpoints_of_other_code_are_not_used(tmp_path, calls, monkeypatch):
    results(tmp_path, tiny())
    monkeypatch.setattr(tasks, "code_digest", lambda _: "other code")
    results(tmp_path, tiny())
    assert len(calls) == 4


def test_studies_share_the_settings_that_they_have_in_common(tmp_path, calls):
    results(tmp_path, tiny(), tiny("other", sweep={"delta": [0.7]}, measure="reactivation"))
    assert len(calls) == 2
    rescaled = json.loads((tmp_path / "other.json").read_text())["results"][0]
    assert 0 < 10 * rescaled["truth_se"] < rescaled["truth"] < 1


def test_one_table_has_the_latest_figures_of_every_study_in_the_folder(tmp_path, calls):
    results(tmp_path, tiny(), seed=1)
    results(tmp_path, tiny("null", sweep={"Delta": [0]}))
    first = results(tmp_path, tiny())[0]
    table = pd.read_csv(tmp_path / "figures.csv", keep_default_na=False, na_values="")
    assert (set(table.study), set(table.seed)) == ({"tiny", "null"}, {0})
    assert "relative_bias" not in set(table.query("study == 'null'").figure)
    own = table.query("setting == 'delta=0.3' and estimator == 'flywheel'").set_index("figure")
    assert own.loc["mse", ["value", "se"]].tolist() == pytest.approx([first["mse"], first["mse_se"]], rel=1e-12)
    assert own.value["relative_bias"] == pytest.approx(first["bias"] / first["truth"], rel=1e-12)


def test_the_documented_figures_are_of_named_studies_in_the_layout_of_the_command(tmp_path, calls):
    results(tmp_path, tiny())
    table = pd.read_csv(Path(__file__).parents[2] / "docs/reference/studies.csv").fillna({"setting": ""})
    assert list(table) == list(pd.read_csv(tmp_path / "figures.csv"))
    assert not table.duplicated(["study", "setting", "estimator", "figure"]).any()
    for name, rows in table.groupby("study"):
        (study,) = (study for study in find_studies(name) if study.name == name)
        settings = {" ".join(f"{key}={getattr(one.scenario, key)}" for key in study.sweep) for one in study.settings()}
        assert set(rows.setting) - {""} <= settings
        assert set(rows.estimator) <= set(study.compared)
        assert set(rows.replicates) == {study.replicates}


@pytest.mark.parametrize("measure", ["share_views", "power"])
def test_replications_without_an_estimate_are_counted(tmp_path, calls, measure):
    run.run_studies([tiny(scenario=TINY | {"exposure": 0.001}, measure=measure)], 0, str(tmp_path), lambda: None)
    row = json.loads((tmp_path / "tiny.json").read_text())["results"][0]
    assert (tmp_path / "tiny.png").read_bytes().startswith(b"\x89PNG")
    assert (row["undefined"], row["mse"], row["rejection_rate"]) == (4, None, None)


def test_a_workers_refusal_is_bad_input(tmp_path, calls):
    with pytest.raises(InputError, match="supercritical"):
        results(tmp_path, tiny(scenario=TINY | {"receptivity": 20}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('estimators = ["ew"]', "share_views has no 'ew'"),
        ('estimators = ["flywheel_cuped"]', "needs a pre-period"),
        ("[sweep]\ndetla = [1]", "Did you mean 'delta'"),
        ("[sweep]\nexposure = [0.5, 2]", "exposure.*'2'"),
        ("[scenario]\ndelta = 1\n[sweep]\ndelta = [1]", "both"),
        ('measure = "looks"\n[scenario]\nvisitors = 0.5', "every user listed"),
        ("version = 2", "version"),
    ],
)
def test_a_bad_definition_is_refused(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        find_studies(str(tmp_path / "mine.toml"))


def test_an_unknown_name_gets_the_nearest(tmp_path, capsys):
    assert main(["study", "papr", "--out", str(tmp_path)]) == 2
    assert "Did you mean 'paper'" in capsys.readouterr().err


def test_the_example_loads():
    (study,) = find_studies(str(Path(__file__).parents[2] / "conf" / "study.toml"))
    assert len(study.settings()) == 4


@pytest.mark.spark35
def test_spark_gives_the_figures_of_one_process(tmp_path, spark, request, capsys):
    (tmp_path / "edges.txt").write_text(
        "\n".join(f"{user} {(user + step) % 200}" for user in range(200) for step in (1, 2))
    )
    definition = tmp_path / "ring.toml"
    definition.write_text(
        'estimators = ["flywheel", "gcr_sent"]\nreplicates = 4\n'
        '[scenario]\nedge_list = "edges.txt"\n[sweep]\ndelta = [0.3, 0.7]'
    )
    assert main(["study", str(definition), "--out", str(tmp_path / "spark")]) == 0
    assert "gcr_sent" in capsys.readouterr().out
    assert (tmp_path / "spark" / "ring.png").read_bytes().startswith(b"\x89PNG")
    request.getfixturevalue("calls")
    alone = results(tmp_path / "alone", *find_studies(str(definition)))
    assert json.loads((tmp_path / "spark" / "ring.json").read_text())["results"] == alone


@pytest.mark.slow
@pytest.mark.parametrize(
    "who",
    [
        {},
        {"visitors": 0.2, "write_depth": True, "receptivity": 1.2},
        {"rollout": "even", "early_split": 0.3, "open_lift": 0.1, "delta": 0.1},
    ],
)
def test_the_spark_job_and_the_studies_agree_on_one_log(tmp_path, spark, small, who):
    scenario = small(**{"days": 3, "pre_period_days": 2, "lag_hours": 6, "receptivity": 0.5} | who)
    write_log(scenario, 5, str(tmp_path))
    assert main(["analyze", "--config", str(tmp_path / "flywheel.toml"), "--baselines", "--out", str(tmp_path)]) == 0
    rows = json.loads((tmp_path / "results.json").read_text())["results"]
    job = {row["estimator"]: row for row in rows if row["segment"] is None and row["metric"] != "watch_time"}
    world, rng = build_world(scenario, 5), stream(5, "experiment")
    study = estimates(scenario, run_experiment(world, rng))
    assert set(job) == set(study) - {"cuped_hc3_only", *INTERVALS}
    for name, row in job.items():
        if "visitors" in who and name in ("ew", "hew"):  # the job does not know of users who are not listed
            continue
        assert (
            row["status"] == study[name].status == ("undefined" if "visitors" in who and name == "rescaled" else "ok")
        ), name
        assert (row["effect"] or 0) == pytest.approx(study[name].effect or 0, rel=1e-9), name
        assert (row["se"] or 0) == pytest.approx(study[name].se or 0, rel=1e-9), name
