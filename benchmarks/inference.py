"""Inferred origins against true parents: python -m benchmarks.inference EVENTS [LOOKBACK_DAYS ...]

EVENTS is Parquet with event_id, parent_event_id, content_id and event_time.
"""

import sys

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark import engine
from flywheel_spark.config import Config, EventsSource
from flywheel_spark.pipeline.log import prepared
from flywheel_spark.pipeline.task import Task


def compare(events: DataFrame, lookback_days: int) -> str:
    config = Config(events=EventsSource(infer_origin=True, lookback_days=lookback_days, dedupe=False))
    truth = events.select("event_id", F.col("parent_event_id").isNotNull().alias("true"))
    with prepared(events.sparkSession, Task(config, config.experiment(None)), events.drop("parent_event_id")) as log:
        rows = log.views.join(truth, "event_id", "inner").groupBy("true", "reshare").count().collect()
    total = sum(row["count"] for row in rows)
    share = {(true, inferred): count / total for true, inferred, count in rows}
    missed, invented = share.get((True, False), 0), share.get((False, True), 0)
    q = share.get((True, True), 0) + missed
    return (
        f"look-back {lookback_days} days: q {q:.4f} is read as {q - missed + invented:.4f}; "
        f"{missed / q:.2%} of reshares are missed, and {invented / (1 - q):.2%} of direct views are taken for reshares"
    )


if __name__ == "__main__":
    for days in sys.argv[2:] or ["30"]:
        print(compare(engine.session().read.parquet(sys.argv[1]), int(days)))
