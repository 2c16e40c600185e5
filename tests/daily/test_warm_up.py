"""A warm-up, old links and the bands count from each user's assignment, though final days are stored as sums."""

import pytest

from tests.support import (
    check,
    deep_log,
    enrolled_late,
    estimate,
    random_log,
    with_share_times,
    write_partitions,
    write_project,
)

pytestmark = pytest.mark.slow

EXPERIMENT = 'start = 2026-10-25\nenrolment = "rollout"\n'
WATCH = '[metrics.watch_time]\ncolumn = "watch_seconds"\n'


def week(project, lines="", shared_at=False):
    """Writes an experiment in which some users come late, some early, and some have no time."""
    events, assignments = random_log(days=7)
    assignments = enrolled_late(assignments, days=3)
    assignments["assigned_at"] = assignments.assigned_at.mask(assignments.user_id % 4 == 0)
    events = with_share_times(events) if shared_at else events
    write_project(project.folder, events, assignments, EXPERIMENT + lines, f"late_days = 1\n{WATCH}")
    return events


@pytest.mark.spark
def test_days_add_up_to_the_analysis_from_scratch_with_everything_on(project):
    events, assignments = deep_log(days=8)
    assignments = enrolled_late(assignments, days=4)
    assignments["assigned_at"] = assignments.assigned_at.mask(assignments.user_id % 4 == 0)
    lines = 'start = 2026-10-26\nwarm_up_days = 2\naffects = "both"\ncap = 0.95\nsegments = ["country"]\n'
    lines += "pre_period_days = 1\n[[experiments.phases]]\nstart = 2026-10-27\nsplit = { control = 1, treatment = 1 }"
    write_project(project.folder, with_share_times(events), assignments, lines, f"late_days = 1\n{WATCH}")
    project.edit("[events]", "[events]\nderive_depth = true")
    assert project.daily("2026-10-29") == 0

    with project.unreadable("2026-10-26"):
        assert project.daily("2026-11-01") == 0
    report = project.report("2026-11-01")
    assert report["log"]["generations"] > 1
    assert "after their warm-up" in check(report, "effect_over_time")["message"]
    project.assert_as_from_scratch("2026-11-01")


def test_a_warm_up_that_is_set_later_is_counted_again_and_survives_a_new_metric(project):
    week(project, shared_at=True)
    assert project.daily("2026-10-28") == 0
    project.edit("enrolment", "warm_up_days = 1\nenrolment")
    assert project.daily("2026-10-29") == 0
    project.assert_as_from_scratch("2026-10-29")

    project.expire("2026-10-25")
    project.edit("[metrics", '[metrics.rows]\naggregate = "count"\n[metrics')
    assert project.daily("2026-10-30") == 0
    found, whole = project.report("2026-10-30"), project.from_scratch("2026-10-30")
    assert estimate(found, "watch_time", "anchored") == pytest.approx(estimate(whole, "watch_time", "anchored"))


def test_once_days_have_expired_another_warm_up_is_refused_and_nothing_is_lost(project, capsys):
    week(project, "warm_up_days = 1")
    assert project.daily("2026-10-28") == 0
    project.expire("2026-10-25")
    project.edit("warm_up_days = 1", "warm_up_days = 2")
    assert project.daily("2026-10-29") != 0
    assert "Restore those days, or undo the change" in " ".join(capsys.readouterr().err.split())
    project.edit("warm_up_days = 2", "warm_up_days = 1")
    assert project.daily("2026-10-30") == 0
    project.assert_as_from_scratch("2026-10-30")
    project.edit("warm_up_days = 1", "")
    assert project.daily("2026-10-31") == 0
    project.assert_as_from_scratch("2026-10-31")


def test_share_times_that_are_mapped_later_are_used_once_the_days_can_be_counted_again(project):
    events = week(project)
    write_partitions(with_share_times(events).rename(columns={"shared_at": "sent"}), project.folder / "events")
    assert project.daily("2026-10-28") == 0
    project.expire("2026-10-25")
    by_view_time = project.from_scratch("2026-10-29")
    project.edit("[events]", '[events]\ncolumns = { shared_at = "sent" }')
    assert project.daily("2026-10-29") == 0
    report = project.report("2026-10-29")
    assert estimate(report, estimator="anchored") == pytest.approx(estimate(by_view_time, estimator="anchored"))
    assert "counted without shared_at" in check(report, "stored_days")["message"]

    project.restore()
    assert project.daily("2026-10-30") == 0
    project.assert_as_from_scratch("2026-10-30")
