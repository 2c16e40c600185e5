"""Checks of the assumptions behind the estimates."""

import math
from typing import NamedTuple

from pyspark.sql import functions as F

from flywheel_spark.advice import Command, ExperimentSetting, Message, Setting, Text, Under
from flywheel_spark.checks.check import Facts, fail, ok, p_text, warn, worst
from flywheel_spark.checks.teams import team_name
from flywheel_spark.documents.results import SHARE_VIEWS, SPILLOVER, Check, Goal
from flywheel_spark.errors import quoted
from flywheel_spark.pipeline.metric_summary import TableSummary
from flywheel_spark.pipeline.metric_values import LARGEST
from flywheel_spark.stats.aa import Calibration, calibrations
from flywheel_spark.stats.columns import OWN, Column
from flywheel_spark.stats.influence import Dominance, dominance
from flywheel_spark.stats.moments import arm_of

_REPLICATES = 1000
_MANY_UNDEFINED = 0.1
_NEARLY_ALL = 0.9
_FEW_EVENTS = 100
_STANDS_OUT = 5
"""Times the median of the users who have a value."""
_LARGE_TEAMS = (
    " A cap does not help where a team is just large. Then leave out all teams above a size, in every arm, with where."
)


def heavy_users(facts: Facts) -> Check | None:
    spilling = [(row.metric, row.arm) for row in facts.rows if row.headline and row.estimator == SPILLOVER]
    found = dominance(facts.evidence, spilling)
    heavy = [comparison for comparison in found if comparison.without]
    heavy = [own for own in heavy if (own.metric, own.arm) in spilling or not _are_alike(facts, own.metric)]
    if not heavy:
        return ok("heavy_users", f"The variance is spread over many {facts.units}.") if found else None
    deciding = [comparison for comparison in heavy if _matters(facts, comparison, spilling)]
    sentences = [_without(facts, comparison) for comparison in (deciding or heavy)[:5]]
    if not deciding:
        return ok("heavy_users", " ".join([*sentences, "The decision is the same either way."]))

    leading = min(deciding, key=lambda comparison: comparison.metric != SHARE_VIEWS)
    if leading.heaviest_team is not None and (team := team_name(facts, leading.heaviest_team)):
        sentences.append(f"The heaviest team is {quoted([team])}.")
    largest = _largest_users(facts, leading)
    if largest:
        user = largest[0]
        sentences.append(
            f"The largest {leading.metric} is {user.value:,.4g}, of the user {quoted([user.id])} in {user.arm}."
        )
    return warn(
        "heavy_users",
        " ".join([*sentences, f"The result leans on which arm those {facts.units} fell in."]),
        "Look for bots, test accounts and wrong values. Decide only if the result holds both with and without them. "
        + _taming(facts, leading.metric, largest)
        + (_LARGE_TEAMS if facts.cohort.in_teams else ""),
    )


def _table_of(facts: Facts, name: str) -> tuple[TableSummary, int] | None:
    """A per-user metric's table, and its position."""
    for table in facts.tables:
        for position, metric in table.counted.table.metrics.items():
            if metric.name == name:
                return table, position
    return None


def _are_alike(facts: Facts, name: str) -> bool:
    """Whether no user's value stands out. With few events each holds much of the variance, and yet is ordinary."""
    if (found := _table_of(facts, name)) is None:
        return False
    table, position = found
    arms = table.sizes(Column(OWN, position)).values()
    if facts.cohort.in_teams and sum(own.users for own in arms) > _FEW_EVENTS:
        return False  # a team can stand out by its size alone
    return max((own.sizes[-1] for own in arms), default=0) < _STANDS_OUT * min((own.median for own in arms), default=1)


def _without(facts: Facts, found: Dominance) -> str:
    without, rest = found.without, "there is no estimate"
    if without and without.effect is not None and without.p_value is not None:
        interval = f"{without.ci_low:+.4g} to {without.ci_high:+.4g}"
        rest = f"the effect is {without.effect:+.4g} ({interval}, {p_text(without.p_value)})"
    arms = " and ".join(found.their_arms)
    who = f"1 {facts.units[:-1]} in {arms} holds" if found.users == 1 else f"{found.users} {facts.units} in {arms} hold"
    which = f" for {found.arm}" if len(facts.design.treatments) > 1 else ""
    return f"{who} {found.share:.0%} of the variance of {found.metric}{which}; without them {rest}."


def _matters(facts: Facts, found: Dominance, spilling: list[tuple[str, str]]) -> bool:
    """Whether the metric's reading changes without the heavy users. One that decides nothing must be all theirs."""
    assert found.with_all is not None and found.without is not None
    goal = facts.goal_of(found.metric)
    if goal is None and found.share < _NEARLY_ALL:
        return False
    if (found.metric, found.arm) in spilling:
        return True  # a contact's extreme value is in every residual, so leaving its senders out does not undo it
    goal = goal or Goal(metric=found.metric, role="guardrail", better="higher", threshold=0)
    headline = next(row for row in facts.headlines if (row.metric, row.arm) == (found.metric, found.arm))
    without, *with_all = (facts.status_of(goal, found.arm, own) for own in (found.without, found.with_all, headline))
    return without not in with_all


class _User(NamedTuple):
    id: object
    arm: str
    value: float
    largest_row: float


def _largest_users(facts: Facts, heavy: Dominance) -> list[_User]:
    """For a per-user metric, as many as are heavy and then one more. Nobody for a metric of another kind."""
    if (found := _table_of(facts, heavy.metric)) is None:
        return []
    table, position = found
    value, largest = Column(OWN, position), Column(LARGEST, position)
    users = table.counted.users
    if not facts.design.spillover:  # which also takes the values of contacts in no arm
        users = users.where("arm >= 0")
    users = users.orderBy(F.abs(value).desc(), "user_id").limit(heavy.users + 1)
    rows = users.select("user_id", "arm", value, largest if largest in table.counted.columns else F.lit(0.0)).collect()
    arms = dict(enumerate(map(arm_of, facts.cohort.groups)))
    return [_User(user, arms.get(code, "no arm"), *sizes) for user, code, *sizes in rows]


def _taming(facts: Facts, metric: str, largest: list[_User]) -> Text:
    """`cap` limits how many views a user counts for, so it helps only where share views themselves are dominated."""
    if metric == SHARE_VIEWS:
        cap = "a lower cap" if facts.design.cap else ExperimentSetting("cap", 0.99, " under [[experiments]]")
        backtest = Command("backtest") + " shows what that gains and costs on this log."
        return Message("If they are real, ", cap, " tames them; ", backtest)
    source, section = facts.task.config.metrics[metric], f"metrics.{metric}"
    if source.is_ratio:
        return "If they are real, set value_cap or user_cap for its numerator and its denominator."
    if largest and largest[-1].value and largest[0].largest_row < abs(largest[0].value) / 2:
        limit = Setting(section, "user_cap", float(f"{abs(largest[-1].value):.2g}"))
        return Message("If they are real, set ", limit, ", which is about the most that any other user has.")
    if source.aggregate != "sum":
        return "If they are not real, leave them out with where."
    key = "a lower value_cap" if source.value_cap else "value_cap"
    return Message(f"If single values are extreme, set {key} ", Under(section), ", to the size that one may count for.")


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
