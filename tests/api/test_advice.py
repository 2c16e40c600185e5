"""A function's advice names its keywords, and works when it is pasted into the call."""

import ast
import html
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import flywheel_spark
from flywheel_spark import InputError
from flywheel_spark.cli import main
from tests.support import check, deep_log, enrolled_late, estimate, expected, random_log, vectors, write_project

pytestmark = pytest.mark.usefixtures("spark")

EVENTS, ASSIGNMENTS = random_log()
TRUTH = expected(vectors(EVENTS, ASSIGNMENTS))
NOT_PYTHON = re.compile(r"[Uu]nder \[|\[\[| --[a-z]|`flywheel |\w = (true|false|[\[{]|\d{4}-)")


def analyze(events=EVENTS, assignments=ASSIGNMENTS, **keywords):
    return flywheel_spark.analyze(events, assignments, trend=False, **keywords)


def refusal(function, *tables, **keywords):
    with pytest.raises(InputError) as caught:
        function(*tables, **keywords)
    assert not NOT_PYTHON.search(str(caught.value))
    return str(caught.value)


def shown(result):
    text = " ".join(repr(result).split())
    assert not NOT_PYTHON.search(text)
    return text


def pasted(text, keyword):
    """The first argument with this keyword, as Python reads it."""
    rest = text[text.index(f"{keyword}=") + len(keyword) + 1 :].replace("{..., ", "{")
    for end in range(1, len(rest) + 1):
        try:
            return {keyword: ast.literal_eval(rest[:end])}
        except (SyntaxError, ValueError):
            continue
    raise AssertionError(f"No value of {keyword} in {text}")


def test_a_placeholder_for_no_parent():
    events = EVENTS.fillna({"parent_event_id": 0})
    advice = pasted(refusal(analyze, events), "events_options")
    assert estimate(analyze(events, **advice).to_dict()) == TRUTH


def test_a_column_under_another_name():
    assignments = ASSIGNMENTS.rename(columns={"user_id": "member"})
    advice = pasted(refusal(analyze, EVENTS, assignments).replace('"..."', '"member"'), "assignments_options")
    assert estimate(analyze(EVENTS, assignments, **advice).to_dict()) == TRUTH


def test_a_log_without_origins():
    events = EVENTS.drop(columns="parent_event_id")
    advice = pasted(refusal(analyze, events).partition("Or set")[2], "events_options")
    assert analyze(events, **advice).to_dict()["settings"]["origin"] == "inferred"


def test_dates_that_can_be_read_in_two_ways():
    events = EVENTS.assign(event_time=np.where(EVENTS.index % 2, "01/02/2026", "02/02/2026"))
    message = refusal(analyze, events, start="2026-02-01")
    assert 'or events_options={"time_format": "MM/dd/yyyy"}.' in message
    advice = pasted(message, "events_options")
    assert estimate(analyze(events, start="2026-02-01", **advice).to_dict()) == TRUTH


def test_a_column_of_a_metric_table():
    keys = {"table": pd.DataFrame({"buyer": [1, 2, 3]}), "aggregate": "count"}
    message = refusal(analyze, metrics={"big [orders]": keys})
    added = pasted(message.replace('"..."', '"buyer"'), "metrics")["metrics"]["big [orders]"]
    assert "big [orders]" in set(analyze(metrics={"big [orders]": keys | added}).to_pandas().metric)


def test_flags_and_commands():
    both = pd.concat([ASSIGNMENTS.assign(experiment_id=name) for name in "ab"])
    assert "Pass the keyword experiment to choose" in refusal(analyze, EVENTS, both)
    assert estimate(analyze(EVENTS, both, experiment="a").to_dict()) == TRUTH
    direct = EVENTS[EVENTS.parent_event_id.isna()]
    assert "Raise the keyword max_views" in refusal(flywheel_spark.backtest, direct, max_views=500)
    assert "`flywheel_spark.aa` takes them" in refusal(flywheel_spark.backtest, EVENTS.assign(weight=2))
    assert refusal(flywheel_spark.plan, EVENTS, events_options={"dedup": True}).startswith("events_options: unknown")


def test_the_warnings_of_a_result():
    events, assignments = deep_log()
    assignments = assignments.replace({"holdout": "holdback"})
    result = analyze(events, assignments)
    advice = pasted(shown(result), "events_options") | pasted(shown(result), "holdout")
    assert 'events_options={"derive_depth": True}' in html.unescape(html.unescape(result._repr_html_()))
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert "derive_depth = true under [events]" in check(result.to_dict(), "generations")["advice"]
    mended = analyze(events, assignments, **advice).to_dict()
    assert (check(mended, "generations")["status"], list(mended["arms"])) == ("ok", ["control", "treatment"])


def test_the_lines_for_a_changed_split():
    events, assignments = random_log(users=3000)
    assignments = enrolled_late(assignments)
    share = np.where(assignments.assigned_at < "2026-10-27", 0.1, 0.5)
    treated = np.random.default_rng(1).random(len(share)) < share
    assignments["arm"] = np.where(treated, 'a = true, "b"', "control")
    text = " ".join(repr(analyze(events, assignments, start="2026-10-25")).split())
    assert "add the lines to the call" in text
    advice = pasted(text, "split") | pasted(text, "phases")
    assert advice["phases"] == [{"start": "2026-10-27", "split": {"control": 0.5, 'a = true, "b"': 0.5}}]
    assert check(analyze(events, assignments, start="2026-10-25", **advice).to_dict(), "sample_ratio")["status"] == "ok"


def test_the_advice_of_a_backtest():
    advice = pasted(shown(flywheel_spark.backtest(EVENTS, replicates=4)), "events_options")
    assert "derive_depth" not in repr(flywheel_spark.backtest(EVENTS, replicates=4, **advice))


def test_a_file_is_advised_for_what_it_holds(tmp_path, capsys):
    config = write_project(tmp_path, EVENTS.fillna({"parent_event_id": 0}), ASSIGNMENTS)
    assert main(["analyze", "--config", config, "--out", str(tmp_path)]) == 2
    with pytest.raises(InputError, match=r"under \[events\]") as caught:
        flywheel_spark.analyze(config=config)
    assert str(caught.value) in capsys.readouterr().err
    assert "events_options=" in refusal(flywheel_spark.analyze, config=config, events_options={"dedupe": False})


def test_a_users_own_text_is_not_reworded(tmp_path):
    odd = "x dedupe = true under [events] --experiment"
    for call in (
        lambda: analyze(EVENTS, ASSIGNMENTS.replace({"control": odd})),
        lambda: analyze(EVENTS.rename(columns={"sender_id": f"it's {odd}"})),
        lambda: analyze(tmp_path / odd),
    ):
        with pytest.raises(InputError, match=re.escape(odd)):
            call()
    uneven = ASSIGNMENTS.assign(arm=np.where(ASSIGNMENTS.index < 50, "control", odd))
    assert f"{odd} has 250 where" in " ".join(repr(analyze(EVENTS, uneven)).split())


def test_a_fault_in_the_settings_is_worded_for_where_they_are(tmp_path):
    assert 'or set "aggregate": "count".' in refusal(analyze, metrics={"orders": {"path": "orders"}})
    config = write_project(tmp_path, EVENTS, ASSIGNMENTS, settings='metrics.orders.path = "orders"')
    with pytest.raises(InputError, match='or set aggregate = "count"'):
        flywheel_spark.analyze(config=config, metrics={})
