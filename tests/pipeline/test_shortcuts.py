"""Each fast path against the plain way to the same answer."""

import random
import re
from collections import Counter

import pandas as pd
import pytest

import flywheel_spark
from flywheel_spark.config import Config
from flywheel_spark.engine import frames
from flywheel_spark.engine.engines import engine_of
from flywheel_spark.inputs import cells, read_events
from flywheel_spark.pipeline import numbered, per_user
from flywheel_spark.pipeline.census import odd_sender
from flywheel_spark.pipeline.dedupe import bitmaps, in_bitmaps, maybe_repeated
from flywheel_spark.pipeline.log import prepared
from flywheel_spark.pipeline.task import Task
from flywheel_spark.window import Window
from tests.daily.conftest import Project, name
from tests.support import (
    START,
    assert_same,
    check,
    deep_log,
    enrolled_late,
    numbers,
    orders_of,
    random_log,
    write_project,
)


@pytest.mark.core
def test_bitmaps_find_every_repeated_id_and_hold_exactly_their_ids(spark):
    chance = random.Random(0)
    ids = [*range(-200, 900), 2**63 - 1, 2**63 - 1, -(2**63), -(2**63), -1, 63, 64]
    ids += [*chance.sample(range(128, 500), 20), 700, 700, 701, 800, 800, 800, None, None]
    frame = spark.createDataFrame([(one,) for one in ids], "id long")
    everyone = spark.createDataFrame([(one,) for one in {*ids, *range(-300, 1000)}], "other long")

    def members(blocks):
        return sorted(row.other for row in everyone.join(blocks, in_bitmaps("other"), "left_semi").collect())

    repeated = {one for one, count in Counter(ids).items() if count > 1 and one is not None}
    assert members(maybe_repeated(bitmaps(frame, "id"))) == sorted(repeated | {*range(640, 704), *range(768, 832)})
    assert members(bitmaps(frame.where("id % 3 = 0"), "id")) == [*range(-198, 900, 3)]


@pytest.mark.slow
def test_repeats_and_depths_do_not_depend_on_the_kind_of_event_id(spark):
    events, assignments = deep_log()
    events = pd.concat([events, events[::50], events[::150]])

    def analysed(form):
        ids = {
            name: events[name].astype(object).map(form, na_action="ignore") for name in ("event_id", "parent_event_id")
        }
        found = flywheel_spark.analyze(events.assign(**ids), assignments, events_options={"derive_depth": True})
        return {key: numbers(found.to_dict())[key] for key in ("events", "results", "log")}

    dense = analysed(int)
    assert dense["events"]["dropped"]["duplicate"] == len(events) - events.event_id.nunique()
    assert dense["log"]["generations"] > 2
    for form in (lambda one: int(one) * 1_000_003, lambda one: f"v-{int(one)}", lambda one: f" V.{int(one)}"):
        assert_same(analysed(form), dense)


@pytest.mark.core
def test_an_id_that_is_taken_as_it_stands_would_not_be_changed_by_mending(spark, monkeypatch, tmp_path):
    chance, uuid = random.Random(0), "0f8fad5b-d9cb-469f-a165-70867728950e"
    texts = [
        uuid,
        uuid.upper(),
        "Ab_1",
        "a:b-c",
        "",
        "NULL",
        "nil",
        "Missing",
        "a\n",
        "7.0",
        "1e+05",
        "1e5",
        "1,234",
        "é",
    ]
    texts += ["".join(chance.choices("01aAeEn-_:.,+ \n\ufffd", k=chance.randint(1, 5))) for _ in range(1500)]
    log = pd.DataFrame({"event_id": range(len(texts)), "sender_id": texts, "receiver_id": "r", "depth": 1})
    config = Config(events={"null_values": ["missing"]})

    def read():
        return sorted(read_events(spark, config, log, dated=False).frame.collect(), key=lambda row: row.event_id)

    quick = read()
    unmended = [text for text, row in zip(texts, quick, strict=True) if row.sender_id in (text, None)]
    plain = [text for text in unmended if re.fullmatch("[a-z0-9:_-]*|[A-Za-z0-9_]*", text)] + ["N/A", "\\N"]
    log.iloc[: len(plain)].assign(sender_id=plain).to_parquet(tmp_path / "tidy.parquet")
    stored = Config(events={"path": str(tmp_path / "tidy.parquet"), "null_values": ["missing"]})

    def read_stored():
        found = read_events(spark, stored, dated=False)
        return found.parsed, sorted(found.frame.collect(), key=lambda row: row.event_id)

    is_parsed, as_stored = read_stored()
    assert len(as_stored) > 100
    assert not is_parsed

    monkeypatch.setattr(cells, "_has_odd_signs", lambda cell: "TRUE")
    assert quick == read()
    assert read_stored() == (True, as_stored)
    assert [row.sender_id for row in quick[:8]] == [uuid, uuid, "Ab_1", "a:b-c", None, None, None, None]


