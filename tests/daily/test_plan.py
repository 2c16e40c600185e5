"""What a run builds on, counts again and keeps, decided without a log. Days are small numbers."""

import datetime as dt

import pytest

from flywheel_spark.config import Config
from flywheel_spark.daily.log_changes import Expiry, changed_partitions, late_rows
from flywheel_spark.daily.manifest import Basis, FinalDays, Manifest
from flywheel_spark.daily.plan import continued
from flywheel_spark.daily.state import _is_copied, _still_needed
from flywheel_spark.pipeline.census import RowCount
from flywheel_spark.pipeline.rows import USED
from flywheel_spark.window import Window

AS_OF = dt.date(2026, 11, 1)
FILES = {0: ["a", "b"], 1: ["c", "d"], 2: ["e"], 3: ["f"]}


def count(day, partition, rows=10):
    return RowCount(day, partition, USED, None, False, None, None, rows)


def final_days(first, last, empty=(), **fields):
    """With ten rows on each day that is not `empty`, in that day's partition."""
    counts = [count(day, day) for day in range(first, last + 1) if day not in empty]
    return FinalDays(prefix="s0_", days=Window(first, last), row_counts=counts, **{"experiments": ["test"]} | fields)


def manifest(final, log="settings", metrics=("watch",), shape="columns"):
    basis = Basis(log=log, metrics=list(metrics), late_days=2)
    unused = {"fingerprint": "", "epoch": 0, "ahead": [], "users": 0, "tables": {}}
    return Manifest(as_of=AS_OF, final_days=[final], basis=basis, shape=shape, files=FILES, **unused)


@pytest.mark.parametrize(
    ("wanted", "stored_days"),
    [
        pytest.param(Window(0, 9), Window(0, 4), id="the longest"),
        pytest.param(Window(0, 3), Window(0, 2), id="none beyond the window"),
        pytest.param(Window(0, 1), None, id="all are too long"),
        pytest.param(Window(1, 9), None, id="another start"),
        pytest.param(Window(0, 9, (1,)), Window(0, 4), id="an empty day is excluded"),
        pytest.param(Window(0, 9, (3,)), Window(0, 2), id="a counted day is excluded"),
        pytest.param(Window(0, 9, (7,)), Window(0, 4), id="a later day is excluded"),
    ],
)
def test_which_final_days_a_window_continues(wanted, stored_days):
    found = continued(wanted, [final_days(0, 4, empty=[1]), final_days(0, 2, empty=[1])])
    assert (found and found.days) == stored_days


@pytest.mark.parametrize(
    ("now", "changed", "lost"),
    [
        pytest.param(FILES, [], set(), id="nothing"),
        pytest.param(FILES | {1: ["c", "d", "x"]}, [1], set(), id="a file is added"),
        pytest.param(FILES | {1: ["c", "x"]}, [1], set(), id="a file is rewritten"),
        pytest.param(FILES | {1: ["c"]}, [1], set(), id="a file is removed"),
        pytest.param(FILES | {3: ["f", "x"]}, [], set(), id="a day that is not final grows"),
        pytest.param(FILES | {0: ["a", "b", "x"]}, [0], set(), id="the oldest day grows"),
        pytest.param(FILES | {0: ["a"]}, [], {0}, id="the oldest day is half expired"),
        pytest.param({2: ["e"], 3: ["f"]}, [], {0, 1}, id="two days have expired"),
    ],
)
def test_a_change_to_the_files_is_told_from_their_expiry(now, changed, lost):
    final = final_days(0, 2)
    assert changed_partitions(FILES, now, final.days) == changed
    assert Expiry(None, Config(), now, rebuild=False).lost(final, manifest(final)) == lost


def test_a_rebuild_takes_a_day_that_has_shrunk_for_a_corrected_one():
    final = final_days(0, 2)
    assert Expiry(None, Config(), FILES | {0: ["a"]}, rebuild=True).lost(final, manifest(final)) == set()


def test_late_rows_are_those_beyond_the_stored_counts_and_are_not_added_twice():
    final = final_days(0, 2, late=[(4, 0, 3), (5, 1, 2)])
    read_now = [count(2, 2, rows=10), count(1, 5, rows=6), count(2, 6, rows=1), count(6, 6, rows=50)]
    assert late_rows(final, read_now) == [(4, 0, 3), (5, 1, 6), (6, 2, 1)]


@pytest.mark.parametrize(
    ("experiment", "days_later", "needed"),
    [
        pytest.param({"id": "test"}, 400, True, id="running"),
        pytest.param({"id": "test", "end": AS_OF}, 32, True, id="30 days after its late days"),
        pytest.param({"id": "test", "end": AS_OF}, 33, False, id="long over"),
        pytest.param({"id": "other"}, 30, True, id="removed 30 days ago"),
        pytest.param({"id": "other"}, 31, False, id="removed long ago"),
    ],
)
def test_counts_are_kept_while_their_experiment_may_need_them(experiment, days_later, needed):
    kept = _still_needed(manifest(final_days(0, 2)), Config(experiments=[experiment]), AS_OF + dt.timedelta(days_later))
    assert bool(kept) == needed


@pytest.mark.parametrize(
    ("later", "copied"),
    [
        pytest.param(manifest(final_days(0, 4)), True, id="more days"),
        pytest.param(manifest(final_days(0, 4), metrics=["likes", "watch"]), True, id="more metrics"),
        pytest.param(manifest(final_days(0, 4), metrics=[]), False, id="a metric was removed"),
        pytest.param(manifest(final_days(0, 4, lacks=[0])), False, id="a metric was not counted"),
        pytest.param(manifest(final_days(0, 4), log="edited"), False, id="other settings"),
        pytest.param(manifest(final_days(0, 4), shape="other"), False, id="other columns"),
        pytest.param(manifest(final_days(1, 4)), False, id="another start"),
        pytest.param(manifest(final_days(0, 4, empty=[0])), False, id="counted after a day expired"),
        pytest.param(manifest(final_days(0, 4, experiments=["other"])), False, id="another experiment"),
    ],
)
def test_an_old_snapshot_may_go_only_when_an_intact_later_one_has_all_its_counts(later, copied):
    final = final_days(0, 2)
    assert _is_copied(final, manifest(final), {"later": later}, is_intact=lambda name: True) == copied
    assert not _is_copied(final, manifest(final), {"later": later}, is_intact=lambda name: False)
