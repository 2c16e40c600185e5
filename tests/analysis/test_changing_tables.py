"""Tables that are written to while a run reads them."""

import pandas as pd
import pytest

import flywheel_spark
from flywheel_spark import InputError
from flywheel_spark.analysis import run as pipeline
from flywheel_spark.pipeline import log as preparing
from tests.support import assert_same, numbers, random_log, write_partitions

REFUSED = r"changed while it was being read|a file is missing"
STEPS = [(preparing, "counted"), (pipeline, "summarised"), (pipeline, "exposures_of")]


@pytest.fixture
def tables(spark, tmp_path):
    events, assignments = random_log()
    write_partitions(events, tmp_path / "events")
    (tmp_path / "assignments").mkdir()
    for half in (0, 1):
        assignments[half::2].to_parquet(tmp_path / "assignments" / f"{half}.parquet")
    return tmp_path / "events", tmp_path / "assignments"


@pytest.fixture
def before(monkeypatch):
    """Has a change happen just before a step of the pipeline."""

    def arrange(module, step, change):
        original = getattr(module, step)

        def changed_first(*arguments, **keywords):
            change()
            return original(*arguments, **keywords)

        monkeypatch.setattr(module, step, changed_first)

    return arrange


def compact(folder):
    file = min(folder.glob("*.parquet"))
    file.rename(folder / "compacted.parquet")


@pytest.mark.parametrize(("module", "step"), STEPS)
def test_files_that_are_compacted_at_any_step_stop_the_run(tables, before, module, step):
    before(module, step, lambda: compact(tables[0] / "dt=2026-10-27"))
    with pytest.raises(InputError, match=REFUSED):
        flywheel_spark.analyze(*tables, baselines=step == "exposures_of")


@pytest.mark.spark
def test_a_log_that_is_compacted_whole_is_not_called_empty(tables, before):
    before(preparing, "counted", lambda: [compact(folder) for folder in tables[0].iterdir()])
    with pytest.raises(InputError, match=REFUSED):
        flywheel_spark.analyze(*tables)


@pytest.mark.spark
def test_a_file_that_is_written_again_under_its_name_stops_the_run(tables, before):
    file = tables[0] / "dt=2026-10-27" / "part.parquet"
    before(preparing, "counted", lambda: pd.read_parquet(file)[:5].to_parquet(file))
    with pytest.raises(InputError, match=r"part.parquet was removed or written again|a file is damaged"):
        flywheel_spark.analyze(*tables)


@pytest.mark.spark
def test_assignments_that_are_compacted_stop_the_run(tables, before):
    before(pipeline, "summarised", lambda: compact(tables[1]))
    with pytest.raises(InputError, match=REFUSED):
        flywheel_spark.analyze(*tables)


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.spark
def test_a_dataframe_that_loses_rows_stops_the_run(spark, tables, before, which):
    folder = (tables[0] / "dt=2026-10-27", tables[1])[which]
    given = list(tables)
    given[which] = spark.read.parquet(str(tables[which]))
    before(pipeline, "summarised", min(folder.iterdir()).unlink)
    with pytest.raises(InputError, match=r"one pass counted|a file is missing"):
        flywheel_spark.analyze(*given)


def test_files_that_arrive_during_the_run_are_left_for_the_next(tables, before):
    wanted = numbers(flywheel_spark.analyze(*tables).to_dict())
    events, _ = random_log()
    more = events.assign(event_id=events.event_id + 10**6)
    before(pipeline, "summarised", lambda: write_partitions(more, tables[0], name="new"))
    assert_same(numbers(flywheel_spark.analyze(*tables).to_dict()), wanted)
