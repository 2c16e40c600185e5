"""Documents for the report's tests, and a parser for its pages."""

import math
from dataclasses import asdict
from html.parser import HTMLParser

import pytest

from flywheel_spark.stats.results import Row


def _row(effect=0.2, se=0.02, control=1.0, tests=1, **fields):
    """A row with normal intervals. The sequential ones are 1.5 times as wide, and `tests` multiplies the p-values."""
    row = {"metric": "share_views", "estimator": "flywheel", "arm": "treatment", "headline": True} | fields
    if row.get("status") == "undefined":
        return asdict(Row(**row))
    values = {"control": control, "treatment": control + effect, "effect": effect, "se": se}
    values["relative"] = effect / control if control else None
    for prefix, error in (("", se), ("sequential_", 1.5 * se)):
        p_value = math.erfc(abs(effect) / error / math.sqrt(2))
        values[f"{prefix}p_value"] = p_value
        values[f"{prefix}p_holm"] = min(1.0, tests * p_value) if row["headline"] else None
        for end, value in (("low", effect - 1.96 * error), ("high", effect + 1.96 * error)):
            values[f"{prefix}ci_{end}"] = value
            values[f"{prefix}relative_ci_{end}"] = value / control if control else None
    return asdict(Row(**values | row))


def _arm(role, direct, q):
    mean = {"y_d": direct, "y_s": q, "w_s": 1.0}
    return {"role": role, "users": 5000, "mean": mean, "cov": None, "q": q, "multiplier": 1 / (1 - q)}


def _document(*rows, inference="fixed", **fields):
    rows = list(rows) or [_row(), _row(0.1, estimator="dm", headline=False)]
    arms = {"control": _arm("control", 0.8, 0.2)} | {row["arm"]: _arm("treatment", 0.9, 0.25) for row in rows}
    settings = {"timezone": "UTC", "alpha": 0.05, "control": "control", "holdout": "holdout", "split": None}
    settings |= {"population": None, "segments": [], "pre_period_days": 0, "planned_days": 28, "planned_users": None}
    settings |= {"metrics": {}, "events": "logs/views", "assignments": "logs/arms", "origin": "depth", "dedupe": True}
    dropped = {"duplicate": 1200, "self_share": 34, "no_sender": 0, "invalid": 0}
    return {
        "schema_version": 1,
        "experiment": "share_button",
        "start": "2026-11-01",
        "end": "2026-11-14",
        "events": {"read": 101_234, "used": 100_000, "dropped": dropped},
        "arms": arms,
        "results": rows,
        "checks": [{"name": "sample_ratio", "status": "ok", "message": "The arms are as planned.", "advice": ""}],
        "settings": settings,
        "run": {"command": "analyze", "version": "1.0.0", "as_of": None, "inference": inference},
    } | fields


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
def failed():
    return {"name": "sample_ratio", "status": "fail", "message": "The arms differ in size.", "advice": "Find out why."}


@pytest.fixture
def aa():
    test = {"replicates": 102, "undefined": 2, "p_values": [(at + 0.5) / 100 for at in range(100)]}
    test |= {"rejection_rate": 0.05, "rejection_rate_se": 0.0218, "ks_distance": 0.005, "ks_p_value": 1.0}
    test |= {"status": "ok", "message": "The test is calibrated on this log."}
    empty = dict.fromkeys(test) | {"replicates": 102, "undefined": 102, "p_values": []}
    empty |= {"status": "fail", "message": "No split gave an estimate."}
    head = {"schema_version": 1, "experiment": None, "start": None, "end": None, "metric": "share_views"}
    head |= {"users": 12_000, "population": "Users absent from the log are not counted.", "seed": 7, "alpha": 0.05}
    return head | test | {"metrics": {"revenue": empty}}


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
    return head | {"population": "All listed users count.", "notes": ["CUPED is not assumed."], "rows": rows}
