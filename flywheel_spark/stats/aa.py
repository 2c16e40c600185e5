"""A/A tests by re-randomisation, from a summary of the users: the log is not read again."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from flywheel_spark.stats.delta import Means, linearise
from flywheel_spark.stats.estimators import tested
from flywheel_spark.stats.evidence import Evidence
from flywheel_spark.stats.influence import Forms, VarianceShares, own_variance_shares
from flywheel_spark.stats.metrics import HALVES, Metric
from flywheel_spark.stats.moments import (
    Array,
    Group,
    Linear,
    PhaseArm,
    Teams,
    arm_of,
    by_phase,
    degrees_of_freedom,
    phase_of,
    sampling_covariance,
    shared_phases,
)
from flywheel_spark.stats.statistics import Point, Statistic, point_of
from flywheel_spark.stats.users import BUCKET, BUCKETS, PLACE, TEAM, Block, Tally

_DRAWS_AT_ONCE = 2_000_000
_FEWEST_IN_A_HALF = 15
_NEARLY_EVEN = 1 / 6
"""Up to two users for one, a fair coin does as well and costs less."""
MOST_VECTORS = 50_000
"""A metric of counts alone is split user by user, if a group has no more than this many different vectors."""
_OWN_UNIT = 1 / 64
"""A user with more of the variance than this is not put in a bucket. At most 64 are, per metric."""
_BITS_SET = np.array([byte.bit_count() for byte in range(256)], dtype=float)


@dataclass(frozen=True, eq=False)
class Units:
    """What is sent to one half or the other as a whole: single users or teams, or buckets of them.

    Row k stands for `copies[k]` identical units. `totals[k]` has the `_amounts` or `_team_amounts` of one of them.
    """

    names: tuple[str, ...]
    centre: Array
    copies: Array
    totals: Array

    @classmethod
    def of_rows(cls, rows: Array, names: tuple[str, ...], copies: Array) -> "Units":
        """Each row is the vector of `copies` single users."""
        centre = copies @ rows / copies.sum()
        return cls(names, centre, copies, np.array(list(_amounts(rows - centre))).T)


def _amounts(centred: Array) -> Iterator[Array]:
    """For each user: 1, then each centred column, then the upper triangle of their products."""
    yield np.ones(len(centred))
    yield from centred.T
    for left, right in combinations_with_replacement(centred.T, 2):
        yield left * right


def _team_amounts(centred: Array, sizes: Array) -> Iterator[Array]:
    """For each team: the `_amounts` of its size and its users' centred sums, and then its size to the fourth power."""
    yield from _amounts(np.column_stack([sizes, centred * sizes[:, None]]))
    yield sizes**4


def _tally_units(forms: Forms, group: Group, block: Block) -> dict[Metric, dict[str, Tally]]:
    """By metric, the users by bucket. Counts are also tallied by vector, which may take few rows."""
    own_forms = forms.get(group, {})
    if BUCKET not in block.columns:
        return {metric: {"vectors": _by_vector(block, form, limit=None)} for metric, form in own_forms.items()}

    heavy = {metric: form.of(block) > _OWN_UNIT for metric, form in own_forms.items()}
    heavy_in_value = np.zeros(len(block.copies), dtype=bool)
    for metric, form in own_forms.items():
        if not _only_counts(form):
            heavy_in_value |= heavy[metric]
    own_unit = np.where(block[PLACE] < 0, block[PLACE], block[PLACE] + BUCKETS)

    found = {}
    for metric, form in own_forms.items():
        unit = np.where(heavy[metric] | heavy_in_value, own_unit, block[BUCKET])
        centred, of_teams = block.matrix(form.names) - form.centre, TEAM in block.columns
        amounts = _team_amounts(centred, block.sizes) if of_teams else _amounts(centred)
        found[metric] = {"buckets": Tally.of([unit], amounts)}
        if _only_counts(form) and not of_teams:
            found[metric]["vectors"] = _by_vector(block, form, limit=MOST_VECTORS + 1)
    return found


def _only_counts(form: Linear) -> bool:
    return all(column.amount.counts_views for column in form.names)


def _by_vector(block: Block, form: Linear, limit: int | None) -> Tally:
    return Tally.of([block[column] for column in form.names], [block.copies], limit)


