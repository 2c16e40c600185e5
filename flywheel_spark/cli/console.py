"""Exit codes, the two output streams, and the display of a command's stages."""

import itertools
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TextIO

from flywheel_spark.errors import printable
from flywheel_spark.watchers import Done, watched

DONE = 0
FAILURE = 1
BAD_INPUT = 2
CHECK_FAILED = 3
INTERRUPTED = 130

_TICK_SECONDS = 0.2
_BAR = 20
_ERASE = "\r\x1b[K"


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


def watching() -> AbstractContextManager[None]:
    """Show the stages on standard error: as one moving line on a terminal, and as timed lines in a log."""
    moving = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    return watched(_Terminal() if moving else _Log())


class _Log:
    def __init__(self) -> None:
        self._began, self._lock = time.monotonic(), threading.Lock()

    @contextmanager
    def stage(self, name: str, done: Done) -> Iterator[None]:
        self.remark(name)
        yield

    def remark(self, text: str) -> None:
        with self._lock:
            say(f"[{time.monotonic() - self._began:6.1f} s] {text}")


class _Terminal:
    """The line is there only while a stage runs, so that nothing else is printed into it."""

    def __init__(self) -> None:
        self._began, self._lock = time.monotonic(), threading.RLock()
        self._running: list[tuple[str, Done]] = []
        self._spinner = itertools.cycle("|/-\\")

    @contextmanager
    def stage(self, name: str, done: Done) -> Iterator[None]:
        ended = threading.Event()
        with self._lock:
            self._running.append((name, done))
            self._draw()
        threading.Thread(target=self._tick, args=[ended, (name, done)], daemon=True).start()
        try:
            yield
        finally:
            ended.set()
            with self._lock:
                self._running.remove((name, done))
                self._draw()

    def remark(self, text: str) -> None:
        with self._lock:
            sys.stderr.write(_ERASE)
            say(text)

    def _tick(self, ended: threading.Event, stage: tuple[str, Done]) -> None:
        while not ended.wait(_TICK_SECONDS):
            if self._running[:1] == [stage]:
                self._draw(stage[1]())

    def _draw(self, share: float | None = None) -> None:
        with self._lock:
            line = ""
            if self._running:
                bar = "" if share is None else f"[{'#' * round(share * _BAR):{_BAR}}] "
                names = "; ".join(dict.fromkeys(name for name, _ in self._running))
                line = f"{next(self._spinner)} {time.monotonic() - self._began:3.0f} s {bar}{names}"
            sys.stderr.write(_ERASE + line[: shutil.get_terminal_size().columns - 1])
            sys.stderr.flush()
