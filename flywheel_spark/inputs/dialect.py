"""How a delimited text file is written, as told by its first bytes."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice
from typing import NamedTuple

from flywheel_spark.config import Source, name_key
from flywheel_spark.config_file import marked_encoding

_DELIMITERS = (",", ";", "\t", "|", "\x01", " ")
_TITLE_ROWS = 50


class Dialect(NamedTuple):
    encoding: str
    delimiter: str
    quote: str
    escape: str
    header: tuple[str, ...]
    width: int | None
    """The number of fields in a row; None when rows differ in it, as when empty last fields are left off."""


class Head(NamedTuple):
    dialect: Dialect
    titles: list[list[str]]
    rows: list[list[str]]
    whole: bool
    plain: bool
    """Whether it is simple enough for any engine: UTF-8, no titles, and rows of one width."""


def encoding_of(start: bytes, source: Source) -> str:
    named = source.encoding or option(source, "encoding") or option(source, "charset") or "utf-8"
    return marked_encoding(start) or codecs.lookup(named).name.removesuffix("-sig")


def option(source: Source, name: str) -> str | None:
    return next((value for key, value in source.options.items() if key.lower() == name.lower()), None)


def sniff(start: bytes, whole: bool, source: Source, expected: Collection[str]) -> Head | None:
    """None for a file with nothing in it."""
    encoding = encoding_of(start, source)
    text = start.decode(encoding, errors="replace").lstrip("\ufeff")
    named = source.delimiter or option(source, "sep") or option(source, "delimiter")
    quote = (option(source, "quote") or '"')[0]
    # Spark's own writer puts a backslash before a quote; all others double the quote.
    escape = option(source, "escape") or ("\\" if re.search(r'\\"[^",;\t|\r\n]', text) else quote)
    delimiters = [named.replace("\\t", "\t")[0]] if named else _DELIMITERS
    dialects = [Dialect(encoding, one, quote, escape[0], (), None) for one in delimiters]
    candidates = [
        (len({*map(name_key, row)} & {*expected}), dialect, index, row)
        for dialect in dialects
        for index, row in enumerate(islice(parse(text, dialect), _TITLE_ROWS))
    ]
    if not candidates:
        return None
    _, dialect, index, header = max(
        candidates, key=lambda one: (one[0], -one[2], one[1].delimiter != " " and len(one[3]))
    )
    rows = list(parse(text, dialect))
    body = rows[index + 1 :] if whole else rows[index + 1 : -1]
    widths = Counter(map(len, body)) or Counter([len(header)])
    width, count = widths.most_common(1)[0]
    while len(header) > width and not header[-1].strip():
        header = header[:-1]
    # Rows wider than the header are regular only if the surplus is empty, as a trailing separator leaves it.
    regular = width >= len(header) and (count >= 0.9 * len(body) or min(widths) == width)
    unusual = re.search(r'\ufffd|\r[^\n]|[ \t]"|(^|\n)[ ]+\r?\n', text) or escape != quote
    plain = encoding == "utf-8" and index == 0 and set(widths) == {len(rows[0])} and not unusual
    dialect = dialect._replace(header=tuple(header), width=width if regular else None)
    return Head(dialect, rows[:index], body, whole, plain)


def parse(text: str, dialect: Dialect) -> Iterator[list[str]]:
    """The rows that have something in them."""
    rows = csv.reader(
        io.StringIO(text.replace("\x00", ""), newline=""),
        delimiter=dialect.delimiter,
        quotechar=dialect.quote,
        escapechar=None if dialect.escape == dialect.quote else dialect.escape,
        skipinitialspace=dialect.delimiter != " ",
    )
    return (row for row in rows if "".join(row).strip())
