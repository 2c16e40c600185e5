"""Each kind of advice in both wordings."""

import ast
import datetime as dt
import pickle
import re
from pathlib import Path

import pytest

import flywheel_spark
from flywheel_spark import InputError
from flywheel_spark.advice import (
    INIT_DRAFTS,
    Call,
    Command,
    Entry,
    ExperimentSetting,
    Flag,
    Message,
    Section,
    Setting,
    Under,
    joined,
    python,
    split_lines,
    toml,
)
from flywheel_spark.config import AssignmentsSource, Config, EventsSource, Experiment, MetricSource, Origins
from flywheel_spark.config_file import tomllib
from flywheel_spark.documents.results import Check

KEYWORDS = ["start", "cap", "spillover", "split", "on", "max_views", "metrics", "events_options", "assignments_options"]
CALL = Call(KEYWORDS, KEYWORDS)
DEDUPE = Message("Set ", Setting("events", "dedupe", False), ".")

OF_SETTINGS = [
    (DEDUPE, "Set dedupe = false under [events].", 'Set events_options={"dedupe": False}.'),
    (ExperimentSetting("start", dt.date(2026, 11, 8)), "start = 2026-11-08", 'start="2026-11-08"'),
    (ExperimentSetting("cap", 0.99, " under [[experiments]]"), "cap = 0.99 under [[experiments]]", "cap=0.99"),
    (ExperimentSetting("spillover", True) + " (p = 0.1)", "spillover = true (p = 0.1)", "spillover=True (p = 0.1)"),
    (Section("events"), "[events]", "events_options"),
    (Under("events", capital=True), "Under [events]", "In events_options"),
    (Under("assignments", "columns"), "under [assignments] columns", 'in assignments_options={"columns": {...}}'),
    (Under("events", "origins"), "under [events.origins]", 'in events_options={"origins": {...}}'),
    (Under("metrics.usd"), "under [metrics.usd]", 'in metrics={"usd": {...}}'),
    (Entry("metrics", "aggregate", "count"), 'aggregate = "count"', '"aggregate": "count"'),
    (Entry("events", "discovery", ["feed"]), 'discovery = ["feed"]', '"discovery": ["feed"]'),
    (
        Setting("assignments", "decimal", ".", alternative=","),
        'decimal = "." or "," under [assignments]',
        'assignments_options={"decimal": "."} or assignments_options={"decimal": ","}',
    ),
    (
        Setting("assignments", "arms", {"holdout": ["holdout", "true"]}),
        'arms = { holdout = ["holdout", "true"] } under [assignments]',
        'assignments_options={"arms": {"holdout": ["holdout", "true"]}}',
    ),
    (
        Setting("events", "options", {"multiLine": True}, "before"),
        "under [events]: options = { multiLine = true }",
        'with events_options={"options": {"multiLine": True}}',
    ),
    (
        Setting("metrics.usd", "for_window", True, "unsaid"),
        "for_window = true",
        'metrics={"usd": {..., "for_window": True}}',
    ),
    ("Name it." + INIT_DRAFTS, "Name it. `flywheel init` drafts such a configuration.", "Name it."),
    (
        split_lines({dt.date(2026, 11, 1): {"a": 0.9, "b c": 0.1}, dt.date(2026, 11, 8): {"a": 1.0}}),
        'split = { a = 0.9, "b c" = 0.1 }\n[[experiments.phases]]\nstart = 2026-11-08\nsplit = { a = 1 }',
        'split={"a": 0.9, "b c": 0.1},\nphases=[\n    {"start": "2026-11-08", "split": {"a": 1}},\n],',
    ),
]
OTHERS = [
    (Flag("max-views"), "--max-views", "the keyword max_views"),
    (Flag("on", "all"), "--on all", 'on="all"'),
    (Flag("rebuild"), "--rebuild", "--rebuild"),
    (Command("aa"), "`flywheel aa`", "`flywheel_spark.aa`"),
    (Command("daily"), "`flywheel daily`", "`flywheel daily`"),
    (Under("tables.orders"), "under [tables.orders]", "under [tables.orders]"),
    (Message("where = 'dedupe = true'"), "where = 'dedupe = true'", "where = 'dedupe = true'"),
]

