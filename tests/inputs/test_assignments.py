import pandas as pd
import pytest

from flywheel_spark.errors import InputError


@pytest.mark.spark35
def test_labels_segments_and_days_of_one_experiment(assignments, experiment, write, rows):
    path = write(
        "users.csv",
        "User ID,Arm,experiment_id,assigned_at,Country\n"
        "1, A ,Exp,1970-01-02T20:00:00Z,NA\n2,1.0,exp ,,null\n3,None,exp,1970-01-02,Re\u0301union\n"
        "4,,exp,,\n5,b,other,,\n6,b,exp,soon,\n7,b,,,\n",
    )
    table = assignments(path, timezone="Asia/Shanghai", arms={"Control": "a"})
    frame = table.of(experiment("EXP", segments=["country"]))
    assert rows(frame, "user_id", "arm", "day", "segment_0", "invalid_reason") == [
        ("1", "control", 2, "na", None),
        ("2", "1", None, None, None),
        ("3", "none", 1, "réunion", None),
        ("4", None, None, None, "Arm"),
        ("6", "b", None, None, "assigned_at"),
        ("7", "b", None, None, "experiment_id"),
    ]
    assert "arm" in table.remedy("Arm")
    with pytest.raises(InputError, match="several experiments: 'exp', 'other'"):
        table.of(experiment())
    with pytest.raises(InputError, match=r"no column 'contry'.*Did you mean 'country'"):
        table.of(experiment("exp", segments=["contry"]))


def test_the_sample_of_experiments_has_every_row_of_some_users(assignments, monkeypatch):
    monkeypatch.setattr("flywheel_spark.inputs.assignments._SAMPLED_ROWS", 500)
    users = pd.DataFrame({"user_id": range(1000), "arm": "Control"})
    both = pd.concat([users.assign(experiment_id="A"), users.assign(experiment_id="b")])
    sample = assignments(both).sample_of_experiments().to_pandas()
    assert 300 < len(sample) <= 500
    assert set(sample.groupby("user").experiment.agg(frozenset)) == {frozenset("ab")}
    assert assignments(users.assign(experiment_id="a")).sample_of_experiments() is None


def test_the_papers_notation(assignments, experiment, rows):
    given = pd.DataFrame({"user_id": range(5), "Z": [1, 0, None, 2, 1], "V": [True, True, False, True, None]})
    table = assignments(given)
    assert [row[1:] for row in rows(table.of(experiment()), "user_id", "arm", "invalid_reason")] == [
        ("treatment", None),
        ("control", None),
        ("holdout", None),
        (None, "Z"),
        (None, "V"),
    ]
    assert table.experiment_ids() == []


def test_folders_give_columns_as_they_are_written(assignments, experiment, write, rows, tmp_path):
    write("users/experiment_id=007/arm=a%2Fb/part.csv", "user_id\n1\n")
    write("users/experiment_id=7/arm=c/part.csv", "user_id\n2\n")
    assert rows(assignments(str(tmp_path / "users")).of(experiment("007")), "user_id", "arm") == [("1", "a/b")]


@pytest.mark.jvm
def test_other_experiments_partitions_are_not_scanned(assignments, experiment, write, rows, tmp_path):
    for name in ("ours", "theirs"):
        write(f"users/experiment_id={name}/part.parquet", {"user_id": [1], "arm": [True]})
    table = assignments(str(tmp_path / "users"))
    write("users/experiment_id=theirs/part.parquet", b"damaged")
    assert rows(table.of(experiment("ours")), "user_id", "arm") == [(1, "true")]


@pytest.mark.parametrize(("encoding", "label"), [("cp1251", "тест"), ("gbk", "实验组")])
def test_a_code_page_is_named_and_never_guessed(assignments, experiment, write, rows, encoding, label):
    path = write("users.csv", f"user_id,arm,{label}\n1,{label},x\n".encode(encoding))
    assert rows(assignments(path, encoding=encoding).of(experiment()), "arm", "invalid_reason") == [(label, None)]
    ((fatal, reason),) = rows(assignments(path).of(experiment()), "fatal", "invalid_reason")
    assert fatal
    assert "encoding" in reason


@pytest.mark.parametrize(
    ("column", "values", "wanted", "flagged"),
    [
        ("bucket", [" Share", "other"], "share", True),
        ("bucket", ["share", "share"], "share", False),
        ("bucket", ["de", "fr"], "share", False),
        ("meta", [{"run": "share"}, {"run": "other"}], "share", True),
        ("meta", ['{"run": "share"}', '{"run": "other"}'], "share", True),
        ("run", [4711, 4712], "4711", True),
        ("age", [17, 18], "17", False),
        ("testNumber", [17, 18], "17", True),
        ("Experiment Name", ["a", "b"], None, True),
        ("test", [0, 1], None, False),
        ("experimentId", ["share", "other"], "share", False),
    ],
)
def test_a_column_that_tells_experiments_apart_is_named(
    assignments, experiment, write, column, values, wanted, flagged
):
    table = assignments(write("users.parquet", {"user_id": [1, 2], "arm": ["share", "control"], column: values}))
    warnings = map(str, table.warnings_for(experiment(wanted)))
    assert [column in one and "experiment_id" in one for one in warnings] == [True] * flagged


def test_a_condition_may_choose_the_experiment(assignments, experiment, write, rows):
    table = assignments(write("users.csv", "user_id,arm,run\n1,a,share\n2,a,other\n"), where="run = 'share'")
    assert (rows(table.of(experiment("share")), "user_id"), table.warnings_for(experiment("share"))) == ([("1",)], ())


def test_columns_that_some_files_lack_are_named(assignments, experiment, write, tmp_path):
    write("users/a.csv", "user_id,arm,assigned_at,country\n1,a,2026-11-01,de\n")
    write("users/b.csv", "user_id,arm\n2,a\n")
    table = assignments(str(tmp_path / "users"))
    (note,), (warning,) = table.notes, table.warnings_for(experiment("share", segments=["country"]))
    assert ("'assigned_at'" in note, "'country'" in warning, "b.csv" in note) == (True, True, True)
    assert table.warnings_for(experiment("share")) == ()
