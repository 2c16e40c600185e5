"""Arithmetic on the per-user table as SQL text, because one call per operator would take longer than the query.

The text holds only our own names and numbers.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.stats.moments import Array, Linear


def double(number: float) -> str:
    return f"{float(number)!r}D"


def dot(weights: Iterable[str], terms: Iterable[str]) -> str:
    products = [f"{weight} * {term}" for weight, term in zip(weights, terms, strict=True)]
    return f"({' + '.join(products)})"


def centred(form: Linear) -> list[str]:
    """The form's columns, each less its centre."""
    return [f"({name} - {double(centre)})" for name, centre in zip(form.names, form.centre, strict=True)]


def products(terms: Sequence[str]) -> list[str]:
    """The upper triangle of the terms' outer product, row by row."""
    return [f"{left} * {right}" for left, right in combinations_with_replacement(terms, 2)]


def symmetric(upper: Array, size: int) -> Array:
    """The symmetric matrices whose upper triangles lie along the last axis."""
    i, j = np.triu_indices(size)
    matrices = np.empty((*upper.shape[:-1], size, size))
    matrices[..., i, j] = upper
    matrices[..., j, i] = upper
    return matrices


def applied(forms: Mapping[int, Linear]) -> str:
    """The form for the user's own `arm` code, or null."""
    cases = []
    for code, form in forms.items():
        weights = [double(weight) for weight in form.weights]
        cases.append(f"WHEN {code} THEN {dot(weights, centred(form))}")
    return f"CASE arm {' '.join(cases)} END"


def squared(forms: Mapping[int, Linear]) -> str:
    return f"pow({applied(forms)}, 2)"


def by_arm(table: DataFrame, aggregates: Sequence[str]) -> dict[int, list[float]]:
    """The aggregates' values for each `arm` code, in order. Users in no arm are left out."""
    named = [F.expr(aggregate).alias(f"term_{at}") for at, aggregate in enumerate(aggregates)]
    rows = table.where(F.col("arm") >= 0).groupBy("arm").agg(*named).collect()
    return {code: values for code, *values in sorted(rows)}


def sums_by_arm(table: DataFrame, terms: Iterable[str]) -> dict[int, list[float]]:
    return by_arm(table, [f"sum({term})" for term in terms])
