"""A large log's text ids as 64-bit hashes, so that its text is read and kept only once.

Two ids with one hash are taken for one. Among n ids, n² / 2⁶⁵ pairs are expected to be such.
"""

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.inputs import EventLog
from flywheel_spark.inputs.events import USER_AND_EVENT_IDS
from flywheel_spark.pipeline.census import odd_sender
from flywheel_spark.pipeline.per_user import numbered_users
from flywheel_spark.pipeline.rows import hashed_id
from flywheel_spark.pipeline.task import Task

_FEWEST_BYTES = 2**26


def is_worth_numbering(source: EventLog, task: Task) -> bool:
    """In the benchmark, it saves 10% to 15% of a whole command. Teams, spillover and baselines need the text."""
    if not source.text_users or task.experiment.unit or task.spillover or task.baselines:
        return False
    if not source.listing.complete:
        return task.config.events.located
    return sum(file.size for files in source.listing.files.values() for file in files) >= _FEWEST_BYTES


def numbered_log(source: EventLog) -> EventLog:
    """The log with a hash for each text id, and with the `odd_sender` that only the text can tell."""
    events, kinds = source.frame, dict(source.frame.dtypes)
    hashes = {name: hashed_id(name) for name in (*USER_AND_EVENT_IDS, "content_id") if kinds[name] == "string"}
    frame = events.withColumn("odd_sender", odd_sender(events)).withColumns(hashes)
    return replace(source, frame=frame, parsed=True, as_text=events)


def numbered_like(source: EventLog, users: DataFrame) -> DataFrame:
    """A table of users, ready to be joined with the rows of this log."""
    return numbered_users(users) if source.numbered else users


def spelling(source: EventLog, name: str, value: str) -> str:
    """For a message: a frequent id of this column, as the table has it. The search ends at its first row."""
    if source.as_text is None or dict(source.as_text.dtypes)[name] != "string":
        return value
    rows = source.as_text.where(hashed_id(name) == F.lit(int(value))).select(name).limit(1).collect()
    return rows[0][0] if rows else value
