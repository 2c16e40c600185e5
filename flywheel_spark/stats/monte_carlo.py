"""Monte Carlo: independent random streams, and many estimates of a known truth as bias, MSE and coverage."""

import math
import zlib

import numpy as np

from flywheel_spark.stats.moments import Array


def accuracy(rows: Array, truth: float, truth_se: float) -> dict[str, tuple[float, float]]:
    """From rows of an effect and perhaps its interval. The errors of bias and MSE include a simulated truth's."""
    (bias, bias_se), (mse, mse_se) = mean_with_error(rows[:, 0] - truth), mean_with_error((rows[:, 0] - truth) ** 2)
    figures = {
        "truth": (truth, truth_se),
        "bias": (bias, math.hypot(bias_se, truth_se)),
        "mse": (mse, math.hypot(mse_se, 2 * bias * truth_se)),
    }
    if rows.shape[1] > 1:
        low, high = rows[:, 1], rows[:, 2]
        figures |= {
            "coverage": mean_with_error((low <= truth) & (truth <= high)),
            "rejection_rate": mean_with_error((low > 0) | (high < 0)),
        }
    return figures


def mean_with_error(values: np.ndarray) -> tuple[float, float]:
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values)))


def stream(seed: int, purpose: str, replicate: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), replicate)))
