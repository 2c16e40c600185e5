"""Faults that bias the estimate by an amount that can be gauged. They warn only when together they matter."""

from collections.abc import Sequence
from dataclasses import dataclass

from flywheel_spark.advice import Message, Text
from flywheel_spark.checks.check import Facts, ok, warn
from flywheel_spark.documents.results import SHARE_VIEWS, Check

NEGLIGIBLE, SERIOUS = 0.05, 0.15
"""As shares of the effect. Between the two, a bias matters if it is larger than the standard error."""


@dataclass(frozen=True)
class Bias:
    """What a check gives in place of its outcome, when that depends on the estimate and on the other such checks."""

    name: str
    message: Text
    advice: Text
    of_effect: float = 0.0
    """The share of the effect by which the estimate may be off."""
    of_resharing: float = 0.0
    """The same for the part of the effect that comes from a change in resharing."""


def judged(biases: Sequence[Bias], facts: Facts) -> list[Check]:
    """Nearly all of them understate an effect, so their sizes add up. If that matters, the larger ones warn."""
    resharing, noise = _from_resharing(facts), _noise(facts)
    sizes = [min(bias.of_effect + resharing * bias.of_resharing, 1) for bias in biases]
    matters = sum(sizes) > min(max(noise, NEGLIGIBLE), SERIOUS)
    checks = []
    for bias, size in zip(biases, sizes, strict=True):
        if matters and (size > NEGLIGIBLE or size == max(sizes)):
            checks.append(
                warn(bias.name, Message(bias.message, f" The error is roughly {size:.0%} of it."), bias.advice)
            )
        else:
            small = f" The error is {f'roughly {size:.0%}' if size >= 0.01 else 'under 1%'} of it, "
            checks.append(ok(bias.name, Message(bias.message, small, "which is too little to matter here.")))
    return checks


def _noise(facts: Facts) -> float:
    """The standard error as a share of the effect on share views, in the treatment where that is least."""
    rows = [row for row in facts.headlines if row.metric == SHARE_VIEWS]
    return min((row.se / abs(row.effect) for row in rows if row.se and row.effect), default=1.0)


def _from_resharing(facts: Facts) -> float:
    """The largest share of a lift that the direct views do not explain. It is 1 where no lift is clear.

    A fault in the log's cascades grows with them, so the share is multiplied by a launch's growth in reshares.
    """
    shares = []
    if _noise(facts) < 1 / 3:
        for cascade in facts.cascades.values():
            (direct, *reshares), (direct_after, *reshares_after) = cascade.control, cascade.treatment
            before, after = sum(cascade.control), sum(cascade.treatment)
            if min(direct, direct_after, sum(reshares)) > 0 and after != before:
                lift = after / before - 1
                growth = (sum(reshares_after) / direct_after) / (sum(reshares) / direct)
                shares.append(min(abs(1 - (direct_after / direct - 1) / lift), 1) * max(growth, 1))
    return max(shares, default=1.0)
