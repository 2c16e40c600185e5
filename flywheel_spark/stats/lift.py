"""Fieller's test of a relative lift, and the interval of all the lifts that it keeps.

The lift ρ is tested by holding effect - ρ · control against zero. The standard error is thus taken at ρ, and not at the
observed ratio, where it would shrink whenever the treatment happens to be low.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from scipy.special import ndtr, ndtri, stdtr, stdtrit


def as_normal(score: float, degrees: float) -> float:
    """The z that is as unlikely as this score of Student's t."""
    return score if degrees == math.inf else math.copysign(ndtri(stdtr(degrees, -abs(score))), score)


def as_student(z: float, degrees: float) -> float:
    """The standard errors that stand for a positive z, when the error has these degrees of freedom."""
    return z if degrees == math.inf else -float(stdtrit(degrees, ndtr(-z)))


class Covariance(NamedTuple):
    """Of the control's level and the effect."""

    control: float
    both: float
    effect: float

    def variance_at(self, lift: float) -> float:
        return max(self.effect - 2 * lift * self.both + lift**2 * self.control, 0)


@dataclass(frozen=True)
class LiftTest:
    control: float
    effect: float
    covariances: tuple[Covariance, ...]
    """The usual one, and the one from both arms pooled. Whichever gives the larger error counts."""
    far: float = 1.0
    """By this factor the error is larger for a lift that lies beyond the estimate, seen from zero."""
    never_negative: bool = False
    """Whether the metric cannot be negative, so that no lift is below -100%."""
    degrees: float = math.inf
    """Of freedom, where teams were randomised. Every z below is that of a normal law all the same."""

    def gap(self, lift: float) -> float:
        return self.effect - lift * self.control

    def error(self, lift: float) -> float:
        """The standard error of the `gap`."""
        variance = max(covariance.variance_at(lift) for covariance in self.covariances)
        return self._stretch(self.gap(lift)) * math.sqrt(variance)

    def z_score(self, lift: float) -> float:
        gap, error = self.gap(lift), self.error(lift)
        if not error:
            return math.copysign(math.inf, gap) if gap else 0.0
        return as_normal(gap / error, self.degrees)

    def interval(self, z: float) -> tuple[float | None, float | None]:
        """The lowest and the highest lift within z standard errors. An end is None where there is none."""
        if not self.control:
            return None, None
        low = min(self._end(covariance, z, side=-1) for covariance in self.covariances)
        high = max(self._end(covariance, z, side=1) for covariance in self.covariances)
        return low if math.isfinite(low) else None, high if math.isfinite(high) else None

    def _stretch(self, gap: float) -> float:
        return self.far if (gap < 0) == (self.effect >= 0) else 1.0

    def _end(self, covariance: Covariance, z: float, side: int) -> float:
        """A root of gap² = z² · variance, which is a quadratic in the lift. All is in units of the control's level."""
        z = as_student(z, self.degrees) * self._stretch(-side * self.control)
        lift = self.effect / self.control
        noise = Covariance(*(term / self.control / self.control for term in covariance))
        curvature = 1 - z**2 * noise.control
        has_floor = side < 0 and self.never_negative and self.control > 0 and lift >= -1
        if has_floor and (lift + 1) ** 2 <= z**2 * noise.variance_at(-1):
            return -1.0
        if curvature == 0 or (curvature < 0 and not has_floor):  # the control's level may be zero
            return side * math.inf
        determinant = noise.control * noise.effect - noise.both**2
        half_width = z * math.sqrt(max(noise.variance_at(lift) - z**2 * determinant, 0))
        return (lift - z**2 * noise.both + side * half_width) / curvature
