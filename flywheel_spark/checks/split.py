"""Whether the arms' sizes are those that were meant, in each phase and on each day."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import ndtr, xlogy
from scipy.stats import chi2_contingency, chisquare

from flywheel_spark import limits
from flywheel_spark.advice import ExperimentSetting, Message, Phrase, Setting, Text, Under, split_lines
from flywheel_spark.checks.check import SURPRISING, Facts, fail, ok, p_text, warn
from flywheel_spark.checks.rollout import CORRECT_ASSIGNED_AT, early_gap
from flywheel_spark.config import label_key, looks_like_holdout
from flywheel_spark.documents.results import Check
from flywheel_spark.errors import quoted
from flywheel_spark.pipeline.cohort import count_team_enrolment
from flywheel_spark.stats.moments import Array, arm_of, by_phase
from flywheel_spark.window import day_date

_FEWEST_EXPECTED = 10
_ROUND_SHARES = (0.05, 0.01, 0.001, 1e-4, 1e-5)
_PLAUSIBLE = 0.01
_ONE_STAGE = Message(
    "Analyse one stage of the ramp-up: select its users by assigned_at, with where ", Under("assignments"), "."
)
_WHERE_TO_PASTE = Phrase(
    "put the lines at the end of the experiment, in place of any split and phases that it has.",
    "add the lines to the call, in place of any split and phases that it has.",
    about=("split", "phases"),
)


@dataclass(frozen=True)
class Drift:
    p_value: float
    arm: int
    period: int
    """This arm's share differs most between the periods before this one and those from it on."""
    before: float
    after: float


@dataclass(frozen=True, eq=False)
class _NewUsers:
    """Where teams were randomised, teams are counted here and below in place of users."""

    days: list[int]
    users: Array
    """By day and arm."""
    undated: Array
    """By arm."""

    @classmethod
    def of(cls, facts: Facts) -> "_NewUsers":
        counts, arms = facts.cohort.enrolment, range(len(facts.cohort.arms))
        if counts and facts.cohort.in_teams:
            counts = count_team_enrolment(facts.cohort)
        days = sorted({day for day, _ in counts if day is not None})
        table = np.array([[counts.get((day, arm), 0) for arm in arms] for day in (None, *days)], dtype=float)
        return cls(days, table[1:], table[0])

    def phases(self, starts: Sequence[int]) -> list[slice]:
        """The rows of each phase."""
        bounds = [0, *np.searchsorted(self.days, starts).tolist(), len(self.days)]
        return [slice(first, stop) for first, stop in pairwise(bounds)]


def sample_ratio(facts: Facts) -> Check:
    found = _sizes_fit(facts)
    experiment = facts.task.experiment
    planned = experiment.planned_arms
    holdouts = [arm for arm in facts.design.treatments if looks_like_holdout(arm) and arm not in planned]
    if not holdouts:
        return found
    remedy: Text = ExperimentSetting("holdout", holdouts[0], " in the experiment")
    if facts.cohort.holdout_rows or len(holdouts) > 1:
        remedy = Setting("assignments", "arms", {experiment.holdout: [experiment.holdout, *holdouts]})
    return (fail if found.status == "fail" else warn)(
        "sample_ratio",
        f"The label {quoted(holdouts)} is taken for a treatment, though it looks like a holdout. " + found.message,
        Message("If those users are in no arm, set ", remedy, ". If they are an arm, name it in split."),
    )


def _sizes_fit(facts: Facts) -> Check:
    new = _NewUsers.of(facts)
    drifts = {}
    for rows in new.phases(facts.cohort.phase_starts):
        if found := drift(new.users[rows]):
            drifts[new.days[rows][found.period]] = found
    for day, found in drifts.items():
        if found.p_value * len(drifts) < SURPRISING:
            return _overwritten(facts, day, found) or _changed_split(facts, new, day, found)

    phases = by_phase(facts.evidence.means)
    lowest = 1.0
    for phase, arms in phases.items():
        users = {arm: round(means.units) for arm, means in arms.items()}
        split = _intended(facts, phase, list(users))
        sizes = np.array([users.get(arm, 0) for arm in split], dtype=float)
        p_value = min(1.0, fit_of(sizes, np.array(list(split.values()))) * len(phases))
        if p_value < SURPRISING:
            return _wrong_sizes(facts, phase, users, split, p_value)
        lowest = min(lowest, p_value)

    if facts.cohort.phase_starts:
        return ok("sample_ratio", f"In each phase, the {_sizes(facts)} fit its own split ({p_text(lowest)}).")
    steady = f" The split is the same for early and late {facts.units}." if drifts else ""
    return ok("sample_ratio", f"The {_sizes(facts)} fit the intended split ({p_text(lowest)}).{steady}")


