"""The content of results.json."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from flywheel_spark import __version__
from flywheel_spark.analysis.checks import Check
from flywheel_spark.analysis.task import Task
from flywheel_spark.analysis.views import Views
from flywheel_spark.config import Source, label_key
from flywheel_spark.result import SCHEMA_VERSION, plain
from flywheel_spark.stats.moments import COUNTS, Moments
from flywheel_spark.stats.results import Row
from flywheel_spark.stats.statistics import subcritical
from flywheel_spark.window import Window, day_date

_ROW_KEY = dict.fromkeys(("metric", "estimator", "arm", "segment"))


def result_document(
    task: Task, views: Views, moments: Mapping[str, Moments], rows: Sequence[Row], found: Sequence[Check]
) -> dict[str, Any]:
    counts, control = views.counts(task.window), label_key(task.experiment.control)
    document = {
        "schema_version": SCHEMA_VERSION,
        "experiment": task.experiment.id,
        **dates(task.window),
        "events": {"read": counts.read, "used": counts.used, "dropped": counts.dropped},
        "arms": {arm: _arm(one, arm == control) for arm, one in moments.items()},
        "results": [_ROW_KEY | asdict(row) for row in rows],
        "checks": [asdict(check) for check in found],
        "settings": _settings(task, views),
        "run": {
            "command": "daily" if task.as_of else "analyze",
            "version": __version__,
            "as_of": task.as_of and task.as_of.isoformat(),
            "inference": "sequential" if task.as_of else "fixed",
        },
    }
    return plain(document)


def dates(window: Window) -> dict[str, str | None]:
    days = {"start": window.first, "end": window.last}
    return {name: None if day is None else day_date(day).isoformat() for name, day in days.items()}


def _arm(moments: Moments, is_control: bool) -> dict[str, Any]:
    counts = moments.select(COUNTS)
    _, reshared, received = counts.mean
    return {
        "role": "control" if is_control else "treatment",
        "users": counts.users,
        "mean": dict(zip(COUNTS, counts.mean.tolist(), strict=True)),
        "cov": counts.cov.tolist() if counts.users > 1 else None,
        "q": reshared / received if received else None,
        "multiplier": received / (received - reshared) if subcritical(counts.mean) else None,
    }


def _settings(task: Task, views: Views) -> dict[str, Any]:
    config, experiment = task.config, task.experiment
    return {
        "timezone": config.timezone,
        "alpha": config.alpha,
        **experiment.model_dump(exclude={"id", "start", "end"}),
        "control": label_key(experiment.control),
        "metrics": {name: metric.column for name, metric in config.metrics.items()},
        "events": _place(config.events),
        "assignments": _place(config.assignments),
        "origin": views.log.origin,
        "dedupe": config.events.dedupe and "event_id" in views.log.columns,
    }


def _place(source: Source) -> str | None:
    """Where a table is, without any password in its URI: reports are passed around."""
    return re.sub(r"(?<=://)[^/@]*:[^@]*@", "", source.path) if source.path else source.table
