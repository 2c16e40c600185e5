"""backtest.json."""

from typing import Literal

from flywheel_spark.documents.model import Advising, Document, Model, Number

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


class BacktestSettings(Model):
    keep: float
    on: Literal["all", "direct", "reshares"]
    unit: Literal["share", "view"]
    traffic: float
    cap: float
    alpha: float
    max_views: int


class BacktestLog(Model):
    used: int
    """The views that count in the log."""
    sampled: float
    """The fraction of its cascades that were taken."""
    views: int
    """Those in the cascades taken, without any whose ancestry reaches no direct view."""
    users: int
    eligible_users: int
    cyclic: int = 0
    """The views that were left out because their parents lead round in a cycle. A sample does not count them."""


class Truth(Model):
    effect: float
    relative: float


class Score(Model):
    """Each figure has its Monte Carlo standard error beside it."""

    estimator: str
    undefined: int
    bias: Number
    bias_se: Number
    mse: Number
    mse_se: Number
    coverage: Number
    coverage_se: Number
    power: float
    power_se: float
    quantiles: list[float] | None
    """Of its estimates, at QUANTILES."""
    objection: str | None
    """Why it is not to be trusted on this log, if it is not."""


class Backtest(Document):
    settings: BacktestSettings
    replicates: int
    seed: int
    log: BacktestLog
    truth: Truth
    results: list[Score]
    trusted: str | None
    advice: Advising = ""
    """What to change so that the trusted estimator is the headline."""
