"""A condition's words in the form in which sqlglot is given them.

sqlglot translates between dialects, so it rewrites the functions and constants that it knows, and not always into the
same thing. Here they get names that it does not know, which leaves it the grammar.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from flywheel_spark.errors import quoted
from flywheel_spark.inputs.where.constants import Constant, constant_at
from flywheel_spark.inputs.where.words import Unfit, Word, word_at

FUNCTION_PREFIX = "_function_"

_BEFORE_VALUE = {
    *("AND", "OR", "NOT", "CASE", "WHEN", "THEN", "ELSE", "BETWEEN", "LIKE", "ILIKE", "RLIKE", "REGEXP", "DIV"),
    *("FROM", "FOR", "IN", "BOTH", "LEADING", "TRAILING", "PLACING"),
}
_KEYWORDS = _BEFORE_VALUE | {"NULL", "IS"}
_WITH_OWN_GRAMMAR = {"CAST", "TRY_CAST", "EXTRACT", "TRIM", "SUBSTRING", "SUBSTR", "POSITION", "OVERLAY"}
_SIGNS = {"<=>", "<>", "!=", "==", "<=", ">=", "||", "::", "->", *"-+*/%=<>!(),.[]&|^~:"}


@dataclass
class Outline:
    lines: list[str] = field(default_factory=list)
    words: list[Word] = field(default_factory=list)
    """For each line, the user's word at which it begins."""
    constants: dict[str, Constant] = field(default_factory=dict)
    """By the name that stands for each. Those of columns are in backticks, and these are not."""


def outline_of(words: Sequence[Word]) -> Outline:
    outline, at, value_due = Outline(), 0, True
    while at < len(words):
        word = words[at]
        if word.kind == "sign" and word.key not in _SIGNS:
            raise Unfit(f"is not Spark SQL at {quoted([word.source])}")
        outline.words.append(word)
        if value_due and (found := constant_at(words, at)):
            name = f"_constant{len(outline.constants)}"
            outline.constants[name], at = found
            line = name
        elif (end := _fixed_end(words, at)) > at:
            line, at = _fixed(words[at:end]), end
        else:
            line, at = _named(words, at) if value_due else word.source, at + 1
        outline.lines.append(line.replace("\n", " ") if word.kind != "quoted" else line)
        value_due = _takes_value(line, word_at(words, at - 2))
    return outline


def _takes_value(line: str, before: Word) -> bool:
    if line.upper() in _BEFORE_VALUE:
        return before.key != "IS"
    return line in _SIGNS and line not in (")", "]")


def _named(words: Sequence[Word], at: int) -> str:
    """A word where a value is due. Any that is no keyword may be a column's name, as `group` and `end` are."""
    word, before = words[at], word_at(words, at - 1)
    if word.kind != "name" or (word.key in _KEYWORDS and before.key != "."):
        return word.source
    if word_at(words, at + 1).key != "(":
        return word.key if word_at(words, at - 2).key == "EXTRACT" and before.key == "(" else f"`{word.source}`"
    if word.key in _WITH_OWN_GRAMMAR or (word.key in ("ANY", "ALL", "SOME") and before.key in ("LIKE", "ILIKE")):
        return word.key
    return FUNCTION_PREFIX + word.key


def _fixed_end(words: Sequence[Word], at: int) -> int:
    """The place after a type, a path into JSON or an ESCAPE that begins here. None of them holds a value."""
    key, following = words[at].key, word_at(words, at + 1)
    if key == "ESCAPE" and following.kind == "text":
        return at + 2
    if key == "AS":
        return _closing(words, at)
    if key == "::":
        return _closing(words, at + 3) + 1 if word_at(words, at + 2).key == "(" else at + 2
    end = at
    if key == ":":
        end += 2
        while (sign := word_at(words, end).key) in (".", "["):
            end += 2 if sign == "." else 3
    return end


def _fixed(words: Sequence[Word]) -> str:
    if words[0].key == "ESCAPE" and words[1].source[1:-1] == "\\\\":
        return ""  # it is the default, and a session's settings would change its meaning
    return " ".join(word.source for word in words)


def _closing(words: Sequence[Word], start: int) -> int:
    """The place of the parenthesis that closes around this word."""
    depth = 0
    for at in range(start, len(words)):
        depth += (words[at].key == "(") - (words[at].key == ")")
        if depth < 0:
            return at
    return len(words)
