"""Results for the report's tests, made by the product's own statistics, and a parser for its pages."""

from html.parser import HTMLParser

import numpy as np
import pytest

from flywheel_spark.documents.pretests import AAResults, AATest, Plan
from flywheel_spark.documents.results import Check, Results
from flywheel_spark.stats.delta import compare, undefined
from flywheel_spark.stats.metrics import Design
from flywheel_spark.stats.results import row_of
from flywheel_spark.stats.statistics import Anchor, cascade_of


def _row(effect=0.2, se=0.02, control=1.0, tests=1, estimate=None, reason=None, **key):
    """A row whose control has no noise. `tests` is the size of its Holm family."""
    key = {
        "metric": "share_views",
        "estimator": "anchored",
        "arm": "treatment",
        "segment": None,
        "headline": True,
    } | key
    estimate = (
        undefined(reason) if reason else estimate or compare(control, control + effect, [np.diag([0, se**2])], 0.05)
    )
    row = row_of(estimate, Design("control", (), Anchor({})), **key)
    if not row.headline or row.p_value is None:
        return row
    return changed(
        row, p_holm=min(1.0, tests * row.p_value), sequential_p_holm=min(1.0, tests * row.sequential_p_value)
    )


def changed(model, **fields):
    """Validated again, unlike pydantic's own copies."""
    return type(model).model_validate(dict(model) | fields)


def _arm(role, direct, q):
    mean = {"y_d": direct, "y_s": q, "w_s": 1.0}
    return {"role": role, "users": 5000, "mean": mean, "cov": np.eye(3).tolist(), "q": q, "multiplier": 1 / (1 - q)}


def _document(*rows, inference="fixed", as_of=None, settings=None, arms=None, **fields):
    rows = list(rows) or [_row(), _row(0.1, estimator="dm", headline=False)]
    usual = {"control": _arm("control", 0.8, 0.2)} | {row.arm: _arm("treatment", 0.9, 0.25) for row in rows}
    given = {"timezone": "UTC", "alpha": 0.05, "control": "control", "holdout": "holdout", "split": None}
    given |= {"population": None, "segments": [], "pre_period_days": 0, "planned_days": 28, "planned_users": None}
    given |= {"metrics": {}, "events": "logs/views", "assignments": "logs/arms", "origin": "depth", "dedupe": True}
    given |= {"headline": "anchored"}
    cascade = {"control": cascade_of(0.8, [0.2]), "treatment": cascade_of(0.9, [0.25])}
    led = [
        row
        for row in rows
        if row.headline and row.status == "ok" and (row.metric, row.segment) == ("share_views", None)
    ]
    dropped = {"duplicate": 1200, "self_share": 34, "no_sender": 0, "invalid": 0}
    command = "daily" if inference == "sequential" else "analyze"
    return Results.model_validate(
        {
            "schema_version": 1,
            "experiment": "share_button",
            "start": "2026-11-01",
            "end": "2026-11-14",
            "events": {"read": 101_234, "used": 100_000, "dropped": dropped},
            "arms": {label: arm | (arms or {}).get(label, {}) for label, arm in usual.items()},
            "results": rows,
            "checks": [{"name": "sample_ratio", "status": "ok", "message": "The arms are as planned.", "advice": ""}],
            "settings": given | (settings or {}),
            "log": {"totals": {"y_d": 78_000, "y_s": 22_000}, "generations": 1, "eligible_users": 90_000},
            "cascades": {row.arm: cascade | {"estimator": row.estimator} for row in led},
            "run": {"command": command, "version": "1.0.0", "as_of": as_of, "inference": inference},
        }
        | fields
    )


class Page(HTMLParser):
    """A page as a browser would take it: its elements, and the text that a reader sees."""

    def __init__(self, html):
        super().__init__()
        self.elements, self._texts = [], []
        self.feed(html)
        self.text = " ".join(" ".join(self._texts).split())

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        if self.lasttag != "style":
            self._texts.append(data)

    def find(self, tag):
        return [attributes for name, attributes in self.elements if name == tag]


@pytest.fixture
def row():
    return _row


@pytest.fixture
def document():
    return _document


@pytest.fixture
def parse():
    return Page


@pytest.fixture
def change():
    return changed


@pytest.fixture
def lower():
    """The settings of a metric for which lower is better."""
    keys = {"better": "lower", "source": None, "aggregate": "sum", "column": "x", "where": None, "value_cap": None}
    return lambda metric: {"metric_settings": {metric: keys}}


@pytest.fixture
def failed():
    return Check(name="sample_ratio", status="fail", message="The arms differ in size.", advice="Find out why.")


@pytest.fixture
def aa():
    test = {"replicates": 102, "undefined": 2, "p_values": [(at + 0.5) / 100 for at in range(100)]}
    test |= {"rejection_rate": 0.05, "rejection_rate_se": 0.0218, "ks_distance": 0.005, "ks_p_value": 1.0}
    test |= {"status": "ok", "message": "The test is calibrated on this log."}
    sparse = AATest(**test | {"replicates": 200, "undefined": 100, "status": "warn", "message": "Many gave none."})
    head = {"schema_version": 1, "experiment": None, "start": None, "end": None, "metric": "share_views"}
    head |= {"users": 12_000, "population": "Users absent from the log are not counted.", "seed": 7, "alpha": 0.05}
    return AAResults(**head, **test, metrics={"revenue": sparse})


@pytest.fixture
def plan():
    rows = [
        {"metric": "share_views", "days": days, "share": share, "users": 1000 * share, "reason": None}
        | {"detectable": 0.1 / (days * share) ** 0.5}
        for days in (1, 4, 16)
        for share in (0.25, 1.0)
    ]
    rows[0] |= {"detectable": None, "reason": "Too few views."}
    head = {"schema_version": 1, "start": "2026-10-01", "end": "2026-10-16", "alpha": 0.05, "power": 0.8}
    return Plan(**head, population="All listed users count.", notes=["CUPED is not assumed."], rows=rows)
