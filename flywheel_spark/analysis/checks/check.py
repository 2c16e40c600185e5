"""One check's outcome."""

from collections.abc import Iterable
from dataclasses import dataclass

OK, WARN, FAIL = "ok", "warn", "fail"

SURPRISING = 0.001
"""The p-value below which a test of the data's health fires. Checks run on every report, so it is strict."""


@dataclass(frozen=True)
class Check:
    name: str
    status: str
    message: str
    """What was found, and what it means."""
    advice: str = ""
    """What to do about it."""


def worst(checks: Iterable[Check]) -> Check:
    return max(checks, key=lambda check: (OK, WARN, FAIL).index(check.status))


def p_text(p_value: float) -> str:
    return f"p = {p_value:.2g}" if p_value > 1e-300 else "p < 1e-300"
