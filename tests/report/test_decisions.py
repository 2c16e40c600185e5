"""The rule, on rows whose intervals are known: a lift of 20% with a standard error of 5 points is 10.2% to 29.8%."""

import re

import numpy as np
import pytest

from flywheel_spark.stats.decisions import decide
from flywheel_spark.stats.delta import compare


def choices(results):
    return [one.decision for one in decide(results).values()]


@pytest.mark.parametrize(
    ("min_lift", "choice"),
    [(0, "launch"), (0.1, "launch"), (0.103, "not_clear"), (0.297, "not_clear"), (0.3, "do_not_launch")],
)
@pytest.mark.parametrize("way", ["higher", "lower", "from a negative control"])
def test_the_primary_is_held_against_min_lift(document, row, lower, min_lift, choice, way):
    settings = {"primary": "m", "min_lift": min_lift} | (lower("m") if way == "lower" else {})
    own = row(-0.2 if way == "lower" else 0.2, se=0.05, metric="m", control=-1 if "negative" in way else 1)
    assert choices(document(row(-0.5), own, settings=settings)) == [choice]


@pytest.mark.parametrize(("margin", "choice"), [(0.1, "do_not_launch"), (0.2, "not_clear"), (0.3, "launch")])
@pytest.mark.parametrize("better", ["higher", "lower"])
def test_a_guardrail_is_held_against_its_margin(document, row, lower, margin, choice, better):
    settings = {"guardrails": {"m": margin}} | (lower("m") if better == "lower" else {})
    harm = row(0.2 if better == "lower" else -0.2, se=0.05, metric="m")
    assert choices(document(row(), harm, settings=settings)) == [choice]


@pytest.mark.parametrize("inference", ["fixed", "sequential"])
def test_the_decision_turns_at_the_ends_of_the_leading_interval_even_when_it_is_skewed(document, row, inference):
    skewed = row(estimate=compare(1.0, 1.6, [np.diag([0.001, 0.02])], 0.05, log_scale="level"))
    prefix = "sequential_" if inference == "sequential" else ""
    low, high = (getattr(skewed, f"{prefix}relative_ci_{end}") for end in ("low", "high"))
    lifts = low - 1e-6, low + 1e-6, high - 1e-6, high + 1e-6
    found = [choices(document(skewed, inference=inference, settings={"min_lift": lift}))[0] for lift in lifts]
    assert found == ["launch", "not_clear", "not_clear", "do_not_launch"]


def test_guardrails_and_other_metrics_do_not_weaken_the_primary(document, row):
    others = [row(0.0, se=0.05, metric=f"m{at}", tests=9) for at in range(8)]
    guardrails = {f"m{at}": 0.1 for at in range(4)}  # each holds by two standard errors
    assert choices(document(row(0.1, se=0.05, tests=9), *others, settings={"guardrails": guardrails})) == ["launch"]


def test_treatments_are_corrected_for_step_by_step(document, row):
    borderline = row(0.105, se=0.05, arm="a")
    assert choices(document(borderline, row(0.0, se=0.05, arm="b"))) == ["not_clear", "not_clear"]
    assert choices(document(borderline, row(-0.5, se=0.05, arm="b"))) == ["launch", "do_not_launch"]


def test_an_arm_with_an_unclear_guardrail_does_not_ease_the_test_of_another(document, row):
    rows = [row(0.105, se=0.05, arm="a"), row(0.9, arm="b"), row(0.0, metric="m", arm="a")]
    rows.append(row(-0.1, metric="m", arm="b"))
    assert choices(document(*rows, settings={"guardrails": {"m": 0.1}})) == ["not_clear", "not_clear"]


def test_a_guardrail_without_an_estimate_prevents_a_launch_but_not_its_refusal(document, row):
    unknown, settings = row(reason="No variance.", metric="m"), {"guardrails": {"m": 0.1}}
    (decision,) = decide(document(row(), unknown, settings=settings)).values()
    assert (decision.decision, decision.reason) == ("not_clear", "The effect on m cannot be estimated.")
    assert choices(document(row(-0.5), unknown, settings=settings)) == ["do_not_launch"]


def test_a_harm_that_the_control_never_has_is_beyond_any_margin(document, row, lower):
    settings = lower("m") | {"guardrails": {"m": 5.0}}
    assert choices(document(row(), row(0.2, control=0, metric="m"), settings=settings)) == ["do_not_launch"]


def test_one_event_in_the_control_and_none_in_the_treatment_proves_nothing(document, row, lower):
    gone = row(estimate=compare(0.001, 0.0, [1e-6 * np.array([[1, -1], [-1, 1]])], 0.05), metric="m")
    assert gone.relative_ci_high is None
    assert choices(document(row(), gone, settings=lower("m") | {"guardrails": {"m": 0.05}})) == ["not_clear"]


def test_a_failed_check_comes_first(document, failed):
    assert choices(document(checks=[failed])) == ["do_not_act"]


OWN = {"better": "higher", "source": "orders", "aggregate": "sum", "column": "x", "where": None, "value_cap": None}


@pytest.mark.parametrize("inference", ["fixed", "sequential"])
@pytest.mark.parametrize(("effect", "choice"), [(-0.08, "do_not_launch"), (-0.03, "not_clear"), (0.02, "launch")])
def test_a_decision_on_an_own_effect_gives_the_worth_at_which_it_turns(document, row, effect, choice, inference):
    settings = {"guardrails": {"revenue": 0.03}, "metric_settings": {"revenue": OWN}}

    def decision(own, views=0.5):
        rows = row(views, se=0.05), row(own, se=0.01, metric="revenue", estimator="dm")
        return decide(document(*rows, settings=settings, inference=inference))["treatment"]

    found = decision(effect)
    assert (found.decision, "leaves out the 0.5 share views per user" in found.reason) == (choice, True)
    worth = float(re.search(r"worth about (\S+) of revenue", found.reason)[1])
    assert decision(effect + 0.5 * 0.95 * worth).decision == choice != decision(effect + 0.5 * 1.05 * worth).decision
    assert "own effect" not in decision(effect, views=0.01).reason
