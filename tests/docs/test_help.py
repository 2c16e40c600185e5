"""What help() and a type checker find of the public names."""

import doctest
import inspect
import re
import zipfile
from pathlib import Path

import pytest

import flywheel_spark
from flywheel_spark import cli, stats
from flywheel_spark.cli import main

ROOT = Path(__file__).parents[2]
PUBLIC = [getattr(module, name) for module in (flywheel_spark, stats, cli) for name in module.__all__]


def named(public):
    return public.__name__


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With the simulated tables that the examples read, though for fewer users."""
    path = tmp_path_factory.mktemp("help")
    assert main(["simulate", "--out", str(path / "sim"), "--users", "1000"]) == 0
    return path


@pytest.mark.parametrize("public", [one for one in PUBLIC if one is not flywheel_spark.InputError], ids=named)
def test_every_keyword_is_explained_in_order(public):
    entries = re.findall(r"^    (\w+(?:, \w+)*): \S", inspect.getdoc(public), re.MULTILINE)
    assert ", ".join(entries) == ", ".join(inspect.signature(public).parameters)


@pytest.mark.parametrize("public", PUBLIC, ids=named)
def test_the_example_prints_what_it_shows(spark, folder, monkeypatch, public):
    monkeypatch.chdir(folder)
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert (failed, attempted > 0) == (0, True)


def test_the_wheel_says_that_it_is_typed(tmp_path):
    wheel = pytest.importorskip("hatchling.builders.wheel")
    (built,) = wheel.WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(built) as archive:
        assert "flywheel_spark/py.typed" in archive.namelist()
