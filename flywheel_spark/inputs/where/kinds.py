"""The kind of value that each node of a condition has, and how the node is used. These decide how a column is read.

The kinds are those of a `Constant`, and "" for one that is not known.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from sqlglot import exp

from flywheel_spark.inputs.source_table import Cell
from flywheel_spark.inputs.where.syntax import Node, column_of, constant_of, function_of, has_unit, time_of

TIMES = {"time", "date"}
INEXACT = {"float", "double"}
NUMBERS = {"number", *INEXACT}
ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod, exp.IntDiv, exp.Neg)
_OF_NUMBERS = {"ABS", "ROUND", "BROUND", "FLOOR", "CEIL", "CEILING", "MOD", "PMOD", "SQRT", "LN", "LOG10", "NANVL"}
DEFAULTS = {"COALESCE", "IFNULL", "NVL"}
TO_TIME = {"TIMESTAMP", "TO_TIMESTAMP", "TO_TIMESTAMP_LTZ", "TRY_TO_TIMESTAMP"}

_FUNCTIONS = {
    "time": {*TO_TIME, "TO_TIMESTAMP_NTZ", "DATE_TRUNC", "MAKE_TIMESTAMP", "MAKE_TIMESTAMP_NTZ", "MAKE_TIMESTAMP_LTZ"},
    "date": {"DATE", "TO_DATE", "DATE_ADD", "DATEADD", "DATE_SUB", "ADD_MONTHS", "LAST_DAY", "TRUNC", "MAKE_DATE"},
    "interval": {"MAKE_INTERVAL", "MAKE_DT_INTERVAL", "MAKE_YM_INTERVAL"},
    "float": {"FLOAT"},
    "double": {"DOUBLE", "SQRT", "LN", "LOG10", "LOG2", "LOG", "EXP", "POW", "POWER"},
    "number": {"INT", "BIGINT", "FLOOR", "CEIL", "CEILING", "LENGTH", "SIZE", "DATEDIFF", "DATE_DIFF", "HOUR"},
    "text": {"STRING", "LOWER", "UPPER", "DATE_FORMAT"},
}
_TYPES = {
    "time": {exp.DType.TIMESTAMP, exp.DType.TIMESTAMPTZ, exp.DType.TIMESTAMPLTZ, exp.DType.TIMESTAMPNTZ},
    "date": {exp.DType.DATE},
    "float": {exp.DType.FLOAT},
    "double": {exp.DType.DOUBLE},
    "number": {*exp.DataType.INTEGER_TYPES, exp.DType.DECIMAL},
    "truth": {exp.DType.BOOLEAN},
    "text": set(exp.DataType.TEXT_TYPES),
}
_CELLS = {"timestamp": "time", "timestamp_ntz": "time", "wall": "time", "boolean": "truth", "integer": "number"}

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
    **dict.fromkeys(_OF_NUMBERS, ("number",)),
    "MONTHS_BETWEEN": ("time", "time"),
    "IF": ("truth",),
}
"""The usage of a function's first arguments."""


class Operands(NamedTuple):
    """Values that are brought to one type: in `coalesce(a, 0) > b`, these are a, 0 and b, with the usage "order"."""

    usage: str
    """equality, order, truth (it is a condition by itself), number, time, day (only its date matters) or other."""
    members: Sequence[Node]


def mark_kinds(tree: Node, cell_of: Callable[[str], Cell], shows_times: Callable[[str], bool]) -> None:
    for node in reversed(list(tree.walk())):
        column = column_of(node)
        if column and isinstance(node.parent, exp.Sub) and shows_times(column):
            node.meta["kind"] = "time"
        else:
            node.meta["kind"] = cell_kind(cell_of(column)) if column else _kind(node)


def kind_of(node: Node) -> str:
    return node.meta["kind"]


def cell_kind(cell: Cell) -> str:
    if cell.kind in ("string", "null"):
        return "text"
    return "number" if cell.kind.startswith("decimal") else _CELLS.get(cell.kind, cell.kind)


def cast_kind(cast: exp.Cast) -> str:
    return next((kind for kind, types in _TYPES.items() if cast.to.this in types), "")


