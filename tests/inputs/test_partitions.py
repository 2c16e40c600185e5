"""Reading only the wanted days."""

import datetime as dt

import pyarrow as pa
import pytest

from flywheel_spark.inputs.partitions import folder_day
from flywheel_spark.window import Window, day_number

FIRST = day_number(dt.date(2026, 11, 1))
ROW = {"receiver_id": [9], "depth": [1], "event_time": [dt.date(2026, 11, 1)]}


@pytest.mark.parametrize("day", [pytest.param("2026-11-0{}", marks=pytest.mark.spark35), "2026110{}", "2026-11-{}"])
def test_other_days_are_not_opened_and_nameless_ones_are_kept(events, write, rows, tmp_path, day):
    write(f"log/dt={day.format(1)}/hour=0/a.parquet", b"damaged")
    write(f"log/dt={day.format(2)}/hour=0/a.parquet", ROW | {"sender_id": [2]})
    write("log/dt=__HIVE_DEFAULT_PARTITION__/hour=0/a.parquet", ROW | {"sender_id": [3]})
    log = events(str(tmp_path / "log"), dated=True, date_column="DT", partitions=[Window(FIRST + 1, None)])
    assert rows(log.frame, "sender_id", "partition") == [(2, FIRST + 1), (3, None)]
    assert "name no day" in log.remarks[0]
    assert log.notes == ()


@pytest.mark.spark35
def test_no_wanted_day_gives_no_rows(events, write, tmp_path):
    write("log/dt=2026-11-01/a.csv", "sender_id,receiver_id,depth,event_time,watch\n1,2,1,2026-11-01,5")
    keys = {"dated": True, "date_column": "dt", "metrics": ["watch"]}
    some, none = (events(str(tmp_path / "log"), partitions=[Window(day, day)], **keys) for day in (FIRST, 0))
    assert [row.partition for row in some.frame.collect()] == [FIRST]
    assert (none.frame.collect(), none.frame.columns) == ([], some.frame.columns)


DAYS = [dt.date(2025, 12, 20) + dt.timedelta(days=step) for step in range(400)]
ODD = [None, "", "late", "2026-13-45", "2026-10", "2026-10-xx", "2026-W45", "20112026", "25-11-2026", "20758"]


@pytest.mark.spark35
@pytest.mark.parametrize("kind", [str, int])
def test_a_column_of_days_is_filtered_as_folders_are(events, write, kind):
    forms = [
        "{:%Y%m%d}",
        "{:%Y%m%d}07",
        "{}",
        "{} 10:00",
        "{:%Y/%m/%d}",
        "{0.year}-{0.month}-{0.day}",
        "{0:%Y-%m}-{0.day}T1",
    ]
    names = [form.format(day) for form in forms for day in DAYS] + ODD
    values = names if kind is str else [int(name) for name in names if name and name.isdigit()]
    table = {key: one * len(values) for key, one in ROW.items()} | {"sender_id": range(len(values)), "dt": values}
    windows = [Window(FIRST + 1, FIRST + 2), Window(FIRST - 303, FIRST - 290), Window(FIRST + 65, None)]
    frame = events(write("log.parquet", table), dated=True, date_column="dt", partitions=windows).frame
    days = [folder_day(str(value)) for value in values]
    wanted = {at: day for at, day in enumerate(days) if day is None or any(day in one for one in windows)}
    assert dict(frame.select("sender_id", "partition").collect()) == wanted
    assert 60 < len(wanted) < len(values) / 5


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_a_column_of_times_is_cut_at_the_zones_midnight(events, write, rows, zone):
    start = dt.datetime(2026, 10, 31, 16) if zone else dt.datetime(2026, 11, 1)
    times = [start + dt.timedelta(seconds=second) for second in (-1, 0, 86_399, 86_400)]
    table = {key: one * 5 for key, one in ROW.items()} | {"sender_id": range(5)}
    path = write("log.parquet", table | {"dt": pa.array([*times, None], pa.timestamp("us", zone))})
    log = events(path, dated=True, timezone="Asia/Shanghai", date_column="dt", partitions=[Window(FIRST, FIRST)])
    assert rows(log.frame, "sender_id", "partition") == [(1, FIRST), (2, FIRST), (4, None)]


@pytest.mark.jvm
@pytest.mark.parametrize("day", ["2026-11-01", 20261101, dt.datetime(2026, 11, 1, tzinfo=dt.timezone.utc)])
def test_the_filter_is_one_that_a_data_source_is_given(events, write, capsys, day):
    path = write("log.parquet", ROW | {"sender_id": [1], "dt": [day]})
    events(path, dated=True, date_column="dt", partitions=[Window(FIRST, FIRST)]).frame.explain("formatted")
    (pushed,) = [line for line in capsys.readouterr().out.splitlines() if line.startswith("PushedFilters")]
    assert "GreaterThanOrEqual(dt,2026" in pushed


@pytest.mark.parametrize(("kind", "day"), [("DATE", "2026-11-0{}"), ("STRING", "2026-11-0{}"), ("INT", "2026110{}")])
@pytest.mark.jvm
def test_catalog_tables_are_pruned(spark, events, write, rows, tmp_path, kind, day):
    write(f"log/dt={day.format(1)}/a.parquet", b"damaged")
    write(f"log/dt={day.format(2)}/a.parquet", ROW | {"sender_id": [2]})
    columns = f"sender_id BIGINT, receiver_id BIGINT, depth BIGINT, event_time DATE, dt {kind}"
    spark.sql(f"CREATE TABLE pruned ({columns}) USING parquet PARTITIONED BY (dt) LOCATION '{tmp_path}/log'")
    try:
        spark.sql("MSCK REPAIR TABLE pruned")
        log = events(None, table="pruned", dated=True, date_column="dt", partitions=[Window(FIRST + 1, FIRST + 5)])
        assert rows(log.frame, "sender_id", "partition") == [(2, FIRST + 1)]
    finally:
        spark.sql("DROP TABLE pruned")