@pytest.mark.parametrize(("last", "duplicates"), [("c", 0), (" b", 1)])
def test_one_untidy_event_id_among_integer_users_is_mended(spark, last, duplicates):
    log = pd.DataFrame({"event_id": ["a", "b", last], "sender_id": 1, "receiver_id": 2, "depth": 1})
    with prepared(spark, Task(Config(), Config().experiment(None)), log) as found:
        assert found.counts(Window()).dropped["duplicate"] == duplicates


@pytest.mark.parametrize("column", ["sender_id", "receiver_id"])
def test_one_untidy_user_in_parquet_is_mended(spark, tmp_path, column):
    user = "0f8fad5b-d9cb-469f-a165-70867728950e"
    log = pd.DataFrame({"sender_id": ["a", user], "receiver_id": ["b", user], "depth": 1})
    log.loc[1, column] = user.upper()
    log.to_parquet(tmp_path / "log.parquet")
    config = Config(events={"path": str(tmp_path / "log.parquet")})
    with prepared(spark, Task(config, config.experiment(None))) as found:
        assert found.counts(Window()).dropped["self_share"] == 1


def as_text(table, *columns):
    ids = {name: table[name].map(lambda one: f"u-{int(one)}", na_action="ignore") for name in columns}
    return table.assign(**ids)


@pytest.fixture
def both_ways(spark, monkeypatch, tmp_path):
    """Analyses a log of text ids with its ids numbered, and gives the result if the text gives the same."""

    def analysed(events, assignments, **options):
        events.to_parquet(tmp_path / "log.parquet")
        found, logs = [], []
        monkeypatch.setattr(numbered, "odd_sender", lambda rows: logs.append(rows) or odd_sender(rows))
        for fewest in (0, 2**40):
            monkeypatch.setattr(numbered, "_FEWEST_BYTES", fewest)
            result = flywheel_spark.analyze(str(tmp_path / "log.parquet"), assignments, **options)
            document = {key: value for key, value in result.to_dict().items() if key not in ("run", "created")}
            found.append(document | {"trend": [point.row.effect for point in result._trend]})
        assert len(logs) == 1
        assert_same(*found)
        return found[0]

    return analysed


IDS = ("sender_id", "receiver_id", "event_id", "parent_event_id")


