"""figures.csv: the figures of all studies in a folder, one to a row."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from flywheel_spark.config import loose_key

FILE = "figures.csv"
COLUMNS = ("study", "replicates", "seed", "setting", "estimator", "figure", "value", "se")

_NO_EFFECT = 1e-9

Row = dict[str, Any]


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
