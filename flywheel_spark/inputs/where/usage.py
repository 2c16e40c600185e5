"""How a condition uses its values, and which of them must agree in type. That decides what each is read as."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sqlglot import exp

from flywheel_spark.inputs.where.kinds import ARITHMETIC, OF_NUMBERS, TIMES, TO_TIME, choices, kind_of
from flywheel_spark.inputs.where.parsing import Node, function_of, has_unit

_EQUALITY = (exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.NullSafeNEQ, exp.In)
_ORDER = (exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between)
_OF_A_DAY = (
    *("DATE", "TO_DATE", "YEAR", "QUARTER", "MONTH", "DAY", "DAYOFMONTH", "DAYOFWEEK", "DAYOFYEAR", "WEEKDAY"),
    *("WEEKOFYEAR", "DATE_ADD", "DATEADD", "DATE_SUB", "ADD_MONTHS", "LAST_DAY", "NEXT_DAY", "TRUNC"),
)
_ARGUMENTS = {
    **dict.fromkeys(_OF_A_DAY, ("day",)),
    **dict.fromkeys((*TO_TIME, "HOUR", "MINUTE", "SECOND", "DATE_FORMAT"), ("time",)),
    **dict.fromkeys(("DATE_TRUNC", "DATE_PART", "DATEPART"), ("other", "time")),
    **dict.fromkeys(("DATEDIFF", "DATE_DIFF"), ("day", "day")),
    **dict.fromkeys(OF_NUMBERS, ("number",)),
    "MONTHS_BETWEEN": ("time", "time"),
    "IF": ("truth",),
}
"""The usage of a function's first arguments."""


class Group(NamedTuple):
    """Values that meet in one comparison, or of which one takes a place in the condition."""

    usage: str
    """equality, order, truth (it is a condition by itself), number, time, day (only its date matters) or other."""
    members: Sequence[Node]


def groups_of(tree: Node) -> list[Group]:
    """Every group comes after those within its members."""
    groups, pending = [], [Group("truth", [tree])]
    while pending:
        usage, nodes = pending.pop()
        members, open_nodes = [], list(reversed(nodes))
        while open_nodes:
            node = open_nodes.pop()
            options = choices(node)
            open_nodes += reversed(options)
            if not options and not isinstance(node, exp.Null):
                members.append(node)
            pending += _operands(node)
        groups.append(Group(usage, members))
    return groups[::-1]


def _operands(node: Node) -> Iterator[Group]:
    """Those that are not among its `choices`."""
    operands = list(node.iter_expressions())
    if isinstance(node, _EQUALITY + _ORDER):
        yield Group("order" if isinstance(node, _ORDER) else "equality", operands)
    elif isinstance(node, exp.Case):
        tests = [branch.this for branch in node.args["ifs"]]
        if node.this:
            yield Group("equality", [node.this, *tests])
        else:
            yield from (Group("truth", [test]) for test in tests)
    elif not isinstance(node, exp.Column):
        passed_on = set(map(id, choices(node)))
        for at, operand in enumerate(operands):
            if id(operand) not in passed_on:
                yield Group(_usage(node, at), [operand])


def _usage(node: Node, at: int) -> str:
    """That of the node's operand with this number."""
    if isinstance(node, exp.And | exp.Or | exp.Not):
        return "truth"
    if isinstance(node, exp.Is):
        return "truth" if isinstance(node.expression, exp.Boolean) and at == 0 else "other"
    if isinstance(node, exp.Cast):
        return {"time": "time", "date": "day"}.get(kind_of(node), "other") if at == 0 else "other"
    if isinstance(node, exp.Extract):
        return "time" if at == 1 else "other"
    if isinstance(node, exp.DayOfWeek | exp.TsOrDsToDate):  # what sqlglot makes of EXTRACT(DOW ...)
        return "day"
    if isinstance(node, ARITHMETIC):
        return _in_arithmetic(node, at)
    usages = _argument_usages(node)
    return usages[at] if at < len(usages) else "other"


def _in_arithmetic(node: Node, at: int) -> str:
    if not isinstance(node, exp.Add | exp.Sub):
        return "number"
    other = kind_of(node.expression if at == 0 else node.this)
    own = kind_of(node.this if at == 0 else node.expression)
    if other == "interval" or (other == "time" and own == "text"):
        return "time"
    return "other" if other in TIMES else "number"


def _argument_usages(node: Node) -> Sequence[str]:
    function = function_of(node)
    if has_unit(node):
        return ("other", "other" if function.endswith("ADD") else "time", "time")
    has_pattern = function in (*TO_TIME, "TO_DATE") and len(node.expressions) > 1
    return () if has_pattern else _ARGUMENTS.get(function, ())
