"""The SQL files that ship with the package."""

from importlib import resources
from pathlib import Path


def query(name: str) -> str:
    """A file of sql/: from inside a wheel or archive, or from beside the package in a checkout."""
    packaged = resources.files("flywheel_spark") / "sql" / f"{name}.sql"
    source = packaged if packaged.is_file() else Path(__file__).parents[1] / "sql" / f"{name}.sql"
    return source.read_text(encoding="utf-8")
