"""Groups of users and their moments: a count, means and covariances. They are all that an estimator needs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flywheel_spark.errors import InputError, quoted
from flywheel_spark.stats.columns import COUNTS, Column

Array = NDArray[np.float64]
Value = TypeVar("Value")


class PhaseArm(NamedTuple):
    """A phase has the users who were assigned under one split. Arms are compared within a phase, never across two."""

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
    if control in groups and treatment in groups:  # there are no phases
        return [(groups[control], groups[treatment])]
    pairs = []
    for arms in by_phase(groups).values():
        if control in arms and treatment in arms:
            pairs.append((arms[control], arms[treatment]))
    return pairs


def phase_weight(control_users: float, treated_users: float) -> float:
    """h: a difference of two means has a variance in proportion to 1/h."""
    return control_users * treated_users / (control_users + treated_users)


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


class _FewMoments(Moments):
    """Those of fewer rows than columns, as in a small segment. The rows then take less room than the covariances."""

    root: Array
    """The covariances are the products of its columns."""

    def __init__(self, users: int, mean: Array, root: Array, names: Sequence[str]) -> None:
        for field, value in {"users": users, "mean": mean, "root": root, "names": tuple(names)}.items():
            object.__setattr__(self, field, value)

    @property
    def cov(self) -> Array:
        return self.cross(self.names, self.names)

    def cross(self, rows: Sequence[str], columns: Sequence[str]) -> Array:
        left, right = (self.root[:, _positions(self.names, names)] for names in (rows, columns))
        with np.errstate(all="ignore"):
            return left.T @ (left if rows == columns else right)


def sampling_covariance(scatter: float | Array, users: float | Array) -> Array:
    """The covariance of a group's means, from the sum over its users of the outer square of (x - mean).

    Users are taken to be independent here. Teams have `team_covariance`, and CUPED's means `cuped.Regression.hc3`.
    """
    return np.asarray(scatter / np.maximum(users * (users - 1), 1))


def team_covariance(offsets: Array, sizes: Array, users: float) -> Array:
    """What some teams add to that covariance. `offsets` has a row for each: its users' means less the group's.

    For teams of one, all teams together give `sampling_covariance`.
    """
    sums = offsets * sizes[:, None]
    return np.asarray((sums.T / np.maximum(users - sizes, 1)) @ sums / users)


class Teams(NamedTuple):
    """How a group's users lie in teams. Below, p is a team's share of those users. An A/A test has arrays of these."""

    number: Any
    noise: Any
    """v = Σ p². If all teams' means vary alike, the variance of the group's mean is in proportion to it."""
    effective: Any
    """G = v² / Σ p⁴: as many equal teams would tell that variance as well."""

    @classmethod
    def of(cls, number: Any, users: Any, squares: Any, fourth_powers: Any) -> "Teams":
        """From sums over the teams' sizes."""
        return cls(number, squares / users**2, squares**2 / fourth_powers)


def degrees_of_freedom(phases: Sequence[tuple[Any, Any]]) -> Any:
    """Of Student's t, by Satterthwaite's rule, from both arms in each phase. Those have `users` and `teams`.

    A group counts by its weight in the comparison, so that a phase which has only just begun takes few degrees away.
    """
    noises, doubts = [], []
    for control, treatment in phases:
        for teams in (control.teams, treatment.teams):
            if teams is None:
                return math.inf
            noises.append(phase_weight(control.users, treatment.users) ** 2 * teams.noise)
            doubts.append(noises[-1] ** 2 / np.maximum(teams.effective - 1, 1))
    return sum(noises) ** 2 / sum(doubts)


