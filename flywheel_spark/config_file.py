"""Reading a configuration file."""

import os
import sys
from pathlib import Path
from typing import Any

from flywheel_spark.config import Config, revised, validated
from flywheel_spark.errors import InputError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def read_toml(path: str) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def load(path: str) -> Config:
    """The configuration, with relative paths resolved against its folder."""
    config, folder = validated(Config, read_toml(path), path), os.path.dirname(os.path.abspath(path))
    sources = {"events": config.events, "assignments": config.assignments}
    located = {name: revised(one, path=absolute(one.path, folder)) for name, one in sources.items() if one.path}
    return revised(config, output=absolute(config.output, folder), state=absolute(config.state, folder), **located)


def absolute(path: str, folder: str = "") -> str:
    """A URI as it is; any other path made absolute, from `folder` or the current one."""
    if "://" in path or path.startswith(("file:", "dbfs:", "hdfs:")):
        return path
    return os.path.abspath(os.path.join(folder, os.path.expanduser(path)))
