"""Checks of what was randomised: single users, or the whole teams that `unit` names."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy.stats import ttest_ind_from_stats

from flywheel_spark.advice import ExperimentSetting, Message, Setting
from flywheel_spark.checks.check import SURPRISING, Facts, Finding, fail, ok, p_text, warn_of
from flywheel_spark.documents.results import Check
from flywheel_spark.engine.frames import reused
from flywheel_spark.errors import quoted
from flywheel_spark.pipeline.cohort import enrolled, team_code
from flywheel_spark.stats.delta import degrees_of
from flywheel_spark.stats.metrics import VIEWS
from flywheel_spark.stats.moments import ArmMeans, Group, arm_of, shared_phases
from flywheel_spark.stats.users import TEAM

_FEWEST_EFFECTIVE = 20
_MANY_USERS = 0.01
_MANY_ASTRAY = 0.05
_SAMPLED_ROWS = 100_000
_LARGEST_CLUSTER = 1000
_NAMES_A_HASH = re.compile(
    r"(user|uid|ab|exp|test)?(bucket|hash|salt|slot|shard|seed|rand|random|mod)+(s|ed|ing|id|key|num|number|val|value)?"
)
"""One word of a column's name. Such a column fixes the arm too, but its values are drawn user by user."""
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_MOST_COLUMNS = 30
_FEWEST_MIXED = 8
_FEW = 0.1


class Clusters(NamedTuple):
    """The number of one column's values that have this many users each, all in this arm or in several."""

    values: int
    users: int
    """Of each value: at least two, and counted up to a thousand."""
    arm: str | None
    """The one that all those users are in, if there is one."""


def randomised_by_user(facts: Facts) -> Check | None:
    """With a `unit`, each team stands for one user, so that a column of still larger groups shows."""
    names = [name for name in facts.table.other_columns if not _names_a_hash(name)][:_MOST_COLUMNS]
    if not names:
        return None
    members = _members(facts, names)
    if facts.cohort.in_teams:
        members = members.withColumn("user_id", F.coalesce(TEAM, F.col("user_id").cast("string")))
    sizes = np.array([arm.units for arm in facts.evidence.by_arm.means.values()])
    found = count_clusters(members, len(names), facts.cohort.rows)
    fixing = [at for at in sorted(found) if _fixes_the_arm(found[at], sizes / sizes.sum())]
    if not fixing:
        return ok("randomised_by_user", "No other column of the assignments with many values fixes the arm.")
    widest = names[max(fixing, key=lambda at: _mean_size(found[at]))]
    units = facts.units.capitalize()
    return fail(
        "randomised_by_user",
        f"{units} with the same {quoted([widest])} are in the same arm, so it seems that whole groups were randomised. "
        f"The intervals take {facts.units} to be independent, and are then far too short.",
        Message(
            "If that column names what was randomised, set ",
            ExperimentSetting("unit", widest, " in the experiment"),
            ", before you follow any other check's advice. If it is only a hash of the user's id, leave it out of the "
            "table, or give it a name such as bucket.",
        ),
    )


def _members(facts: Facts, others: list[str]) -> DataFrame:
    """The valid rows in arms, as `AssignmentTable.of` gives them."""
    rows = enrolled(facts.table.of(facts.task.experiment, others), facts.task.window.last)
    return rows.where(F.col("invalid_reason").isNull() & F.col("arm").isin(list(facts.cohort.arms)))


