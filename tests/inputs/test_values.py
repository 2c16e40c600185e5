"""Ids, origins, numbers and times, cell by cell."""

import datetime as dt
import uuid
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest

from flywheel_spark.errors import InputError

UTC = dt.timezone.utc
UUID = "0a1b2c3d-0000-4000-8000-00000000ff01"
FATAL, INVALID = "refused", "invalid"


def micros(text):
    return (dt.datetime.fromisoformat(text).replace(tzinfo=UTC) - dt.datetime(1970, 1, 1, tzinfo=UTC)) // dt.timedelta(
        microseconds=1
    )


@pytest.fixture
def read(events, write, rows):
    """What each value of one column becomes in the canonical column `target`."""

    def column(name, values, target, **keys):
        count = len(values)
        table = {"event_id": range(count), "sender_id": [1] * count, "receiver_id": [2] * count}
        table |= (
            {name: values} if name in ("sender_origin", "parent_event_id") else {"depth": [1] * count, name: values}
        )
        found = rows(events(write("log.parquet", table), **keys).frame, "event_id", target, "invalid_reason", "fatal")
        return [FATAL if fatal else INVALID if reason else value for _, value, reason, fatal in found]

    return column


@pytest.fixture
def check(read):
    def same(name, cases, target, **keys):
        assert dict(zip(cases, read(name, list(cases), target, **keys), strict=True)) == cases

    return same


@pytest.mark.spark35
def test_text_ids_are_exact(check):
    kept = ["007", "9007199254740993", "Ab", "12e34", "10.0.0.1", "1234567890.1234567890"]
    mended = {"1001.0": "1001", "\u00a05 ": "5", "1.2345678E7": "12345678", "1e+05": "100000", UUID.upper(): UUID}
    damaged = ["1.23E+17", "1,23E+11", "1.2345678901234568E17", "9007199254740992.0", "1,000", "caf\ufffd"]
    empty = ["", "NULL", "\\N", "None", "nobody", "-"]
    cases = {one: one for one in kept} | mended | dict.fromkeys(damaged, FATAL) | dict.fromkeys(empty)
    check("sender_id", cases, "sender_id", no_sender=["Nobody"], null_values=["-"])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([7.0, float("nan"), None, 2.0**53, 1.5, float("inf"), -1.0], [7, None, None, FATAL, FATAL, FATAL, None]),
        (pa.array([7.0, 2.0**24], pa.float32()), [7, FATAL]),
        (pa.array([2**64 - 1], pa.uint64()), [str(2**64 - 1)]),
        (pa.array([Decimal(0), Decimal(2**60 + 1)], pa.decimal128(38, 10)), ["0", str(2**60 + 1)]),
        ([uuid.UUID(UUID).bytes, b"sixteen letters!"], [UUID, "sixteen letters!"]),
    ],
)
def test_typed_ids_are_exact(read, values, expected):
    assert read("sender_id", values, "sender_id", no_sender=[-1]) == expected


def test_placeholders_and_a_view_that_is_its_own_parent_are_no_parent(read):
    assert read("parent_event_id", [-1, 1, 0, None], "reshare", no_parent=[-1, "root"]) == [False, False, True, False]


def test_origins_are_read_in_a_teams_own_words(check):
    cases = {" Feed": False, "0.0": False, "discovery": False, "DM": True, "none": False, "email": INVALID, "": INVALID}
    check("sender_origin", cases, "reshare", origins={"discovery": ["feed", 0, "none"], "share": "dm"})


def test_depth_starts_at_one(check):
    check("depth", {"1": False, "2.0": True, "0": INVALID, "1.5": INVALID, "": INVALID}, "reshare")


