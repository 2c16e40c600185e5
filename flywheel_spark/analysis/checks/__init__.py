"""Whether a result can be trusted. docs/checks.md lists the checks and their thresholds."""

from flywheel_spark.analysis.checks.assignments import of_assignments
from flywheel_spark.analysis.checks.check import Check
from flywheel_spark.analysis.checks.days import missing_days, pre_period, young_window
from flywheel_spark.analysis.checks.estimates import calibration, calibrations, of_estimates
from flywheel_spark.analysis.checks.log import of_log

__all__ = [
    "Check",
    "calibration",
    "calibrations",
    "missing_days",
    "of_assignments",
    "of_estimates",
    "of_log",
    "pre_period",
    "young_window",
]