@pytest.mark.spark
def test_numbered_ids_give_the_same_result_and_messages_name_the_text(both_ways):
    events, assignments = deep_log()
    assignments = enrolled_late(assignments)
    orders = as_text(orders_of(assignments), "user_id")
    events = as_text(events, *IDS, "content_id")
    events.loc[events.index[::9], "sender_id"] = "Unknown"
    found = both_ways(
        events,
        as_text(assignments, "user_id"),
        start=str(START.date()),
        metrics={"revenue": {"table": orders, "column": "amount"}, "watch_time": "watch_seconds"},
        segments=["country"],
        events_options={"derive_depth": True},
    )
    assert found["log"]["generations"] > 1
    assert len(found["trend"]) > 1
    assert "'Unknown'" in check(found, "outsized_users")["message"]


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["inferred", "looked up", "among integer assignments"])
def test_numbered_ids_find_the_same_origins_and_users(both_ways, origin):
    events, assignments = random_log()
    options = {}
    if origin == "among integer assignments":
        events = events.astype({"sender_id": "Int64", "receiver_id": "Int64"}).astype(dict.fromkeys(IDS[:2], "string"))
    else:
        events, assignments = as_text(events, *IDS), as_text(assignments, "user_id")
        events = events.drop(columns=["sender_origin", "depth"], errors="ignore")
    if origin == "inferred":
        events, options = events.drop(columns="parent_event_id"), {"infer_origin": True}
    if origin == "looked up":
        events.loc[events.parent_event_id.isna() & (events.index % 3 == 0), "sender_id"] = None
    found = both_ways(events, assignments, start=str(START.date()), events_options=options)
    assert found["arms"]["control"]["mean"]["y_s"] > 0


def test_a_placeholder_among_numbered_parents_is_named(both_ways):
    events, assignments = random_log()
    events = as_text(events, *IDS).drop(columns=["sender_origin", "depth"], errors="ignore")
    with pytest.raises(flywheel_spark.InputError, match="parent_event_id 'ROOT'"):
        both_ways(events.fillna({"parent_event_id": "ROOT"}), as_text(assignments, "user_id"))


@pytest.fixture
def slice_tables(spark, monkeypatch):
    """From its call on, even small tables are summed in slices. It gives the list of how many each table had."""
    if engine_of(spark).spills_sums:
        pytest.skip("This engine needs no slices.")

    def start():
        counts = []
        monkeypatch.setattr(frames, "_CELLS_PER_SLICE", 1)
        monkeypatch.setattr(frames, "_MOST_SLICES", 3)
        monkeypatch.setattr(per_user, "sliced", lambda *given: counts.append(given[-1]) or frames.sliced(*given))
        return counts

    return start


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{}, {"metrics": {"watch_time": "watch_seconds"}, "cap": 0.95, "segments": ["country"]}]
)
def test_slices_give_the_same_result_on_the_driver_and_on_the_executors(slice_tables, monkeypatch, keys):
    events, assignments = deep_log(arms=("control", "treatment", "holdout"))
    assignments = as_text(enrolled_late(assignments), "user_id")
    assignments = pd.concat([assignments, assignments[:20].assign(arm="control")])
    events = as_text(events, "sender_id", "receiver_id")

    def analysed():
        found = flywheel_spark.analyze(events, assignments, start=str(START.date()), trend=False, **keys).to_dict()
        return numbers(found) | {"over_time": found["over_time"], "arms": found["arms"]}

    whole = analysed()
    counts = slice_tables()
    assert_same(analysed(), whole)
    monkeypatch.setenv("FLYWHEEL_DRIVER_CELLS", "2000")
    monkeypatch.setattr("flywheel_spark.pipeline.users.MOST_VECTORS", 10)
    assert_same(analysed(), whole)
    assert counts == [3, 3]


@pytest.mark.slow
@pytest.mark.parametrize("text", [False, True])
def test_state_that_was_summed_in_slices_is_built_on_like_any_other(slice_tables, tmp_path, monkeypatch, text):
    project = Project(tmp_path)
    events, assignments = random_log(roots=2000, days=7)
    if text:
        events, assignments = as_text(events, *IDS), as_text(assignments, "user_id")
    write_project(tmp_path, events, assignments, f"start = {name(1)}\npre_period_days = 1")
    assert project.daily(name(4)) == 0
    counts = slice_tables()
    assert project.daily(name(5)) == 0
    assert counts == [3, 3]
    monkeypatch.setattr(frames, "_MOST_SLICES", 1)
    assert project.daily(name(6)) == 0
    project.assert_as_from_scratch(name(6))
