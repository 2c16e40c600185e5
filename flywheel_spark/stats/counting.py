"""Per-user columns from views that are held in arrays, as a simulation's or a backtest's are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flywheel_spark.stats.columns import FIRST_ORDER, MOST_GENERATIONS, VectorColumn, vector
from flywheel_spark.stats.moments import Array, Group
from flywheel_spark.stats.statistics import Anchor
from flywheel_spark.stats.users import ArrayUsers

Integers = NDArray[np.integer]
Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class ViewArrays:
    """One entry per view, among users who are numbered from 0."""

    users: int
    sender: Integers
    receiver: Integers
    parent: Integers
    """The position of the sender's own view; negative for a direct view."""
    depth: Integers
    outcomes: Sequence[Array] = ()
    """For each valued metric."""

    def count(self, columns: Sequence[VectorColumn], kept: Mask) -> dict[str, Array]:
        """By name, each user's count over the kept views."""
        found = {}
        for column in columns:
            counted = self._among(column, kept)
            users = self.sender if column.end == "sender" else self.receiver
            outcomes = None if column.value is None else self.outcomes[column.value][counted]
            found[column.name] = np.bincount(users[counted], outcomes, minlength=self.users).astype(float)
        return found

    def anchor(self, kept: Mask, traffic: float | None, depths: bool) -> Anchor:
        """From all kept views. Without `depths`, as if the log had none."""
        totals = {}
        for column in vector(len(self.outcomes), MOST_GENERATIONS if depths else 1):
            if column.end == "sender":
                counted = self._among(column, kept)
                total = np.count_nonzero(counted) if column.value is None else self.outcomes[column.value] @ counted
                totals[column.name] = float(total)
        return Anchor.of(totals, traffic)

    def columns(self, kept: Mask, anchor: Anchor) -> dict[str, Array]:
        """The `vector`, and what DM-FO needs. A parent that is not kept earns no credit."""
        parents = self.parent[kept & (self.parent >= 0)]
        credit = np.bincount(self.sender[parents[kept[parents]]], minlength=self.users).astype(float)
        return self.count(vector(len(self.outcomes), anchor.generations), kept) | {FIRST_ORDER: credit}

    def _among(self, column: VectorColumn, kept: Mask) -> Mask:
        deep_enough = kept & (self.depth >= column.shallowest)
        return deep_enough & (self.depth <= column.deepest) if column.deepest else deep_enough


def in_arms(columns: Mapping[str, Array], members: Mapping[Group, Mask]) -> ArrayUsers[Group]:
    rows = {arm: np.array([column[member] for column in columns.values()]).T for arm, member in members.items()}
    return ArrayUsers(list(columns), rows)
