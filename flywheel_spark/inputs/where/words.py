"""The words of a user's SQL, as sqlglot splits it, and those that a condition or a query may not use."""

from collections.abc import Sequence
from typing import NamedTuple

from flywheel_spark.limits import MAX_SQL_LENGTH

_CHANGING = {
    *("RAND", "RANDN", "RANDOM", "RANDSTR", "UNIFORM", "UUID", "SHUFFLE", "MONOTONICALLY_INCREASING_ID"),
    *("SPARK_PARTITION_ID", "NOW", "CURDATE", "CURRENT_DATE", "CURRENT_TIMESTAMP", "LOCALTIMESTAMP"),
}
ZONED = {
    *("FROM_UNIXTIME", "FROM_UTC_TIMESTAMP", "TO_UTC_TIMESTAMP", "CONVERT_TIMEZONE", "TIMESTAMP_SECONDS"),
    *("TIMESTAMP_MILLIS", "TIMESTAMP_MICROS", "UNIX_TIMESTAMP", "TO_UNIX_TIMESTAMP", "UNIX_SECONDS", "UNIX_MILLIS"),
    "UNIX_MICROS",
}
_KINDS = {"STRING": "text", "RAW_STRING": "text", "HEX_STRING": "bytes", "NUMBER": "number", "IDENTIFIER": "quoted"}


class Unfit(ValueError):
    """What is wrong with some SQL, as the rest of a sentence about it."""


class Word(NamedTuple):
    kind: str
    """name (a keyword too), quoted (a name in backticks), text, bytes, number or sign."""
    source: str
    end: int
    """The place after it."""

    @property
    def start(self) -> int:
        return self.end - len(self.source)

    @property
    def key(self) -> str:
        return self.source.upper()


NO_WORD = Word("sign", "", 0)


def words_of(sql: str) -> list[Word]:
    """Without comments and hints."""
    import sqlglot

    if len(sql) > MAX_SQL_LENGTH:
        raise Unfit(f"has {len(sql):,} characters, and may have {MAX_SQL_LENGTH:,}. Join a long list as a table")
    try:
        # Without the parenthesis, sqlglot takes all that follows a first word such as `show` for one text.
        tokens = sqlglot.tokenize(f"({sql}\n", read="spark")[1:]
    except sqlglot.TokenError:
        raise Unfit("is not Spark SQL: a quote or a comment is not closed") from None

    words: list[Word] = []
    for token in tokens:
        source, kind = sql[token.start - 1 : token.end], token.token_type.name
        last = words[-1] if words else NO_WORD
        if kind == "HINT" or token.end == last.end:  # 1L comes as three tokens
            continue
        if kind == "NUMBER" and last.source == "." and last.end == token.start - 1:
            words[-1] = Word("number", f".{source}", token.end)
        elif kind in _KINDS:
            words.append(Word(_KINDS[kind], source, token.end))
        else:  # ORDER BY comes as one
            words += [Word(_plain_kind(one), one, token.end) for one in source.split()]
    return words


def word_at(words: Sequence[Word], at: int) -> Word:
    return words[at] if 0 <= at < len(words) else NO_WORD


def is_changing(word: Word, following: Word) -> bool:
    """Whether it is a function whose value differs from one pass to the next."""
    return word.key in _CHANGING and (following.key == "(" or word.key.startswith("CURRENT_"))


def _plain_kind(source: str) -> str:
    return "name" if source.replace("_", "a").isalnum() else "sign"
