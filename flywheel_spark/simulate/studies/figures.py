"""A study's figures (bias, MSE, coverage and rates), as a table for the terminal, figures.csv and a plot."""

import csv
import io
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flywheel_spark.config import loose_key
from flywheel_spark.errors import InputError
from flywheel_spark.simulate.studies.definition import Setting, Study
from flywheel_spark.simulate.studies.replications import ALPHA, POWER, Replication
from flywheel_spark.simulate.studies.tasks import Block, Finished, blocks_of, estimand_of, kind_of
from flywheel_spark.stats.moments import Array
from flywheel_spark.stats.monte_carlo import accuracy, mean_with_error

_FIGURES = ("truth", "bias", "mse", "coverage", "rejection_rate", "lift")

_ACCURACY = {"truth": "truth", "bias": "bias", "mse": "MSE", "coverage": "coverage"}
_HEADINGS = {
    "looks": {"rejection_rate": "alarm rate"},
    "power": {"lift": "planned lift", "rejection_rate": "power"},
    "decisions": {"rejection_rate": "launch rate"},
}

FIGURES_FILE = "figures.csv"
COLUMNS = ("study", "replicates", "seed", "setting", "estimator", "figure", "value", "se")

_NO_EFFECT = 1e-9

Row = dict[str, Any]

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#F0E442", "#AAAAAA")
"""Okabe and Ito's palette and greys, which colour-blind readers can tell apart."""

_MARKERS = "os^Dv<>PX"
_WIDTH = 0.8

Series = dict[str, list["StudyCell"]]
"""By estimator, one cell per setting."""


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
            figures = _figures_of(study.measure, rows, truth) if len(rows) > 1 else {}
            draws = rows[:, 0] if len(rows) else rows
            cells.append(StudyCell(setting, name, draws, study.replicates - len(rows), figures))
    return cells


def _figures_of(measure: str, rows: Array, truth: tuple[float, float]) -> dict[str, tuple[float, float]]:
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


def headings(study: Study) -> dict[str, str]:
    """The figures worth showing, and what to call them."""
    return _HEADINGS.get(study.measure, _ACCURACY)


def label(setting: Setting) -> str:
    """The swept values, in the order of the sweep's keys."""
    return ", ".join(os.path.basename(str(value)) for value in setting.values.values())


