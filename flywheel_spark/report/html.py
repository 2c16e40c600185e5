"""Self-contained HTML pages: no script, no network, and every value escaped by the template engine."""

import base64
import hashlib
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from importlib import resources
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined
from markupsafe import Markup, escape

from flywheel_spark.errors import printable
from flywheel_spark.report import axes, calibration, charts, flywheel, numbers, planning, provenance, reading
from flywheel_spark.report.reading import SHARE_VIEWS, Document, Reading
from flywheel_spark.report.trend import trend as trend_charts
from flywheel_spark.report.verdict import LABELS, verdicts
from flywheel_spark.result import SCHEMA_VERSION

_STATUSES = {
    "failed": "Run failed",
    "reported": "Reported",
    "no_data": "No data yet",
    "not_started": "Not started",
    "ended": "Ended",
}
"""The index lists experiments in this order."""


def report_page(document: Document, trend: Sequence[Document] = ()) -> str:
    return _report(document, trend, embedded=False)


def notebook_display(document: Document, trend: Sequence[Document] = ()) -> str:
    """The report in a sandboxed frame, so that its styles and the notebook's stay apart."""
    page = escape(_report(document, trend, embedded=True))
    style = "width:100%;height:720px;border:1px solid #dde2e8;border-radius:8px;resize:vertical"
    return f'<iframe title="Flywheel report" sandbox="" style="{style}" srcdoc="{page}"></iframe>'


def index_page(entries: Sequence[Document], as_of: str) -> str:
    """All experiments with their latest result; those whose run failed come first."""
    groups = _grouped(entries, lambda entry: entry["status"])
    ordered = {status: groups[status] for status in (*_STATUSES, *groups) if status in groups}
    return _render("index.html", groups=ordered, statuses=_STATUSES, as_of=as_of, verdicts=verdicts)


def aa_page(aa: Document) -> str:
    return _render("aa.html", aa=aa, calibration=calibration)


def plan_page(plan: Document) -> str:
    return _render("plan.html", plan=plan, planning=planning)


def _report(document: Document, trend: Sequence[Document], embedded: bool) -> str:
    rows = reading.readings(document)
    metrics = _grouped((row for row in rows if row.segment is None), lambda row: row.metric)
    segments: list[Reading] = [row for row in rows if row.segment is not None and row.headline]
    share_views = metrics.get(SHARE_VIEWS, [])
    return _render(
        "report.html",
        document=document,
        embedded=embedded,
        verdicts=verdicts(document),
        failures=reading.checks(document, "fail"),
        warnings=reading.checks(document, "warn"),
        passed=reading.checks(document, "ok"),
        sequential=reading.sequential(document),
        interval=reading.confidence(document),
        wheels=flywheel.wheels(document),
        splits=flywheel.splits(document),
        share_views=share_views,
        metrics=metrics,
        segments=_grouped(segments, lambda row: row.metric),
        trend=trend_charts(trend, [row for row in share_views if row.headline]),
        trend_days=len(trend),
        provenance=provenance,
    )


def _grouped(items: Iterable[Any], key: Callable[[Any], str]) -> dict[str, list[Any]]:
    groups: dict[str, list[Any]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def _render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FunctionLoader(_source),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_visible,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    style = _source("style.css")
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    environment.globals.update(style=Markup(style), style_hash=digest, format_version=SCHEMA_VERSION, labels=LABELS)
    environment.globals.update(axes=axes, charts=charts, numbers=numbers, reading=reading)
    environment.filters["by_arm"] = lambda rows: _grouped(rows, lambda row: row.arm).items()
    return environment


def _source(name: str) -> str:
    return (resources.files(__package__) / "templates" / name).read_text(encoding="utf-8")


def _visible(value: object) -> object:
    """Control characters are spelt out, so that a label cannot hide or reverse the text beside it."""
    plain = isinstance(value, str) and not isinstance(value, Markup) and not value.isprintable()
    return printable(str(value)) if plain else value
