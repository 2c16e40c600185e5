"""Properties of windows and of missing days, against plain sets of days."""

from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from flywheel_spark.pipeline.census import RowCount, window_counts
from flywheel_spark.pipeline.days import absent_days
from flywheel_spark.pipeline.rows import USED
from flywheel_spark.window import Window, day_date, day_number

EVERY_DAY = range(-20, 40)
days = st.integers(0, 15)
windows = st.builds(Window, st.none() | days, st.none() | days)


def members(window):
    return {day for day in EVERY_DAY if day in window}


def rows_on(day, rows=1, previous_day=None):
    return RowCount(day, None, USED, None, False, None, previous_day, rows)


@given(st.dates())
def test_a_date_survives_its_day_number(date):
    assert day_date(day_number(date)) == date


@given(windows, days)
def test_until_and_after_divide_a_window(window, day):
    early, late = members(window.until(day)), members(window.after(day))
    assert early == {one for one in members(window) if one <= day}
    assert late == members(window) - early
    assert window.after(day).empty == (not late)


@given(st.lists(windows.filter(lambda window: not window.empty), min_size=1))
def test_around_is_the_shortest_window_that_holds_them_all(some):
    held = set().union(*map(members, some))
    assert members(Window.around(some)) == set(range(min(held), max(held) + 1))


@given(windows, st.sets(days))
def test_missing_days_are_the_gaps_and_an_open_side_ends_with_the_log(window, present):
    inside = present & members(window)
    first = window.first if window.first is not None else min(inside, default=99)
    last = window.last if window.last is not None else max(inside, default=-99)
    assert absent_days(map(rows_on, present), window) == sorted(set(range(first, last + 1)) - present)


@given(windows, st.lists(st.lists(days, min_size=1, max_size=4), max_size=6))
def test_an_event_counts_once_in_any_window_that_holds_a_copy(window, events):
    copies = [sorted(event) for event in events]
    counts = [rows_on(event[0]) for event in copies]
    counts += [rows_on(day, 1, before) for event in copies for before, day in pairwise(event)]
    found = window_counts(counts, window)
    assert found.used == sum(any(day in window for day in event) for event in copies)
    assert found.read == sum(day in window for event in copies for day in event)
