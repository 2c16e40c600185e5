"""Matching columns: in camelCase, and by dotted paths."""

import datetime as dt
import json

import pandas as pd
import pyarrow as pa
import pytest

from flywheel_spark.errors import InputError

CAMEL = {"senderID": [1], "ReceiverId": [2], "PARENTEVENTID": [3], "watchSeconds": [4]}


@pytest.fixture
def saved(write):
    def table(form, columns):
        frame = pd.DataFrame(columns)
        if form in ("pandas", "parquet"):
            return frame if form == "pandas" else write("log.parquet", columns)
        text = frame.to_csv(index=False) if form == "csv" else frame.to_json(orient="records", lines=True)
        return write(f"log.{form}", text)

    return table


@pytest.mark.parametrize("form", ["parquet", "csv", "json", "pandas"])
@pytest.mark.parametrize("metric", ["watch_seconds", "watchseconds"])
def test_words_may_run_together(events, saved, rows, form, metric):
    ((sender, *rest),) = rows(events(saved(form, CAMEL), metrics=[metric]).frame, "sender_id", "reshare", "value_0")
    assert (int(sender), *rest) == (1, True, 4)


@pytest.mark.parametrize("form", ["parquet", "csv", "json", "pandas"])
def test_each_of_two_spellings_means_its_own_column(events, saved, rows, form):
    table = saved(form, {"senderId": [7], "sender_id": [1], "receiverId": [2], "depth": [1], "_event_id": [5]})
    log = events(table)
    assert [int(one) for one in rows(log.frame, "sender_id", "receiver_id")[0]] == [1, 2]
    assert "event_id" not in log.columns
    swapped = events(table, columns={"receiver_id": "senderId"}).frame
    assert [int(one) for one in rows(swapped, "sender_id", "receiver_id")[0]] == [1, 7]


def test_a_column_is_not_used_twice(events, saved):
    assert "event_id" not in events(saved("csv", CAMEL | {"eventId": [5]}), columns={"content_id": "event_id"}).columns
    with pytest.raises(InputError, match="same column"):
        events(saved("csv", CAMEL), columns={"sender_id": "senderId", "receiver_id": "sender_id"})


def test_json_rows_may_spell_a_key_in_different_ways(events, write, rows):
    lines = [
        {"sender_id": 1, "receiver_id": 2, "parent_event_id": 5},
        {"senderId": 3, "receiverId": 2, "parentEventId": 5},
    ]
    frame = events(write("log.json", "\n".join(map(json.dumps, lines)))).frame
    assert rows(frame, "sender_id", "reshare") == [("1", True), ("3", True)]


def test_folders_may_be_in_camel_case(assignments, experiment, write, rows, tmp_path):
    write("users/experimentId=ours/a.csv", "UserId,arm\n1,a\n")
    write("users/experimentId=theirs/a.csv", "UserId,arm\n2,a\n")
    assert rows(assignments(str(tmp_path / "users")).of(experiment("ours")), "user_id") == [("1",)]


BIG = 2**60 + 1
NESTED = [{"from": {"userId": BIG}, "parent": None, "watch": 1.5}, {"from": {"userId": 2}, "parent": 9, "watch": None}]
PATHS = {"sender_id": "props.from.user_id", "parent_event_id": "Props.parent"}


@pytest.mark.spark35
@pytest.mark.parametrize("form", ["parquet", "json", "pandas", "text", "frame"])
def test_dotted_paths_lead_into_structs_and_json(spark, events, saved, rows, form):
    columns = {"receiver_id": [1, 2], "props": list(map(json.dumps, NESTED)) if form == "text" else NESTED}
    table = saved({"text": "csv", "frame": "parquet"}.get(form, form), columns)
    table = spark.read.parquet(table) if form == "frame" else table
    frame = events(table, columns=PATHS, metrics=["props.watch"]).frame
    found = rows(frame, "receiver_id", "sender_id", "reshare", "value_0")
    assert [(int(sender), *rest) for _, sender, *rest in found] == [(BIG, False, 1.5), (2, True, None)]
    with pytest.raises(InputError, match=r"no column 'props\.parnt'"):
        events(table, columns=PATHS | {"parent_event_id": "props.parnt"})


def test_maps_nested_times_and_keys_that_come_late(events, write):
    tags = [[("sender", "1")]] * 1500 + [[("sender", "2"), ("parentId", "7")]]
    times = pa.array([dt.datetime(1970, 1, 3)] * 1501, pa.timestamp("ns"))
    table = {
        "receiver_id": [3] * 1501,
        "tags": pa.array(tags, pa.map_(pa.string(), pa.string())),
        "meta": pa.StructArray.from_arrays([times, pa.nulls(1501)], ["at", "unused"]),
    }
    columns = {"sender_id": "tags.sender", "parent_event_id": "tags.parent_id", "event_time": "meta.at"}
    frame = events(write("log.parquet", table), dated=True, columns=columns).frame
    assert set(map(tuple, frame.select("sender_id", "reshare", "day").collect())) == {("1", False, 2), ("2", True, 2)}


def test_a_segment_may_be_nested(assignments, experiment, write, rows):
    path = write("users.parquet", {"user_id": [1], "arm": ["a"], "traits": [{"country": "DE", "tags": [[1]]}]})
    assert rows(assignments(path).of(experiment(segments=["traits.country"])), "segment_0") == [("de",)]


@pytest.mark.parametrize("name", ["view_count", "sampleWeight", "n_views"])
def test_a_column_that_is_named_like_a_weight_is_noted_until_it_is_used_or_declined(events, saved, rows, name):
    table = saved("parquet", {"sender_id": [1], "receiver_id": [2], "depth": [1], name: [2]})
    assert f'weight = "{name}"' in " ".join(map(str, events(table).notes))
    used, declined = events(table, columns={"weight": name}), events(table, columns={"weight": ""})
    assert (used.notes, declined.notes) == ((), ())
    assert rows(used.frame, "weight") == [(2,)]
    assert "weight" not in declined.columns
