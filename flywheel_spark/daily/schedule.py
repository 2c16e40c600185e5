"""Which experiments get a report today.

An ended experiment's last report is redone until late events can no longer change it. After that it is *settled*, and
is redone only when its days of the log or its settings change, or on a rebuild.
"""

import datetime as dt
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, ValidationError

from flywheel_spark.daily.log_changes import Stamps, changed_partitions, stamps_in
from flywheel_spark.daily.manifest import digest
from flywheel_spark.daily.outcomes import Outcome
from flywheel_spark.daily.publish import Output, folder_name
from flywheel_spark.documents.results import Results
from flywheel_spark.errors import InputError
from flywheel_spark.pipeline.log import partitions_of
from flywheel_spark.pipeline.task import Task
from flywheel_spark.storage import Folder
from flywheel_spark.window import Window, day_number

_EDIT_FAILED = " Its last report is for earlier settings: with today's, some of its data is missing."


class Settled(BaseModel):
    """What a settled report was made from."""

    format_version: Literal[1, 2] = 2
    files: Stamps | None
    """None where they cannot be listed."""
    settings: str | None = None
    """A digest of the settings. None in version 1."""
    tried: str | None = None
    """A digest of later settings, under which the report could not be made again."""


@dataclass(frozen=True)
class Schedule:
    output: Output
    folder: Folder
    """It has a `Settled` file for each settled experiment."""
    stamps: Callable[[], Stamps | None]
    """The log's files, as listed once before anything is read."""
    rebuild: bool

    def idle(self, task: Task) -> Outcome | None:
        """Why the experiment gets no report today, if it gets none."""
        experiment, name = task.experiment, str(task.experiment.id)
        if experiment.start and task.as_of and experiment.start > task.as_of:
            return Outcome(name, "not_started", f"It starts on {experiment.start}.")
        if not _is_settled(task):
            return None
        latest = self.output.latest(name)
        if latest is None:
            return _ended(task, f" For a report, run --as-of {task.settles_on}.")
        if not is_final(latest, task) or self.rebuild:
            return None
        record = self._recorded(task)
        if self._changed(task, latest, record):
            return None
        if record is None or record.format_version == 1:
            self.record(task)
        return _ended(task, _EDIT_FAILED if _edit_failed(task, record) else "")

    def standing_report(self, task: Task) -> Results | None:
        """A settled experiment's last report. It must not be replaced by one that lacks expired days."""
        if not _is_settled(task):
            return None
        return self.output.report(str(task.experiment.id), task.experiment.end)

    def record(self, task: Task) -> None:
        """Remember what the latest report was made from, if it is final."""
        if task.settles_on and task.as_of and task.as_of >= task.settles_on:
            self._write(task, _settings_digest(task))

    def let_stand(self, task: Task, standing: Results) -> Outcome:
        """Remember that the last report could not be made again, so that the next run does not try."""
        before, today = self._recorded(task), _settings_digest(task)
        if _is_edited(task, standing, before):
            self._write(task, before.settings if before else None, tried=today)
            return _ended(task, _EDIT_FAILED)
        self._write(task, today)
        return _ended(task, " Some of its data has expired, so its last report stands.")

    def _write(self, task: Task, settings: str | None, tried: str | None = None) -> None:
        stamps = self._stamps(task)
        files = None if stamps is None else stamps_in(stamps, partitions_of(task.days, task.config))
        record = Settled(files=files, settings=settings, tried=tried)
        self.folder.write({_file(task): record.model_dump_json().encode()})

    def _changed(self, task: Task, latest: Results, record: Settled | None) -> bool:
        """Whether the settings or the log's files have changed since the last report."""
        if _is_edited(task, latest, record) and not _edit_failed(task, record):
            return True
        now = self._stamps(task)
        if now is None:
            return False
        if record is None or record.files is None:  # nothing is known of its files, and they may have been restored
            return _lacks_days(latest)
        return bool(changed_partitions(record.files, now, partitions_of(task.days, task.config)))

    def _recorded(self, task: Task) -> Settled | None:
        with suppress(ValidationError):
            return Settled.model_validate_json(self.folder.read(_file(task)) or b"")
        return None

    def _stamps(self, task: Task) -> Stamps | None:
        if task.config.events.date_column and task.config.events.path:
            with suppress(InputError):  # a log that has gone leaves a settled report as it is
                return self.stamps()
        return None


