"""Parts of a condition that are spelt another way with the same meaning, so that both engines get them right."""

import datetime as dt
import re

from sqlglot import exp

from flywheel_spark.inputs.sql import lit
from flywheel_spark.inputs.where.constants import Constant, time_of
from flywheel_spark.inputs.where.kinds import TO_TIME, cast_kind
from flywheel_spark.inputs.where.parsing import Node, constant_of, function_of, has_unit

_SHORT_INTERVAL = re.compile(r"INTERVAL '?(\d{1,5})'? (HOUR|MINUTE|SECOND)S?'?", re.IGNORECASE)
_HOURS = {"DAY": 24, "WEEK": 168}


def respell(root: Node) -> None:
    for node in reversed(list(root.walk())):
        if other := _time_constant(node) or _whole_days(node):
            node.replace(other)


def _time_constant(node: Node) -> Node | None:
    """A constant is compared as an instant, which tells apart the two hours that the clock shows alike."""
    text = _converted_text(node) or _shifted_text(node)
    if text is None:
        return None
    leaf = exp.Column(this=exp.Var(this="constant"))
    leaf.meta["constant"] = Constant("time", text, f"TIMESTAMP {lit(text)}")
    return leaf


def _converted_text(node: Node) -> str | None:
    """That of CAST('2026-11-01T08:00:00Z' AS TIMESTAMP) and its like."""
    if isinstance(node, exp.Cast) and cast_kind(node) == "time":
        constant = constant_of(node.this)
    elif function_of(node) in TO_TIME and len(node.expressions) == 1:
        constant = constant_of(node.expressions[0])
    else:
        return None
    return constant.value if constant and time_of(constant.value) else None


def _shifted_text(node: Node) -> str | None:
    """That of a time with an offset, plus or minus less than a day. Whole days are those of the calendar."""
    if not isinstance(node, exp.Add | exp.Sub):
        return None
    start, interval = constant_of(node.this.unnest()), constant_of(node.expression)
    time = time_of(start.value) if start else None
    found = _SHORT_INTERVAL.fullmatch(interval.sql) if interval else None
    if not (time and time.tzinfo and found and 1 < time.year < 9999):
        return None
    shift = dt.timedelta(**{f"{found[2].lower()}s": int(found[1])})
    if shift.days:
        return None
    return (time + shift if isinstance(node, exp.Add) else time - shift).isoformat()


def _whole_days(node: Node) -> Node | None:
    """In datediff(DAY, a, b) Spark counts spans of 24 hours, and Sail would count midnights."""
    if not (has_unit(node) and function_of(node).endswith("DIFF")):
        return None
    unit, start, end = node.expressions
    if unit.name.upper() not in _HOURS:
        return None
    hours = exp.Anonymous(this="TIMESTAMPDIFF", expressions=[exp.Var(this="HOUR"), start, end])
    return exp.Paren(this=exp.IntDiv(this=hours, expression=exp.Literal.number(_HOURS[unit.name.upper()])))
