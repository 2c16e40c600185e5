import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import flywheel_spark
from flywheel_spark import cli, stats
from flywheel_spark.cli import main
from flywheel_spark.config_file import load
from tests.anchored_reference import anchored, with_depth
from tests.support import (
    START,
    deep_log,
    estimate,
    expected,
    random_log,
    read_json,
    vectors,
    write_partitions,
    write_project,
)

ROOT = Path(__file__).parents[2]


@pytest.fixture
def config(spark, tmp_path):
    return write_project(tmp_path, *random_log())


def test_analyze_writes_its_files_and_touches_no_other(config, tmp_path, capsys):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "notes.txt").write_text("mine")
    tables = ["--events", str(tmp_path / "events"), "--assignments", str(tmp_path / "assignments.parquet")]
    assert main(["analyze", *tables, "--out", str(tmp_path / "out"), "--strict"]) == 0
    files = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert sorted(files) == ["notes.txt", "report.html", "results.json", "results.parquet", "summary.md"]
    assert estimate(read_json(tmp_path / "out" / "results.json")) == expected(vectors(*random_log()))
    assert "share_views" in capsys.readouterr().out

    assert main(["analyze", "--config", config, "--out", str(tmp_path / "out"), "--start", "2030-01-01"]) == 2
    out, err = capsys.readouterr()
    (message,) = [line for line in err.splitlines() if not re.match(r"\[ *[\d.]+ s\]", line)]
    assert (out, message.startswith("flywheel: ")) == ("", True)
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == files


def test_strict_turns_a_failed_check_into_3_and_still_writes(spark, tmp_path):
    config = write_project(tmp_path, *random_log(), "split = { control = 9, treatment = 1 }")
    assert main(["analyze", "--config", config, "--out", str(tmp_path / "out"), "--strict"]) == 3
    assert (tmp_path / "out" / "results.json").exists()


def test_catalog_tables(spark, tmp_path):
    for name, table in zip(("log", "arms"), random_log(), strict=True):
        table.to_parquet(tmp_path / name)
        spark.read.parquet(str(tmp_path / name)).createOrReplaceTempView(name)
    (tmp_path / "flywheel.toml").write_text('[events]\ntable = "log"\n[assignments]\ntable = "arms"\n')
    assert main(["analyze", "--config", str(tmp_path / "flywheel.toml"), "--out", str(tmp_path)]) == 0
    assert estimate(read_json(tmp_path / "results.json")) == expected(vectors(*random_log()))


def test_validate_names_a_column_that_is_missing(config, capsys):
    assert main(["validate", "--config", config]) == 0
    with open(config, "a") as file:
        file.write('segments = ["planet"]')
    assert main(["validate", "--config", config]) == 2
    assert "planet" in capsys.readouterr().err


def test_aa_is_seeded_and_says_who_is_counted(config, tmp_path):
    def run(*flags):
        assert main(["aa", *flags, "--replicates", "2000", "--out", str(tmp_path / "aa")]) == 0
        return read_json(tmp_path / "aa" / "aa.json")

    log = ["--events", str(tmp_path / "events")]
    first = run(*log, "--seed", "1")
    assert (first["replicates"], len(first["p_values"]), first["users"]) == (2000, 2000, 300)
    assert first["rejection_rate"] == pytest.approx(0.05, abs=0.015)
    assert "absent from the log are not counted" in first["population"]
    assert run(*log, "--seed", "1") == first
    assert run("--config", config)["users"] == (random_log()[1].arm == "control").sum()


def test_plan_scales_the_noise_of_the_latest_days(spark, tmp_path):
    config = write_project(tmp_path, *random_log(), 'headline = "flywheel"')
    flags = ["--days", "2", "30", "--shares", "0.25", "1", "--population", "500", "--out", str(tmp_path)]
    assert main(["plan", "--config", config, *flags]) == 0
    quarter, whole, too_long, _ = read_json(tmp_path / "plan.json")["rows"]
    events = random_log()[0]
    latest = events[(events.event_time - START).dt.days.isin([2, 3])]
    table = vectors(latest, pd.DataFrame({"user_id": range(1, 501), "arm": "control"}))
    _, se = expected(pd.concat([table, table.assign(arm="treatment")])).expected
    noise, lift = se / (len(latest) / 500), whole["detectable"]
    assert lift == pytest.approx(2.801585 * noise * (1 + (1 + lift) ** 2) ** 0.5, rel=1e-5)
    assert quarter["detectable"] > 2 * lift
    assert (too_long["detectable"], too_long["reason"]) == (None, "The log has only 4 full days.")


