"""Checks of who is in the arms: each user once, whatever other experiments and the treatment do."""

from collections.abc import Hashable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2, chi2_contingency

from flywheel_spark.advice import ExperimentSetting, Message, Text, joined
from flywheel_spark.checks.check import SURPRISING, Facts, InputFacts, fail, ok, p_text, warn
from flywheel_spark.config import label_key, looks_like_holdout
from flywheel_spark.documents.results import Check
from flywheel_spark.errors import quoted
from flywheel_spark.pipeline.cohort import Cohort, count_moves, segment_name
from flywheel_spark.pipeline.summary import Summary
from flywheel_spark.stats import paper
from flywheel_spark.stats.columns import SENT, Amount, Column
from flywheel_spark.stats.delta import contrast, p_value_of_lift
from flywheel_spark.stats.evidence import Subgroups
from flywheel_spark.stats.metrics import VIEWS, Design
from flywheel_spark.stats.moments import Array, Group, arm_of, means_of, phase_of
from flywheel_spark.stats.users import Block, Users
from flywheel_spark.window import day_date, midnight

_MANY_CONFLICTS = 0.01
_FEW_IN_LOG = 0.1
_STRONG = 0.1
"""Of Cramér's V, which is 0 for independent splits and 1 for equal ones."""
_FEW_IDLE = 0.05
_FEWEST_LIGHT = 30
_FEWEST_EXPECTED = 5
_HAS_VALUE = Amount("has_value", counts_views=False)


def listed_users(facts: Facts) -> Check | None:
    if not lists_only_senders(facts.summary.users):
        return None
    return fail(
        "listed_users",
        "Nearly every user in an arm has sent a view, though many sent just one. So it seems that only users who had "
        "a share viewed are listed. The treatment changes who those are, which can even turn the effect round.",
        "List everyone who was assigned, or who opened the share sheet, whether or not a view followed.",
    )


def lists_only_senders(users: Users[Group]) -> bool:
    """Where many users sent just one view, many others sent none, unless the list was made from the log."""
    idle = everyone = 0.0
    for histogram in users.histograms().values():
        idle += float(histogram.copies @ ~histogram.columns(SENT).any(axis=1))
        everyone += histogram.copies.sum()
    if idle > _FEW_IDLE * everyone:
        return False
    light = 0.0
    for histogram in users.senders().values():
        light += histogram.copies @ np.isclose(histogram.vectors.sum(axis=1), 1)
    return bool(light >= _FEWEST_LIGHT and idle <= _FEW_IDLE * light)


class Association(NamedTuple):
    chi_square: float
    degrees: int

    @property
    def p_value(self) -> float:
        return float(chi2.sf(self.chi_square, self.degrees)) if self.degrees else 1.0


def association(users: Array) -> Association:
    """Between the rows and the columns of a table of counts. Those that are too small to test are left out."""
    while min(users.shape) > 1:
        rows, columns = users.sum(axis=1), users.sum(axis=0)
        if rows.min() * columns.min() >= _FEWEST_EXPECTED * max(users.sum(), 1):
            found = chi2_contingency(users, correction=False)
            return Association(float(found.statistic), int(found.dof))
        if rows.min() <= columns.min():
            users = np.delete(users, rows.argmin(), axis=0)
        else:
            users = np.delete(users, columns.argmin(), axis=1)
    return Association(0.0, 0)


def other_experiments(facts: InputFacts) -> Check | None:
    """Whether, among the users who are in arms of both, another experiment's arms go with this one's.

    A nested experiment has all those users in one arm, and an exclusive one has none, so neither is flagged.
    """
    sample = facts.table.sample_of_experiments(facts.task.experiment.unit)
    if sample is None:
        return None
    rows, own_id = sample.to_pandas(), facts.task.key
    is_own = rows.experiment.isin({own_id, own_id.removesuffix(".0")})
    own = rows[is_own & rows.arm.isin(facts.cohort.arms)]
    holdouts = {label_key(experiment.holdout) for experiment in facts.task.config.experiments}
    holdouts.update(filter(looks_like_holdout, rows.arm.unique()))
    shared = rows[~is_own & ~rows.arm.isin(holdouts)].merge(own, on="user", suffixes=("", "_own"))
    if facts.cohort.in_teams:  # its users share one draw, so one of them stands for each team
        shared = shared.sort_values(["user", "arm", "arm_own", "team_own"]).drop_duplicates(["experiment", "team_own"])

    others, alike = shared.groupby("experiment"), []
    for name, both in others:
        users = both.groupby(["arm", "arm_own"]).size().unstack(fill_value=0).to_numpy(float)
        found = association(users)
        is_strong = found.chi_square > _STRONG**2 * users.sum() * (min(users.shape) - 1)
        if is_strong and found.p_value * len(others) < SURPRISING:
            alike.append(str(name))
    if not alike:
        return ok("other_experiments", "No other experiment in the table splits users as this one does.")
    return warn(
        "other_experiments",
        f"A user's arm here goes with their arm in {quoted(alike)}, as when experiments hash users with one salt. "
        "The estimate then holds that experiment's effect too.",
        "If the other changes nothing that is measured here, the result stands. Otherwise assign again, with a salt "
        "for each experiment.",
    )


class Shifted(NamedTuple):
    """A segment whose values the treatment has changed. Within one value, the arms hold different kinds of user."""

    labels: list[Hashable]
    sentence: str


