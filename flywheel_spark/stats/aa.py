"""A/A tests by re-randomisation, from a summary of the users: the log is not read again."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import kolmogorov, ndtr

from flywheel_spark.stats.delta import linearise
from flywheel_spark.stats.estimators import tested
from flywheel_spark.stats.evidence import Evidence
from flywheel_spark.stats.influence import own_variance_shares
from flywheel_spark.stats.moments import Array, Group, Moments, PhaseArm, arm_of, by_phase, phase_of
from flywheel_spark.stats.statistics import HALVES, Point, Statistic, point_of
from flywheel_spark.stats.users import Units

# MERGED: Splitting users in two at random, many times at once, from their units.


_BITS_SET = np.array([byte.bit_count() for byte in range(256)], dtype=float)


@dataclass(frozen=True, eq=False)
class Half:
    """One of the two parts, with a row for each split. `sums` and `products` are around the units' centre."""

    units: Units
    users: Array
    sums: Array
    products: Array

    @property
    def point(self) -> Point:
        return point_of(self.users, self.units.names, self.units.centre + self.sums / self.users[:, None])

    def variance(self, gradient: Array) -> Array:
        """Of `gradient` times the means."""
        squares = np.einsum("ri,rij,rj->r", gradient, self.products, gradient)
        centred = squares - np.sum(gradient * self.sums, axis=1) ** 2 / self.users
        return np.asarray(centred / (self.users - 1) / self.users)


class Splitter:
    """Sends each unit to the second half with this chance."""

    def __init__(self, units: Units, chance: float = 0.5) -> None:
        order = np.argsort(units.copies > 8, kind="stable")
        self.units = units
        self._chance = chance
        self._table = np.column_stack([units.users, units.sums, units.products.reshape(len(order), -1)])[order]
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
        users, sums, products = np.split(totals, [1, 1 + size], axis=1)
        return Half(self.units, users.ravel(), sums, products.reshape(-1, size, size))


_DRAWS_AT_ONCE = 2_000_000
_FEWEST_IN_A_HALF = 15
_NEARLY_EVEN = 1 / 6
"""Up to two users for one, a fair coin does as well and costs less."""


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
        """The Kolmogorov-Smirnov distance from the uniform law, and its p-value (Stephens' approximation)."""
        size = len(self.p_values)
        above = np.arange(1, size + 1) / size - np.sort(self.p_values)
        distance = float(max(above.max(), 1 / size - above.min()))
        return distance, float(kolmogorov(distance * (math.sqrt(size) + 0.12 + 0.11 / math.sqrt(size))))


def calibrations(evidence: Evidence, replicates: int, seed: int) -> dict[str, Calibration]:
    """A/A tests within the control, for each metric that has an estimate there. Other arms may hold a real effect."""
    design = evidence.design
    users = tested(design).view(evidence).table
    chances = _chances(users.moments(), design.control)
    controls = {group: users.moments()[group] for group in chances}
    share = sum(own.users for own in controls.values()) / sum(own.users for own in users.moments().values())
    halves = {metric.name: design.halves(metric, share) for metric in design.summed_metrics}
    statistics = {name: tested(design, half.metric).statistic(half) for name, half in halves.items()}

    phases: dict[str, list[Splitter]] = {}
    for group, control in controls.items():
        forms = {metric: own_variance_shares(statistics[metric], halves[metric], control) for metric in halves}
        for metric, units in users.units(group, {metric: form for metric, form in forms.items() if form}).items():
            phases.setdefault(metric, []).append(Splitter(units, chances[group]))
    return {
        metric: calibrate(phases[metric], statistic, replicates, seed, design.alpha)
        for metric, statistic in statistics.items()
        if metric in phases
    }


def _chances(moments: Mapping[Group, Moments], control: str) -> dict[Group, float]:
    """For each phase of the control, a user's chance of the second half: that of its least even comparison.

    With heavy senders, an uneven split gives more false alarms than an even one. Small phases beside a larger one are
    left out, since chance could leave one of their halves empty.
    """
    phases = by_phase(moments)
    chances, smaller_half = {}, {}
    for group, own in moments.items():
        if arm_of(group) != control:
            continue
        shares = [other.users / (other.users + own.users) for other in phases[phase_of(group)].values()]
        chance = max(shares, key=lambda share: abs(share - 0.5))
        chances[group] = 0.5 if abs(chance - 0.5) <= _NEARLY_EVEN else chance
        smaller_half[group] = own.users * min(chances[group], 1 - chances[group])
    fewest = min(_FEWEST_IN_A_HALF, max(smaller_half.values()))
    return {group: chance for group, chance in chances.items() if smaller_half[group] >= fewest}


def calibrate(
    phases: Sequence[Splitter], statistic: Statistic, replicates: int, seed: int, alpha: float
) -> Calibration:
    """Split each phase at random, `replicates` times, and test the `HALVES`."""
    rng = np.random.default_rng(seed)
    batch = max(1, _DRAWS_AT_ONCE // sum(len(splitter.units.copies) for splitter in phases))
    found = []
    for start in range(0, replicates, batch):
        halves: dict[Group, Half] = {}
        for phase, splitter in enumerate(phases):
            for arm, half in zip(HALVES, splitter.split(rng, min(batch, replicates - start)), strict=True):
                halves[PhaseArm(phase, arm)] = half
        with np.errstate(all="ignore"):
            z = _z_scores(statistic, halves)
        found.append(2 * ndtr(-np.abs(z[np.isfinite(z)])))
    return Calibration(replicates, np.concatenate(found), alpha)


def _z_scores(statistic: Statistic, halves: Mapping[Group, Half]) -> Array:
    """Of each split; NaN where the statistic is undefined."""
    points = {group: half.point for group, half in halves.items()}
    found = linearise(statistic, points)
    variance = sum(half.variance(found.of_effect[group]) for group, half in halves.items())
    needs = [half.users > 1.5 for half in halves.values()] + [one.holds for one in statistic.requirements(points)]
    defined = np.logical_and.reduce(np.broadcast_arrays(*needs))
    return np.where(defined, (found.treatment - found.control) / np.sqrt(variance), np.nan)
