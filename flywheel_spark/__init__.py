"""A/B tests of sharing features, corrected for resharing (Cheng, Li, Wang and Si, KDD 2026).

`analyze` estimates what a launch would do, and decides on it. `plan` sizes a test, and `aa` and `backtest` try the
method on your own log. `help()` on each has its keywords and an example.
"""

from flywheel_spark.api.functions import aa, analyze, backtest, plan
from flywheel_spark.errors import InputError
from flywheel_spark.result import Report, Result

__all__ = ["InputError", "Report", "Result", "aa", "analyze", "backtest", "plan"]
__version__ = "0.1.0"
