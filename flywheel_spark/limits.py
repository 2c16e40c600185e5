"""Bounds on all that reaches the driver. docs/reference/inputs.md states them."""

MAX_ARMS = 50
MAX_PHASES = 20
MAX_EXCLUDED_DAYS = 1000
MAX_METRICS = 50
MAX_SEGMENTS = 10
MAX_SEGMENT_VALUES = 250
MAX_EXPERIMENTS = 500
MAX_REPLICATES = 1_000_000
MAX_BACKTEST_VIEWS = 5_000_000
MAX_DRIVER_CELLS = 10_000_000
"""Numbers of a per-user table, which take 80 MB. FLYWHEEL_DRIVER_CELLS lowers it."""

MAX_SQL_LENGTH = 1_000_000
"""Characters of a `where` or a `query`."""
MAX_SQL_NESTING = 64
MAX_SQL_CHAIN = 200
MAX_WHERE_TERMS = 1000

USUAL_SHARES = (0.01, 0.05, 0.1, 0.25, 0.5, 1.0)
"""The shares of all users that a plan is made for, unless others are given."""