def _sizes(facts: Facts) -> str:
    return "arms' numbers of teams" if facts.cohort.in_teams else "arms' sizes"


def _intended(facts: Facts, phase: int, present: list[str]) -> dict[str, float]:
    """The share of each arm that is planned in the phase, or has users in it."""
    experiment = facts.task.experiment
    given = experiment.phases[phase - 1].split if phase else experiment.split
    split = {label_key(arm): share for arm, share in (given or dict.fromkeys(present, 1.0)).items()}
    split.pop(label_key(experiment.holdout), None)
    return split | {arm: 0.0 for arm in present if arm not in split}


def _wrong_sizes(facts: Facts, phase: int, users: dict[str, int], split: dict[str, float], p_value: float) -> Check:
    starts = [day_date(day) for day in facts.cohort.phase_starts]
    who = "The"
    if starts:
        who = f"From {starts[phase - 1]}, the" if phase else f"Before {starts[0]}, the"
    per_share = sum(users.values()) / (sum(split.values()) or 1)
    sizes = [f"{arm} has {users.get(arm, 0):,} where {per_share * split[arm]:,.0f} are expected" for arm in split]
    advice = "If the split is uneven by design, set split."
    if absent := [arm for arm in split if arm not in users]:
        advice = f"If {absent[0]} was dropped, or had not been added, leave it out of this split."
    return fail(
        "sample_ratio",
        f"{who} {_sizes(facts)} do not fit the intended split ({p_text(p_value)}): {'; '.join(sizes)}. "
        "The arms may not be comparable.",
        f"{advice} Otherwise find where {facts.units} are lost or added before you decide.",
    )


def _overwritten(facts: Facts, day: int, found: Drift) -> Check | None:
    """A real change of the split makes early views differ too, but does not leave the arms at their planned sizes."""
    sizes = {arm_of(arm): means.units for arm, means in facts.evidence.by_arm.means.items()}
    split = _intended(facts, 0, list(sizes))
    as_planned = fit_of(np.array([sizes.get(arm, 0) for arm in split]), np.array(list(split.values()))) >= SURPRISING
    gap = early_gap(facts, facts.evidence.by_arm.means) if as_planned and facts.cohort.late else None
    if gap is None:
        return None
    return fail(
        "sample_ratio",
        f"The arms differ in the views that they sent before assigned_at: users {gap}. So assigned_at depends on the "
        "arm, as when each visit overwrites it. The arms have their planned sizes, and yet "
        f"{facts.cohort.arms[found.arm]} has {found.before:.1%} of the {facts.units} before {day_date(day)} and "
        f"{found.after:.1%} from then on.",
        f"{CORRECT_ASSIGNED_AT} If you did change the split on that day, set split to the first one, and run again.",
    )


def _changed_split(facts: Facts, new: _NewUsers, day: int, found: Drift) -> Check:
    arms = facts.cohort.arms
    splits = _splits(new)
    sentences = [
        f"The split changed while {facts.units} enrolled ({p_text(found.p_value)}): {arms[found.arm]} got "
        f"{found.before:.1%} of those assigned before {day_date(day)}, and {found.after:.1%} of those from then on."
    ]
    for (_, before), (start, after) in pairwise(splits.items()):
        for code in np.flatnonzero((before > 0) != (after > 0)):
            sentences.append(f"The arm {arms[code]} was {'added' if after[code] else 'dropped'} on {day_date(start)}.")
    sentences.append("Early and late users differ, so the arms are not comparable, whatever their sizes.")

    advice = _ONE_STAGE
    if 1 < len(splits) <= limits.MAX_PHASES + 1 and all(split[0] for split in splits.values()):
        advice = Message(
            "If these are the splits that you meant, ",
            _WHERE_TO_PASTE,
            " Arms are then compared within phases.\n",
            _lines(splits, arms),
        )
    return fail("sample_ratio", " ".join(sentences), advice)


