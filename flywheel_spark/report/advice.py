"""Where a document holds advice."""

from collections.abc import Callable
from typing import Any, TypeVar

from flywheel_spark.advice import Text
from flywheel_spark.documents.model import Model
from flywheel_spark.documents.results import Results

Document = TypeVar("Document", bound=Model)

_ADVISING = ("message", "advice", "notes", "checks")


def reworded(document: Document, reword: Callable[[Text], str]) -> Document:
    """A copy with other words in its messages, advice and notes, and in those of its checks."""

    def changed(value: Any) -> Any:
        if isinstance(value, list):
            return [changed(item) for item in value]
        return reworded(value, reword) if isinstance(value, Model) else reword(value)

    fields = {name: changed(value) for name, value in document if name in _ADVISING}
    return document.model_copy(update=fields)


def labels(results: Results) -> set[str]:
    """The user's own names for arms, metrics and segments."""
    found = set(results.arms)
    for row in results.results:
        found.update([row.metric, row.segment or ""])
    return found
