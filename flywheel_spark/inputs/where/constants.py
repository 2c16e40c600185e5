"""The constants of a condition. They are read here, since sqlglot would write some of them back as other values."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

from flywheel_spark.inputs.sql import lit
from flywheel_spark.inputs.times import ISO
from flywheel_spark.inputs.where.words import Word, word_at

_TIME_TYPES = {"DATE": "date", "TIMESTAMP": "time", "TIMESTAMP_LTZ": "time", "TIMESTAMP_NTZ": "time"}
_UNIT = re.compile(r"(YEAR|MONTH|WEEK|DAY|HOUR|MINUTE|(MILLI|MICRO|NANO)?SECOND)S?")
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4}|[01][0-7]{2}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "\\": "\\", "'": "'", '"': '"'}


class Constant(NamedTuple):
    kind: str
    """text, number, truth, date, time, interval or bytes."""
    value: str
    """Without quotes, or the letters that give a number its type."""
    sql: str


def constant_at(words: Sequence[Word], at: int) -> tuple[Constant, int] | None:
    """The constant that begins here, where a value is due, and the place after it."""
    word, following = words[at], word_at(words, at + 1)
    if word.kind == "text":
        text, end = _text_at(words, at)
        return Constant("text", text, lit(text)), end
    if word.kind == "number":
        return _number(word.key), at + 1
    if word.key == "-" and following.kind == "number":
        return _number(f"-{following.key}"), at + 2
    if word.key in ("TRUE", "FALSE"):
        return Constant("truth", word.key, word.key), at + 1
    if word.kind == "bytes":
        return Constant("bytes", word.source, word.source), at + 1
    if word.key in _TIME_TYPES and following.kind == "text":
        text, end = _text_at(words, at + 1)
        return Constant(_TIME_TYPES[word.key], text, f"{word.key} {lit(text)}"), end
    if word.key == "INTERVAL" and (end := _interval_end(words, at + 1)) > at + 1:
        sql = " ".join(lit(_unquoted(one.source)) if one.kind == "text" else one.source for one in words[at:end])
        return Constant("interval", sql, sql), end
    return None


def time_of(text: str) -> dt.datetime | None:
    """The time in a text that begins like 2026-11-01, with its offset if it has one. None if there is no such time."""
    found = re.match(ISO.regex, text.strip())
    if found is None:
        return None
    year, month, day, hour, minute, second, half, offset = (field or "" for field in found.groups())
    hours = int(hour or 0) % 12 + 12 * (half.lower() == "pm") if half else int(hour or 0)
    digits = re.sub(r"\D", "", offset).ljust(4, "0")
    shift = dt.timedelta(hours=int(digits[:2]), minutes=int(digits[2:])) * (-1 if "-" in offset else 1)
    try:
        zone = dt.timezone(shift) if offset else None
        time = dt.datetime(int(year), int(month), int(day), hours, int(minute or 0), tzinfo=zone)
        return time + dt.timedelta(seconds=float(second.replace(",", ".") or 0))
    except (ValueError, OverflowError):
        return None


def _number(source: str) -> Constant:
    return Constant("number", source.rstrip("BDLSYF"), source)


def _text_at(words: Sequence[Word], at: int) -> tuple[str, int]:
    """Texts that follow each other are one. Where their quotes touch, as in 'it''s', the two stand for a quote."""
    text, end = _unquoted(words[at].source), at + 1
    while (word := word_at(words, end)).kind == "text":
        last = words[end - 1]
        if last.end == word.start and last.source[0] == word.source[0] != "r":
            text += word.source[0]
        text += _unquoted(word.source)
        end += 1
    return text, end


def _unquoted(source: str) -> str:
    if source[0] in "rR":
        return source[2:-1]
    text = _ESCAPE.sub(_unescaped, source[1:-1])
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")  # two \u may be one character


def _unescaped(escape: re.Match[str]) -> str:
    """A backslash that escapes nothing is kept, as a pattern's author means it to be."""
    code = escape[1]
    if len(code) == 1:
        return _ESCAPED.get(code, escape[0])
    return chr(int(code[1:], 16) if code[0] in "uU" else int(code, 8))


def _interval_end(words: Sequence[Word], start: int) -> int:
    """The place after amounts with their units, as in 1 DAY 2 HOURS, '1:30' HOUR TO MINUTE, or '1 day' alone."""
    end = start
    while True:
        amount = end + (word_at(words, end).key in ("-", "+"))
        if word_at(words, amount).kind not in ("number", "text"):
            return end
        if not _UNIT.fullmatch(word_at(words, amount + 1).key):
            return amount + 1 if amount == start and words[amount].kind == "text" else end
        end = amount + (4 if word_at(words, amount + 2).key == "TO" else 2)
