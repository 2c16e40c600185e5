"""The text of a query. The engine parses it; here it is only held to one SELECT that always gives the same rows."""

from dataclasses import dataclass

from flywheel_spark.errors import InputError
from flywheel_spark.inputs.where.size import require_small_query
from flywheel_spark.inputs.where.words import ZONED, Unfit, Word, is_changing, word_at, words_of

_ON_A_CLOCK = (ZONED | {"TO_TIMESTAMP", "TRY_TO_TIMESTAMP", "MAKE_TIMESTAMP", "DATE_TRUNC"}) - {
    *("TIMESTAMP_SECONDS", "TIMESTAMP_MILLIS", "TIMESTAMP_MICROS", "UNIX_SECONDS", "UNIX_MILLIS", "UNIX_MICROS"),
}


@dataclass(frozen=True)
class Statement:
    text: str
    """Without a closing semicolon."""
    names: tuple[str, ...]
    """Its words, among which are the columns that it uses."""
    zoned: str | None
    """A function or cast of it whose value depends on the session's time zone."""


def refusal(role: str, cause: str) -> InputError:
    return InputError(f"The query under [{role}] {cause}.")


def statement_of(query: str, role: str) -> Statement:
    try:
        words = _one_select(query)
    except Unfit as error:
        raise refusal(role, str(error)) from None

    zoned = None
    for at, word in enumerate(words):
        before, following = word_at(words, at - 1), word_at(words, at + 1)
        if word.key == "TABLESAMPLE" or is_changing(word, following):
            raise refusal(
                role,
                f"uses {word.key.lower()}, but must give the same rows in every pass and on every day. Remove that",
            )
        if word.key in _ON_A_CLOCK and following.key == "(":
            zoned = word.key.lower()
        elif (before.key, word.key, following.key) == ("AS", "TIMESTAMP", ")"):
            zoned = "a cast to TIMESTAMP"
    names = [_name(word) for word in words if word.kind in ("name", "quoted")]
    return Statement(query[: words[-1].end], tuple(dict.fromkeys(names)), zoned)


def _one_select(query: str) -> list[Word]:
    words = words_of(query)
    while words and words[-1].key == ";":
        words.pop()
    keys = [word.key for word in words]
    if ";" in keys or next((key for key in keys if key != "("), "") not in ("SELECT", "WITH"):
        raise Unfit("must be one SELECT, which may begin with WITH")
    require_small_query(words)
    return words


def _name(word: Word) -> str:
    return word.source[1:-1].replace("``", "`") if word.kind == "quoted" else word.source
