"""Exit codes and the two output streams."""

import sys
from typing import TextIO

from flywheel_spark.errors import printable

DONE = 0
FAILURE = 1
BAD_INPUT = 2
CHECK_FAILED = 3
INTERRUPTED = 130


def show(text: str) -> None:
    """A result, on standard output."""
    _write(text, sys.stdout)


def say(text: str) -> None:
    """Progress or an error, on standard error."""
    _write(text, sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    lines = "\n".join(printable(line) for line in text.expandtabs().split("\n"))
    print(lines.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