def _units(tallies: Mapping[str, Tally], form: Linear) -> Units:
    vectors, buckets = tallies.get("vectors"), tallies.get("buckets")
    if vectors is not None and len(vectors.keys) != vectors.limit:
        return Units.of_rows(vectors.keys, form.names, vectors.sums[:, 0])
    assert buckets is not None
    return Units(form.names, form.centre, np.ones(len(buckets.keys)), buckets.sums)


@dataclass(frozen=True, eq=False)
class Half:
    """One of the two parts, with a row for each split. `sums` and `products` are around the units' centre."""

    units: Units
    users: Array
    sums: Array
    products: Array
    teams: Teams | None = None

    @property
    def point(self) -> Point:
        return point_of(self.users, self.units.names, self.units.centre + self.sums / self.users[:, None])

    def variance(self, gradient: Array) -> Array:
        """Of `gradient` times the means."""
        squares = np.einsum("ri,rij,rj->r", gradient, self.products, gradient)
        scatter = squares - np.sum(gradient * self.sums, axis=1) ** 2 / self.users
        return sampling_covariance(scatter, self.users)


@dataclass(frozen=True, eq=False, kw_only=True)
class TeamHalf(Half):
    """Its `products` are by unit, since a team's part in the variance depends on the size of the half that it is in."""

    members: Array
    """By split and unit, 1 where the unit is in this half."""

    @classmethod
    def of(cls, units: Units, members: Array) -> "TeamHalf":
        width = len(units.names)
        totals, products = members @ units.totals, units.totals[:, 2 + width : -1]
        teams = Teams.of(totals[:, 0], totals[:, 1], totals[:, 2 + width], totals[:, -1])
        return cls(units, totals[:, 1], totals[:, 2 : 2 + width], products, teams, members=members)

    def variance(self, gradient: Array) -> Array:
        """As `team_covariance`. In a bucket of several teams, all of which are small, one size stands for each."""
        of_size = -np.sum(gradient * self.sums, axis=1) / self.users
        form = np.column_stack([of_size, gradient])
        rows, columns = np.triu_indices(form.shape[1])
        squares = (form[:, rows] * form[:, columns] * np.where(rows == columns, 1, 2)) @ self.products.T
        others = self.users[:, None] - self.products[:, 0] / self.units.totals[:, 1]
        return np.asarray(np.sum(self.members * squares / np.maximum(others, 1), axis=1) / self.users)


class TeamSplitter(NamedTuple):
    """As `Splitter`, for teams."""

    units: Units
    chance: float

    def split(self, rng: np.random.Generator, splits: int) -> tuple[Half, Half]:
        second = (rng.random((splits, len(self.units.copies))) < self.chance).astype(float)
        return TeamHalf.of(self.units, 1 - second), TeamHalf.of(self.units, second)


class Splitter:
    """Sends each unit to the second half with this chance."""

    def __init__(self, units: Units, chance: float = 0.5) -> None:
        order = np.argsort(units.copies > 8, kind="stable")
        self.units = units
        self._chance = chance
        self._table = units.totals[order]
        self._copies = units.copies[order].astype(np.int64)

    def split(self, rng: np.random.Generator, splits: int) -> tuple[Half, Half]:
        copies, table = self._copies, self._table
        # Most vectors are rare. Their fair coins are the bits of a random byte, which is far cheaper than a binomial.
        rare = int((copies <= 8).sum()) if self._chance == 0.5 else 0
        coins = (2 ** copies[:rare] - 1).astype(np.uint8)
        heads = _BITS_SET[rng.integers(0, 256, (splits, rare), dtype=np.uint8) & coins]
        counts = rng.binomial(copies[rare:], 1 - self._chance, (splits, len(copies) - rare))
        totals = heads @ table[:rare] + counts.astype(float) @ table[rare:]
        return self._half(totals), self._half(copies @ table - totals)

    def _half(self, totals: Array) -> Half:
        size = len(self.units.names)
        users, sums, upper = np.split(totals, [1, 1 + size], axis=1)
        rows, columns = np.triu_indices(size)
        products = np.empty((len(totals), size, size))
        products[:, rows, columns] = upper
        products[:, columns, rows] = upper
        return Half(self.units, users.ravel(), sums, products)


