"""A/B tests of sharing features, corrected for resharing (Cheng, Li, Wang and Si, KDD 2026)."""

from flywheel_spark.api import analyze
from flywheel_spark.errors import InputError
from flywheel_spark.result import Result

__all__ = ["InputError", "Result", "analyze"]
__version__ = "0.1.0"
