"""One random log, written in many forms, is read as the same rows."""

import csv
import datetime as dt
import gzip
import io
import json
import random
from decimal import Decimal
from zoneinfo import ZoneInfo

import pandas as pd
import pyarrow as pa
import pytest
from chispa import assert_df_equality

ZONE = ZoneInfo("America/New_York")
UTC = dt.timezone.utc
NAMES = ["event_id", "parent_event_id", "sender_id", "receiver_id", "event_time", "watch"]


def random_log(chance):
    start = dt.datetime(2026, 3, 6, tzinfo=UTC)  # the clocks go forward on the 8th
    return [
        {
            "event_id": 1000 + index,
            "parent_event_id": chance.choice([None, 999 + index]),
            "sender_id": chance.randrange(2**60, 2**60 + 20),
            "receiver_id": chance.randrange(20),
            "event_time": start + dt.timedelta(seconds=chance.randrange(10 * 86_400)),
            "watch": chance.choice([None, chance.randrange(10**6) / 100, chance.randrange(100) / 10]),
        }
        for index in range(60)
    ]


def local(time):
    return time.astimezone(ZONE).replace(tzinfo=None)


SPELLINGS = [
    lambda time: time.isoformat(),
    lambda time: time.astimezone(ZoneInfo("Asia/Kolkata")).strftime("%Y-%m-%d %H:%M:%S %z"),
    lambda time: str(local(time)),
    lambda time: local(time).strftime("%d/%m/%Y %H:%M:%S"),
    lambda time: local(time).strftime("%m/%d/%Y %I:%M:%S %p"),
    lambda time: local(time).strftime("%d %b %Y %H:%M:%S"),
    lambda time: str(int(time.timestamp())),
    lambda time: str(int(time.timestamp()) * 10**9),
]


def as_text(log, chance, write, name):
    delimiter, null, spell = chance.choice(",;\t|"), chance.choice(["", "NULL", "\\N", "NaN"]), chance.choice(SPELLINGS)
    mark, point, space = chance.choice(".,"), chance.choice(["", ".0"]), chance.choice(["", " "])
    forms = {
        "event_time": spell,
        "watch": lambda value: str(value).replace(".", mark),
        "parent_event_id": lambda value: f"{value}{point}",
        "note": str,
    }
    names, text = chance.sample([*NAMES, "note"], 7), io.StringIO()
    quoting, end = chance.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]), chance.choice(["\n", "\r\n"])
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=end)
    writer.writerows(chance.choice([[], [["Exported views"], []]]))
    writer.writerow(chance.choice([names, [name.replace("_", " ").title() for name in names]]))
    for row in log:
        row = row | {"note": chance.choice([None, 'a "café", and\nmore'])}
        writer.writerow(null if row[name] is None else forms.get(name, str)(row[name]) + space for name in names)
    content = text.getvalue().encode(chance.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return write(*chance.choice([(f"{name}.csv", content), (f"{name}.txt.gz", gzip.compress(content))]))


def as_parquet(log, chance, write, name):
    column = {name: [row[name] for row in log] for name in chance.sample(NAMES, 6)}
    zone = chance.choice([None, "UTC", "Asia/Tokyo"])
    times = column["event_time"] if zone else list(map(local, column["event_time"]))
    column["event_time"] = pa.array(times, pa.timestamp(chance.choice(["ms", "us", "ns"]), zone))
    column["parent_event_id"] = pa.array(column["parent_event_id"], chance.choice([pa.float64(), pa.int32()]))
    column["sender_id"] = list(map(chance.choice([int, str, Decimal]), column["sender_id"]))
    return write(f"{name}.parquet", column)


def as_json(log, chance, write, name):
    spell, keep_nulls = chance.choice(SPELLINGS), chance.random() < 0.5
    records = [{key: value for key, value in row.items() if keep_nulls or value is not None} for row in log]
    return write(f"{name}.jsonl", "\n".join(json.dumps(record, default=spell) for record in records))


def as_pandas(log, chance, write, name):
    frame = pd.DataFrame(log)
    frame["parent_event_id"] = frame["parent_event_id"].astype(chance.choice(["float64", "Int64", "object"]))
    frame["sender_id"] = frame["sender_id"].astype(chance.choice(["category", "str", "uint64"]))
    times = frame["event_time"].dt.tz_convert("America/New_York")
    return frame.assign(event_time=chance.choice([times, times.dt.tz_localize(None), times.astype(object)]))


def as_folder(log, chance, write, name):
    form = chance.choice([as_text, as_parquet])
    for index in range(2):
        path = form(log[index::2], chance, write, f"{name}/shard={index}/part")
    return path.rpartition("/shard=")[0]


FORMS = [(as_text, 8), (as_parquet, 5), (as_json, 2), (as_pandas, 3), (as_folder, 3)]


@pytest.mark.parametrize(
    ("form", "seed"),
    [
        pytest.param(form, seed, marks=[pytest.mark.spark35] * (seed < 1))
        for form, seeds in FORMS
        for seed in range(seeds)
    ],
)
def test_every_form_gives_the_rows_that_were_written(events, write, form, seed):
    log, chance = random_log(random.Random(7)), random.Random(f"{form.__name__}{seed}")
    frame = events(form(log, chance, write, "log"), dated=True, timezone=ZONE.key, metrics=["watch"]).frame
    found = frame.selectExpr(
        *(f"CAST({name} AS STRING) AS {name}" for name in NAMES[:4]),
        "reshare",
        "time",
        "day",
        "value_0",
        "invalid_reason",
    )
    expected = [
        (
            *(None if row[name] is None else str(row[name]) for name in NAMES[:4]),
            row["parent_event_id"] is not None,
            int(row["event_time"].timestamp()) * 10**6,
            (local(row["event_time"]).date() - dt.date(1970, 1, 1)).days,
            row["watch"],
            None,
        )
        for row in log
    ]
    assert sorted(map(tuple, found.collect())) == expected


@pytest.mark.spark35
def test_clean_parquet_keeps_its_types(spark, events, write):
    noon = dt.datetime(1970, 1, 2, 12, tzinfo=UTC)
    columns = {"sender_id": [1], "receiver_id": [2], "depth": [2], "event_time": [noon], "watch": [3]}
    expected = spark.createDataFrame(
        [(1, 2, None, None, None, True, 2, 129_600_000_000, 1, None, 3.0, None, None, False)],
        "sender_id long, receiver_id long, event_id long, parent_event_id long, content_id long, reshare boolean, "
        "depth int, time long, day int, partition int, value_0 double, invalid_reason string, "
        "invalid_value string, fatal boolean",
    )
    frame = events(write("log.parquet", columns), dated=True, metrics=["watch"]).frame
    assert_df_equality(frame, expected, ignore_nullable=True)


@pytest.mark.jvm
def test_clean_parquet_needs_no_text_functions(events, write, capsys):
    columns = {name: [1] for name in NAMES} | {"event_time": [dt.datetime(2026, 1, 1, tzinfo=UTC)]}
    events(write("log.parquet", columns), dated=True, metrics=["watch"]).frame.drop("invalid_value").explain()
    plan = capsys.readouterr().out.lower()
    assert "unix_micros" in plan
    assert not [word for word in ("rlike", "regexp", "as string", "utc_timestamp", "partition_id") if word in plan]