def segments(facts: Facts) -> Check | None:
    if not facts.cohort.segments:
        return None
    if not facts.shifted_segments:
        return ok("segments", "The arms are split alike within each segment.")
    return warn(
        "segments",
        " ".join(
            [*facts.shifted_segments, "The treatment may move users between those values, so their rows are withheld."]
        ),
        "Take each user's value from before their assignment. The overall result does not depend on segments.",
    )


def shifted_segments(summary: Summary, cohort: Cohort, design: Design) -> list[Shifted]:
    """The split is tested across each column's values, within phases."""
    found = []
    for position, (column, users) in enumerate(zip(cohort.segments, summary.segments, strict=True)):
        labels, sizes = _sizes(users, cohort)
        by_phase = [association(phase) for phase in sizes]
        whole = Association(sum(phase.chi_square for phase in by_phase), sum(phase.degrees for phase in by_phase))
        p_value = whole.p_value
        if cohort.in_teams and p_value < SURPRISING:
            p_value = _among_teams(summary.users, segment_name(position), len(cohort.segments[column]), design)
        if p_value * len(cohort.segments) < SURPRISING:
            clearest = sizes[np.argmax([phase.chi_square for phase in by_phase])]
            example = _example(clearest, labels, cohort.arms)
            found.append(Shifted(labels, f"The arms differ in {column}: {example} ({p_text(p_value)})."))
    return found


def _among_teams(users: Users[Group], label: str, values: int, design: Design) -> float:
    """The p-value of the clearest gap in a value's share of the users, by the teams' noise."""
    columns = [Column(_HAS_VALUE, code) for code in range(values)]

    def indicators(_: Group, block: Block) -> dict[str, Array]:
        return {column: (block[label] == code).astype(float) for code, column in enumerate(columns)}

    means, p_values = means_of(users.with_columns(indicators, columns).moments()), []
    for arm, column in product(design.treatments, columns):
        comparison = design.comparison(VIEWS, arm)
        gap = contrast(paper.total(comparison, column), comparison, means, design.alpha)
        p_values.append(p_value_of_lift(gap))
    return min(1.0, min(p_values) * len(p_values))


def _sizes(users: Subgroups, cohort: Cohort) -> tuple[list[Hashable], Array]:
    """The labels, and the users by phase, label and arm."""
    labels = list(dict.fromkeys(label for label, _ in users.moments()))
    sizes = np.zeros((len(cohort.phase_starts) + 1, len(labels), len(cohort.arms)))
    for (label, group), moments in users.moments().items():
        sizes[phase_of(group), labels.index(label), cohort.arms.index(arm_of(group))] = moments.users
    return labels, sizes


def _example(sizes: Array, labels: list[Hashable], arms: tuple[str, ...]) -> str:
    """The value and the arm that are furthest from the others, in words."""
    shares = sizes / np.maximum(sizes.sum(axis=0), 1)
    gaps = np.abs(shares - shares[:, :1]) * sizes.any(axis=0)
    value, arm = np.unravel_index(np.argmax(gaps), gaps.shape)
    return f"{labels[value]} has {shares[value, arm]:.1%} of {arms[arm]}, and {shares[value, 0]:.1%} of {arms[0]}"


def users_in_two_arms(facts: Facts) -> Check:
    conflicts, users = facts.summary.conflicts, facts.summary.size
    if conflicts == 0:
        return ok("users_in_two_arms", "No user is listed in two arms.")
    share = conflicts / (conflicts + users)
    many = share > _MANY_CONFLICTS and conflicts > 1
    mend = _mend_for_moves(facts) if many and facts.cohort.enrolment else None
    return (fail if many else warn)(
        "users_in_two_arms",
        f"Users listed in two arms, and so left out of both: {conflicts:,} ({share:.2%}). "
        "If they are the more active users, the effect is distorted.",
        mend or "Find out why they were assigned twice; a changed split or a merged account often does it.",
    )


def _mend_for_moves(facts: Facts) -> Text | None:
    """Where most of those users went from the control to a treatment, the arms are sound again after the last."""
    moves = count_moves(facts.cohort.frame)
    if moves is None or moves.users <= facts.summary.conflicts / 2:
        return None
    when = f"on {day_date(moves.first_day)}"
    if moves.last_day > moves.first_day:
        when = f"from {day_date(moves.first_day)} to {day_date(moves.last_day)}"
    found = f"{moves.users:,} of them moved from the control to a treatment {when}."
    rows = "keep one row for each user, with their latest arm and their first assigned_at"

    window, start = facts.task.window, moves.last_day
    if moves.last_time > midnight(start, facts.task.config.timezone):
        start += 1
    if window.first is not None and start <= window.first:
        return f"{found} That is before the window, so {rows}, and set split to the new one."
    mends: list[Text] = []
    if start <= (facts.log.last_day(window) or start):
        setting = ExperimentSetting("start", day_date(start))
        mends.append(Message("For the days after, set ", setting, f", {rows}, and set split to the new one."))
    if window.first is None or moves.first_day > window.first:
        mends.append(Message("For the days before, set ", ExperimentSetting("end", day_date(moves.first_day - 1)), "."))
    if not mends:
        mends.append("No day of the window is free of moves. Wait until they end, and set start to the day after.")
    return joined([found, *mends])


def users_in_log(facts: Facts) -> Check:
    active, users = facts.summary.active, facts.summary.size
    found = f"{active:,} of {users:,} assigned users ({active / users:.1%}) sent or received a view."
    if active >= _FEW_IN_LOG * users:
        return ok("users_in_log", found)
    return warn(
        "users_in_log",
        f"{found} The others count as zeros, which is wrong if their ids simply do not match.",
        "Check that both tables write ids the same way. If sharing really is this rare, the result stands.",
    )
