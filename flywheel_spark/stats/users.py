"""The per-user table, as the statistics see it: blocks of users, whose summaries merge.

A statistic asks its question as a function of one block. The answers for disjoint blocks `merge` into the answer for
all users. So one piece of NumPy serves a simulation's arrays, a table that was collected whole, and one that stays on
Spark's executors (`pipeline.users`).
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, compress, pairwise, product
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from flywheel_spark.stats.columns import COUNTS, MAIN, SENT, W_S, Y_D, Y_S, Column, Period, over
from flywheel_spark.stats.moments import (
    Array,
    Histogram,
    Linear,
    Moments,
    TeamMoments,
    Teams,
    merged,
    moments_of,
    team_covariance,
)

BUCKETS = 4096
BUCKET, PLACE = "bucket", "place"
"""A block has no ids, but two parts of a hash of each: one of the BUCKETS, and a signed number that orders users."""
TEAM, IN_PART = "team", "in_part"
"""Where teams were randomised: a whole number for each team, and perhaps 1 where other blocks have more of its rows."""
_SIZE = "size"

Key = TypeVar("Key", bound=Hashable)
"""Names some users: a `Group`, alone or within a segment or up to a day."""
NewKey = TypeVar("NewKey", bound=Hashable)
Answer = TypeVar("Answer")


@dataclass(frozen=True, eq=False)
class Block:
    """Some users. A row is one user, or `copies` identical users, or after `Users.teams` the means of one team."""

    columns: Mapping[str, Array]
    """Those of the per-user table, and the codes of any labels such as a segment."""
    copies: Array

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    @property
    def sizes(self) -> Array:
        """The users in each row's team. A single user is a team of one."""
        return self[_SIZE] if _SIZE in self.columns else np.ones(len(self.copies))

    def matrix(self, names: Sequence[str]) -> Array:
        """One row per user."""
        return np.array([self[name] for name in names]).T

    def moments(self, names: Sequence[str]) -> Moments:
        return moments_of(self.matrix(names), names, self.copies * self.sizes)

    def apply(self, form: Linear) -> Array:
        return (self.matrix(form.names) - form.centre) @ form.weights

    def take(self, rows: np.ndarray | slice) -> "Block":
        return Block({name: column[rows] for name, column in self.columns.items()}, self.copies[rows])

    def split(self, label: str) -> dict[int, "Block"]:
        """By the code in this column, which is a whole number. Rows that are in its order already are not copied."""
        is_ordered = (np.diff(self[label]) >= 0).all()
        ordered = self if is_ordered else self.take(np.argsort(self[label], kind="stable"))
        codes = ordered[label]
        starts = np.flatnonzero(np.diff(codes, prepend=-np.inf))
        return {int(codes[first]): ordered.take(slice(first, end)) for first, end in pairwise([*starts, len(codes)])}