@pytest.mark.slow
@pytest.mark.parametrize("cap", [None, 0.9])
def test_plan_and_aa_use_the_headline_with_its_generations(spark, tmp_path, cap):
    events, _ = deep_log()
    write_partitions(events, tmp_path / "events")
    (tmp_path / "log.toml").write_text('[events]\npath = "events"\nderive_depth = true')
    flags = ["--config", str(tmp_path / "log.toml"), "--out", str(tmp_path), *(["--cap", str(cap)] if cap else [])]
    assert main(["plan", *flags, "--days", "1", "4", "--shares", "1"]) == main(["aa", *flags]) == 0
    plan, aa = (read_json(tmp_path / f"{name}.json") for name in ("plan", "aa"))
    assert plan["estimator"] == aa["estimator"] == ("anchored_capped" if cap else "anchored")
    assert aa["rejection_rate"] == pytest.approx(0.05, abs=0.015)
    # Two copies of the log, one in each arm, have half the variance of the log split in two.
    one = with_depth(events[(events.event_time - START).dt.days < 4])
    both = pd.concat([one, one.assign(sender_id=one.sender_id + 600, receiver_id=one.receiver_id + 600)])
    arms = pd.DataFrame({"user_id": range(1, 1201), "arm": ["control"] * 600 + ["treatment"] * 600})
    generations = max(count for count in range(2, 6) if (one.depth > count).sum() >= 1000)
    noise, lift = (
        anchored(both, arms, generations, cap=cap).expected[1] / (len(one) / 600),
        plan["rows"][1]["detectable"],
    )
    assert lift == pytest.approx(2.801585 * noise * (1 + (1 + lift) ** 2) ** 0.5, rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required"),
        ("analyze --out x", "no events table"),
        ("analyze --out x --config nowhere.toml", "nowhere.toml"),
        ("analyze --out x --events a --assignments b --start 1/2/2026", "2026-11-01"),
        ("analyze --out x --events a --assignments b --start 2026-11-02 --end 2026-11-01", "before start"),
        ("aa --out x --events a --replicates 0", "from 1 to"),
        ("plan --events a --shares 50", "fractions"),
        (f"daily --config {ROOT}/conf/production.toml --as-of 2026-11-01 --from 2026-11-02", "on or before"),
    ],
)
def test_bad_usage(arguments, message, capsys):
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err


def test_an_unexpected_failure_is_1_and_control_characters_stay_text(monkeypatch, capsys):
    def broken(_):
        raise RuntimeError("\x1b[2J")

    monkeypatch.setattr("flywheel_spark.queries.query", broken)
    assert main(["sql", "estimate"]) == 1
    assert "RuntimeError: \\x1b[2J" in capsys.readouterr().err


def test_help_imports_no_heavy_library():
    code = "import sys, flywheel_spark.cli as cli; cli.main(['--help']); print(sorted(sys.modules))"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "analyze" in output
    assert not re.search(r"'(pyspark|numpy|pandas|scipy|pyarrow|pydantic|matplotlib)'", output)


@pytest.mark.parametrize("name", ["minimal", "production"])
def test_the_example_configurations_load(name):
    assert load(str(ROOT / "conf" / f"{name}.toml")).experiments


def test_the_api_page_lists_the_public_names_and_its_examples_run(spark, capsys):
    page = (ROOT / "docs" / "reference" / "api.md").read_text()
    public = {f"{module.__name__}.{name}" for module in (flywheel_spark, stats, cli) for name in module.__all__}
    assert set(re.findall(r"^\| `(flywheel_spark[\w.]+)", page, re.MULTILINE)) == public
    events, assignments = random_log()
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, {"events": events, "assignments": assignments})
    assert "flywheel" in capsys.readouterr().out


def test_analysis_code_keeps_to_the_dataframe_api():
    banned = re.compile(r"\.rdd\b|sparkContext|_jvm|_jsc|\budf\b|mapIn(Arrow|Pandas)|toPandas|conf\.set")
    for package in ("inputs", "aggregate", "analysis", "daily", "backtesting", "drafting"):
        for path in (ROOT / "flywheel_spark" / package).rglob("*.py"):
            assert not banned.search(path.read_text()), path


def test_plan_takes_no_straggling_rows_for_a_day(spark, tmp_path):
    events = random_log()[0]
    stragglers = events[:9].assign(event_id=range(9), event_time=START + pd.to_timedelta(range(5, 14), unit="D"))
    pd.concat([events, stragglers]).to_parquet(tmp_path / "events.parquet")
    assert main(["plan", "--events", str(tmp_path / "events.parquet"), "--out", str(tmp_path)]) == 0
    assert [read_json(tmp_path / "plan.json")[side] for side in ("start", "end")] == ["2026-10-25", "2026-10-28"]
