"""Any table or file, read as the two canonical DataFrames. docs/inputs.md describes what is read."""

from flywheel_spark.inputs.assignments import AssignmentTable, read_assignments
from flywheel_spark.inputs.events import EventLog, read_events
from flywheel_spark.inputs.failures import EmptyTable, explain_failure

__all__ = ["AssignmentTable", "EmptyTable", "EventLog", "explain_failure", "read_assignments", "read_events"]
