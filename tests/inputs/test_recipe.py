"""The recipe in docs/inputs.md."""

import re
from pathlib import Path


def test_share_and_view_logs_become_events(spark, events, rows):
    shares = [("s1", 1, 50, "v0"), ("s2", 2, 50, "v1"), ("s3", 4, 50, None), ("s4", 5, 50, None)]
    views = [("v0", 1, None), ("v1", 2, "s1"), ("v2", 3, "s2"), ("v3", 5, "s3")]
    spark.createDataFrame(
        shares, "share_id string, user_id long, content_id long, from_view_id string"
    ).createOrReplaceTempView("shares")
    spark.createDataFrame(views, "view_id string, user_id long, via_share_id string").selectExpr(
        "*", "DATE '2026-11-01' AS viewed_at", "1.5 AS watch_seconds"
    ).createOrReplaceTempView("views")
    page = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text(encoding="utf-8")
    log = events(spark.sql(re.search(r"```sql\n(.*?)```", page, re.DOTALL)[1]), dated=True)
    assert rows(log.frame, "event_id", "sender_id", "receiver_id", "parent_event_id", "reshare") == [
        ("v1", 1, 2, None, False),
        ("v2", 2, 3, "v1", True),
        ("v3", 4, 5, None, False),
    ]
