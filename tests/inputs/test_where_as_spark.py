"""Ordinary conditions on a typed table keep the rows that Spark's own filter keeps, on either engine.

Each line of conditions.txt has a mark for every row of the table, x where it is kept, and then the condition.
"""

import datetime as dt
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pytest

from flywheel_spark.engine.engines import SAIL, engine_of
from tests.inputs.many_conditions import rows_kept

ZONE = "America/New_York"
"""Its clocks show 01:30 twice on 1 November 2026."""
LINES = Path(__file__).with_name("conditions.txt").read_text(encoding="utf-8").splitlines()
MARKS = {line[9:]: line[:8] for line in LINES if not line.startswith("#")}
NOT_ON_SAIL = [line[9:] for line in LINES[LINES.index("# Sail cannot run these") + 1 :]]
TRANSLATED = {
    "n ISNULL": MARKS["n <=> NULL"],
    "NOT n NOTNULL": MARKS["n <=> NULL"],
    "n IN (0, 5, -3,)": MARKS["n IN (0, 5, -3)"],
    "n IN [0, 5, -3]": MARKS["n IN (0, 5, -3)"],
    "CAST(n AS VARCHAR) = '5'": MARKS["n = 5"],
    "CAST(a AS DOUBLE PRECISION) > 9": MARKS["a::int > 9"],
}
"""Spellings of other databases. Spark refuses them, but sqlglot translates them, so configurations may hold them."""


def instants(*texts):
    times = [text and dt.datetime.fromisoformat(f"2026-{text}+00:00") for text in texts]
    return pa.array(times, pa.timestamp("us", "UTC"))


TIMES = instants(
    *("10-31 12:00", "11-01 05:30", "11-01 06:30", "11-01 23:30"),
    *("11-02 00:00", "11-02 04:59", "11-02 05:00", "11-10 12:00"),
)
SENT = [
    *("2026-10-31T12:00:00Z", "2026-11-01T06:10:00Z", "2026-11-01T05:40:00Z", "2026-11-02T07:30:00+08:00"),
    *("2026-11-02T00:00:01Z", None, "2026-11-01T21:00:00-08:00", "2026-11-09T12:00:00Z"),
]
TABLE = {
    "row": range(8),
    "n": pa.array([5, 7, 0, -3, None, 12, 5, 1], pa.int32()),
    "m": pa.array([5, 2, 0, 4, 9, None, 1, 3], pa.int32()),
    "big": [2**53, 2**53 + 1, 1, None, -1, 2**62, 0, 2**53 + 2],
    "price": pa.array([text and Decimal(text) for text in ("19.99", "0.10", "0.30", "20", None, "0.5", "7", "-1")]),
    "f": pa.array([0.3, 0.1, 0.5, 0.7, None, 0.29, 5.5, -0.3], pa.float32()),
    "d": [0.3, 0.1, 0.1 + 0.2, 1e18, 0.2, None, float("nan"), -2.5],
    "flag": [True, False, None, True, False, True, False, None],
    "ref": ["", None, "mail", "null", "N/A", "b", "", "7"],
    "consent": ["true", "yes", "TRUE", "false", "1", None, "no", "t"],
    "a": ["10", "9", "0", "100", None, "12", "05", "3"],
    "b": ["9", "10", "0", "20", "1", None, "5", "30"],
    "city": ["Zürich", "Oslo", "L'Aquila", "a\\b", "50%", "😀", None, "a;b -- c"],
    "version": ["2026.45.1", "2026.4.1", "2026.04.01", "2026.10.2", "2025.52.3", None, "2026-45-1", "2026.5.0"],
    "group": ["x", "y", "x", "y", "x", None, "x", "z"],
    "end": [1, 2, 3, 4, None, 1, 2, 3],
    "event_time": TIMES,
    "deleted_at": instants(None, "11-01 06:10", "11-01 05:40", None, "11-04 00:00", "11-03 23:00", None, "11-20 00:00"),
    "sent": SENT,
    "day": [day and dt.date(2026, 10, 30) + dt.timedelta(day) for day in (1, 2, 2, 3, 1, None, 3, 11)],
    "tags": [["a"], ["a", "b"], [], None, ["c", "b"], ["ab", "b"], ["b"], ["c"]],
    "seen": pa.ListArray.from_arrays(range(9), TIMES),
    "device": [{"os": os, "build": at} if at != 3 else None for at, os in enumerate(["ios", "", "web", "ios"] * 2)],
    "labels": pa.array([[("k", "v")], [("k", "w")], [], None] * 2, pa.map_(pa.string(), pa.string())),
    "payload": [
        f'{{"plan": "{plan}", "at": "{at or "2026-11-02"}"}}'
        for plan, at in zip(["pro", "free"] * 4, SENT, strict=True)
    ],
}


def marks_of(numbers):
    return "".join("x" if number in numbers else "." for number in TABLE["row"])


@pytest.mark.jvm
def test_the_marks_are_those_of_plain_spark(spark, write):
    plain = spark.newSession()
    plain.conf.set("spark.sql.session.timeZone", ZONE)
    plain.conf.set("spark.sql.ansi.enabled", "true")
    rows = plain.read.parquet(write("typed.parquet", TABLE)).selectExpr("row", *MARKS).collect()
    found = {}
    for at, where in enumerate(MARKS, start=1):
        found[where] = marks_of([row[0] for row in rows if row[at]])
    assert found == MARKS


@pytest.mark.spark35
def test_a_condition_keeps_the_marked_rows(spark, write):
    on_sail = engine_of(spark) is SAIL
    wanted = {where: marks for where, marks in MARKS.items() if not (on_sail and where in NOT_ON_SAIL)}
    wanted |= TRANSLATED
    kept = rows_kept(spark, write("typed.parquet", TABLE), wanted, ZONE, numbered_by="row")
    assert {where: marks_of(numbers) for where, numbers in kept.items()} == wanted
