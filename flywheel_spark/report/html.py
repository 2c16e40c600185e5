"""Self-contained HTML pages."""

from collections.abc import Sequence
from html import escape

from flywheel_spark.report.reading import Document
from flywheel_spark.report.terminal import result_text


def report_page(document: Document, trend: Sequence[Document] = ()) -> str:
    return f'<!doctype html><meta charset="utf-8"><pre>{escape(result_text(document))}</pre>'