def _splits(new: _NewUsers) -> dict[int, Array]:
    """By its first day, each split that the users show."""
    starts = [new.days[period] for period in changes(new.users, SURPRISING)]
    splits: dict[int, Array] = {}
    previous = None
    for rows in new.phases(starts):
        split = round_split(new.users[rows].sum(axis=0) + (0 if splits else new.undated))
        if previous is None or not np.allclose(split, previous):
            splits[new.days[rows][0]] = split
        previous = split
    return splits


def _lines(splits: dict[int, Array], arms: Sequence[str]) -> Text:
    shares_by_start = {}
    for start, split in splits.items():
        shares = {arm: float(f"{share:.6g}") for arm, share in zip(arms, split, strict=True) if share}
        shares_by_start[day_date(start)] = shares
    return split_lines(shares_by_start)


def drift(users: Array) -> Drift | None:
    """From new users by period (rows, in order) and arm. None when there are too few for two periods.

    A chi-square test finds any odd period, and a scan over all cuts finds a ramp or a step that it would dilute.
    """
    if len(users) < 2 or np.count_nonzero(users.any(axis=0)) < 2:
        return None
    arms = np.flatnonzero(users.any(axis=0))
    users = users[:, arms]
    shares = users.sum(axis=0) / users.sum()
    starts = _large_enough_periods(users.sum(axis=1), _FEWEST_EXPECTED / shares.min())
    if len(starts) < 2:
        return None
    table = np.add.reduceat(users, starts)
    any_period = float(chi2_contingency(table, correction=False).pvalue)

    early = table.cumsum(axis=0)[:-1]
    late = table.sum(axis=0) - early
    before, after = (part / part.sum(axis=1, keepdims=True) for part in (early, late))
    noise = np.sqrt(np.outer(1 / early.sum(axis=1) + 1 / late.sum(axis=1), shares * (1 - shares)))
    cut, arm = np.unravel_index(np.argmax(np.abs(after - before) / noise), noise.shape)
    tests = len(early) * (1 if len(shares) == 2 else len(shares))
    any_cut = 2 * float(ndtr(-abs(after[cut, arm] - before[cut, arm]) / noise[cut, arm])) * tests
    p_value = min(1.0, 2 * min(any_period, any_cut))
    return Drift(p_value, int(arms[arm]), starts[cut + 1], before[cut, arm], after[cut, arm])


def _large_enough_periods(sizes: Array, least: float) -> list[int]:
    """Where each run of periods begins, when they are joined so that every run has at least this many users."""
    later = sizes[::-1].cumsum()[::-1]
    starts, since = [0], 0.0
    for period, size in enumerate(sizes):
        if since >= least and later[period] >= least:
            starts.append(period)
            since = 0
        since += size
    return starts


def fit_of(users: Array, split: Array) -> float:
    """The p-value of the arms' sizes under this split, whose shares need not add up to 1."""
    planned = split > 0
    if users[~planned].any():
        return 0.0
    if np.count_nonzero(planned) < 2:
        return 1.0
    expected = users.sum() * split[planned] / split.sum()
    return float(chisquare(users[planned], expected).pvalue)


def changes(users: Array, level: float) -> list[int]:
    """The periods with which a new split begins: the likeliest, and then those on each side of it in the same way."""
    found = drift(users)
    if found is None or found.p_value >= level:
        return []
    before = users.cumsum(axis=0)[:-1]
    cut = 1 + int(np.argmax(_log_likelihood(before) + _log_likelihood(users.sum(axis=0) - before)))
    return [*changes(users[:cut], level), cut, *(cut + later for later in changes(users[cut:], level))]


def round_split(users: Array) -> Array:
    """The plainest split that these arms' sizes fit. An arm without users gets no share."""
    shares = users / users.sum()
    equal = np.round((users > 0) / np.count_nonzero(users), 3)
    for split in (equal, *(np.round(shares / step) * step for step in _ROUND_SHARES)):
        if fit_of(users, split) >= _PLAUSIBLE:
            return np.asarray(split)
    return np.asarray(shares)


def _log_likelihood(sizes: Array) -> Array:
    """Of each row of arms' sizes, under its own shares."""
    return np.asarray(xlogy(sizes, sizes / sizes.sum(axis=1, keepdims=True)).sum(axis=1))