def table(study: Study, cells: Sequence[StudyCell]) -> str:
    rows = [[", ".join(study.sweep), "estimator", *headings(study).values(), "undefined"]]
    for cell in cells:
        figures = [with_error(*cell.figures[name]) if name in cell.figures else "" for name in headings(study)]
        rows.append([label(cell.setting), cell.estimator, *figures, str(cell.undefined)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    return "\n".join([f"{study.name}: {study.replicates:,} replications, ± one Monte Carlo standard error", *lines])


def with_error(value: float, error: float) -> str:
    """The value to the second significant digit of its error."""
    if error == 0:
        return f"{value:.4g}"
    digits = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def figures_csv(documents: Sequence[Mapping[str, Any]], earlier: bytes | None) -> bytes:
    """From the studies' NAME.json. The rows of other studies in the `earlier` file are kept."""
    names = {document["study"] for document in documents}
    rows = [row for row in _read(earlier or b"") if row["study"] not in names]
    for document in documents:
        rows += _rows(document)
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


def _read(content: bytes) -> list[Row]:
    reader = csv.DictReader(io.StringIO(content.decode("utf-8-sig", errors="replace")))
    return list(reader) if tuple(reader.fieldnames or ()) == COLUMNS else []


def _rows(document: Mapping[str, Any]) -> Iterator[Row]:
    study = {key: document[key] for key in ("study", "replicates", "seed")}
    for result in document["results"]:
        scenario = {loose_key(key): value for key, value in result["scenario"].items()}
        setting = " ".join(f"{key}={scenario[loose_key(key)]}" for key in document["sweep"])
        cell = study | {"setting": setting, "estimator": result["estimator"]}
        for figure, value, error in _figures(result):
            yield cell | {"figure": figure, "value": value, "se": error}


def _figures(result: Mapping[str, Any]) -> Iterator[tuple[str, float, float | None]]:
    for name, value in result.items():
        if f"{name}_se" in result and value is not None:
            yield name, value, result[f"{name}_se"]
    truth = result["truth"]
    if truth is not None and abs(truth) > _NO_EFFECT:
        yield "relative_bias", result["bias"] / truth, result["bias_se"] / abs(truth)
    yield "undefined", result["undefined"], None


def plot(study: Study, cells: Sequence[StudyCell]) -> bytes:
    """A PNG. Error bars are two Monte Carlo standard errors."""
    series = {name: [cell for cell in cells if cell.estimator == name] for name in study.compared}
    rates = study.measure in ("looks", "power", "decisions")
    figure = Figure(figsize=(7 if rates else 12, 3.8), layout="constrained")
    if rates:
        panels = [figure.subplots()]
        _points(panels[0], series, "rejection_rate", POWER if study.measure == "power" else ALPHA)
        panels[0].set_title(headings(study)["rejection_rate"].capitalize())
    else:
        panels = list(figure.subplots(1, 3, width_ratios=[3, 2, 2]))
        _boxes(panels[0], series)
        _mse(panels[1], series, joined=len(study.sweep) == 1)
        _points(panels[2], series, "coverage", 1 - ALPHA)
        panels[2].set_title("Coverage of the 95% interval")
    for axes in panels:
        _frame(axes, study)
    figure.legend(*panels[0 if rates else 1].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.suptitle(f"{study.name}: {study.replicates:,} replications", parse_math=False)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return picture.getvalue()


def _boxes(axes: Axes, series: Series) -> None:
    for at, cells in enumerate(series.values()):
        for position, cell in enumerate(cells):
            if "truth" in cell.figures:
                axes.boxplot(
                    cell.draws,
                    positions=[position + _offset(at, series)],
                    widths=0.8 * _WIDTH / len(series),
                    patch_artist=True,
                    boxprops={"facecolor": _COLOURS[at % len(_COLOURS)]},
                    medianprops={"color": "black"},
                    flierprops={"markersize": 2, "markeredgecolor": _COLOURS[at % len(_COLOURS)]},
                )
                left = position + _offset(at, series) - _WIDTH / len(series) / 2
                axes.hlines(cell.figures["truth"][0], left, left + _WIDTH / len(series), "black", "dashed", linewidth=1)
    axes.set_title("Estimates (dashed: the truth)")


def _mse(axes: Axes, series: Series, *, joined: bool) -> None:
    for at, (name, cells) in enumerate(series.items()):
        values, errors = _column(cells, "mse")
        style = _MARKERS[at % len(_MARKERS)] + "-" * joined
        axes.errorbar(
            range(len(cells)),
            values,
            2 * errors,
            fmt=style,
            color=_COLOURS[at % len(_COLOURS)],
            label=name,
            markersize=4,
        )
    if any(cell.figures.get("mse", (0, 0))[0] > 0 for cells in series.values() for cell in cells):
        axes.set_yscale("log")
    axes.set_title("Mean squared error")


def _points(axes: Axes, series: Series, figure: str, nominal: float) -> None:
    for at, (name, cells) in enumerate(series.items()):
        values, errors = _column(cells, figure)
        positions = np.arange(len(cells)) + _offset(at, series) / 2
        axes.errorbar(
            positions,
            values,
            2 * errors,
            fmt=_MARKERS[at % len(_MARKERS)],
            color=_COLOURS[at % len(_COLOURS)],
            label=name,
            markersize=4,
        )
    axes.axhline(nominal, color="black", linestyle="dashed", linewidth=1)


def _column(cells: Sequence[StudyCell], figure: str) -> np.ndarray:
    return np.array([cell.figures.get(figure, (np.nan, np.nan)) for cell in cells]).T


def _offset(at: int, series: Series) -> float:
    return _WIDTH * ((at + 0.5) / len(series) - 0.5)


def _frame(axes: Axes, study: Study) -> None:
    labels = [label(setting) for setting in study.settings()]
    axes.set_xticks(range(len(labels)), labels, rotation=90 if len(labels) > 5 else 0, parse_math=False)
    axes.set_xlim(-0.5, len(labels) - 0.5)
    axes.set_xlabel(", ".join(study.sweep))
    axes.spines[["top", "right"]].set_visible(False)
