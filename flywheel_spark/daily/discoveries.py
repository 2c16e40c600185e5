"""The ids of rows without a sender. Any of them may be a later view's parent, so the state carries them along."""

from contextlib import nullcontext

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.aggregate.rows import NO_SENDER
from flywheel_spark.analysis.counting import CountedRows
from flywheel_spark.analysis.log import read_history
from flywheel_spark.config import Config
from flywheel_spark.daily.read_plan import ReadPlan
from flywheel_spark.daily.state import Snapshot
from flywheel_spark.engine.frames import stacked
from flywheel_spark.window import Window


def carried_discoveries(rows: CountedRows, config: Config, plan: ReadPlan, into: Snapshot) -> DataFrame:
    """The event_id and status of each, from the log's start on. Only days that the base does not cover are read."""
    stored = plan.stored("discoveries")
    covered_until = None
    if plan.base and stored is not None and not plan.rewritten:
        covered_until = plan.base.manifest.discoveries_until
    rest = Window(None, rows.days.last).after(covered_until)
    already_read = rows.days.first is None or (rest.first is not None and rest.first >= rows.days.first)

    with nullcontext(rows.events) if already_read else read_history(rows, config, rest) as events:
        is_discovery = (F.col("status") == NO_SENDER) & F.col("event_id").isNotNull()
        ids = events.where(is_discovery).select("event_id", "status")
        if stored is not None:
            ids = stacked([ids, stored])
        into.write("discoveries", ids.distinct())

    table = into.read(rows.events.sparkSession, "discoveries")
    assert table is not None
    return table