def count_clusters(rows: DataFrame, columns: int, count: int) -> dict[int, list[Clusters]]:
    """By a column's position, from about `count` rows of user_id, arm, and the hashes other_0, other_1, ...

    A sample of the users shows large clusters, and a sample of the values small ones.
    """
    stride = count // _SAMPLED_ROWS + 1
    values = F.posexplode(F.array(*(f"other_{at}" for at in range(columns)))).alias("position", "value")
    cells = rows.select("user_id", "arm", values).where(F.col("value").isNotNull())
    sampled = cells.where(f"pmod(value, {stride}) = 0 OR pmod(xxhash64(user_id, 'clusters'), {stride}) = 0")
    by_value = sampled.groupBy("position", "value").agg(
        F.least(F.count_distinct("user_id"), F.lit(_LARGEST_CLUSTER)).alias("users"),
        F.when(F.min("arm") == F.max("arm"), F.min("arm")).alias("only_arm"),
    )
    found = defaultdict(list)
    for position, users, arm, alike in (
        by_value.where("users > 1").groupBy("position", "users", "only_arm").count().collect()
    ):
        found[position].append(Clusters(alike, users, arm))
    return dict(found)


def _names_a_hash(column: str) -> bool:
    return any(_NAMES_A_HASH.fullmatch(word.lower()) for word in _WORDS.findall(column))


def _fixes_the_arm(clusters: list[Clusters], shares: np.ndarray) -> bool:
    """A column that only restates the arm has few values, and one that the treatment fills is pure in one arm alone."""
    by_chance = sum(alike.values * (1 - np.sum(shares**alike.users)) for alike in clusters)
    mixed = sum(alike.values for alike in clusters if alike.arm is None)
    if by_chance < max(_FEWEST_MIXED, 2 * len(shares)) or mixed > _FEW * by_chance:
        return False
    by_arm: dict[str, int] = {}
    for alike in clusters:
        if alike.arm is not None:
            by_arm[alike.arm] = by_arm.get(alike.arm, 0) + alike.values
    return sum(values > 1 for values in by_arm.values()) > 1


def _mean_size(clusters: list[Clusters]) -> float:
    return sum(alike.values * alike.users for alike in clusters) / sum(alike.values for alike in clusters)


class _Membership(NamedTuple):
    """Counts of the users in arms, and of their teams."""

    in_several: int
    in_none: int
    divided: int
    """The teams that have users in two arms."""
    astray: int
    """Their users outside the arm that has most of them."""
    most_divided: str | None
    largest: str | None
    largest_size: int


def teams(facts: Facts) -> Check | None:
    if not facts.cohort.in_teams:
        return None
    found, users = _membership(_members(facts, [])), facts.summary.size
    effective = 2 + min(
        degrees_of(facts.design.comparison(VIEWS, arm), facts.evidence.means) for arm in _compared(facts)
    )
    count = sum(arm.units for arm in facts.evidence.by_arm.means.values())
    sizes = f"The {count:,.0f} teams tell the noise as well as {effective:,.0f} equal ones would."
    if found.largest is not None:
        sizes += f" The largest, {quoted([found.largest])}, has {found.largest_size / users:.1%} of the users."

    findings = [*_divided(found), *_without_one_team(found, users), *_unequal_sizes(facts)]
    if effective < _FEWEST_EFFECTIVE:
        advice = Message(
            "Test on more teams, or leave the largest out of every arm with where. If an id stands for no team, set ",
            Setting("assignments", "null_values", [found.largest or "..."]),
            ".",
        )
        findings.append((f"{sizes} With so few, the intervals are wide and only rough.", advice))
    if not findings:
        return ok("teams", " ".join([sizes, *(sentence for sentence, _, _ in _oddities(found))]))
    check = warn_of("teams", findings)
    return fail(check.name, check.message, check.advice) if found.astray > _MANY_ASTRAY * users else check


def _compared(facts: Facts) -> list[str]:
    """The treatments that share a phase with the control, or else the control itself."""
    control, means = facts.design.control, facts.evidence.means
    return [arm for arm in facts.design.treatments if shared_phases(means, control, arm)] or [control]


