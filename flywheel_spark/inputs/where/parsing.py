"""From a condition's text to sqlglot's tree, and back. Columns and constants are leaves that carry their meaning."""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import sqlglot
from sqlglot import exp

from flywheel_spark.errors import quoted
from flywheel_spark.inputs.where.constants import Constant
from flywheel_spark.inputs.where.outline import FUNCTION_PREFIX, Outline, outline_of
from flywheel_spark.inputs.where.size import require_small_condition
from flywheel_spark.inputs.where.words import ZONED, Unfit, Word, is_changing, word_at, words_of
from flywheel_spark.limits import MAX_SQL_CHAIN, MAX_SQL_NESTING

Node = exp.Expr

_DIALECT = "databricks"
"""Spark's, with the paths into JSON that Spark 4 has too."""
_WITH_UNIT = {"TIMESTAMPADD", "TIMESTAMPDIFF", "TIMEDIFF", "DATEADD", "DATE_ADD", "DATEDIFF", "DATE_DIFF"}
_FRAMES = 40 * MAX_SQL_NESTING + 10 * MAX_SQL_CHAIN
"""More than sqlglot's recursion takes within the limits."""
_RECURSION = threading.RLock()


def parsed(text: str) -> Node:
    words = words_of(text)
    if not words:
        raise Unfit("is empty")
    require_small_condition(words)
    _require_steady(words)
    outline = outline_of(words)
    with deep_recursion():
        tree = exp.Paren(this=_tree_of(outline))
    for function in list(tree.find_all(exp.Anonymous)):
        _restore(function)
    _mark_leaves(tree, outline)
    chains = [node for node in tree.find_all(exp.And, exp.Or) if not node.same_parent]
    for chain in chains:
        chain.replace(_balanced(type(chain), list(chain.flatten(unnest=False))))
    return tree


def sql_of(node: Node) -> str:
    try:
        return node.sql(_DIALECT, copy=False, unsupported_level=sqlglot.ErrorLevel.RAISE)
    except sqlglot.UnsupportedError as error:
        raise Unfit(f"is not Spark SQL: {error}") from None


def columns_of(tree: Node) -> list[str]:
    names = (column_of(node) for node in tree.find_all(exp.Column, bfs=False))
    return list(dict.fromkeys(name for name in names if name))


def column_of(node: Node) -> str | None:
    """The name or dotted path, if the node is a column."""
    return node.meta.get("column")


def constant_of(node: Node) -> Constant | None:
    return node.meta.get("constant")


def function_of(node: Node) -> str:
    """The name in upper case, if the node calls a function."""
    return node.name.upper() if isinstance(node, exp.Anonymous) else ""


def has_unit(node: Node) -> bool:
    """Whether it is a call like datediff(DAY, a, b)."""
    return function_of(node) in _WITH_UNIT and len(node.expressions) == 3


def write(node: Node, sql: str) -> None:
    """Let the node stand for this SQL."""
    if isinstance(node, exp.Column):  # `replace` would take as long as the list that it is in
        node.set("this", exp.Var(this=sql))
    else:
        node.replace(exp.Var(this=sql))


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Python's own limit would stop sqlglot at some 40 parentheses."""
    with _RECURSION:
        usual = sys.getrecursionlimit()
        sys.setrecursionlimit(usual + _FRAMES)
        try:
            yield
        finally:
            sys.setrecursionlimit(usual)


def _require_steady(words: Sequence[Word]) -> None:
    for at, word in enumerate(words):
        following = word_at(words, at + 1)
        if word_at(words, at - 1).key == ".":
            continue
        if word.key == "SELECT" or is_changing(word, following):
            raise Unfit(
                f"uses {word.source}, but may depend only on a row's own columns, since every pass must keep the "
                "same rows"
            )
        if word.key in ZONED and following.key == "(":
            raise Unfit(
                f"uses {word.source}, which depends on the session's time zone; compare the column itself with a time"
            )


def _tree_of(outline: Outline) -> Node:
    try:
        return sqlglot.parse_one("\n".join(outline.lines), read=_DIALECT, into=exp.Condition)
    except sqlglot.ParseError as error:
        lines = [found["line"] for found in error.errors if found["line"]]
        line = min([*lines, len(outline.words)])
        raise Unfit(f"is not Spark SQL at {quoted([outline.words[line - 1].source])}") from None


def _restore(function: exp.Anonymous) -> None:
    function.set("this", function.name.removeprefix(FUNCTION_PREFIX))
    if has_unit(function) and (unit := function.expressions[0]).name.isidentifier():
        unit.replace(exp.Var(this=unit.name))


def _mark_leaves(tree: Node, outline: Outline) -> None:
    columns = []
    for node in tree.find_all(exp.Column):
        if parameter := _parameter(node):
            node.parts[0].set("this", parameter)
        elif node.this.args.get("quoted"):
            columns.append(node)
        elif node.name in outline.constants:
            node.meta["constant"] = outline.constants[node.name]
    for column in columns:
        _fold_path(column)


def _parameter(column: exp.Column) -> str | None:
    """That of a lambda around it, if it names one in other letter case, which sqlglot takes for another name."""
    function = column.find_ancestor(exp.Lambda)
    while function:
        for parameter in function.expressions:
            if parameter.name.lower() == column.parts[0].name.lower():
                return parameter.name
        function = function.find_ancestor(exp.Lambda)
    return None


def _fold_path(column: exp.Column) -> None:
    """Make one leaf of a column with its fields and keys, as in props.device['os']."""
    names = [part.name for part in column.parts]
    node: Node = column
    while node.parent and node.arg_key == "this" and (name := _inner_name(node.parent)) is not None:
        names.append(name)
        node = node.parent
    leaf = exp.Column(this=exp.Var(this="column"))
    leaf.meta["column"] = ".".join(names)
    node.replace(leaf)


def _inner_name(node: Node) -> str | None:
    if isinstance(node, exp.Dot) and isinstance(node.expression, exp.Identifier):
        return node.expression.name
    key = constant_of(node.expressions[0]) if isinstance(node, exp.Bracket) and len(node.expressions) == 1 else None
    return key.value if key and key.kind == "text" else None


def _balanced(connector: type[Node], terms: Sequence[Node]) -> Node:
    """The terms in their order, as a tree that is no deeper than it must be."""
    if len(terms) == 1:
        return terms[0]
    middle = len(terms) // 2
    left, right = _balanced(connector, terms[:middle]), _balanced(connector, terms[middle:])
    return exp.Paren(this=connector(this=left, expression=right))
