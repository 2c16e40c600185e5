"""Moments in, estimates out. This layer never imports PySpark."""

from flywheel_spark.errors import InputError, quoted
from flywheel_spark.stats import statistics as _statistics
from flywheel_spark.stats.delta import Estimate
from flywheel_spark.stats.delta import contrast as _contrast
from flywheel_spark.stats.moments import Moments

__all__ = ["Estimate", "Moments", "estimate"]


def estimate(control: Moments, treatment: Moments, *, estimator: str = "flywheel", alpha: float = 0.05) -> Estimate:
    """Compare two arms from their moments alone.

    The moments are of y_d, y_s and w_s. With o_d and o_s as well, `flywheel` and `dm` estimate that valued metric;
    `poisson` estimates reactivation.
    """
    values = ("o_d", "o_s") if {"o_d", "o_s"} & {*control.names, *treatment.names} else None
    known = {
        "flywheel": _statistics.flywheel(values),
        "dm": _statistics.total(values or ("y_d", "y_s")),
        "poisson": _statistics.poisson(),
    }
    if estimator not in known:
        raise InputError(f"Unknown estimator {quoted([estimator])}. Choose one of {quoted(known)}.")
    if not 0 < alpha < 1:
        raise InputError(f"alpha is {alpha}; it must lie between 0 and 1.")
    return _contrast(known[estimator], control, treatment, alpha)
