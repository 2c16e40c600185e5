"""`flywheel simulate`, and the folder that it writes."""

import datetime as dt
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from flywheel_spark.cli import main
from flywheel_spark.config_file import load, read_toml
from flywheel_spark.errors import InputError
from flywheel_spark.simulate.log import write_log
from flywheel_spark.simulate.scenario import Scenario
from flywheel_spark.simulate.world import CONTROL, TREATMENT, build_world
from flywheel_spark.storage import Folder


def files(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_the_log_looks_like_production(tmp_path, small):
    truth = write_log(small(days=3, pre_period_days=2, staggered=True, receptivity=0.6), 0, str(tmp_path))
    table = pq.read_table(tmp_path / "events")
    events, users = table.to_pandas().set_index("event_id"), pq.read_table(tmp_path / "assignments").to_pandas()
    assert table.schema.field("event_time").type == pa.timestamp("us", "UTC")
    assert events.index.tolist() == list(range(1, truth["events"] + 1))
    assert (events.event_time.dt.strftime("%Y-%m-%d") == events.dt.astype(str)).all()
    assert sorted(set(events.dt)) == ["2026-10-30", "2026-10-31", "2026-11-01", "2026-11-02", "2026-11-03"]
    children = events.dropna(subset="parent_event_id")
    assert events.receiver_id[children.parent_event_id.astype(int)].tolist() == children.sender_id.tolist()
    assert events.watch_seconds.mean() == pytest.approx(truth["watch_time_gte"] / truth["gte"], rel=0.06)
    assert list(users) == ["user_id", "arm", "segment", "assigned_at"]
    assert set(users.assigned_at.dt.day) == {1, 2, 3}
    assert json.loads((tmp_path / "truth.json").read_text()) == truth


def test_the_configuration_describes_the_experiment(tmp_path, small):
    write_log(small(days=5, pre_period_days=2, split=0.3), 0, str(tmp_path))
    found = load(str(tmp_path / "flywheel.toml")).experiment(None)
    assert (found.start, found.end, found.pre_period_days) == (dt.date(2026, 11, 1), dt.date(2026, 11, 5), 2)
    assert found.split == {"control": 0.7, "treatment": 0.3}


def test_a_released_truth_is_reproduced_by_its_scenario_and_seed(tmp_path):
    released = json.loads((Path(__file__).parents[1] / "fixtures" / "v1" / "truth.json").read_text())
    truth = write_log(Scenario(**released.pop("scenario")), released["seed"], str(tmp_path))
    assert {key: truth[key] for key in released} == pytest.approx(released)
    assert truth["eligible_users"] == truth["users"]


def test_written_depths_agree_with_the_parents(tmp_path, small):
    write_log(small(write_depth=True, depth_gain=2, spectral_radius=0.9, pre_period_days=3), 0, str(tmp_path))
    events = pq.read_table(tmp_path / "events").to_pandas().set_index("event_id")
    assert (events.depth == events.parent_event_id.map(events.depth).fillna(0) + 1).all()
    assert events.depth.max() > 5


def test_by_default_there_is_no_depth_and_no_traffic(tmp_path, small):
    write_log(small(), 0, str(tmp_path))
    assert "depth" not in pq.read_table(tmp_path / "events").column_names
    assert "traffic" not in read_toml(str(tmp_path / "flywheel.toml"))["experiments"][0]


@pytest.mark.parametrize("settings", [{"visitors": 0.6}, {"eligible": 0.5}, {"assign_on_sharing": True}])
def test_when_not_everyone_is_listed_the_truth_is_per_listed_user(tmp_path, small, settings):
    scenario = small(exposure=0.8, **settings)
    truth, launches = write_log(scenario, 0, str(tmp_path)), build_world(scenario, 0).launches
    users = pq.read_table(tmp_path / "assignments").to_pandas()
    control, treatment = (2000 * launches[arm].sum() / len(users) for arm in (CONTROL, TREATMENT))
    assert truth["eligible_users"] == len(users) < truth["users"] == 2000
    assert [truth[key] for key in ("is_control", "is_treatment", "gte", "watch_time_gte", "relative")] == pytest.approx(
        [control, treatment, treatment - control, 60 * (treatment - control), treatment / control - 1]
    )
    assert (set(users.arm), set(users.segment)) == ({"control", "treatment", "holdout"}, {"casual", "regular"})
    assert read_toml(str(tmp_path / "flywheel.toml"))["experiments"][0]["traffic"] == 0.8


def test_with_assignment_on_sharing_each_sender_is_assigned_before_their_first_view(tmp_path, small):
    write_log(small(assign_on_sharing=True, staggered=True, pre_period_days=2, lag_hours=24), 0, str(tmp_path))
    events = pq.read_table(tmp_path / "events").to_pandas().query("event_time >= '2026-11-01T00:00Z'")
    assigned_at = pq.read_table(tmp_path / "assignments").to_pandas().set_index("user_id").assigned_at
    assert (events.sender_id.map(assigned_at) <= events.event_time).all()
    assert set(assigned_at.dt.strftime("%m-%d")) == {f"11-{day:02}" for day in range(1, 15)}


def test_a_run_that_lists_nobody_is_refused(tmp_path, small):
    with pytest.raises(InputError, match="none of the 20 users was listed"):
        write_log(small(users=20, receptivity=1e-6, assign_on_sharing=True), 0, str(tmp_path))


def test_flags_choose_who_is_listed_and_how_depth_matters(tmp_path, capsys):
    flags = "--users 500 --visitors 0.2 --eligible 0.5 --assign-on-sharing --depth-gain 2 --write-depth"
    assert main(["simulate", *flags.split(), "--out", str(tmp_path)]) == 0
    truth = json.loads((tmp_path / "truth.json").read_text())
    wanted = {"visitors": 0.2, "eligible": 0.5, "assign_on_sharing": True, "depth_gain": 2, "write_depth": True}
    assert wanted.items() <= truth["scenario"].items()
    assert f"per eligible user ({truth['eligible_users']})" in capsys.readouterr().out


def test_without_truncation_the_window_runs_to_the_last_view(tmp_path, small):
    truth = write_log(small(days=1, lag_hours=12, truncate=False), 0, str(tmp_path))
    last = pq.read_table(tmp_path / "events").to_pandas().event_time.max().date()
    assert load(str(tmp_path / "flywheel.toml")).experiment(None).end == last > dt.date(2026, 11, 2)
    assert truth["late_share"] == 0


def test_a_day_without_views_still_has_a_partition(tmp_path, small):
    assert write_log(small(users=20, days=100), 0, str(tmp_path))["events"] < 100
    assert len(list(tmp_path.glob("events/dt=*/*.parquet"))) == 100


def test_one_seed_gives_one_log(tmp_path, small):
    for name, seed in ("first", 3), ("other", 4), ("again", 3):
        write_log(small(), seed, str(tmp_path / name))
    assert files(tmp_path / "first") == files(tmp_path / "again") != files(tmp_path / "other")


def test_a_rerun_replaces_the_log_and_keeps_other_files(tmp_path, small):
    write_log(small(pre_period_days=3), 0, str(tmp_path / "reused"))
    (tmp_path / "reused" / "notes.txt").write_text("mine")
    for name in "reused", "fresh":
        write_log(small(days=2), 1, str(tmp_path / name))
    assert files(tmp_path / "reused") == files(tmp_path / "fresh") | {"notes.txt": b"mine"}


@pytest.mark.parametrize("name", ["events/dt=2026-11-01/part-0.parquet", "assignments", "flywheel.toml", "truth.json"])
def test_files_from_elsewhere_are_neither_replaced_nor_mixed_in(tmp_path, small, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("{}")
    before = files(tmp_path)
    with pytest.raises(InputError, match="not part of a simulated log"):
        write_log(small(), 0, str(tmp_path))
    assert files(tmp_path) == before


def test_a_full_disk_leaves_the_earlier_log(tmp_path, small, monkeypatch):
    write_log(small(days=2), 0, str(tmp_path))
    before, put = files(tmp_path), Folder._put

    def fill_up(folder, name, content):
        if b"is_control" in content:
            raise OSError("No space left on device")
        put(folder, name, content)

    monkeypatch.setattr(Folder, "_put", fill_up)
    with pytest.raises((OSError, InputError)):
        write_log(small(days=5), 1, str(tmp_path))
    assert files(tmp_path) == before


def test_flags_override_a_settings_file_with_an_edge_list(tmp_path):
    names = [f"{user:03}" for user in range(50)]
    (tmp_path / "ring.csv").write_text("\n".join(f"{names[at - 1]},{name}" for at, name in enumerate(names)))
    (tmp_path / "settings.toml").write_text('version = 1\n[scenario]\nedge_list = "ring.csv"\ndelta = 0.7\ndays = 2')
    out = tmp_path / "out"
    assert main(["simulate", "--settings", str(tmp_path / "settings.toml"), "--delta", "0", "--out", str(out)]) == 0
    truth = json.loads((out / "truth.json").read_text())
    assert (truth["gte"], truth["scenario"]["days"]) == (0, 2)
    assert sorted(pq.read_table(out / "assignments")["user_id"].to_pylist()) == names


def test_a_short_window_is_pointed_out(tmp_path, capsys):
    assert main(["simulate", "--users", "500", "--days", "1", "--out", str(tmp_path)]) == 0
    assert "estimates run low" in capsys.readouterr().err


def test_a_bad_flag_exits_with_2_and_writes_nothing(tmp_path, capsys):
    assert main(["simulate", "--exposure", "50", "--out", str(tmp_path / "out")]) == 2
    assert "exposure" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
