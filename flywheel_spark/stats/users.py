"""What the statistics may ask of a table with one row per user, and that table in NumPy.

Every answer has a bounded size. `aggregate.users.SparkUsers` gives the same answers from Spark, which is how
the studies and the Spark job share all of their statistics.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flywheel_spark.stats.moments import COUNTS, Array, Histogram, Linear, Moments, moments_of

FIRST_ORDER = "y_fo"
"""The column of views that a user's receivers caused in their turn; DM-FO adds it."""

LEVERAGE_FLOOR = 1e-12

PerArm = Mapping[str, Linear]


def value_columns(index: int) -> tuple[str, str]:
    """The (o_d, o_s) columns of the valued metric at this position."""
    return f"o_d_{index}", f"o_s_{index}"


def pre_columns(names: Sequence[str]) -> tuple[str, ...]:
    """The same columns over the pre-period."""
    return tuple(f"pre_{name}" for name in names)


@dataclass(frozen=True, eq=False)
class Cells:
    """Units for re-randomisation. Row k stands for `copies[k]` units of `users[k]` users each.

    `sums` and `products` are one unit's sums and sums of cross products, taken around `centre`.
    """

    names: tuple[str, ...]
    centre: Array
    copies: Array
    users: Array
    sums: Array
    products: Array

    @classmethod
    def of_rows(cls, rows: Array, names: tuple[str, ...], copies: Array) -> "Cells":
        centre = copies @ rows / copies.sum()
        centred = rows - centre
        return cls(names, centre, copies, np.ones(len(rows)), centred, centred[:, :, None] * centred[:, None, :])


class Users(Protocol):
    def moments(self) -> dict[str, Moments]:
        """Each arm's moments. An arm without users is left out."""

    def histograms(self) -> dict[str, Histogram]:
        """Each arm's histogram of (y_d, y_s, w_s)."""

    def hc3(self, fits: Mapping[str, PerArm]) -> dict[str, dict[str, float]]:
        """By metric and arm, the variance of a regression-adjusted mean; see `cuped.Fit.forms`."""

    def heavy(self, shares: Mapping[str, PerArm], floor: float) -> dict[str, dict[str, tuple[int, float]]]:
        """By metric and arm, the number of users whose squared form exceeds `floor`, and the sum of those squares."""

    def moments_without(self, shares: PerArm, floor: float) -> dict[str, Moments]:
        """Each arm's moments without the users that `heavy` counts."""

    def cells(self, arm: str, shares: Mapping[str, Linear]) -> dict[str, Cells]:
        """By metric, the arm's users as units to re-randomise. Users with large `shares` are units of their own."""


class ArrayUsers:
    """`Users` over one matrix per arm. A row is one user, or `copies` identical users."""

    def __init__(
        self, names: Sequence[str], rows: Mapping[str, Array], copies: Mapping[str, Array] | None = None
    ) -> None:
        self._names = tuple(names)
        self._rows = {arm: np.asarray(matrix, dtype=float) for arm, matrix in rows.items() if len(matrix)}
        self._copies = copies or {arm: np.ones(len(matrix)) for arm, matrix in self._rows.items()}
        self._moments = {arm: moments_of(rows, names, self._copies[arm]) for arm, rows in self._rows.items()}

    def moments(self) -> dict[str, Moments]:
        return self._moments

    def histograms(self) -> dict[str, Histogram]:
        return {arm: Histogram(self._columns(arm, COUNTS), self._copies[arm]) for arm in self._rows}

    def hc3(self, fits: Mapping[str, PerArm]) -> dict[str, dict[str, float]]:
        return {metric: {arm: self._hc3(arm, fit) for arm, fit in arms.items()} for metric, arms in fits.items()}

    def heavy(self, shares: Mapping[str, PerArm], floor: float) -> dict[str, dict[str, tuple[int, float]]]:
        def count(arm: str, form: Linear) -> tuple[int, float]:
            share = self._apply(arm, form)[0] ** 2
            copies = self._copies[arm] * (share > floor)
            return int(copies.sum()), float(copies @ share)

        return {metric: {arm: count(arm, form) for arm, form in arms.items()} for metric, arms in shares.items()}

    def moments_without(self, shares: PerArm, floor: float) -> dict[str, Moments]:
        light = {arm: self._apply(arm, form)[0] ** 2 <= floor for arm, form in shares.items()}
        return {arm: moments_of(self._rows[arm][at], self._names, self._copies[arm][at]) for arm, at in light.items()}

    def cells(self, arm: str, shares: Mapping[str, Linear]) -> dict[str, Cells]:
        return {
            metric: Cells.of_rows(self._columns(arm, form.names), form.names, self._copies[arm])
            for metric, form in shares.items()
        }

    def _columns(self, arm: str, names: Sequence[str]) -> Array:
        return self._rows[arm][:, [self._names.index(name) for name in names]]

    def _apply(self, arm: str, form: Linear) -> Array:
        return form.weights @ (self._columns(arm, form.names) - form.centre).T

    def _hc3(self, arm: str, form: Linear) -> float:
        residual, raw, tilt, *whitened = self._apply(arm, form)
        mean_weight = 1 / self._moments[arm].users
        room = 1 - mean_weight - sum(axis**2 for axis in whitened)
        error = (residual**2 + LEVERAGE_FLOOR * raw**2) / (room**2 + LEVERAGE_FLOOR)
        return float(self._copies[arm] @ ((mean_weight + tilt) ** 2 * error))
