"""The longer queries over the per-user table. Each answers by the code in its `arm` column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Generic

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from flywheel_spark.engine.frames import to_numbers
from flywheel_spark.pipeline import user_sql as sql
from flywheel_spark.pipeline.cohort import CONFLICT
from flywheel_spark.stats.columns import joined
from flywheel_spark.stats.moments import Array, Histogram, Linear, Moments
from flywheel_spark.stats.users import LEVERAGE_FLOOR, Key, Regression, Units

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


# MERGED: Numbers from the driver that differ by group of users, for use in SQL text.


def with_constants(
    table: DataFrame, constants: Mapping[int, Mapping[str, ArrayLike]]
) -> tuple[DataFrame, dict[str, NDArray[np.str_]]]:
    """The rows whose `arm` code has constants; and by name, arrays of SQL that stand for the row's own.

    The numbers travel as one string and are joined in, so a query does not grow with the number of groups.
    """
    lines = []
    for code, arrays in constants.items():
        numbers = [str(code)]
        for array in arrays.values():
            numbers += [repr(float(number)) for number in np.ravel(array)]
        lines.append(",".join(numbers))

    text = F.lit(";".join(lines))
    rows = table.sparkSession.range(0, 1, 1, 1).select(F.explode(F.split(text, ";")).alias("line"))
    parsed = rows.selectExpr("CAST(split(line, ',') AS ARRAY<DOUBLE>) AS constants")
    coded = parsed.selectExpr("CAST(constants[0] AS INT) AS arm", "constants")

    references = {}
    start = 1
    for name, array in next(iter(constants.values())).items():
        end = start + np.size(array)
        references[name] = np.reshape([f"constants[{at}]" for at in range(start, end)], np.shape(array))
        start = end
    return table.join(F.broadcast(coded), "arm", "inner"), references


# MERGED: The per-user table as a histogram of its count columns, which has a bounded size.


MOST_VECTORS = 100_000
FEW_COLUMNS = 4
"""Three times as many vectors are taken of so few columns."""


@dataclass(frozen=True)
class Histograms(Generic[Key]):
    by_group: dict[Key, Histogram]
    conflicts: int
    """Users who are listed in two arms."""


def exact_histograms(table: DataFrame, groups: Sequence[Key], names: tuple[str, ...]) -> Histograms[Key] | None:
    """One row per distinct vector; None if there are too many. The users in no group are only counted."""
    vector = [F.expr(f"CASE WHEN arm >= 0 THEN {name} ELSE 0 END AS {name}") for name in names]
    counted = table.groupBy("arm", *vector).count()
    most = 3 * MOST_VECTORS if len(names) <= FEW_COLUMNS else MOST_VECTORS
    rows = to_numbers(counted.limit(most + 1))
    if len(rows) > most:
        return None
    return _histograms(rows, groups, names, exact=True)


def mean_histograms(table: DataFrame, groups: Sequence[Key], names: tuple[str, ...], *keys: Column) -> Histograms[Key]:
    """One row of means for the users who agree in `keys`.

    In a log of N views, a count of views by user takes fewer than sqrt(2N) different values.
    """
    named_keys = {f"key_{at}": key for at, key in enumerate(keys)}
    grouped = table.withColumns(named_keys).groupBy("arm", *named_keys)
    means = [F.avg(name).alias(f"mean_{name}") for name in names]
    rows = to_numbers(grouped.agg(*means, F.count("*").alias("count")).drop(*named_keys))
    return _histograms(rows, groups, names, exact=False)


def _histograms(rows: Array, groups: Sequence[Key], names: tuple[str, ...], exact: bool) -> Histograms[Key]:
    """From rows of an arm's code, a vector and its number of users."""
    rows = rows[np.lexsort(rows.T[::-1])]
    codes, vectors, copies = rows[:, 0], rows[:, 1:-1], rows[:, -1]
    by_group = {}
    for code, group in enumerate(groups):
        own = codes == code
        if own.any():
            by_group[group] = Histogram(names, vectors[own], copies[own], exact)
    return Histograms(by_group, int(copies[codes == CONFLICT].sum()))
