"""Progress messages. The commands set a watcher that prints them; the Python functions set none, and are silent."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Protocol

Done = Callable[[], float | None]
"""Gives the share of the running tasks that have ended, or None if the engine does not say."""


class Watcher(Protocol):
    def stage(self, name: str, done: Done) -> AbstractContextManager[None]: ...

    def remark(self, text: str) -> None: ...


_watchers: list[Watcher] = []


@contextmanager
def watched(watcher: Watcher) -> Iterator[None]:
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def announced(name: str, done: Done = lambda: None) -> AbstractContextManager[None]:
    return _watchers[-1].stage(name, done) if _watchers else nullcontext()


def remark(text: str) -> None:
    if _watchers:
        _watchers[-1].remark(text)
