"""From rows with ids to a Forest: each view is traced to its direct view, or dropped."""

from dataclasses import dataclass, fields

import numpy as np

from flywheel_spark.backtesting.forest import Forest
from flywheel_spark.stats.counting import Integers, Mask, ViewArrays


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

    def __getitem__(self, at: Integers | Mask) -> "Rows":
        return Rows(*(getattr(self, field.name)[at] for field in fields(self)))


@dataclass(frozen=True)
class Strays:
    """The numbers of views whose ancestry reaches no direct view, though their parent is in the log."""

    cyclic: int
    """Those in a cycle of parents, or below one."""
    cut_off: int
    """Those with an ancestor whose parent is missing."""


def count_strays(rows: Rows) -> Strays:
    rows = _in_order(rows)
    parent = _parents(rows)
    oldest, _ = _ancestors(parent)
    cyclic = parent[oldest] >= 0
    cut_off = (parent >= 0) & ~cyclic & ~rows.direct[oldest]
    return Strays(int(cyclic.sum()), int(cut_off.sum()))


def grow_forest(rows: Rows, listed: Integers | None) -> Forest:
    """The views whose ancestry reaches a direct view, of which there is at least one. `listed` users are eligible."""
    rows = _in_order(rows)
    parent = _parents(rows)
    depth = _depths(parent, rows.direct)
    order = np.flatnonzero(depth)[np.argsort(depth[depth > 0], kind="stable")]
    place = np.full(len(depth) + 1, -1)  # its last entry is that of "no parent"
    place[order] = np.arange(len(order))
    rows, parent = rows[order], place[parent[order]]
    users, ends = np.unique(np.concatenate([rows.sender, rows.receiver]), return_inverse=True)
    sender, receiver = np.split(ends.astype(np.int32), 2)
    views = ViewArrays(len(users), sender, receiver, parent.astype(np.int32), depth[order].astype(np.int32))
    eligible = np.ones(len(users), bool) if listed is None else np.isin(users, listed)
    return Forest(views, _numbered(sender, parent, rows.content), eligible)


def _in_order(rows: Rows) -> Rows:
    """By `event`, and the same whatever the engine."""
    return rows[np.lexsort((rows.parent, rows.content, rows.receiver, rows.sender, rows.event))]


def _parents(rows: Rows) -> Integers:
    """Each reshare's parent as a position in the rows, which are in order of `event`; -1 where there is none."""
    named = np.flatnonzero(rows.has_event)
    if not len(named):
        return np.full(len(rows.event), -1)
    at = named[np.minimum(np.searchsorted(rows.event[named], rows.parent), len(named) - 1)]
    return np.where(rows.has_parent & ~rows.direct & (rows.event[at] == rows.parent), at, -1)


def _depths(parent: Integers, direct: Mask) -> Integers:
    """0 for a view that reaches no direct view."""
    oldest, steps = _ancestors(parent)
    return np.where(direct[oldest], steps + 1, 0)


def _ancestors(parent: Integers) -> tuple[Integers, Integers]:
    """Each view's oldest ancestor, which still has a parent only in a cycle, and the steps to it.

    Each round doubles the steps taken, so cycles and chains are cheap.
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
    numbers = np.empty(len(order), np.int32)
    numbers[order] = np.cumsum(np.r_[False, np.any([np.diff(key[order]) != 0 for key in keys], axis=0)])
    return numbers
