"""What kind of value each node of a condition has, as far as that decides how its neighbours are read.

The kinds are those of constants, with float and double beside the exact number, and "" for one that is not known.
"""

from collections.abc import Callable, Collection

from sqlglot import exp

from flywheel_spark.inputs.source_table import Cell
from flywheel_spark.inputs.where.constants import Constant, time_of
from flywheel_spark.inputs.where.parsing import Node, column_of, constant_of, function_of, has_unit

TIMES = {"time", "date"}
INEXACT = {"float", "double"}
NUMBERS = {"number", *INEXACT}
ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod, exp.IntDiv, exp.Neg)
OF_NUMBERS = {"ABS", "ROUND", "BROUND", "FLOOR", "CEIL", "CEILING", "MOD", "PMOD", "SQRT", "LN", "LOG10", "NANVL"}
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


def choices(node: Node) -> list[Node]:
    """The nodes of which this one takes the value of one, as `coalesce` does. Empty for any other."""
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
    """Whether it is a text such as 'never', which must meet a column before that is read as a time or a number."""
    constant = constant_of(node)
    return constant is not None and constant.kind == "text" and time_of(constant.value) is None


def _kind(node: Node) -> str:
    if constant := constant_of(node):
        return _constant_kind(constant)
    if options := choices(node):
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
    if isinstance(node, ARITHMETIC) or function in OF_NUMBERS:
        return _result(node)
    return ""


def _constant_kind(constant: Constant) -> str:
    if constant.kind != "number" or constant.sql.endswith("BD"):
        return constant.kind
    if constant.sql.endswith("F"):
        return "float"
    return "double" if constant.sql.endswith("D") or "E" in constant.sql else "number"


def _widest(kinds: Collection[str]) -> str:
    in_order = ("time", "date", "interval", "truth", "double", "float", "number", "text")
    return next((kind for kind in in_order if kind in kinds), "")


def _result(node: Node) -> str:
    """Of arithmetic, in which a text is read as a double or as a time."""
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
