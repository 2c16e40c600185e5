"""A zone's rules as a formula."""

import datetime as dt
from zoneinfo import ZoneInfo

import pytest

from flywheel_spark.inputs.zones import wall_of
from flywheel_spark.window import day_number


@pytest.mark.spark35
@pytest.mark.parametrize("name", ["America/Vancouver", "Africa/Casablanca"])
def test_no_zone_name_reaches_the_engine(events, write, rows, capsys, name):
    frame = events(
        write("log.csv", "sender_id,receiver_id,depth,event_time\n1,2,1,2026-11-15 23:30\n"), dated=True, timezone=name
    ).frame
    time = dt.datetime(2026, 11, 15, 23, 30, tzinfo=ZoneInfo(name))
    assert rows(frame.where("day > 0"), "time", "day") == [(int(time.timestamp()) * 10**6, day_number(time.date()))]
    frame.explain(extended=True)
    assert name not in capsys.readouterr().out


def test_yearly_rules_keep_the_formula_short():
    assert len(wall_of("t", "America/New_York")) < 2000
