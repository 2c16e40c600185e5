"""Any table or file, read as the canonical DataFrames. docs/reference/inputs.md describes what is read."""

from flywheel_spark.inputs.assignments import AssignmentTable, read_assignments
from flywheel_spark.inputs.events import EventLog, read_events
from flywheel_spark.inputs.failures import EmptyTable, explained, no_rows_lost, rows_changed, unchanged
from flywheel_spark.inputs.metrics import MetricTable, may_be_money, read_metric_tables
from flywheel_spark.inputs.sources import partition_files

__all__ = [
    "AssignmentTable",
    "EmptyTable",
    "EventLog",
    "MetricTable",
    "explained",
    "may_be_money",
    "no_rows_lost",
    "partition_files",
    "read_assignments",
    "read_events",
    "read_metric_tables",
    "rows_changed",
    "unchanged",
]
