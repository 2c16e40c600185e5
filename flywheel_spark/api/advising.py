"""Makes a function's errors, and what it returns when that is shown, give their advice in keywords."""

import inspect
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from flywheel_spark.advice import Call, Text, worded
from flywheel_spark.errors import InputError
from flywheel_spark.result import Report, Result, reword_display

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned", Result, Report)


def advising_keywords(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    signature: inspect.Signature = inspect.signature(function)

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        try:
            found = function(*args, **kwargs)
        except InputError as error:
            given = signature.bind(*args, **kwargs).arguments
            if not _is_about_the_file(error, given.get("config")):
                error.args = (_reworded(signature.parameters, given, error.message, ()),)
            raise
        given = signature.bind(*args, **kwargs).arguments
        # A backtest's advice is for analyze, whose headline it does not take itself.
        taken = [*signature.parameters, "headline"]
        reword_display(found, lambda text, labels: _reworded(taken, given, text, labels))
        return found

    return call


def _is_about_the_file(error: InputError, config: object) -> bool:
    return isinstance(config, str | os.PathLike) and str(error).startswith(os.fspath(config))


def _reworded(taken: Collection[str], given: Mapping[str, Any], message: Text, labels: Collection[str]) -> str:
    """With a file, a keyword would replace all that the file has for it. So only those already in use are advised."""
    from flywheel_spark.api.keywords import Keywords

    advised = set(taken)
    if given.get("config") is not None:
        advised = {keyword for keyword, value in given.items() if value is not None}
    metrics = given.get("metrics")
    names = [str(name) for name in metrics] if isinstance(metrics, Mapping) else []
    return Keywords(taken, advised, names, [*labels, *_texts(list(given.values()))]).reworded(
        worded(message, Call(taken, advised))
    )


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str | os.PathLike):
        yield os.fspath(value)
    elif isinstance(value, Mapping):
        yield from _texts(list(value.items()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _texts(item)