def _ended(task: Task, more: str) -> Outcome:
    return Outcome(str(task.experiment.id), "ended", f"It ended on {task.experiment.end}.{more}")


def _edit_failed(task: Task, record: Settled | None) -> bool:
    """Whether an earlier run has already tried today's settings, and could not make the report."""
    return record is not None and record.tried == _settings_digest(task)


def _is_edited(task: Task, report: Results, record: Settled | None) -> bool:
    """Whether the report was made under other settings. Without a record, only those that it shows are known."""
    if record and record.settings:
        return record.settings != _settings_digest(task)
    return _shown_settings(report) != _configured_settings(task)


def _settings_digest(task: Task) -> str:
    """Of all that a report depends on, except `end`. Defaults are left out, so that a new key changes no digest."""
    config = task.config
    if task.experiment.metrics is not None:
        config = config.model_copy(update={"metrics": task.chosen(config.metrics)})
    settings = config.model_dump(exclude={"experiments", "output", "state", "tables"}, exclude_defaults=True)
    tables = {}
    for source in config.sources:
        for name, table in config.tables_of(source).items():
            tables[name] = table.model_dump(exclude_defaults=True)
    return digest([settings, tables, task.experiment.model_dump(exclude={"end"}, exclude_defaults=True)])


def _shown_settings(report: Results) -> list[object]:
    shown = report.settings
    metrics = {}
    for name, column in shown.metrics.items():
        keys = shown.metric_settings.get(name)
        metrics[name] = (column, keys.where, keys.value_cap) if keys else (column, None, None)
    return [report.start, shown.excluded_days, shown.timezone, shown.events_where, shown.assignments_where, metrics]


def _configured_settings(task: Task) -> list[object]:
    config, experiment, valued = task.config, task.experiment, task.chosen(task.config.valued_metrics)
    metrics = {name: (keys.column or "", keys.where, keys.value_cap) for name, keys in valued.items()}
    excluded = list(experiment.excluded_days)
    return [experiment.start, excluded, config.timezone, config.events.where, config.assignments.where, metrics]


def is_final(latest: Results | None, task: Task) -> bool:
    """Whether the latest report is for the experiment's end, and was made when no more events could come."""
    settled = task.settles_on or dt.date.max
    return latest is not None and latest.end == task.experiment.end and (latest.run.as_of or settled) >= settled


def _lacks_days(results: Results) -> bool:
    return any(check.name in ("missing_days", "unusual_days") for check in results.checks_with("fail"))


def has_expired(fresh: Results, standing: Results) -> bool:
    """Whether a table has lost days since the standing report, so that the fresh one is the worse of the two."""
    window = Window.between(fresh.start, fresh.end).without(map(day_number, fresh.settings.excluded_days))
    earlier = {log_day.day for log_day in standing.days if day_number(log_day.day) in window}
    if standing.days:
        lost = bool(earlier - {log_day.day for log_day in fresh.days})
    else:
        lost = fresh.start == standing.start and fresh.events.read < standing.events.read
    faults = [
        {(check.name, check.status) for check in report.checks if check.status != "ok"} for report in (fresh, standing)
    ]
    now, before, new_warnings = fresh.settings, standing.settings, {name for name, _ in faults[0] - faults[1]}
    log_lost = lost and (_lacks_days(fresh) or fresh.start is None)
    history_lost = now.pre_period_days == before.pre_period_days and "pre_period" in new_warnings
    metrics_lost = now.metric_settings == before.metric_settings and "metric_tables" in new_warnings
    return log_lost or (fresh.start == standing.start and (history_lost or metrics_lost))


def _is_settled(task: Task) -> bool:
    return bool(task.settles_on and task.as_of and task.as_of > task.settles_on)


def _file(task: Task) -> str:
    return f"{folder_name(str(task.experiment.id))}.json"
