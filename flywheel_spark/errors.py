"""The one error that users are meant to see."""

import difflib
import math
import re
from collections.abc import Iterable
from numbers import Integral
from typing import cast

from flywheel_spark.advice import Text

_LONGEST_VALUE = 60


class InputError(ValueError):
    """Bad usage, configuration or data. The message gives the field, the value found and the remedy.

    Example:
        >>> import flywheel_spark
        >>> try:
        ...     flywheel_spark.aa("sim/events", replicates=0)
        ... except flywheel_spark.InputError as error:
        ...     print(error)
        replicates is '0'; give a whole number from 1 to 1,000,000.
    """

    def __init__(self, message: Text) -> None:
        super().__init__(str(message))
        self.message = message

    def __format__(self, spec: str) -> str:
        return format(self.message, spec)


class EngineLimit(InputError):
    """Input that this engine cannot read, and another may."""


def quoted(values: Iterable[object], limit: int = 10) -> str:
    """Users' values for a message: quoted, with control characters escaped, and bounded in length."""
    texts = [str(value) for value in values]
    shown = [repr(text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + "…") for text in texts[:limit]]
    return ", ".join(shown) + (", …" if len(texts) > limit else "")


def require_whole(name: str, value: object, lowest: int, highest: int | None = None) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or not lowest <= cast(int, value) <= (highest or math.inf):
        bounds = f"from {lowest} to {highest:,}" if highest else f"of at least {lowest}"
        raise InputError(f"{name} is {quoted([value])}; give a whole number {bounds}.")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or nothing when none is near."""
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def printable(text: str) -> str:
    """The text with control characters spelt out, so that users' values cannot drive a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def without_secrets(text: str) -> str:
    """The text without the passwords and queries of its URIs: reports are passed around.

    A colon that is followed by a port or a slash begins no password, so an @ in a folder's name is left alone.
    """
    text = re.sub(r"(?<=://)[^\s/@:\[]*:(?!\d*/)[^\s@]*@(?:[^\s/@]*@)*", "", text)
    return re.sub(r"(://[^'\"]*?)\?[\w.-]+=[^\s'\"]*", r"\1", text)
