"""Per-user columns from views that are held in arrays, as a simulation's or a backtest's are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flywheel_spark.stats.columns import FIRST_ORDER, MOST_GENERATIONS, Y_D, Amount, Column, sent_columns, vector
from flywheel_spark.stats.moments import Array, Group
from flywheel_spark.stats.statistics import Anchor
from flywheel_spark.stats.users import ArrayUsers, Block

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

    def count(self, columns: Sequence[Column], kept: Mask) -> dict[Column, Array]:
        """Each user's sum over the kept views, for each column."""
        found = {}
        for column in columns:
            counted = self._among(column.amount, kept)
            users = self.sender if column.is_sent else self.receiver
            outcomes = None if column.metric is None else self.outcomes[column.metric][counted]
            found[column] = np.bincount(users[counted], outcomes, minlength=self.users).astype(float)
        return found

    def anchor(self, kept: Mask, traffic: float | None, depths: bool) -> Anchor:
        """From all kept views. Without `depths`, as if the log had none."""
        totals: dict[str, float] = {}
        for column in sent_columns(vector(len(self.outcomes), MOST_GENERATIONS if depths else 1)):
            counted = self._among(column.amount, kept)
            total = np.count_nonzero(counted) if column.metric is None else self.outcomes[column.metric] @ counted
            totals[column] = float(total)
        return Anchor.of(totals, traffic)

    def columns(self, kept: Mask, anchor: Anchor) -> dict[Column, Array]:
        """The `vector`, and what DM-FO needs. A parent that is not kept earns no credit."""
        parents = self.parent[kept & (self.parent >= 0)]
        credit = np.bincount(self.sender[parents[kept[parents]]], minlength=self.users).astype(float)
        return self.count(vector(len(self.outcomes), anchor.generations), kept) | {FIRST_ORDER: credit}

    def _among(self, amount: Amount, kept: Mask) -> Mask:
        deep_enough = kept & (self.depth >= amount.shallowest)
        return deep_enough & (self.depth <= amount.deepest) if amount.deepest else deep_enough


def in_arms(columns: Mapping[Column, Array], members: Mapping[Group, Mask]) -> ArrayUsers[Group]:
    """From columns over all users."""
    everyone = Block(dict(columns.items()), np.ones(len(columns[Y_D])))
    return ArrayUsers(columns, {group: everyone.take(member) for group, member in members.items()})