@pytest.mark.parametrize(
    ("cases", "keys"),
    [
        ({"1.5": 1.5, "1,234": 1234, "-2e3": -2000, "n/a": None, "inf": INVALID, "1e999": INVALID, "5d": INVALID}, {}),
        ({"1,5": 1.5, "1.234": 1234, "1.234,5": 1234.5, "1,234": 1.234}, {}),
        ({"12": 12, "1,234": FATAL}, {}),
        ({"1,234": 1.234, "1.5": INVALID}, {"decimal": ","}),
        ({1.5: 1.5, float("nan"): None, float("-inf"): INVALID}, {}),
    ],
)
def test_values_are_finite_and_their_decimal_mark_is_never_guessed(check, cases, keys):
    check("watch", cases, "value_0", metrics=["watch"], **keys)


TIMES = {
    "2026-11-14T06:00:16.123456789Z": "2026-11-14 06:00:16.123456",
    "2026-11-14 06:00-03:30": "2026-11-14 09:30:00",
    "2026-11-14 06:00:16 UTC": "2026-11-14 06:00:16",
    "2026/1/4 8:00": "2026-01-04 00:00:00",
    "2026-11-14": "2026-11-13 16:00:00",
    "20261114T080000": "2026-11-14 00:00:00",
    "Sat, 14 Nov 2026 06:00:16 GMT": "2026-11-14 06:00:16",
    "Sat Nov 14 06:00:16 +0100 2026": "2026-11-14 05:00:16",
    "November 14, 2026 12:30 AM": "2026-11-13 16:30:00",
    "01.02.2026 08:00": "2026-02-01 00:00:00",
    "1794636016.5": "2026-11-14 06:00:16.500000",
    "1794636016123": "2026-11-14 06:00:16.123000",
}
UNREADABLE = ["2026-02-30", "2026-11-14 25:00", "2026-11-14 06:00 CST", "2026", "46340.25", "1/2/26", "now", ""]
SPELT = {text: micros(time) for text, time in TIMES.items()} | dict.fromkeys(UNREADABLE, INVALID)


@pytest.mark.spark35
def test_times_are_read_in_their_usual_spellings(check):
    check("event_time", SPELT, "time", dated=True, timezone="Asia/Shanghai")


@pytest.mark.jvm
def test_session_modes_change_nothing(check, modes):
    check("Event Time", SPELT, "time", dated=True, timezone="Asia/Shanghai")


@pytest.mark.parametrize(
    ("values", "time_format"),
    [
        ([1770091200, 1770091200 * 10**3, 1770091200 * 10**6, 1770091200 * 10**9, 20260203040000], None),
        ([1770091200.0], None),
        ([2026020304], "yyyyMMddHH"),
        (["03/02/2026 04:00:00"], "dd/MM/yyyy"),
        (["2/3/26 4h00"], "%m/%d/%y %Hh%M"),
        ([46056 + 1 / 6], "spreadsheet"),
    ],
)
def test_numbers_and_named_formats(read, values, time_format):
    found = read("event_time", values, "time", dated=True, time_format=time_format)
    assert found == [micros("2026-02-03 04:00")] * len(values)


def test_int96_and_dates(events, write, rows):
    row = {"sender_id": [1], "receiver_id": [2], "depth": [1]}
    evening = dt.datetime(1970, 1, 2, 20, tzinfo=UTC)
    write("log/a.parquet", row | {"event_time": [evening]}, use_deprecated_int96_timestamps=True)
    path = write("log/b.parquet", row | {"event_time": [dt.date(1970, 1, 2)]})
    frame = events(path.removesuffix("b.parquet"), dated=True, timezone="Asia/Shanghai").frame
    assert rows(frame, "day", "time") == [(1, micros("1970-01-01 16:00")), (2, micros("1970-01-02 20:00"))]


@pytest.mark.spark35
@pytest.mark.parametrize("int96", [False, True])
def test_the_year_one_is_a_time_like_any_other(events, write, rows, int96):
    times = [dt.datetime(1, 1, 1, tzinfo=UTC), dt.datetime(1970, 1, 2, 20, tzinfo=UTC)]
    table = {"sender_id": [1, 2], "receiver_id": [2, 3], "depth": [1, 1], "event_time": times}
    path = write("log.parquet", table, use_deprecated_int96_timestamps=int96)
    assert rows(events(path, dated=True, timezone="Asia/Shanghai").frame, "sender_id", "day") == [(1, -719162), (2, 2)]