def _choices(node: Node) -> list[Node]:
    """For a node such as `coalesce` or CASE, the nodes whose value it may take. Empty for any other."""
    function = function_of(node)
    if isinstance(node, exp.Paren):
        return [node.this]
    if isinstance(node, exp.Case):
        results = [branch.args["true"] for branch in node.args["ifs"]]
        return [*results, node.args["default"]] if node.args.get("default") else results
    if function in ("IF", "NVL2"):
        return node.expressions[1:]
    if function == "NULLIF":
        return [] if any(map(_is_placeholder, node.expressions)) else node.expressions
    return node.expressions if function in (*DEFAULTS, "GREATEST", "LEAST") else []


def _is_placeholder(node: Node) -> bool:
    """Such as the text in nullif(watch, 'never') > 9, which is compared before watch is read as a number."""
    constant = constant_of(node)
    return constant is not None and constant.kind == "text" and time_of(constant.value) is None


def _kind(node: Node) -> str:
    if constant := constant_of(node):
        return constant.kind
    if options := _choices(node):
        return _widest({kind_of(option) for option in options})
    if isinstance(node, exp.Cast):
        return cast_kind(node)
    if isinstance(node, exp.Predicate | exp.Connector | exp.Not):
        return "truth"
    function = function_of(node)
    if has_unit(node):
        return "time" if function.endswith("ADD") else "number"
    if known := next((kind for kind, functions in _FUNCTIONS.items() if function in functions), None):
        return known
    if isinstance(node, ARITHMETIC) or function in _OF_NUMBERS:
        return _arithmetic_kind(node)
    return ""


def _widest(kinds: Collection[str]) -> str:
    in_order = ("time", "date", "interval", "truth", "double", "float", "number", "text")
    return next((kind for kind in in_order if kind in kinds), "")


def _arithmetic_kind(node: Node) -> str:
    """In arithmetic, a text is read as a double or as a time."""
    kinds = [kind_of(operand) for operand in node.iter_expressions()]
    if "interval" in kinds:
        shifts = isinstance(node, exp.Add | exp.Sub) and set(kinds) != {"interval"}
        return "time" if shifts else "interval"
    if TIMES & set(kinds):
        return "date" if NUMBERS & set(kinds) else "interval"
    if isinstance(node, exp.IntDiv):
        return "number"
    if isinstance(node, exp.Add | exp.Sub) and set(kinds) == {"", "number"}:
        return ""  # perhaps a date
    is_mixed = isinstance(node, ARITHMETIC) and "float" in kinds and set(kinds) != {"float"}
    return "double" if "text" in kinds or is_mixed else _widest(kinds)


def operands_in(tree: Node) -> list[Operands]:
    """Inner ones come first."""
    found, pending = [], [Operands("truth", [tree])]
    while pending:
        usage, nodes = pending.pop()
        members, open_nodes = [], list(reversed(nodes))
        while open_nodes:
            node = open_nodes.pop()
            options = _choices(node)
            open_nodes += reversed(options)
            if not options and not isinstance(node, exp.Null):
                members.append(node)
            pending += _operands_of(node)
        found.append(Operands(usage, members))
    return found[::-1]


def _operands_of(node: Node) -> Iterator[Operands]:
    """Without its `_choices`, which are used as the node itself is."""
    operands = list(node.iter_expressions())
    if isinstance(node, _EQUALITY + _ORDER):
        yield Operands("order" if isinstance(node, _ORDER) else "equality", operands)
    elif isinstance(node, exp.Case):
        tests = [branch.this for branch in node.args["ifs"]]
        if node.this:
            yield Operands("equality", [node.this, *tests])
        else:
            yield from (Operands("truth", [test]) for test in tests)
    elif not isinstance(node, exp.Column):
        passed_on = set(map(id, _choices(node)))
        for at, operand in enumerate(operands):
            if id(operand) not in passed_on:
                yield Operands(_usage(node, at), [operand])


def _usage(node: Node, at: int) -> str:
    """How the node uses its operand at this position."""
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
        return _arithmetic_usage(node, at)
    usages = _argument_usages(node)
    return usages[at] if at < len(usages) else "other"


def _arithmetic_usage(node: Node, at: int) -> str:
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