@dataclass(frozen=True, eq=False)
class ArmMeans:
    """One group's means, as they are or adjusted by CUPED, with their sampling noise."""

    users: float
    names: tuple[str, ...]
    mean: Array
    cov: Array
    """Of the means, not of single users."""
    shared: Array | None = None
    """How the means move with independent unit noises that all arms share."""
    unadjusted_because: str | None = None
    """Set when an adjustment was asked for and could not be made. It has the field {role}."""
    teams: Teams | None = None
    """None where single users were randomised."""

    @classmethod
    def of(cls, moments: Moments) -> "ArmMeans":
        if isinstance(moments, TeamMoments):
            return moments.means
        return cls(moments.users, moments.names, moments.mean, sampling_covariance(_scatter(moments), moments.users))

    @property
    def units(self) -> float:
        """How many were randomised: teams, or else users."""
        return self.teams.number if self.teams else self.users

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.mean).all() and np.isfinite(self.cov).all())

    def select(self, names: Sequence[str]) -> "ArmMeans":
        if names == self.names:
            return self
        at = _positions(self.names, names)
        shared = None if self.shared is None else self.shared[at]
        return replace(self, names=tuple(names), mean=self.mean[at], cov=self.cov[np.ix_(at, at)], shared=shared)


class TeamMoments(Moments):
    """Those of users who were randomised by team. Their `cov` is still of single users, and does not give the noise."""

    means: ArmMeans

    def __init__(self, moments: Moments, noise: Array, teams: Teams | None) -> None:
        """`noise` is the covariance of the means."""
        super().__init__(moments.users, moments.mean, moments.cov, moments.names)
        object.__setattr__(self, "means", ArmMeans(self.users, self.names, self.mean, noise, teams=teams))

    def select(self, names: Sequence[str]) -> Moments:
        return TeamMoments(super().select(names), self.means.select(names).cov, self.means.teams)


def means_of(moments: Mapping[Group, Moments]) -> dict[Group, ArmMeans]:
    return {group: ArmMeans.of(own) for group, own in moments.items()}


def _positions(have: Sequence[str], names: Sequence[str]) -> list[int]:
    if missing := [name for name in names if name not in have]:
        raise InputError(f"These moments lack {quoted(missing)}; they have {quoted(have)}.")
    return [have.index(name) for name in names]


def _scatter(moments: Moments) -> Array:
    return max(moments.users - 1, 0) * moments.cov


def merged(parts: Sequence[Moments]) -> Moments:
    """The moments of disjoint sets of users, taken together."""
    users = sum(part.users for part in parts)
    mean = np.sum([part.users * part.mean for part in parts], axis=0) / max(users, 1)
    scatter = np.zeros_like(parts[0].cov)
    for part in parts:
        offset = part.mean - mean
        scatter += _scatter(part) + part.users * np.outer(offset, offset)
    return Moments(users, mean, scatter / max(users - 1, 1), parts[0].names)


def moments_of(rows: Array, names: Sequence[str], copies: Array | None = None) -> Moments:
    """Centred moments of a matrix with one row per user, or per `copies` identical users."""
    copies = np.ones(len(rows)) if copies is None else copies
    users = int(copies.sum())
    mean = copies @ rows / max(users, 1)
    centred = rows - mean
    rounding = copies @ centred / max(users, 1)  # it is taken out, so that a constant has no variance
    centred -= rounding
    centred *= np.sqrt(copies)[:, None]
    if len(rows) < len(names):
        return _FewMoments(users, mean + rounding, centred / math.sqrt(max(users - 1, 1)), names)
    cov = centred.T @ centred / max(users - 1, 1)
    return Moments(users, mean + rounding, (cov + cov.T) / 2, names)


@dataclass(frozen=True, eq=False)
class Linear:
    """A linear function of one user's columns: `weights @ (columns - centre)`."""

    names: tuple[Column, ...]
    centre: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Histogram:
    """Users who are alike share a row of `vectors`, which holds their means. `copies` is their number."""

    names: tuple[str, ...]
    vectors: Array
    copies: Array

    def columns(self, names: Sequence[str]) -> Array:
        return self.vectors[:, _positions(self.names, names)]

    def column(self, name: str) -> Array:
        return self.vectors[:, self.names.index(name)]