SETTINGS = (Config, Experiment, EventsSource, AssignmentsSource, MetricSource, Origins)
KEYS = set().union(*(settings.model_fields for settings in SETTINGS)) - {"where"}
"""A message spells `where = ...` only to cite the user's own condition."""
BY_HAND = re.compile(
    rf"""\b({"|".join(KEYS)}) = ("|\[|\{{|true|false|\d)"""
    r"|[Uu]nder \[|(?<!\w)\[(events|assignments|metrics|tables)\b|`flywheel (analyze|aa|plan|backtest)`"
    r"|(?<!\w)--(experiment|max-views|on|unit|keep|traffic|cap|days|shares|lift|population|trend|baselines)\b"
)
WITHOUT_CALLS = ("advice.py", "cli", "drafting", "simulate")
"""No function's call gets a message from these. They write flags and configuration files themselves."""


@pytest.mark.parametrize(("advice", "in_file", "in_call"), OF_SETTINGS + OTHERS)
def test_both_wordings(advice, in_file, in_call):
    assert (str(advice), advice.for_call(CALL)) == (in_file, in_call)


def test_settings_that_no_keyword_stands_for_keep_the_words_of_the_file():
    for advice, in_file, _ in OF_SETTINGS:
        assert advice.for_call(Call(KEYWORDS, ["config"])) == in_file


def test_messages_keep_their_parts_when_joined():
    message = joined(["First.", "", Message(), "Then: " + DEDUPE])
    assert message == "First. Then: Set dedupe = false under [events]."
    assert message.for_call(CALL) == 'First. Then: Set events_options={"dedupe": False}.'
    assert not joined([""])


def test_a_users_text_can_be_pasted_and_cannot_drive_a_terminal():
    value = {'a "b"\\': ["\x1b[2J\x7f\x9b\n", "\u202e\U000e0001é"]}
    assert tomllib.loads(f"key = {toml(value)}")["key"] == ast.literal_eval(python(value)) == value
    assert (toml(value) + python(value)).isprintable()


def test_advice_cannot_be_flattened_unnoticed():
    for advice in (DEDUPE, InputError(DEDUPE)):
        with pytest.raises(UserWarning, match="f-string"):
            _ = f"{advice}"
    with pytest.raises(TypeError):
        " ".join([DEDUPE])


def test_errors_and_documents_hold_advice_and_give_plain_text():
    error = pickle.loads(pickle.dumps(InputError(DEDUPE)))
    assert type(error.args[0]) is str
    assert error.message.for_call(CALL) == DEDUPE.for_call(CALL)
    check = Check(name="log", status="warn", message="Ids repeat.", advice=DEDUPE)
    assert type(check.model_dump()["advice"]) is str
    assert Check.model_validate_json(check.model_dump_json()) == check
    assert check.model_dump(context=CALL)["advice"] == DEDUPE.for_call(CALL)


def literals(node):
    """The line and text of each string but for docstrings and the words within advice. An f-string's values are {}."""
    if isinstance(node, ast.JoinedStr):
        yield node.lineno, "".join(part.value if isinstance(part, ast.Constant) else "{}" for part in node.values)
        children = [part for part in node.values if isinstance(part, ast.FormattedValue)]
    else:
        children = ast.iter_child_nodes(node)
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.lineno, node.value
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    is_advice = isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("Phrase", "ExperimentSetting")
    if not is_docstring and not is_advice:
        for child in children:
            yield from literals(child)


def test_no_message_spells_advice_by_hand():
    package = Path(flywheel_spark.__file__).parent
    found = set()
    for path in package.rglob("*.py"):
        name = path.relative_to(package)
        if name.parts[0] not in WITHOUT_CALLS:
            tree = ast.parse(path.read_text(encoding="utf-8"))
            found.update(f"{name}:{line}: {text}" for line, text in literals(tree) if BY_HAND.search(text))
    assert not found, "Use the classes of advice.py in:\n" + "\n".join(sorted(found))
