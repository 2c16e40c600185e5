"""An A/A document as the terminal and the page both show it."""

from collections import Counter
from collections.abc import Sequence

from flywheel_spark.report import numbers
from flywheel_spark.report.reading import Document


def tests(aa: Document) -> list[tuple[str, Document]]:
    """Each metric's name and its test, share views first."""
    return [(aa["metric"], aa), *aa.get("metrics", {}).items()]


def histogram(p_values: Sequence[float], bins: int) -> list[int]:
    """Counts in equal bins from 0 to 1. The last bin includes 1."""
    counts = Counter(min(int(p * bins), bins - 1) for p in p_values)
    return [counts[at] for at in range(bins)]


def rate(test: Document) -> str:
    if not numbers.known(test["rejection_rate"]):
        return numbers.MISSING
    return f"{numbers.percent(test['rejection_rate'])} (standard error {numbers.percent(test['rejection_rate_se'])})"


def uniformity(test: Document) -> str:
    if not numbers.known(test["ks_distance"]):
        return numbers.MISSING
    distance = numbers.number(test["ks_distance"], digits=2)
    return f"Kolmogorov-Smirnov distance {distance}, {numbers.p_equals(test['ks_p_value'])}"
