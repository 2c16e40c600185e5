"""Bounds on how deep a user's SQL is. Sail follows an expression by recursion, and beyond its stack the process dies.

Sail 0.7 bears about 400 operators in a row, 250 unions or joins, 130 plain subqueries within each other, or 32
that each filter, group and sort.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from flywheel_spark.inputs.where.words import Unfit, Word, word_at
from flywheel_spark.limits import MAX_SQL_CHAIN, MAX_SQL_NESTING, MAX_WHERE_TERMS

_CLOSERS = {"(": ")", "[": "]", "CASE": "END"}
_STEPS = {"UNION", "INTERSECT", "EXCEPT", "MINUS", "JOIN", "LATERAL", "PIVOT", "UNPIVOT", "|>"}
_STAGES = {"SELECT", "DISTINCT", "WHERE", "GROUP", "HAVING", "OVER", "ORDER", "LIMIT"}
_CLAUSES = {"SELECT", "WHERE", "GROUP", "HAVING", "ORDER", "ON", "WHEN", "THEN", "ELSE", ","}
_CONNECTORS = {"AND", "OR"}
_OPERATORS = {"NOT", "IS", "IN", "BETWEEN", "LIKE", "ILIKE", "RLIKE", "REGEXP", "DIV", "COLLATE"}


@dataclass
class _Bracket:
    """What has been read so far within one pair of brackets. Each count may stand on top of the next."""

    closer: str
    stages: set[str] = field(default_factory=set)
    """Those of a SELECT."""
    steps: int = 0
    """Unions, joins and the like."""
    connectors: int = 0
    """ANDs and ORs of the present clause."""
    operators: int = 0
    """Of the present term."""
    inner: int = 0
    """The depth of the deepest bracket in the present term."""
    deepest_term: int = 0
    deepest_clause: int = 0
    in_from: bool = False
    """Whether a comma is a join."""

    def end_term(self) -> None:
        self.deepest_term = max(self.deepest_term, self.operators + self.inner)
        self.operators = self.inner = 0

    def end_clause(self) -> None:
        self.end_term()
        self.deepest_clause = max(self.deepest_clause, self.connectors + self.deepest_term)
        self.connectors = self.deepest_term = 0

    def read(self, word: Word, before: Word, *, chained: bool) -> None:
        if word.key in ("SELECT", "FROM", "VALUES", "WHERE", "GROUP", "ORDER") and before.key != "DISTINCT":
            self.in_from = word.key == "FROM"
        if word.key in _STAGES:
            self.stages.add(word.key)
        if word.key in _STEPS or (word.key == "," and self.in_from):
            self.steps += 1
        if word.key in _STEPS or word.key in _CLAUSES:
            self.end_clause()
        elif word.key in _CONNECTORS:
            self.connectors += chained
            self.end_term()
        elif word.key in _OPERATORS or (word.kind == "sign" and word.key != "."):
            self.operators += 1

    def depth(self) -> int:
        self.end_clause()
        return len(self.stages) + self.steps + self.deepest_clause


def require_small_query(words: Sequence[Word]) -> None:
    _require_shallow(words, chained=True)


def require_small_condition(words: Sequence[Word]) -> None:
    """Its ANDs and ORs are regrouped before an engine sees them, so they add next to nothing to its depth."""
    _require_shallow(words, chained=False)
    terms = 1 + sum(word.key in _CONNECTORS for word in words)
    if terms > MAX_WHERE_TERMS:
        raise Unfit(f"joins {terms:,} terms by AND or OR, and may join {MAX_WHERE_TERMS:,}. List values with IN")


def _require_shallow(words: Sequence[Word], *, chained: bool) -> None:
    brackets = [_Bracket("")]
    for at, word in enumerate(words):
        before = word_at(words, at - 1)
        is_field = before.key in (".", "AS")
        while word.key in (")", "]") and brackets[-1].closer == "END":  # `case` was a column's name
            _close(brackets)
        if word.key in _CLOSERS and not (is_field and word.kind == "name"):
            brackets.append(_Bracket(_CLOSERS[word.key]))
        elif word.key == brackets[-1].closer:
            _close(brackets)
        elif word.key in (")", "]"):
            raise Unfit("has unbalanced parentheses")
        else:
            brackets[-1].read(word, before, chained=chained)
        if len(brackets) > MAX_SQL_NESTING + 1:
            raise Unfit(f"has more than {MAX_SQL_NESTING} parentheses or CASEs within each other. Write it flatter")
    while brackets[-1].closer == "END":
        _close(brackets)
    if len(brackets) > 1:
        raise Unfit("has unbalanced parentheses")
    if (depth := brackets[0].depth()) > MAX_SQL_CHAIN:
        raise Unfit(
            f"has {depth:,} operators, joins or unions that each build on the last, and may have {MAX_SQL_CHAIN}. "
            "List values with IN, or group them in parentheses"
        )


def _close(brackets: list[_Bracket]) -> None:
    closed = brackets.pop()
    outer = brackets[-1]
    outer.inner = max(outer.inner, closed.depth() + 1)
    outer.operators += closed.closer == "]"
