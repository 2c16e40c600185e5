"""The border between an engine and the statistics: a count, means and covariances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flywheel_spark.errors import InputError, quoted

Array = NDArray[np.float64]

COUNTS = ("y_d", "y_s", "w_s")


@dataclass(frozen=True, eq=False, init=False)
class Moments:
    """One group's number of users, and the means and sample covariances (n - 1) of its per-user columns."""

    users: int
    mean: Array
    cov: Array
    names: tuple[str, ...]

    def __init__(self, users: int, mean: ArrayLike, cov: ArrayLike, names: Sequence[str] = COUNTS) -> None:
        mean, cov, size = np.asarray(mean, dtype=float), np.asarray(cov, dtype=float), len(names)
        if mean.shape != (size,) or cov.shape != (size, size):
            raise InputError(
                f"Moments of {quoted(names)} need {size} means and a {size} by {size} covariance matrix; "
                f"found shapes {mean.shape} and {cov.shape}."
            )
        if users < 0 or (np.diag(cov) < 0).any() or not np.allclose(cov, cov.T, equal_nan=True):
            raise InputError("Moments need a count and variances of at least 0, and a symmetric covariance matrix.")
        for field, value in {"users": int(users), "mean": mean, "cov": cov, "names": tuple(names)}.items():
            object.__setattr__(self, field, value)

    def select(self, names: Sequence[str]) -> "Moments":
        """The moments of these columns, in this order."""
        missing = [name for name in names if name not in self.names]
        if missing:
            raise InputError(f"These moments lack {quoted(missing)}; they have {quoted(self.names)}.")
        at = [self.names.index(name) for name in names]
        return Moments(self.users, self.mean[at], self.cov[np.ix_(at, at)], names)


def moments_of(rows: Array, names: Sequence[str], copies: Array | None = None) -> Moments:
    """Centred moments of a matrix with one row per user, or per `copies` identical users."""
    copies = np.ones(len(rows)) if copies is None else copies
    users = int(copies.sum())
    mean = copies @ rows / max(users, 1)
    centred = rows - mean
    cov = (centred.T * copies) @ centred / max(users - 1, 1)
    return Moments(users, mean, (cov + cov.T) / 2, names)


@dataclass(frozen=True, eq=False)
class Linear:
    """Linear functions of one user's columns: `weights @ (columns - centre)`, one function per row of `weights`."""

    names: tuple[str, ...]
    centre: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Histogram:
    """How many users have each vector (y_d, y_s, w_s).

    When it is not `exact`, there is one row per value of w_s, and y_d and y_s are the means of that row's users.
    """

    vectors: Array
    copies: Array
    exact: bool = True
