"""Any table or file, read as the canonical DataFrames. docs/reference/inputs.md describes what is read."""

from flywheel_spark.inputs.changes import no_rows_lost, rows_changed, unchanged
from flywheel_spark.inputs.failures import EmptyTable, explained
from flywheel_spark.inputs.inventory import partition_files
from flywheel_spark.inputs.tables.assignments import AssignmentTable, read_assignments
from flywheel_spark.inputs.tables.events import EventLog, read_events
from flywheel_spark.inputs.tables.metric_columns import may_be_money
from flywheel_spark.inputs.tables.user_metrics import MetricTable, read_metric_tables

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