@pytest.mark.spark35
@pytest.mark.jvm
def test_pandas_rows_reach_the_executors_without_python(events):
    plan = events(dated_frame([None])).frame._jdf.queryExecution().toRdd().toDebugString()
    assert "RDD" in plan
    assert "Python" not in plan.replace("PythonSQLUtils", "")


def dated_frame(times):
    return pd.DataFrame({"sender_id": 1, "receiver_id": 2, "depth": 1, "event_time": times})


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        (["03/04/2026"], {}, "day or the month comes first"),
        (["13/04/2026", "04/13/2026"], {}, "day or the month comes first"),
        (["2026111406"], {}, "yyyyMMddHH"),
        (["2026"], {"time_format": "yyyy-mm-dd"}, "one year, month and day"),
        (["2026"], {"time_format": "yyyy-MM-dd hh:mm"}, "am/pm"),
    ],
)
def test_ambiguous_times_ask_for_a_format(events, times, keys, message):
    with pytest.raises(InputError, match=message):
        events(dated_frame(times), dated=True, **keys)


def test_a_date_beyond_the_sample_settles_the_order(events):
    frame = events(dated_frame(["03/04/2026"] * 1000 + ["13/04/2026"]), dated=True).frame
    assert {row[0] for row in frame.select("time").collect()} == {micros("2026-04-03"), micros("2026-04-13")}


def test_times_are_no_problem_where_days_do_not_matter(events, rows):
    log = events(dated_frame(["03/04/2026", "soon"]))
    assert rows(log.frame, "day", "time", "invalid_reason") == [(0, None, None)] * 2
    assert events(dated_frame(["03/04/2026"]), dated=True, scan=False).origin == "depth"


@pytest.mark.spark35
def test_pandas_columns_arrive_exactly(events, rows):
    big = 2**60 + 1
    given = pd.DataFrame(
        {
            "event_id": [1, "2"],
            "sender_id": pd.Series([big, None], dtype=object).astype("category"),
            "receiver_id": pd.array([None, big], dtype="Int64"),
            "parent_event_id": [None, None],
            "event_time": [dt.date(1970, 1, 3), None],
            "extra": [[1], {}],
        }
    ).set_index("event_id")
    found = rows(events(given, dated=True).frame, "event_id", "sender_id", "receiver_id", "day", "invalid_reason")
    assert found == [("1", big, None, 2, "receiver_id"), ("2", None, big, None, "event_time")]


def test_inference_needs_content_and_time_in_every_row(events, rows):
    given = dated_frame(["2026-01-01", "2026-01-01", "soon"]).drop(columns="depth")
    given = given.assign(event_id=[1, 2, 3], content_id=[5, None, 5])
    with pytest.raises(InputError, match="infer_origin = true"):
        events(given)
    log = events(given, infer_origin=True)
    assert log.origin == "inferred"
    assert [row[1:] for row in rows(log.frame, "event_id", "reshare", "invalid_reason")] == [
        (None, None),
        (None, "content_id"),
        (None, "event_time"),
    ]
    assert "time_format" in str(log.remedy("event_time"))


def test_a_bad_depth_beside_another_origin_column_costs_no_row(events, write, rows):
    table = {"event_id": range(5), "sender_id": [1] * 5, "receiver_id": [2] * 5, "sender_origin": ["share"] * 5}
    frame = events(write("log.parquet", table | {"depth": ["3", "2.5", "deep", "-1", "99999999999"]})).frame
    assert [row[1:] for row in rows(frame, "event_id", "depth", "invalid_reason")] == [
        (depth, None) for depth in (3, None, None, None, 1000)
    ]