def _membership(members: DataFrame) -> _Membership:
    users = members.groupBy("user_id").agg(F.min(TEAM).alias("least"), F.max(TEAM).alias("most"))
    in_several, in_none = users.selectExpr("count_if(least != most)", "count_if(least IS NULL)").collect()[0]

    parts = members.where(F.col(TEAM).isNotNull()).groupBy(TEAM, "arm").agg(F.count_distinct("user_id").alias("users"))
    whole = parts.groupBy(TEAM).agg(F.sum("users").alias("size"), (F.sum("users") - F.max("users")).alias("astray"))
    with reused(whole) as by_team:
        divided, astray = by_team.selectExpr("count_if(astray > 0)", "coalesce(sum(astray), 0)").collect()[0]
        worst, largest = (by_team.orderBy(F.desc(name), TEAM).first() for name in ("astray", "size"))
    if worst is None or largest is None:
        return _Membership(in_several, in_none, 0, 0, None, None, 0)
    return _Membership(in_several, in_none, divided, astray, worst[TEAM], largest[TEAM], largest["size"])


def _divided(found: _Membership) -> Iterator[Finding]:
    if found.divided:
        yield (
            f"Teams with users in two arms: {found.divided:,}, such as {quoted([found.most_divided])}. Each arm's part "
            f"counts as a team of its own. Of their users, {found.astray:,} do not have the arm of most teammates.",
            Message(
                "Give each user the team that they had when assigned. If single users were randomised, remove unit. If "
                "an id stands for no team, set ",
                Setting("assignments", "null_values", [found.most_divided or "..."]),
                ".",
            ),
        )


def _oddities(found: _Membership) -> Iterator[tuple[str, int, str]]:
    """For users in several teams and in none: a sentence, their number, and the advice."""
    if found.in_several:
        sentence = f"Users in several teams, who count with one of them: {found.in_several:,}."
        yield sentence, found.in_several, "Keep the row of the team through which each user was first assigned."
    if found.in_none:
        sentence = f"Users in no team, who each count as a team of one: {found.in_none:,}."
        yield sentence, found.in_none, "Fill in their team, or their own id if they were randomised one by one."


def _without_one_team(found: _Membership, users: int) -> Iterator[Finding]:
    for sentence, count, advice in _oddities(found):
        if count > _MANY_USERS * users:
            yield f"{sentence} If they are tied to more users than that, the intervals are too short.", advice


def _unequal_sizes(facts: Facts) -> Iterator[Finding]:
    """A feature that makes teams grow changes who is counted, and so every mean per user."""
    design, means = facts.design, facts.evidence.means
    groups: dict[Group, Group] = {group: group for group in means}
    pairs = [pair for arm in design.treatments for pair in shared_phases(groups, design.control, arm)]
    for pair in pairs:
        sizes = [_sizes(means[group]) for group in pair]
        if min(number for _, _, number in sizes) < _FEWEST_EFFECTIVE or not any(spread for _, spread, _ in sizes):
            continue
        p_value = max(float(ttest_ind_from_stats(*sizes[0], *sizes[1], pooled).pvalue) for pooled in (True, False))
        if p_value * len(pairs) < SURPRISING:
            yield (
                f"Teams have {sizes[1][0]:.3g} users on average in {arm_of(pair[1])}, and {sizes[0][0]:.3g} in "
                f"{design.control} ({p_text(p_value)}). If the treatment changes who joins a team, the arms' users are "
                "not comparable.",
                "List only the users whom each team had before it was assigned. Later members' views still count.",
            )
            return


def _sizes(group: ArmMeans) -> tuple[float, float, float]:
    """The mean of its teams' sizes, their standard deviation, and their number."""
    assert group.teams is not None
    number = group.teams.number
    scatter = group.users**2 * (group.teams.noise - 1 / number)
    return group.users / number, math.sqrt(max(round(scatter, 3), 0) / max(number - 1, 1)), number


def team_name(facts: Facts, code: int) -> str | None:
    """The id of the team that has this `team_code`. None for a user without a team."""
    name: str | None = _members(facts, []).where(team_code() == code).agg(F.min(TEAM)).collect()[0][0]
    return name
