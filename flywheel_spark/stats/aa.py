"""A/A tests by re-randomisation, from a summary of the users: the log is not read again."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import kolmogorov, ndtr

from flywheel_spark.stats.moments import Array
from flywheel_spark.stats.statistics import Statistic, subcritical
from flywheel_spark.stats.users import Cells

_DRAWS_AT_ONCE = 2_000_000
_BITS_SET = np.array([byte.bit_count() for byte in range(256)], dtype=float)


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


def calibrate(cells: Cells, statistic: Statistic, replicates: int, seed: int, alpha: float) -> Calibration:
    """Send each unit to one half or the other by a fair coin, `replicates` times, and test the halves."""
    rng = np.random.default_rng(seed)
    order = np.argsort(cells.copies > 8, kind="stable")
    table = np.column_stack([cells.users, cells.sums, cells.products.reshape(len(order), -1)])[order]
    copies = cells.copies[order].astype(np.int64)
    # Most vectors are rare. Their coins are the bits of one random byte, which is far cheaper than a binomial draw.
    rare = int((copies <= 8).sum())
    coins = (2 ** copies[:rare] - 1).astype(np.uint8)
    whole, batch, found = copies @ table, max(1, _DRAWS_AT_ONCE // len(order)), []
    for start in range(0, replicates, batch):
        size = min(batch, replicates - start)
        heads = _BITS_SET[rng.integers(0, 256, (size, rare), dtype=np.uint8) & coins]
        counts = rng.binomial(copies[rare:], 0.5, (size, len(copies) - rare))
        half = heads @ table[:rare] + counts.astype(float) @ table[rare:]
        with np.errstate(all="ignore"):
            (one, noise), (other, more) = _half(half, cells, statistic), _half(whole - half, cells, statistic)
            z = (one - other) / np.sqrt(noise + more)
        found.append(2 * ndtr(-np.abs(z[np.isfinite(z)])))
    return Calibration(replicates, np.concatenate(found), alpha)


def _half(totals: Array, cells: Cells, statistic: Statistic) -> tuple[Array, Array]:
    """The statistic and its variance in each split's half; NaN where it is undefined."""
    size = len(cells.names)
    users, sums = totals[:, 0], totals[:, 1 : 1 + size]
    mean = cells.centre + sums / users[:, None]
    value, gradient = statistic.function(mean)
    squares = np.einsum("ri,rij,rj->r", gradient, totals[:, 1 + size :].reshape(-1, size, size), gradient)
    variance = (squares - np.sum(gradient * sums, axis=1) ** 2 / users) / (users - 1) / users
    defined = (users > 1.5) & subcritical(mean) & (mean[:, 2] * users > 0.5)
    return np.where(defined, value, np.nan), variance
