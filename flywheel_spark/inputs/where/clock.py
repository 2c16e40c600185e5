"""Times as the clock of `timezone` shows them. Within a condition they have no zone, so the session's plays no part."""

import re
from contextlib import suppress
from zoneinfo import ZoneInfo

from sqlglot import exp

from flywheel_spark.errors import quoted
from flywheel_spark.inputs.source_table import Cell
from flywheel_spark.inputs.sql import case, lit, matches
from flywheel_spark.inputs.times import ISO, typed_wall, wall_timestamp
from flywheel_spark.inputs.where.constants import Constant, time_of
from flywheel_spark.inputs.where.kinds import NUMBERS, TO_TIME, kind_of
from flywheel_spark.inputs.where.parsing import Node, constant_of, function_of, sql_of
from flywheel_spark.inputs.where.words import Unfit
from flywheel_spark.inputs.zones import instant_of, wall_of

_HAS_ZONE = r":\d\d?(\.\d*)?\s*[-+A-Za-z]"
_ZONE_LETTERS = re.compile("[XxZzOV]")
_RELATIVE = ("now", "today", "yesterday", "tomorrow")


def constant_on_clock(constant: Constant, zone: str) -> str:
    if constant.kind == "number":
        return instant_on_clock(f"CAST({constant.sql} AS TIMESTAMP)", zone)
    require_real(constant)
    time = time_of(constant.value)
    if time is None:  # Spark knows more spellings, such as those with a zone's name
        return text_on_clock(lit(constant.value), zone, cast="CAST")
    if time.tzinfo:
        with suppress(OverflowError):  # the last hours of the year 9999 stand for "never"
            time = time.astimezone(ZoneInfo(zone))
    return f"TIMESTAMP_NTZ '{time.replace(tzinfo=None).isoformat(' ')}'"


def require_real(constant: Constant) -> None:
    """Of a constant that is meant as a time."""
    if constant.value.strip().lower() in _RELATIVE:
        raise Unfit(
            f"has the time {quoted([constant.value])}, but every pass must keep the same rows; write one like "
            "'2026-11-01 08:00'"
        )
    if re.match(ISO.regex, constant.value.strip()) and time_of(constant.value) is None:
        raise Unfit(f"has the time {quoted([constant.value])}, which does not exist")


def text_on_clock(value: str, zone: str, cast: str = "TRY_CAST") -> str:
    """A text that may have an offset. A value of any other type passes through its text."""
    zoned = instant_on_clock(f"{cast}(_text AS TIMESTAMP)", zone)
    either = case((matches("_text", _HAS_ZONE), zoned), otherwise=f"{cast}(_text AS TIMESTAMP_NTZ)")
    return _once(f"CAST({value} AS STRING)", "_text", either)


def instant_on_clock(timestamp: str, zone: str) -> str:
    return _once(f"unix_micros({timestamp})", "_at", wall_timestamp(wall_of("_at", zone)))


def put_on_clock(node: Node, zone: str) -> str | None:
    """SQL for a cast or function that would use the session's zone; None for any other node.

    The values within it are on the clock already.
    """
    function = function_of(node)
    if isinstance(node, exp.Cast) and kind_of(node) == "time":
        return f"CAST({sql_of(node.this)} AS TIMESTAMP_NTZ)"
    if isinstance(node, exp.Cast) and kind_of(node) in NUMBERS and kind_of(node.this) == "time":
        return f"CAST({_off_clock(sql_of(node.this), zone)} AS {sql_of(node.to)})"
    if function not in (*TO_TIME, "MAKE_TIMESTAMP", "MAKE_TIMESTAMP_LTZ") or not node.expressions:
        return None
    arguments = [sql_of(argument) for argument in node.expressions]
    if function in TO_TIME and len(arguments) == 1:
        return f"CAST({arguments[0]} AS TIMESTAMP_NTZ)"
    if _names_zone(node):
        return instant_on_clock(sql_of(node), zone)
    if function == "TRY_TO_TIMESTAMP":
        return case((f"{sql_of(node)} IS NOT NULL", f"to_timestamp_ntz({', '.join(arguments)})"))
    return f"{'to' if function in TO_TIME else 'make'}_timestamp_ntz({', '.join(arguments)})"


def _off_clock(time: str, zone: str) -> str:
    """The reverse of `instant_on_clock`."""
    wall = _once(time, "_time", typed_wall(Cell("_time", "timestamp_ntz", "")))
    return f"timestamp_micros({_once(wall, '_wall', instant_of('_wall', zone))})"


def _once(value: str, name: str, formula: str) -> str:
    """A formula that mentions a value many times by this name. Unlike a step, it may stand within a user's lambda."""
    return f"transform(array({value}), {name} -> {formula})[0]"


def _names_zone(call: Node) -> bool:
    if function_of(call) not in TO_TIME:
        return len(call.expressions) == 7
    pattern = constant_of(call.expressions[-1])
    if pattern is None:
        raise Unfit(f"gives {function_of(call).lower()} a pattern that is not a text in quotes")
    return bool(_ZONE_LETTERS.search(re.sub("'[^']*'", "", pattern.value)))
