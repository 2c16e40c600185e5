"""Progress messages. The commands set a watcher that prints them; the Python functions set none, and are silent."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Protocol

Done = Callable[[], float | None]
"""Gives the share of the running tasks that have ended, or None if the engine does not say."""


class Watcher(Protocol):
    def stage(self, name: str, done: Done) -> AbstractContextManager[None]: ...

    def remark(self, text: str) -> None: ...


_watchers: list[Watcher | None] = []


@contextmanager
def watched(watcher: Watcher | None) -> Iterator[None]:
    """None silences the watcher that is set."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def announced(name: str, done: Done = lambda: None) -> AbstractContextManager[None]:
    watcher = _current()
    return watcher.stage(name, done) if watcher else nullcontext()


def remark(text: str) -> None:
    if watcher := _current():
        watcher.remark(text)


def _current() -> Watcher | None:
    return _watchers[-1] if _watchers else None
