"""A result as the bytes of its three files. The same document always gives the same bytes."""

import json
from collections.abc import Iterable, Sequence
from datetime import date
from typing import Any

import pyarrow as pa

from flywheel_spark.report.html import report_page
from flywheel_spark.report.reading import Document
from flywheel_spark.result import plain
from flywheel_spark.storage import parquet_bytes

_ESTIMATE = ("control", "treatment", "effect", "se", "ci_low", "ci_high", "p_value")
_RELATIVE = ("relative", "relative_ci_low", "relative_ci_high")
_SEQUENTIAL = ("ci_low", "ci_high", "relative_ci_low", "relative_ci_high", "p_value", "p_holm")

SCHEMA = pa.schema(
    [
        ("schema_version", pa.int32()),
        ("experiment", pa.string()),
        ("date", pa.date32()),
        ("start", pa.date32()),
        *((name, pa.string()) for name in ("metric", "estimator", "arm", "segment", "status", "reason")),
        *((name, pa.float64()) for name in _ESTIMATE + _RELATIVE),
        ("headline", pa.bool_()),
        ("p_holm", pa.float64()),
        *((f"sequential_{name}", pa.float64()) for name in _SEQUENTIAL),
    ]
)
"""Fixed, so that a column has the same type in every file, even where all its values are null."""


def result_files(document: Document, trend: Sequence[Document] = ()) -> dict[str, bytes]:
    """File name to content, in the order to write them: whoever finds results.json finds the others too."""
    return {
        "results.parquet": parquet_bytes(results_table([document])),
        "report.html": report_page(document, trend).encode(),
        "results.json": json_bytes(document),
    }


def json_bytes(document: Document) -> bytes:
    """Strict JSON: a number that is not finite becomes null."""
    return (json.dumps(plain(document), indent=2, allow_nan=False) + "\n").encode()


def results_table(documents: Iterable[Document]) -> pa.Table:
    """One row per document, metric, estimator, arm and segment."""
    rows = [plain(row) | _identity(document) for document in documents for row in document.get("results", ())]
    return pa.Table.from_pylist(rows, schema=SCHEMA)


def _identity(document: Document) -> dict[str, Any]:
    start, end = (date.fromisoformat(str(day)) if (day := document.get(key)) else None for key in ("start", "end"))
    version, experiment = document.get("schema_version"), document.get("experiment")
    return {"schema_version": version, "experiment": experiment, "date": end, "start": start}