def concatenated(blocks: Sequence[Block]) -> Block:
    columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0].columns}
    return Block(columns, np.concatenate([block.copies for block in blocks]))


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums for each distinct row of `keys`, in the order of the keys."""

    keys: Array
    sums: Array
    limit: int | None = None
    """Only this many of the first keys are kept, which bounds the size."""

    @classmethod
    def of(cls, keys: Sequence[np.ndarray], amounts: Iterable[Array], limit: int | None = None) -> "Tally":
        """From columns of keys and of amounts, with one entry for each of at least one row."""
        order = np.lexsort(list(reversed(keys)))
        ordered = np.array([key[order] for key in keys], dtype=float).T
        is_first = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
        places = np.empty(len(order), dtype=np.intp)
        places[order] = np.cumsum(is_first) - 1
        sums = np.array([np.bincount(places, amount) for amount in amounts], dtype=float).T
        return cls(ordered[is_first][:limit], sums[:limit], limit)

    def __add__(self, other: "Tally") -> "Tally":
        keys, sums = np.vstack([self.keys, other.keys]), np.vstack([self.sums, other.sums])
        return Tally.of(list(keys.T), sums.T, self.limit)


def merge(first: Any, second: Any) -> Any:
    """Two answers for disjoint users, as one. An answer is Moments, a Tally, an array of sums, or a dict of answers."""
    if isinstance(first, dict):
        both = first | second
        for key in first.keys() & second.keys():
            both[key] = merge(first[key], second[key])
        return both
    with np.errstate(all="ignore"):
        return merged([first, second]) if isinstance(first, Moments) else first + second


Question: TypeAlias = Callable[[Mapping[Any, Block]], dict[Any, Any]]
"""From one block of each group to the answer for each. It may be pickled, so it must not hold on to a `Users`."""


class Users(Generic[Key]):
    """A per-user table in groups. Each question is one pass over it, and has an answer of bounded size."""

    def __init__(
        self, groups: Iterable[Key], columns: Iterable[Column], ask: Callable[[Question], dict], in_teams: bool = False
    ) -> None:
        """`ask` puts a question to every block, and merges the answers. `in_teams` says that blocks have a TEAM."""
        self.in_teams = in_teams
        self.groups = tuple(groups)
        self.columns = tuple(columns)
        self._ask = ask
        # Not `cached_property`: before Python 3.12 it has one lock for all instances, so threads would take turns.
        self._moments: dict[Key, Moments] | None = None
        self._never_negative: frozenset[str] = frozenset()
        self._histograms: dict[Key, Histogram] | None = None

    def summarise(self, summary: Callable[[Key, Block], Answer]) -> dict[Key, Answer]:
        """Each group's summary, merged over its blocks. A group without users is left out."""

        def question(blocks: Mapping[Key, Block]) -> dict[Key, Answer]:
            with np.errstate(all="ignore"):  # a value that overflows makes its estimates undefined, with a reason
                return {group: summary(group, block) for group, block in blocks.items()}

        answers = self._ask(question)
        return {group: answers[group] for group in self.groups if group in answers}

    def moments(self) -> dict[Key, Moments]:
        if self._moments is None:
            columns = self.columns

            def summary(_: Key, block: Block) -> dict[str, Any]:
                negative = np.array([np.count_nonzero(block[column] < 0) for column in columns])
                return {"moments": block.moments(columns), "negative": negative}

            found = self.summarise(summary)
            negative = sum((own["negative"] for own in found.values()), np.zeros(len(columns)))
            self._never_negative = frozenset(compress(columns, negative == 0))
            moments = {group: own["moments"] for group, own in found.items()}
            self._moments = _with_team_noise(self.teams(), moments) if self.in_teams else moments
        return self._moments

    def teams(self) -> "Users[Key]":
        """What was randomised: one row for each team in each group, or else the users as they are.

        The few teams that lie in several blocks are added up here, and then asked as one more block.
        """
        if not self.in_teams:
            return self

        def ask(question: Question) -> dict:
            found = self._ask(partial(_ask_whole_teams, question, self.columns))
            rest = {group: _team_block(sums, self.columns) for group, sums in found.get("parts", {}).items()}
            return dict(merge(found.get("answers", {}), question(rest)))

        return Users(self.groups, self.columns, ask, in_teams=True)

    def never_negative(self) -> frozenset[str]:
        """The columns in which no user is below zero. They are found in the pass of the `moments`."""
        self.moments()
        return self._never_negative

    def histograms(self) -> dict[Key, Histogram]:
        """The columns that count views, by the views received. Idle users have a row of their own."""
        if self._histograms is None:
            counts = tuple(column for column in self.columns if column.amount.counts_views)
            self._histograms = self._means_by(_received_keys, counts, counts)
        return self._histograms

    def senders(self, columns: tuple[Column, ...] = SENT, period: Period = MAIN) -> dict[Key, Histogram]:
        """These columns over a period, under their plain names, by the views sent in it."""
        direct, reshared = over(period, SENT)

        def keys(block: Block) -> list[np.ndarray]:
            sent = block[direct] + block[reshared]
            return [np.rint(sent), sent > 0]

        return self._means_by(keys, over(period, columns), columns)

    def by(self, label: str, values: Sequence[Hashable]) -> "Users[tuple[Hashable, Key]]":
        """The same users, grouped first by a label whose codes stand for these values."""

        def split(blocks: Mapping[Key, Block]) -> dict[tuple[Hashable, Key], Block]:
            parts = {}
            for group, block in blocks.items():
                for code, part in block.split(label).items():
                    parts[values[code], group] = part
            return parts

        return self._changed(split, product(values, self.groups), self.columns)

    def regrouped(self, whole_of: Callable[[Key], NewKey]) -> "Users[NewKey]":
        """The same users, with each group made a part of a larger one."""

        def join(blocks: Mapping[Key, Block]) -> dict[NewKey, Block]:
            parts: dict[NewKey, list[Block]] = {}
            for group, block in blocks.items():
                parts.setdefault(whole_of(group), []).append(block)
            return {whole: concatenated(own) for whole, own in parts.items()}

        return self._changed(join, dict.fromkeys(map(whole_of, self.groups)), self.columns)

    def with_columns(
        self, new_columns: Callable[[Key, Block], Mapping[str, Array]], columns: Iterable[Column] | None = None
    ) -> "Users[Key]":
        """The same users with some columns replaced or added. The table then has these `columns`, or the same."""

        def replace(blocks: Mapping[Key, Block]) -> dict[Key, Block]:
            changed = {}
            for group, block in blocks.items():
                changed[group] = Block({**block.columns, **new_columns(group, block)}, block.copies)
            return changed

        return self._changed(replace, self.groups, columns or self.columns)

    def subsets(
        self, chosen: Mapping[NewKey, Callable[[Key, Block], np.ndarray]], columns: Iterable[Column]
    ) -> "Users[tuple[NewKey, Key]]":
        """Under each name, the rows of each group that its function chooses. A row may be in several."""

        def choose(blocks: Mapping[Key, Block]) -> dict[tuple[NewKey, Key], Block]:
            pairs = product(chosen.items(), blocks.items())
            return {(name, group): block.take(keeps(group, block)) for (name, keeps), (group, block) in pairs}

        return self._changed(choose, product(chosen, self.groups), columns)

    def within(self, period: Period) -> "Users[Key]":
        """The columns of one period alone, as if it were the experiment's window."""
        renamed = {column.over(MAIN): column for column in self.columns if column.period == period}
        return self.with_columns(lambda _, block: {new: block[old] for new, old in renamed.items()}, renamed)

    def _changed(self, change: Question, groups: Iterable[NewKey], columns: Iterable[Column]) -> "Users[NewKey]":
        def ask(question: Question) -> dict:
            return self._ask(lambda blocks: question(change(blocks)))

        return Users(groups, columns, ask, self.in_teams)

    def _means_by(
        self, keys: Callable[[Block], list[np.ndarray]], columns: tuple[Column, ...], names: tuple[Column, ...]
    ) -> dict[Key, Histogram]:
        """In a log of N views, a count of views by user has fewer than sqrt(2N) values. That bounds the rows."""

        def tally(_: Key, block: Block) -> Tally:
            sums = (block.copies * block[column] for column in columns)
            return Tally.of(keys(block), chain([block.copies], sums))

        histograms = {}
        for group, found in self.summarise(tally).items():
            users = found.sums[:, 0]
            histograms[group] = Histogram(names, found.sums[:, 1:] / users[:, None], users)
        return histograms


