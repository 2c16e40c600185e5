"""An A/A document as the terminal and the page both show it."""

from collections import Counter
from collections.abc import Sequence

from flywheel_spark.documents.pretests import AATest
from flywheel_spark.report import numbers


def histogram(p_values: Sequence[float], bins: int) -> list[int]:
    """Counts in equal bins from 0 to 1. The last bin includes 1."""
    counts = Counter(min(int(p * bins), bins - 1) for p in p_values)
    return [counts[at] for at in range(bins)]


def rate(test: AATest) -> str:
    return f"{numbers.percent(test.rejection_rate)} (standard error {numbers.percent(test.rejection_rate_se)})"


def uniformity(test: AATest) -> str:
    distance = numbers.number(test.ks_distance, digits=2)
    return f"Kolmogorov-Smirnov distance {distance}, {numbers.p_equals(test.ks_p_value)}"
