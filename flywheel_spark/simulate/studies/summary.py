"""Replications to bias, MSE, coverage and rates, each with its Monte Carlo standard error."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flywheel_spark.errors import InputError
from flywheel_spark.simulate.studies.checkpoints import Finished
from flywheel_spark.simulate.studies.definition import Setting, Study
from flywheel_spark.simulate.studies.experiments import Replication
from flywheel_spark.simulate.studies.tasks import Block, blocks_of, estimand_of, kind_of
from flywheel_spark.stats.moments import Array
from flywheel_spark.stats.monte_carlo import accuracy, mean_with_error

_FIGURES = ("truth", "bias", "mse", "coverage", "rejection_rate", "lift")


@dataclass(frozen=True, eq=False)
class StudyCell:
    """One estimator in one setting. `draws` has the first number of each replication in which it was defined."""

    setting: Setting
    estimator: str
    draws: Array
    undefined: int
    figures: dict[str, tuple[float, float]]
    """By name, the value and its standard error. Those that do not apply are absent."""

    def to_dict(self) -> dict[str, Any]:
        values = self.setting.scenario.model_dump(mode="json")
        row: dict[str, Any] = {"scenario": values, "estimator": self.estimator, "undefined": self.undefined}
        for name in _FIGURES:
            row[name], row[f"{name}_se"] = self.figures.get(name, (None, None))
        return row


def summarise(study: Study, finished: Mapping[Block, Finished]) -> list[StudyCell]:
    cells = []
    for setting in study.settings():
        blocks = blocks_of(study, setting.scenario)
        outcomes: dict[str, list[Replication]] = {}
        for block in blocks:
            outcomes.setdefault(block.kind, []).extend(finished[block].outcomes)
        for name in study.compared:
            truth = _one_truth([finished[block].truths[estimand_of(study, name)] for block in blocks]), 0.0
            if study.measure == "reactivation":
                truth = mean_with_error(np.array([outcome["reactivation"][0] for outcome in outcomes["launch"]]))
            rows = np.array([outcome[name] for outcome in outcomes[kind_of(study, name)] if name in outcome])
            figures = _figures(study.measure, rows, truth) if len(rows) > 1 else {}
            draws = rows[:, 0] if len(rows) else rows
            cells.append(StudyCell(setting, name, draws, study.replicates - len(rows), figures))
    return cells


def _figures(measure: str, rows: Array, truth: tuple[float, float]) -> dict[str, tuple[float, float]]:
    if measure in ("looks", "decisions"):
        return {"rejection_rate": mean_with_error(rows[:, 0])}
    if measure == "power":
        return {"rejection_rate": mean_with_error(rows[:, 0]), "lift": mean_with_error(rows[:, 1])}
    return accuracy(rows, *truth)


def _one_truth(found: list[float]) -> float:
    if not np.allclose(found, found[0], rtol=1e-6, atol=1e-12):
        raise InputError(
            f"Workers drew different worlds from one seed: the true effect runs from {min(found)} to {max(found)}. "
            "Install the same NumPy and igraph on all of them, and remove the checkpoints folder."
        )
    return found[0]
