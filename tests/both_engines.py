"""Running one command on Spark and on Sail, and holding all that they write against each other.

A process has one engine, so Sail runs in a child process. Where this environment has no Sail, the variable
FLYWHEEL_TEST_SAIL_PYTHON names a Python that has.
"""

import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from flywheel_spark.cli import main
from tests.support import assert_same, read_json

ROOT = Path(__file__).parents[1]
SERVE_COMMANDS = """
import contextlib, json, sys
from flywheel_spark import engine
from flywheel_spark.cli import main

engine.session("sail")
for line in sys.stdin:
    with contextlib.redirect_stdout(sys.stderr):
        exit_code = main(json.loads(line))
    print(exit_code, flush=True)
"""


@contextmanager
def sail_process(log):
    """Gives a function that works as `main` does, on Sail."""
    command = [os.environ.get("FLYWHEEL_TEST_SAIL_PYTHON", sys.executable), "-c", SERVE_COMMANDS]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with log.open("w") as errors, subprocess.Popen(command, cwd=ROOT, stderr=errors, **pipes) as process:

        def main_on_sail(arguments):
            print(json.dumps(arguments), file=process.stdin, flush=True)
            answer = process.stdout.readline()
            assert answer, log.read_text()[-3000:]
            if int(answer) != 0:
                print(log.read_text()[-3000:])
            return int(answer)

        yield main_on_sail


class BothEngines:
    """Commands on a folder with a flywheel.toml. Each engine keeps its own outputs and its own daily state."""

    def __init__(self, folder, main_on_sail):
        self.folder = folder
        self._mains = {"sail": main_on_sail, "spark": main}

    def analyze(self, *flags):
        return self._with_out("analyze", *flags)["out/results.json"]

    def aa(self, *flags):
        return self._with_out("aa", *flags)["out/aa.json"]

    def plan(self, *flags):
        return self._with_out("plan", *flags)["out/plan.json"]

    def backtest(self, *flags):
        return self._with_out("backtest", *flags)["out/backtest.json"]

    def daily(self, day, *flags):
        """That day's report on the experiment "test". All other reports must agree too."""
        return self._agreed("daily", "--as-of", day, *flags)[f"reports/test/{day}/results.json"]

    def _with_out(self, *arguments):
        return self._agreed(*arguments, "--out", self.folder / "out")

    def _agreed(self, *arguments):
        words = [str(word) for word in (*arguments, "--config", self.folder / "flywheel.toml")]
        on_sail = self._run("sail", words)
        on_spark = self._run("spark", words)
        assert_same(on_spark, on_sail, "written", rel=1e-9)
        return on_spark

    def _run(self, engine, words):
        own = self.folder / f"written by {engine}"
        own.mkdir(exist_ok=True)
        _move_outputs(own, self.folder)
        assert self._mains[engine](words) == 0, engine
        _move_outputs(self.folder, own)
        return _documents(own, engine)


def _move_outputs(source, target):
    for name in ("out", "reports", "state"):
        if (source / name).exists():
            (source / name).rename(target / name)


def _documents(folder, engine):
    """By path, each JSON document without the engine's name, and each report's table cells, which have the trend."""
    found = {}
    for file in sorted([*folder.glob("out/*"), *folder.glob("reports/*/2*/*")]):
        path = file.relative_to(folder).as_posix()
        if file.suffix == ".json":
            found[path] = read_json(file)
        if file.name == "results.json":
            assert found[path]["run"].pop("engine") == engine
        if file.name == "report.html":
            found[path] = re.findall(r"<td.*?</td>", file.read_text(), re.DOTALL)
    return found
