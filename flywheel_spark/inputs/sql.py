"""Expressions as SQL text: a whole projection then costs one call to Spark, not one call per operator."""

import re
from collections.abc import Callable, Iterable

from pyspark.sql import DataFrame

from flywheel_spark.engine.engines import engine_of

NO_TEXT, NO_NUMBER, NO_DAY = "CAST(NULL AS STRING)", "CAST(NULL AS BIGINT)", "CAST(NULL AS INT)"

_SPLIT_METHOD = "size(array_sort(array(spark_partition_id()))) > 0"
"""Never evaluated. Since array_sort has no generated code, it keeps all steps from being compiled into one method,
which would be too long for Java to optimise."""

_FEW_STEPS = 6
"""Up to this many steps, as a typed table's labels need, run faster inside the stage's one method."""
_SHORT_STEPS = 4000
"""The most characters that those steps may have. A time zone with many irregular changes exceeds it."""


def lit(text: str) -> str:
    """A string literal. Quotes, backslashes and ${...} go as bytes, since session settings change their meaning."""
    if text.isprintable() and not re.search(r"['\"\\]|\$\{", text):
        return f"'{text}'"
    return f"CAST(X'{text.encode(errors='replace').hex()}' AS STRING)"


def among(value: str, texts: Iterable[str]) -> str:
    listed = ", ".join(map(lit, sorted(set(texts))))
    return f"{value} IN ({listed})" if listed else "FALSE"


def matches(value: str, pattern: str) -> str:
    return f"({value} RLIKE {lit(pattern)})"


def replaced(value: str, pattern: str, replacement: str = "") -> str:
    return f"regexp_replace({value}, {lit(pattern)}, {lit(replacement)})"


def case(*branches: tuple[str, str], otherwise: str = "NULL") -> str:
    whens = " ".join(f"WHEN {condition} THEN {value}" for condition, value in branches if condition != "FALSE")
    return f"CASE {whens} ELSE {otherwise} END" if whens else otherwise


def floor_div(value: str, divisor: int) -> str:
    return f"(({value} - pmod({value}, {divisor}L)) DIV {divisor}L)"


class Steps:
    """Named intermediate columns, each computed once per row, for the expressions of one projection."""

    def __init__(self, frame: DataFrame) -> None:
        self._frame = frame
        self._levels: list[dict[str, str]] = []
        self._names: dict[str, str] = {}
        self._depths: dict[str, int] = {}

    def let(self, expression: str) -> str:
        """A column's name for this costly expression."""
        if expression in self._depths:
            return expression
        if expression not in self._names:
            name = self._names[expression] = f"_step{len(self._names)}"
            depth = max((self._depths.get(used, -1) + 1 for used in re.findall(r"_step\d+", expression)), default=0)
            self._depths[name] = depth
            if depth == len(self._levels):
                self._levels.append({})
            self._levels[depth][name] = expression
        return self._names[expression]

    def call(self, formula: Callable[[str], str], argument: str) -> str:
        """A column's name for a formula that mentions its argument many times."""
        if re.search(r"_step\d+", argument) and not engine_of(self._frame.sparkSession).fences_filters:
            return self.let(f"transform(array({argument}), _it -> {formula('_it')})[0]")
        return self.let(formula(self.let(argument)))

    def select(self, columns: dict[str, str]) -> DataFrame:
        return self._stepped().selectExpr(*(f"{expression} AS `{name}`" for name, expression in columns.items()))

    def where(self, condition: str) -> DataFrame:
        """The frame's own columns, in the rows that meet the condition."""
        kept = self._stepped().where(condition)
        return kept.drop(*self._depths) if self._depths else kept

    def _stepped(self) -> DataFrame:
        frame, fence = self._frame, self._fence()
        for level in self._levels:
            frame = frame.selectExpr(
                "*", *(f"CASE WHEN {fence} THEN {step} END AS {name}" for name, step in level.items())
            )
        return frame

    def _fence(self) -> str:
        """An always true condition around each step.

        Without it an engine copies a step into later filters once per mention, and planning can take minutes.
        """
        engine = engine_of(self._frame.sparkSession)
        long = engine.compiles and (len(self._names) > _FEW_STEPS or sum(map(len, self._names)) > _SHORT_STEPS)
        return f"{engine.fence} OR {_SPLIT_METHOD}" if long else engine.fence
