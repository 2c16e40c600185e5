"""What the checks know of a per-user metric's table: the means of its users' columns, and the sizes of their values."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np
from pyspark.sql import DataFrame

from flywheel_spark.pipeline.cohort import Cohort, users_listed
from flywheel_spark.pipeline.metric_tables import CountedTable
from flywheel_spark.pipeline.metric_values import LARGEST
from flywheel_spark.pipeline.users import UserTable, users_of
from flywheel_spark.stats.columns import MAIN, OWN, Column
from flywheel_spark.stats.moments import ArmMeans, Array, Group, Moments, arm_of, means_of
from flywheel_spark.stats.users import TEAM, Block, Tally, merge

_STEPS_TO_DOUBLE = 8


@dataclass(frozen=True)
class Sizes:
    """The users of one arm whose value in some column is not zero, by its size. Sizes are rounded down by up to 9%."""

    sizes: Array
    copies: Array

    @property
    def users(self) -> int:
        return int(self.copies.sum())

    @property
    def median(self) -> float:
        return float(self.sizes[np.searchsorted(self.copies.cumsum(), self.users / 2)])

    def above(self, limit: float) -> int:
        return int(self.copies @ (self.sizes > limit))


@dataclass(frozen=True)
class TableSummary:
    """The columns of one metric table's `users`, over all users in arms."""

    counted: CountedTable
    users: DataFrame
    """Those of the table's `users` who are in arms. With teams it has all users in arms, and their team."""
    means: Mapping[Group, ArmMeans]
    _tallies: Mapping[Group, Mapping[str, Tally]]

    def total(self, column: Column) -> float:
        """0 for a column that was not needed."""
        if column not in self.counted.columns:
            return 0.0
        return float(sum(own.users * own.select([column]).mean[0] for own in self.means.values()))

    def sizes(self, column: Column) -> dict[str, Sizes]:
        """By arm, of a metric's values or of its users' largest rows."""
        by_arm: dict[str, Tally] = {}
        for group, tallies in self._tallies.items():
            if column in tallies:
                by_arm = merge(by_arm, {arm_of(group): tallies[column]})
        return {arm: Sizes(2 ** (own.keys[:, 0] / _STEPS_TO_DOUBLE), own.sums[:, 0]) for arm, own in by_arm.items()}


def summarise_table(counted: CountedTable, cohort: Cohort, everyone: Mapping[Group, Moments]) -> TableSummary:
    """`everyone` gives the size of each group, since users without rows are not in the table."""
    columns = counted.columns
    sized = tuple(column for column in columns if column.amount in (OWN, LARGEST) and column.period == MAIN)
    frame = counted.users.where("arm >= 0")
    if cohort.in_teams:  # a team's noise depends on its users without rows too
        listed = users_listed(cohort).where("arm >= 0").select("user_id", "arm", TEAM)
        frame = listed.join(frame.drop("arm"), "user_id", "left").fillna(0.0, list(map(str, columns)))
    with ExitStack() as caches:
        users, _ = users_of(UserTable([frame], cohort.groups, columns, cohort.rows), caches)
        present, tallies = users.moments(), users.summarise(partial(_tally_sizes, sized))
    moments = dict(present)
    for group, whole in everyone.items():
        if absent := whole.users - (present[group].users if group in present else 0):
            zeros = Moments(absent, np.zeros(len(columns)), np.zeros((len(columns), len(columns))), columns)
            moments = merge(moments, {group: zeros})
    return TableSummary(counted, frame, means_of(moments), tallies)


def _tally_sizes(columns: Sequence[Column], _: Group, block: Block) -> dict[str, Tally]:
    tallies: dict[str, Tally] = {}
    for column in columns:
        sizes = np.abs(block[column])
        if (some := (sizes > 0) & np.isfinite(sizes)).any():
            tallies[column] = Tally.of([np.floor(_STEPS_TO_DOUBLE * np.log2(sizes[some]))], [block.copies[some]])
    return tallies
