"""The longer queries over the per-user table. Each answers by the code in its `arm` column."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.aggregate import user_sql as sql
from flywheel_spark.aggregate.constants import with_constants
from flywheel_spark.stats.columns import joined
from flywheel_spark.stats.moments import Array, Linear, Moments
from flywheel_spark.stats.users import LEVERAGE_FLOOR, Regression, Units

_BUCKETS = 4096
_OWN_UNIT = 1 / 64
"""A user with more of the variance than this is not put in a bucket. At most 64 are, per metric."""


def moments(table: DataFrame, blocks: Sequence[Sequence[str]]) -> dict[int, Moments]:
    """Covariances are taken within each block, and are NaN across them."""
    names = joined(*blocks)
    pairs = _pairs(names, blocks)
    columns = [f"CAST({name} AS DOUBLE)" for name in names]

    # Sums of products of counts are whole numbers, which lose nothing and cost a fraction of running covariances.
    kinds = dict(table.dtypes)
    only_counts = all(kinds[name] == "bigint" for name in names)
    if only_counts:
        firsts = [f"sum({column})" for column in columns]
        seconds = [f"sum({columns[i]} * {columns[j]})" for i, j in pairs]
    else:
        firsts = [f"avg({column})" for column in columns]
        seconds = [f"covar_samp({columns[i]}, {columns[j]})" for i, j in pairs]

    found = {}
    for code, (count, *values) in sql.by_arm(table, ["count(*)", *firsts, *seconds]).items():
        users = int(count)
        means, covariances = values[: len(names)], values[len(names) :]
        if only_counts:
            means, covariances = _from_sums(users, means, covariances, pairs)
        matrix = np.full((len(names), len(names)), np.nan)
        for (i, j), covariance in zip(pairs, covariances, strict=True):
            matrix[i, j] = matrix[j, i] = covariance if users > 1 else 0
        found[code] = Moments(users, means, matrix, names)
    return found


def _pairs(names: Sequence[str], blocks: Sequence[Sequence[str]]) -> list[tuple[int, int]]:
    """The positions of each two names that share a block."""
    pairs: set[tuple[int, int]] = set()
    for block in blocks:
        positions = sorted(names.index(name) for name in block)
        pairs.update(combinations_with_replacement(positions, 2))
    return sorted(pairs)


def _from_sums(
    users: int, sums: list[float], products: list[float], pairs: list[tuple[int, int]]
) -> tuple[list[float], list[float]]:
    """Means and covariances, centred in Python's integers, which do not round."""
    means = [int(total) / users for total in sums]
    covariances = []
    for (i, j), product in zip(pairs, products, strict=True):
        centred = users * int(product) - int(sums[i]) * int(sums[j])
        covariances.append(centred / max(users * (users - 1), 1))
    return means, covariances


def hc3(table: DataFrame, fits: Mapping[int, Regression]) -> dict[int, Array]:
    """See `Users.hc3`. All the fits have the same columns."""
    fields = ("users", "mean", "covariate_mean", "slopes", "tilt", "leverage_axes")
    numbers = {}
    for code, fit in fits.items():
        numbers[code] = {name: getattr(fit, name) for name in fields}
    table, own = with_constants(table, numbers)

    fit = next(iter(fits.values()))
    outcomes = [f"u_{name}" for name in fit.names]
    covariates = [f"x_{name}" for name in fit.covariates]
    centred = []
    for name, mean in zip(fit.names, own["mean"], strict=True):
        centred.append(f"{name} - {mean} AS u_{name}")
    for name, mean in zip(fit.covariates, own["covariate_mean"], strict=True):
        centred.append(f"{name} - {mean} AS x_{name}")
    table = table.selectExpr("arm", "constants", *centred)

    floor = sql.double(LEVERAGE_FLOOR)
    one_less_leverage = f"1 - 1 / {own['users']}"
    for axis in own["leverage_axes"]:
        one_less_leverage += f" - pow({sql.dot(axis, covariates)}, 2)"
    influence = f"1 / {own['users']} + {sql.dot(own['tilt'], covariates)}"
    weight = f"pow({influence}, 2) / (pow({one_less_leverage}, 2) + {floor})"

    residuals = []
    for name, slopes in zip(outcomes, own["slopes"].T, strict=True):
        residuals.append(f"{name} - {sql.dot(slopes, covariates)} AS r{name}")
    table = table.selectExpr("arm", *outcomes, *residuals, f"{weight} AS weight")

    terms = []
    for left, right in combinations_with_replacement(outcomes, 2):
        terms.append(f"weight * (r{left} * r{right} + {floor} * {left} * {right})")
    found = sql.sums_by_arm(table, terms)
    return {code: sql.symmetric(np.array(sums), len(outcomes)) for code, sums in found.items()}


def buckets(table: DataFrame, code: int, shares: Mapping[str, Linear]) -> dict[str, Units]:
    """By metric, one arm's users hashed into buckets. The heaviest users each have one of their own."""
    heavy = [f"{sql.squared({code: form})} > {sql.double(_OWN_UNIT)}" for form in shares.values()]
    hashed = "xxhash64(CAST(user_id AS STRING))"
    unit = F.expr(f"CASE WHEN {' OR '.join(heavy)} THEN {hashed} ELSE pmod({hashed}, {_BUCKETS}) END")

    terms: tuple[str, ...] = ("1",)
    for form in shares.values():
        centred = sql.centred(form)
        terms = joined(terms, centred, sql.products(centred))
    sums = [F.expr(f"sum({term})").alias(f"sum_{at}") for at, term in enumerate(terms)]
    rows = table.where(F.col("arm") == code).groupBy(unit.alias("unit")).agg(*sums).collect()
    matrix = np.array([values for _, *values in sorted(rows)], float)

    def columns(wanted: Sequence[str]) -> Array:
        return matrix[:, [terms.index(term) for term in wanted]]

    found = {}
    for metric, form in shares.items():
        centred = sql.centred(form)
        products = sql.symmetric(columns(sql.products(centred)), len(form.names))
        found[metric] = Units(form.names, form.centre, np.ones(len(rows)), matrix[:, 0], columns(centred), products)
    return found
