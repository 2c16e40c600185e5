"""A large log's text ids as 64-bit hashes, so that its text is read and kept only once.

Two ids with one hash are taken for one. Among n ids, n² / 2⁶⁵ pairs are expected to be such.
"""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.inputs import EventLog
from flywheel_spark.pipeline.census import odd_sender
from flywheel_spark.pipeline.rows import hashed_id
from flywheel_spark.pipeline.task import Task

_FEWEST_BYTES = 2**26
_IDS = ("sender_id", "receiver_id", "event_id", "parent_event_id", "content_id")


def is_worth_numbering(source: EventLog, task: Task) -> bool:
    """In the benchmark, it saves 10% to 15% of a whole command. Teams, spillover and baselines need the text."""
    if not source.text_users or task.experiment.unit or task.spillover or task.baselines:
        return False
    if not source.listing.complete:
        return task.config.events.located
    return sum(file.size for files in source.listing.files.values() for file in files) >= _FEWEST_BYTES


def numbered_log(events: DataFrame) -> DataFrame:
    """The events with a hash for each text id, and with the `odd_sender` that only the text can tell."""
    hashes = {name: hashed_id(name) for name, kind in events.dtypes if name in _IDS and kind == "string"}
    return events.withColumn("odd_sender", odd_sender(events)).withColumns(hashes)


def spelling(source: EventLog, name: str, number: str) -> str:
    """For a message: the text behind a frequent id of this column. The search ends at its first row."""
    if dict(source.frame.dtypes)[name] != "string":
        return number
    rows = source.frame.where(hashed_id(name) == F.lit(int(number))).select(name).limit(1).collect()
    return rows[0][0] if rows else number
