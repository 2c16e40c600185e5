"""Checks of the assumptions behind the estimates."""

import math

from flywheel_spark.advice import Command, ExperimentSetting, Message, Text, Under
from flywheel_spark.checks.check import Facts, fail, ok, p_text, warn, worst
from flywheel_spark.documents.results import SHARE_VIEWS, SPILLOVER, Check, Goal, Row
from flywheel_spark.stats.aa import Calibration, calibrations
from flywheel_spark.stats.decisions import goals_of, judge
from flywheel_spark.stats.influence import Dominance, dominance
from flywheel_spark.stats.results import row_of

_REPLICATES = 1000
_MANY_UNDEFINED = 0.1
_NEARLY_ALL = 0.9


def heavy_users(facts: Facts) -> Check | None:
    spilling = [(row.metric, row.arm) for row in facts.rows if row.headline and row.estimator == SPILLOVER]
    found = dominance(facts.evidence, spilling)
    heavy = [comparison for comparison in found if comparison.without]
    if not heavy:
        return ok("heavy_users", "The variance is spread over many users.") if found else None
    deciding = [comparison for comparison in heavy if _matters(facts, comparison, spilling)]
    sentences = [_without(comparison) for comparison in (deciding or heavy)[:5]]
    if not deciding:
        return ok("heavy_users", " ".join([*sentences, "The decision is the same either way."]))
    return warn(
        "heavy_users",
        " ".join([*sentences, "The result leans on which arm those users fell in."]),
        "Look for bots, test accounts and wrong values. Decide only if the result holds both with and without them. "
        + _taming(facts, [comparison.metric for comparison in deciding]),
    )


def _without(found: Dominance) -> str:
    without, rest = found.without, "there is no estimate"
    if without and without.effect is not None and without.p_value is not None:
        interval = f"{without.ci_low:+.4g} to {without.ci_high:+.4g}"
        rest = f"the effect is {without.effect:+.4g} ({interval}, {p_text(without.p_value)})"
    who = "1 user holds" if found.users == 1 else f"{found.users} users hold"
    return f"{who} {found.share:.0%} of the variance of {found.metric} in {found.arm}; without them {rest}."


def _matters(facts: Facts, found: Dominance, spilling: list[tuple[str, str]]) -> bool:
    """Whether the metric's reading changes without the heavy users. One that decides nothing must be all theirs."""
    assert found.with_all is not None and found.without is not None
    design = facts.design
    goal = next((goal for goal in goals_of(facts.settings) if goal.metric == found.metric), None)
    if goal is None and found.share < _NEARLY_ALL:
        return False
    if (found.metric, found.arm) in spilling:
        return True  # a contact's extreme value is in every residual, so leaving its senders out does not undo it
    goals = [goal or Goal(metric=found.metric, role="guardrail", better="higher", threshold=0)]
    progress = design.progress if facts.task.as_of else None

    def status(rows: list[Row]) -> str:
        return judge(rows, [found.arm], goals, design.alpha, progress)[found.arm][0].status

    key = {"metric": found.metric, "estimator": "", "arm": found.arm}
    with_all, without = (status([row_of(own, design, headline=True, **key)]) for own in (found.with_all, found.without))
    return without not in (with_all, status(facts.headlines))


def _taming(facts: Facts, metrics: list[str]) -> Text:
    """`cap` limits how many views a user counts for, so it helps only where share views themselves are dominated."""
    if SHARE_VIEWS in metrics:
        cap = "a lower cap" if facts.design.cap else ExperimentSetting("cap", 0.99, " under [[experiments]]")
        backtest = Command("backtest") + " shows what that gains and costs on this log."
        return Message("If they are real, ", cap, " tames them; ", backtest)
    source = facts.task.config.metrics[metrics[0]]
    if source.aggregate != "sum":
        return "If they are not real, leave them out with where."
    key = "a lower value_cap" if source.value_cap else "value_cap"
    section = Under(f"metrics.{metrics[0]}")
    return Message(f"If single values are extreme, set {key} ", section, ", to the size that one may count for.")


def aa_calibration(facts: Facts) -> Check:
    found = calibrations(facts.evidence, _REPLICATES, seed=0)
    if not found:
        message = "The control has no estimate, so it cannot be split to test the p-values."
        return warn("aa_calibration", message, "See the other checks for the cause.")
    return worst(calibration(metric, splits) for metric, splits in found.items())


def calibration(metric: str, found: Calibration) -> Check:
    if found.undefined > _MANY_UNDEFINED * found.replicates:
        return warn(
            "aa_calibration",
            f"{found.undefined:,} of {found.replicates:,} random splits gave no estimate of {metric}, so its p-values "
            "cannot be vouched for.",
            "There are too few users, or q is too near 1. Gather more data.",
        )
    rate, alpha = found.rejection_rate, found.alpha
    message = (
        f"In {len(found.p_values):,} random splits with no true effect, {rate:.1%} showed one in {metric}; "
        f"{alpha:.1%} should."
    )
    noise = 3 * math.sqrt(alpha * (1 - alpha) / len(found.p_values))
    if rate <= max(1.3 * alpha, alpha + noise):
        return ok("aa_calibration", message)
    return (fail if rate > 2 * alpha + noise else warn)(
        "aa_calibration",
        f"{message} On this log p-values are too small and intervals too short.",
        "Gather more users, split them more evenly, or ask for stronger evidence than usual.",
    )