def _received_keys(block: Block) -> list[np.ndarray]:
    return [np.rint(block[W_S]), block[W_S] > 0, block[Y_D] + block[Y_S] > 0]


def _ask_whole_teams(question: Question, columns: Sequence[Column], blocks: Mapping[Key, Block]) -> dict[str, dict]:
    """The answers for the teams that these blocks hold whole, and the sums of the parts of the others."""
    whole, parts = {}, {}
    for group, block in blocks.items():
        in_part = block[IN_PART] > 0 if IN_PART in block.columns else np.zeros(len(block.copies), dtype=bool)
        if in_part.any():
            parts[group] = _team_sums(block.take(in_part), columns)
            block = block.take(~in_part)
        if len(block.copies):
            whole[group] = _team_block(_team_sums(block, columns), columns)
    return {"answers": question(whole), "parts": parts}


def _team_sums(block: Block, columns: Sequence[Column]) -> Tally:
    users = block.copies * block.sizes
    return Tally.of([block[TEAM]], chain([users], (users * block[column] for column in columns)))


def _team_block(teams: Tally, columns: Sequence[Column]) -> Block:
    codes, sizes = teams.keys[:, 0], teams.sums[:, 0]
    means = dict(zip(columns, teams.sums[:, 1:].T / sizes, strict=True))
    labels = {TEAM: codes, _SIZE: sizes, BUCKET: codes % BUCKETS, PLACE: codes}
    return Block({**means, **labels}, np.ones(len(codes)))


def _with_team_noise(teams: Users[Key], moments: Mapping[Key, Moments]) -> dict[Key, Moments]:
    """A second pass, since a team's part in the noise depends on its group's size and means."""

    def noise(group: Key, block: Block) -> dict[str, Array]:
        own = moments[group]
        offsets = block.matrix(own.names) - own.mean
        # A column without variance would otherwise keep the rounding of its teams' means.
        cov = team_covariance(offsets * (np.diag(own.cov) != 0), block.sizes, own.users)
        return {"cov": cov, "sizes": np.array([np.sum(block.sizes**power) for power in (0, 1, 2, 4)])}

    found = teams.summarise(noise)
    return {group: TeamMoments(moments[group], own["cov"], Teams.of(*own["sizes"])) for group, own in found.items()}


class ArrayUsers(Users[Key]):
    """Users who are all in this process, as one block for each group."""

    def __init__(self, columns: Iterable[Column], blocks: Mapping[Key, Block]) -> None:
        present = {group: block for group, block in blocks.items() if len(block.copies)}
        in_teams = any(TEAM in block.columns for block in blocks.values())
        super().__init__(present, columns, lambda question: question(present), in_teams)

    @classmethod
    def of(cls, rows: Mapping[Key, Array], columns: Sequence[Column] = COUNTS) -> "ArrayUsers[Key]":
        """From a matrix for each group, with one row per user."""
        blocks = {}
        for group, matrix in rows.items():
            values: dict[str, Array] = dict(zip(columns, np.asarray(matrix, dtype=float).T, strict=True))
            blocks[group] = Block(values, np.ones(len(matrix)))
        return cls(columns, blocks)
