"""flywheel validate"""

import argparse
import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from flywheel_spark.cli import arguments
from flywheel_spark.cli.console import DONE, show
from flywheel_spark.errors import InputError, quoted

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from flywheel_spark.config import Config
    from flywheel_spark.inputs import AssignmentTable
    from flywheel_spark.pipeline.task import Task


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, metavar="FILE", help="a TOML configuration")
    arguments.add_engine(parser)


def run(args: argparse.Namespace) -> int:
    config = arguments.configuration(args, "events", "assignments")
    show("\n".join(arguments.on_engine(args, config, lambda host: _findings(host.session(), config))))
    return DONE


def _findings(spark: "SparkSession", config: "Config") -> list[str]:
    from flywheel_spark.inputs import explained, read_assignments, read_events, read_metric_tables
    from flywheel_spark.pipeline.task import Task

    experiments = config.experiments or [config.experiment(None)]
    tasks = [Task(config, experiment) for experiment in experiments]
    dated = config.events.infer_origin or any(task.window.bounded for task in tasks)
    with explained():
        log = read_events(spark, config, dated=dated, scan=False)
        assignments = read_assignments(spark, config)
        metric_tables = read_metric_tables(spark, config, {}, scan=False)
        lines = [
            f"events: {', '.join(sorted(log.columns))}; origins from {log.origin}",
            f"metrics: {', '.join(config.metric_names)}",
        ]
        for task in tasks if config.experiments else ():
            with _naming(task):
                assignments.of(task.experiment)
                lines.append(f"experiment {task.experiment.id}: reads {task.checked().days}")
        verdict = _rehearsed(spark, tasks, assignments)
    notes = [*log.notes, *assignments.notes, *log.remarks, *assignments.remarks]
    for table in metric_tables:
        notes += [*table.notes, *table.remarks]
    return [*lines, *notes, *verdict]


def _rehearsed(spark: "SparkSession", tasks: "list[Task]", assignments: "AssignmentTable") -> list[str]:
    """An experiment may be waiting for its data, or have outlived them. But not all that have begun."""
    from flywheel_spark.analysis.run import MOST_ROWS, rehearse
    from flywheel_spark.inputs import EmptyTable

    whole, empty = [], []
    for task in tasks:
        try:
            with _naming(task):
                whole.append(rehearse(spark, task, assignments))
        except EmptyTable as error:
            empty.append((task, error))
    for task, lack in empty:
        if not whole and (task.experiment.start or dt.date.min) < dt.date.today():
            raise lack

    lines = [str(lack) for _, lack in empty]
    if not all(whole):
        lines.append(f"Of the log, the first {MOST_ROWS:,} rows of each window were tried.")
    if empty:
        return [*lines, "Nothing else is wrong, but an experiment without data cannot be analysed."]
    return [*lines, "The configuration and the columns are valid."]


@contextmanager
def _naming(task: "Task") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if task.experiment.id is not None:
            error.args = (f"Experiment {quoted([task.experiment.id])}: {error!s}",)
        raise
