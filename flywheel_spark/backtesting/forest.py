"""A log's cascades as arrays, and what thinning them does."""

from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from flywheel_spark.stats.counting import Integers, Mask, ViewArrays

Thinned = Literal["all", "direct", "reshares"]
Unit = Literal["share", "view"]


@dataclass(frozen=True)
class Thinning:
    """An untreated sender keeps each unit with probability `keep`. A lost view takes its descendants with it."""

    keep: float = 0.9
    on: Thinned = "all"
    unit: Unit = "share"


@dataclass(frozen=True, eq=False)
class Forest:
    """The world with everyone treated. Views are in order of depth."""

    views: ViewArrays
    share: Integers
    """By view, the number of its share. A share is the views with one sender, parent and content."""
    eligible: Mask
    """By user."""
    cyclic: int
    """The number of rows that were dropped since they lie in a cycle of parents, or below one."""
    cut_off: int
    """The number of rows that were dropped since their parent is in the log, but some older ancestor is not."""

    def expected_untreated(self, thinning: Thinning) -> float:
        """The expected number of views with nobody treated.

        No two views on a path are of one share, so a view survives with the product of the chances along its path.
        """
        return float(self._along_paths(np.where(self._at_risk(thinning), thinning.keep, 1.0)).sum())

    def thinned(self, thinning: Thinning, treated: Mask, rng: np.random.Generator) -> Mask:
        """Which views remain when only these users are treated."""
        units = self.share if thinning.unit == "share" else np.arange(len(self.share))
        lost = (rng.random(int(units.max()) + 1) >= thinning.keep)[units]
        return self._along_paths(~(lost & self._at_risk(thinning) & ~treated[self.views.sender]))

    def _at_risk(self, thinning: Thinning) -> Mask:
        direct = self.views.depth == 1
        return self.eligible[self.views.sender] & {"all": True, "direct": direct, "reshares": ~direct}[thinning.on]

    def _along_paths(self, own: NDArray) -> NDArray:
        """Each view's value times those of all its ancestors."""
        for generation in self._reshares:
            own[generation] *= own[self.views.parent[generation]]
        return own

    @cached_property
    def _reshares(self) -> list[slice]:
        starts = np.searchsorted(self.views.depth, np.arange(2, self.views.depth[-1] + 2))
        return [slice(start, stop) for start, stop in pairwise(starts)]


@dataclass(frozen=True, eq=False)
class Rows:
    """One entry per view. Ids are any integers, and mean nothing where their `has_` flag is false."""

    event: Integers
    has_event: Mask
    parent: Integers
    has_parent: Mask
    sender: Integers
    receiver: Integers
    content: Integers
    direct: Mask

    def __getitem__(self, rows: Integers | Mask) -> "Rows":
        return Rows(*(getattr(self, field.name)[rows] for field in fields(self)))


def grow_forest(rows: Rows, listed: Integers | None) -> Forest:
    """The views whose ancestry reaches a direct view. Only `listed` users are eligible, or everyone if it is None."""
    # In order of `event`. The other keys make the order the same on every engine.
    rows = rows[np.lexsort((rows.parent, rows.content, rows.receiver, rows.sender, rows.event))]
    parent = _parents(rows)
    oldest, steps = _ancestors(parent)
    cyclic = parent[oldest] >= 0
    cut_off = (parent >= 0) & ~cyclic & ~rows.direct[oldest]
    depth = np.where(rows.direct[oldest], steps + 1, 0)

    order = np.flatnonzero(depth)[np.argsort(depth[depth > 0], kind="stable")]
    place = np.full(len(depth) + 1, -1)  # its last entry is that of "no parent"
    place[order] = np.arange(len(order))
    rows, parent = rows[order], place[parent[order]]
    users, ends = np.unique(np.concatenate([rows.sender, rows.receiver]), return_inverse=True)
    sender, receiver = np.split(ends.astype(np.int32), 2)
    views = ViewArrays(len(users), sender, receiver, parent.astype(np.int32), depth[order].astype(np.int32))
    eligible = np.ones(len(users), bool) if listed is None else np.isin(users, listed)
    return Forest(views, _numbered(sender, parent, rows.content), eligible, int(cyclic.sum()), int(cut_off.sum()))


def _parents(rows: Rows) -> Integers:
    """Each reshare's parent as a position in the rows, which are in order of `event`; -1 where there is none."""
    named = np.flatnonzero(rows.has_event)
    if not len(named):
        return np.full(len(rows.event), -1)
    nearest = named[np.minimum(np.searchsorted(rows.event[named], rows.parent), len(named) - 1)]
    return np.where(rows.has_parent & ~rows.direct & (rows.event[nearest] == rows.parent), nearest, -1)


def _ancestors(parent: Integers) -> tuple[Integers, Integers]:
    """Each view's oldest ancestor, and the steps to it. If that ancestor has a parent, it lies in a cycle.

    Each round doubles the steps taken, so cycles and long chains are cheap.
    """
    linked = parent >= 0
    ancestor, steps = np.where(linked, parent, np.arange(len(parent))), linked.astype(np.int64)
    for _ in range(len(parent).bit_length()):
        if not linked[ancestor].any():
            break
        ancestor, steps = ancestor[ancestor], steps + steps[ancestor]
    return ancestor, steps


def _numbered(*keys: Integers) -> Integers:
    """One number from 0 for each distinct combination."""
    order = np.lexsort(keys)
    numbers = np.zeros(len(order), np.int32)
    numbers[order[1:]] = np.cumsum(np.any([np.diff(key[order]) != 0 for key in keys], axis=0))
    return numbers
