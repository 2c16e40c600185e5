"""How an analysis was configured, as its result holds it."""

from flywheel_spark.config import Source, label_key
from flywheel_spark.documents.results import Settings
from flywheel_spark.errors import without_secrets
from flywheel_spark.inputs import EventLog
from flywheel_spark.pipeline.task import Task


def settings_of(task: Task, source: EventLog) -> Settings:
    config, experiment = task.config, task.experiment
    return Settings.model_validate(
        experiment.model_dump()
        | {
            "timezone": config.timezone,
            "alpha": config.alpha,
            "control": label_key(experiment.control),
            "metrics": {name: metric.column or "" for name, metric in config.valued_metrics.items()},
            "metric_settings": {name: dict(one, source=_place(one)) for name, one in config.metrics.items()},
            "primary": task.primary,
            "guardrails": task.guardrails,
            "view_name": config.view_name,
            "events": _place(config.events),
            "assignments": _place(config.assignments),
            "headline": task.headline,
            "derive_depth": config.events.derive_depth,
            "events_where": config.events.where,
            "assignments_where": config.assignments.where,
            "weighted": "weight" in source.columns,
            "unique_views": config.events.unique_views,
            "origin": source.origin,
            "dedupe": config.events.dedupe and "event_id" in source.columns,
        }
    )


def _place(source: Source) -> str | None:
    return without_secrets(source.path) if source.path else source.place
