"""Signs that users were not put into arms one by one, and regardless of what the treatment does."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from flywheel_spark.stats.columns import SENT
from flywheel_spark.stats.moments import Array, Group
from flywheel_spark.stats.users import Users

SURPRISING = 0.001
"""The p-value below which a test of the data's health fires. Checks run on every report, so it is strict."""

_FEW_IDLE = 0.05
_FEWEST_LIGHT = 30
_FEWEST_EXPECTED = 5


class Association(NamedTuple):
    chi_square: float
    degrees: int

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.degrees, self.chi_square)) if self.degrees else 1.0


def lists_only_senders(users: Users[Group]) -> bool:
    """Where many users sent just one view, many others sent none, unless the list was made from the log."""
    idle = everyone = 0.0
    for histogram in users.histograms().values():
        idle += float(histogram.copies @ ~histogram.columns(SENT).any(axis=1))
        everyone += histogram.copies.sum()
    if idle > _FEW_IDLE * everyone:
        return False
    light = 0.0
    for histogram in users.senders().values():
        light += histogram.copies @ np.isclose(histogram.vectors.sum(axis=1), 1)
    return bool(light >= _FEWEST_LIGHT and idle <= _FEW_IDLE * light)


def association(users: Array) -> Association:
    """Between the rows and the columns of a table of counts. Those that are too small to test are left out."""
    while min(users.shape) > 1:
        rows, columns = users.sum(axis=1), users.sum(axis=0)
        expected = np.outer(rows, columns) / max(users.sum(), 1)
        if expected.min() >= _FEWEST_EXPECTED:
            return Association(float(((users - expected) ** 2 / expected).sum()), (len(rows) - 1) * (len(columns) - 1))
        axis = 0 if rows.min() <= columns.min() else 1
        users = np.delete(users, np.argmin((rows, columns)[axis]), axis)
    return Association(0.0, 0)
