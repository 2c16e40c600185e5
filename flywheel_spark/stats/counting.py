"""The per-user table from views that are held in arrays, as a simulation's or a backtest's are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flywheel_spark.stats.columns import (
    EARLY_PARTS,
    FIRST_ORDER,
    MAIN,
    MOST_GENERATIONS,
    PRE,
    SINCE,
    W_S,
    Y_D,
    Amount,
    Column,
    over,
    sent_columns,
    vector,
)
from flywheel_spark.stats.moments import Array, Group
from flywheel_spark.stats.spillover import residuals
from flywheel_spark.stats.statistics import Anchor
from flywheel_spark.stats.users import TEAM, ArrayUsers, Block

Integers = NDArray[np.integer]
Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Periods:
    """Which events, such as views or sessions, lie in each period. Times are in days from the window's start."""

    in_window: Mask
    time: Array | None = None
    """By event. A backtest has no times, and so no period but the window."""
    assigned: Array | None = None
    """By user."""
    shared: Array | None = None
    """By view, where the log has shared_at."""

    def events_in(self, column: Column, users: Integers) -> Mask:
        """Those in the column's period. `users` has the user to whom each event is credited."""
        period = column.period
        if period == MAIN:
            return self.in_window
        assert self.time is not None
        assert self.assigned is not None
        if period == PRE:
            return self.time < 0
        assert period.days is not None
        clock = self.shared if self.shared is not None and column.goes_by_share_time else self.time
        return self.in_window & (clock >= self.assigned[users] + period.days)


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

    def count(self, column: Column, periods: Periods) -> Array:
        """Each user's value of a column that follows from the views alone."""
        if column in EARLY_PARTS:
            whole = EARLY_PARTS[column]
            return np.sum([self.count(sent, periods) - self.count(sent.over(SINCE), periods) for sent in whole], axis=0)
        if column == FIRST_ORDER:  # a parent outside the window earns no credit
            parents = self.parent[periods.in_window & (self.parent >= 0)]
            return self._sums(self.sender[parents[periods.in_window[parents]]])
        assert column.amount.end, f"{column} is not a sum over views"
        users = self.sender if column.is_sent else self.receiver
        counted = periods.events_in(column, users) & self._at_depths(column.amount)
        return self._sums(users[counted], None if column.metric is None else self.outcomes[column.metric][counted])

    def anchor(self, in_window: Mask, traffic: float | None, depths: bool) -> Anchor:
        """The totals of the window. Without `depths`, as if the log had no depth column."""
        totals: dict[str, float] = {}
        for column in sent_columns(vector(len(self.outcomes), MOST_GENERATIONS if depths else 1)):
            counted = in_window & self._at_depths(column.amount)
            total = np.count_nonzero(counted) if column.metric is None else self.outcomes[column.metric] @ counted
            totals[column] = float(total)
        return Anchor.of(totals, traffic)

    def contact_columns(
        self, outcomes: tuple[Column, ...], columns: Mapping[Column, Array], treated: Mask, in_pre_period: Mask
    ) -> dict[Column, Array]:
        """`Column.of_contacts` for each outcome. `columns` has every user's outcomes, in the window and before it."""
        everyone, group = _block_of(columns), treated.astype(int)
        is_receiver = everyone[W_S.over(PRE)] > 0
        receivers = {}
        for code in np.unique(group[is_receiver]):
            receivers[int(code)] = everyone.take(is_receiver & (group == code)).moments(outcomes + over(PRE, outcomes))
        if not receivers:
            return {outcome.of_contacts(): np.zeros(self.users) for outcome in outcomes}

        sender, receiver = self.sender[in_pre_period], self.receiver[in_pre_period]
        root_of_sent = np.sqrt(np.maximum(self._sums(sender), 1))
        found = {}
        for outcome, forms in residuals(receivers, outcomes).items():
            residual = np.select([group == code for code in forms], [everyone.apply(form) for form in forms.values()])
            found[outcome.of_contacts()] = self._sums(sender, residual[receiver]) / root_of_sent
        return found

    def _at_depths(self, amount: Amount) -> Mask:
        deep_enough = self.depth >= amount.shallowest
        return deep_enough & (self.depth <= amount.deepest) if amount.deepest else deep_enough

    def _sums(self, users: Integers, values: Array | None = None) -> Array:
        return np.bincount(users, values, self.users).astype(float)


def in_arms(
    columns: Mapping[Column, Array], members: Mapping[Group, Mask], teams: Integers | None = None
) -> ArrayUsers[Group]:
    """Each group's users, from columns over all users, and their teams if those were randomised."""
    everyone = _block_of(columns)
    if teams is not None:
        everyone = Block({**everyone.columns, TEAM: teams.astype(float)}, everyone.copies)
    return ArrayUsers(columns, {group: everyone.take(np.flatnonzero(member)) for group, member in members.items()})


def _block_of(columns: Mapping[Column, Array]) -> Block:
    return Block(dict(columns.items()), np.ones(len(columns[Y_D])))
