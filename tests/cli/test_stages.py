import re
import sys

import pytest

import flywheel_spark
from flywheel_spark.cli import main
from flywheel_spark.cli.console import watching
from flywheel_spark.engine.stages import in_background, stage
from flywheel_spark.watchers import announced, remark
from tests.support import random_log, write_project


def test_a_log_gets_plain_timed_lines_and_a_function_is_silent(spark, tmp_path, capsys):
    config = write_project(tmp_path, *random_log())
    assert main(["analyze", "--config", config, "--out", str(tmp_path), "--no-trend"]) == 0
    *lines, last = capsys.readouterr().err.splitlines()
    stages = [re.fullmatch(r"\[ *\d+\.\d s\] ([\w' ]+)", line)[1] for line in lines]
    assert stages.index("Counting the log's rows") < stages.index("Totalling each user's views")
    assert last.startswith("The report is")
    flywheel_spark.aa(config=config, replicates=5)
    assert capsys.readouterr().err == ""


def test_a_terminal_gets_one_line_that_is_erased(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with pytest.raises(ZeroDivisionError), watching(), announced("One"), announced("Two"):
        remark("A remark.")
        _ = 1 / 0
    drawn = capsys.readouterr().err.split("\r\x1b[K")
    assert any(line.endswith(" s One; Two") for line in drawn)
    assert ([line for line in drawn if "\n" in line], drawn[-1]) == (["A remark.\n"], "")


@pytest.mark.core
@pytest.mark.jvm
def test_jobs_are_described_and_the_callers_description_and_group_stay(spark):
    context = spark.sparkContext

    def seen():
        return context.getLocalProperty("spark.job.description"), context.getLocalProperty("spark.jobGroup.id")

    context.setJobGroup("theirs", "Their job")
    try:
        with stage(spark, "Counting"), in_background(spark, seen) as in_thread:
            assert seen() == in_thread() == ("flywheel: Counting", "theirs")
        assert seen() == ("Their job", "theirs")
    finally:
        for key in ("spark.job.description", "spark.jobGroup.id", "spark.job.interruptOnCancel"):
            context.setLocalProperty(key, None)
