import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from flywheel_spark.config import Config, Experiment
from flywheel_spark.inputs import read_assignments, read_events


@pytest.fixture
def write(tmp_path):
    """Writes text, bytes, or a dict of columns as Parquet, and returns the path."""

    def written(name, content, **options):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict):
            pq.write_table(pa.table(content), str(path), **options)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return written


def _located(source):
    return ({"path": source}, None) if isinstance(source, str) else ({}, source)


@pytest.fixture
def events(spark):
    """Reads a path or a DataFrame. Keywords that are not named here are keys of [events]."""

    def read(source, *, dated=False, partitions=None, scan=True, timezone="UTC", metrics=(), **keys):
        path, given = _located(source)
        config = Config(timezone=timezone, events=path | keys, metrics={name: {"column": name} for name in metrics})
        return read_events(spark, config, given, dated=dated, partitions=partitions, scan=scan)

    return read


@pytest.fixture
def assignments(spark):
    def read(source, *, timezone="UTC", **keys):
        path, given = _located(source)
        return read_assignments(spark, Config(timezone=timezone, assignments=path | keys), given)

    return read


@pytest.fixture
def experiment():
    return lambda id=None, **keys: Experiment(id=id, **keys)


@pytest.fixture
def rows():
    """Some columns of a frame as tuples, ordered by the first, which tests fill with numbers."""

    def collected(frame, *names):
        found = [tuple(row[name] for name in names) for row in frame.collect()]
        return sorted(found, key=lambda row: (len(str(row[0])), str(row[0])))

    return collected


@pytest.fixture(params=["true", "false"])
def modes(spark, request):
    keys = ("spark.sql.ansi.enabled", "spark.sql.caseSensitive", "spark.sql.parser.escapedStringLiterals")
    before = {key: spark.conf.get(key) for key in keys}
    for key in keys:
        spark.conf.set(key, request.param)
    yield
    for key, value in before.items():
        spark.conf.set(key, value)


@pytest.fixture(params=["here", "elsewhere"])
def place(request, tmp_path):
    """The test's folder: as a path of this machine, and as a URI that only the engine can list."""
    if request.param == "here":
        return str(tmp_path)
    request.getfixturevalue("elsewhere")
    return f"file://{tmp_path}"


@pytest.fixture
def elsewhere(monkeypatch):
    """Hides this machine's files from the driver, as when they are on a server or in an object store."""
    monkeypatch.setattr("flywheel_spark.inputs.files._local_roots", lambda spark, path: [])