@dataclass(frozen=True, eq=False)
class Calibration:
    """The p-values of the splits in which the estimate was defined."""

    replicates: int
    p_values: Array
    alpha: float

    @property
    def undefined(self) -> int:
        return self.replicates - len(self.p_values)

    @property
    def rejection_rate(self) -> float:
        return float(np.mean(self.p_values < self.alpha))

    @property
    def rejection_rate_se(self) -> float:
        return math.sqrt(self.rejection_rate * (1 - self.rejection_rate) / len(self.p_values))

    def uniformity(self) -> tuple[float, float]:
        """The Kolmogorov-Smirnov distance from the uniform law, and its p-value."""
        from scipy.stats import kstest  # takes half a second to import, and only `aa` needs it

        found = kstest(self.p_values, "uniform")
        return float(found.statistic), float(found.pvalue)


def calibrations(evidence: Evidence, replicates: int, seed: int) -> dict[str, Calibration]:
    """A/A tests within the control, for each metric that has an estimate there. Other arms may hold a real effect."""
    design = evidence.design
    view = tested(design).view(evidence)
    chances = _chances(view.means, design.control)
    controls = sum(view.moments[group].users for group in chances)
    share = controls / sum(moments.users for moments in view.moments.values())

    statistics = {}
    forms: dict[Group, dict[Metric, VarianceShares]] = {group: {} for group in chances}
    for metric in design.summed_metrics:
        halves = design.halves(metric, share)
        statistics[metric] = tested(design, metric).statistic(halves)
        for group in chances:
            if form := own_variance_shares(statistics[metric], halves, view.means[group]):
                forms[group][metric] = form

    tallies = view.table.teams().summarise(partial(_tally_units, forms))
    splitter = TeamSplitter if view.table.in_teams else Splitter
    found = {}
    for metric, statistic in statistics.items():
        phases = []
        for group, chance in chances.items():
            if metric in forms[group]:
                phases.append(splitter(_units(tallies[group][metric], forms[group][metric]), chance))
        if phases:
            found[metric.name] = calibrate(phases, statistic, replicates, seed, design.alpha)
    return found


def _chances(means: Means, control: str) -> dict[Group, float]:
    """For each phase of the control, a user's chance of the second half: that of its least even comparison.

    With heavy senders, an uneven split gives more false alarms than an even one. Small phases beside a larger one are
    left out, since chance could leave one of their halves empty.
    """
    phases = by_phase(means)
    chances, smaller_half = {}, {}
    for group, own in means.items():
        if arm_of(group) != control:
            continue
        shares = [other.units / (other.units + own.units) for other in phases[phase_of(group)].values()]
        chance = max(shares, key=lambda share: abs(share - 0.5))
        chances[group] = 0.5 if abs(chance - 0.5) <= _NEARLY_EVEN else chance
        smaller_half[group] = own.units * min(chances[group], 1 - chances[group])
    fewest = min(_FEWEST_IN_A_HALF, max(smaller_half.values()))
    return {group: chance for group, chance in chances.items() if smaller_half[group] >= fewest}


def calibrate(
    phases: Sequence[Splitter | TeamSplitter], statistic: Statistic, replicates: int, seed: int, alpha: float
) -> Calibration:
    """Split each phase at random, `replicates` times, and test the `HALVES`."""
    rng = np.random.default_rng(seed)
    batch = max(1, _DRAWS_AT_ONCE // sum(len(splitter.units.copies) for splitter in phases))
    found = []
    for start in range(0, replicates, batch):
        halves: dict[Group, Half] = {}
        with np.errstate(all="ignore"):
            for phase, splitter in enumerate(phases):
                for arm, half in zip(HALVES, splitter.split(rng, min(batch, replicates - start)), strict=True):
                    halves[PhaseArm(phase, arm)] = half
            found.append(_p_values(statistic, halves))
    return Calibration(replicates, np.concatenate(found), alpha)


def _p_values(statistic: Statistic, halves: Mapping[Group, Half]) -> Array:
    """Of the splits in which the statistic is defined."""
    points = {group: half.point for group, half in halves.items()}
    found = linearise(statistic, points)
    variance = sum(half.variance(found.of_effect[group]) for group, half in halves.items())
    needs = [(half.teams.number if half.teams else half.users) > 1.5 for half in halves.values()]
    needs += [need.holds for need in statistic.requirements(points)]
    scores = -np.abs(found.treatment - found.control) / np.sqrt(variance)
    defined = np.logical_and.reduce(np.broadcast_arrays(np.isfinite(scores), *needs))
    degrees = degrees_of_freedom(shared_phases(halves, *HALVES))
    tails = stdtr(degrees, scores) if np.ndim(degrees) else ndtr(scores)
    return np.asarray(2 * tails[defined])
