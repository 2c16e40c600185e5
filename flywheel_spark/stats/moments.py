"""The border between an engine and the statistics: a count, means and covariances."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flywheel_spark.errors import InputError, quoted
from flywheel_spark.stats.columns import COUNTS

# MERGED: Phases: the users who were assigned under one split. Arms are compared within a phase, and never across two.


Value = TypeVar("Value")


class PhaseArm(NamedTuple):
    phase: int
    arm: str


Group: TypeAlias = str | PhaseArm
"""The users whose means are taken together: an arm, or in an experiment with phases, one phase of an arm."""


def arm_of(group: Group) -> str:
    return group.arm if isinstance(group, PhaseArm) else group


def phase_of(group: Group) -> int:
    return group.phase if isinstance(group, PhaseArm) else 0


def by_phase(groups: Mapping[Group, Value]) -> dict[int, dict[str, Value]]:
    """The same values, by phase and then by arm."""
    phases: dict[int, dict[str, Value]] = {}
    for group, value in groups.items():
        phases.setdefault(phase_of(group), {})[arm_of(group)] = value
    return phases


def shared_phases(groups: Mapping[Group, Value], control: str, treatment: str) -> list[tuple[Value, Value]]:
    """The control's value and the treatment's, for each phase that has both."""
    pairs = []
    for arms in by_phase(groups).values():
        if control in arms and treatment in arms:
            pairs.append((arms[control], arms[treatment]))
    return pairs


def phase_weight(control_users: float, treated_users: float) -> float:
    """h: a difference of two means has a variance in proportion to 1/h."""
    return control_users * treated_users / (control_users + treated_users)


Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False, init=False)
class Moments:
    """One group's number of users, and the means and sample covariances (n - 1) of its per-user columns.

    Args:
        users: All who were assigned. Those who are absent from the log count with zeros.
        mean: One mean for each of the `names`.
        cov: The covariance matrix, in the same order.
        names: The columns. By default they are y_d, the direct views that a user sent; y_s, the reshared views that
            they sent; and w_s, the views that they received.

    Example:
        >>> import numpy as np
        >>> from flywheel_spark.stats import Moments
        >>> rows = np.array([[2, 0, 1], [0, 1, 2], [1, 2, 0]])  # one for each user
        >>> Moments(len(rows), rows.mean(axis=0), np.cov(rows.T)).mean.tolist()
        [1.0, 1.0, 1.0]
    """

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
        return Moments(self.users, self.mean[_positions(self.names, names)], self.cross(names, names), names)

    def cross(self, rows: Sequence[str], columns: Sequence[str]) -> Array:
        """The covariances of some columns with others."""
        return self.cov[np.ix_(_positions(self.names, rows), _positions(self.names, columns))]


@dataclass(frozen=True, eq=False)
class ArmMeans:
    """One arm's means, as they are or adjusted by CUPED, with their sampling noise."""

    users: float
    names: tuple[str, ...]
    mean: Array
    cov: Array
    """Of the means, not of single users."""
    shared: Array | None = None
    """How the means move with independent unit noises that all arms share."""
    unadjusted_because: str | None = None
    """Set when an adjustment was asked for and could not be made. It has the field {role}."""

    @classmethod
    def of(cls, moments: Moments) -> "ArmMeans":
        return cls(moments.users, moments.names, moments.mean, moments.cov / max(moments.users, 1))

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.mean).all() and np.isfinite(self.cov).all())

    def select(self, names: Sequence[str]) -> "ArmMeans":
        at = _positions(self.names, names)
        shared = None if self.shared is None else self.shared[at]
        return replace(self, names=tuple(names), mean=self.mean[at], cov=self.cov[np.ix_(at, at)], shared=shared)


def means_of(moments: Mapping[Group, Moments]) -> dict[Group, ArmMeans]:
    return {arm: ArmMeans.of(one) for arm, one in moments.items()}


def _positions(have: Sequence[str], names: Sequence[str]) -> list[int]:
    if missing := [name for name in names if name not in have]:
        raise InputError(f"These moments lack {quoted(missing)}; they have {quoted(have)}.")
    return [have.index(name) for name in names]


def merged(parts: Sequence[Moments]) -> Moments:
    """The moments of disjoint groups of users, taken together."""
    users = sum(part.users for part in parts)
    mean = np.sum([part.users * part.mean for part in parts], axis=0) / users
    scatter = sum((part.users - 1) * part.cov + part.users * np.outer(*[part.mean - mean] * 2) for part in parts)
    return Moments(users, mean, scatter / max(users - 1, 1), parts[0].names)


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
    """A linear function of one user's columns: `weights @ (columns - centre)`."""

    names: tuple[str, ...]
    centre: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Histogram:
    """How many users have each vector.

    When it is not `exact`, users with one value of w_s share a row, whose other columns are their means.
    """

    names: tuple[str, ...]
    vectors: Array
    copies: Array
    exact: bool = True

    def columns(self, names: Sequence[str]) -> Array:
        return self.vectors[:, _positions(self.names, names)]

    def column(self, name: str) -> Array:
        return self.vectors[:, self.names.index(name)]
