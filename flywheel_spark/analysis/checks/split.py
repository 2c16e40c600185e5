"""Whether the arms' sizes are those that were meant, in each phase and on each day."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from flywheel_spark import limits
from flywheel_spark.analysis.checks.check import Facts, fail, ok, p_text, warn
from flywheel_spark.config import label_key, looks_like_holdout
from flywheel_spark.documents.results import Check
from flywheel_spark.errors import quoted
from flywheel_spark.stats.enrolment import Drift, changes, drift, fit_of, round_split
from flywheel_spark.stats.moments import Array
from flywheel_spark.stats.phases import by_phase
from flywheel_spark.stats.selection import SURPRISING
from flywheel_spark.window import day_date

_ONE_STAGE = "Analyse one stage of the ramp-up: select its users by assigned_at, with where under [assignments]."


@dataclass(frozen=True, eq=False)
class _NewUsers:
    days: list[int]
    users: Array
    """By day and arm."""
    undated: Array
    """By arm."""

    @classmethod
    def of(cls, facts: Facts) -> "_NewUsers":
        counts, arms = facts.cohort.enrolment, range(len(facts.cohort.arms))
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
    remedy = f"set holdout = {json.dumps(holdouts[0], ensure_ascii=False)} in the experiment"
    if facts.cohort.holdout_rows or len(holdouts) > 1:
        labels = json.dumps([experiment.holdout, *holdouts], ensure_ascii=False)
        remedy = f"set arms = {{ {json.dumps(experiment.holdout)} = {labels} }} under [assignments]"
    return (fail if found.status == "fail" else warn)(
        "sample_ratio",
        f"The label {quoted(holdouts)} is taken for a treatment, though it looks like a holdout. {found.message}",
        f"If those users are in no arm, {remedy}. If they are an arm, name it in split.",
    )


def _sizes_fit(facts: Facts) -> Check:
    new = _NewUsers.of(facts)
    drifts = {}
    for rows in new.phases(facts.cohort.phase_starts):
        if found := drift(new.users[rows]):
            drifts[new.days[rows][found.period]] = found
    for day, found in drifts.items():
        if found.p_value * len(drifts) < SURPRISING:
            return _changed_split(facts, new, day, found)

    phases = by_phase(facts.evidence.moments)
    lowest = 1.0
    for phase, arms in phases.items():
        users = {arm: moments.users for arm, moments in arms.items()}
        split = _intended(facts, phase, list(users))
        sizes = np.array([users.get(arm, 0) for arm in split], dtype=float)
        p_value = min(1.0, fit_of(sizes, np.array(list(split.values()))) * len(phases))
        if p_value < SURPRISING:
            return _wrong_sizes(facts, phase, users, split, p_value)
        lowest = min(lowest, p_value)

    if facts.cohort.phase_starts:
        return ok("sample_ratio", f"In each phase, the arms' sizes fit its own split ({p_text(lowest)}).")
    steady = " The split is the same for early and late users." if drifts else ""
    return ok("sample_ratio", f"The arms' sizes fit the intended split ({p_text(lowest)}).{steady}")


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
        f"{who} arms' sizes do not fit the intended split ({p_text(p_value)}): {'; '.join(sizes)}. "
        "The arms may not be comparable.",
        f"{advice} Otherwise find where users are lost or added before you decide.",
    )


def _changed_split(facts: Facts, new: _NewUsers, day: int, found: Drift) -> Check:
    arms = facts.cohort.arms
    splits = _splits(new)
    sentences = [
        f"The split changed while users enrolled ({p_text(found.p_value)}): {arms[found.arm]} got "
        f"{found.before:.1%} of those assigned before {day_date(day)}, and {found.after:.1%} of those from then on."
    ]
    for (_, before), (start, after) in pairwise(splits.items()):
        for code in np.flatnonzero((before > 0) != (after > 0)):
            sentences.append(f"The arm {arms[code]} was {'added' if after[code] else 'dropped'} on {day_date(start)}.")
    sentences.append("Early and late users differ, so the arms are not comparable, whatever their sizes.")

    advice = _ONE_STAGE
    if 1 < len(splits) <= limits.MAX_PHASES + 1 and all(split[0] for split in splits.values()):
        advice = (
            "If these are the splits that you meant, put the lines at the end of the experiment, in place of any "
            f"split and phases that it has. Arms are then compared within phases.\n{_lines(splits, arms)}"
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


def _lines(splits: dict[int, Array], arms: Sequence[str]) -> str:
    keys = [arm if re.fullmatch(r"[a-z0-9_-]+", arm) else json.dumps(arm, ensure_ascii=False) for arm in arms]
    lines: list[str] = []
    for start, split in splits.items():
        if lines:
            lines += ["[[experiments.phases]]", f"start = {day_date(start)}"]
        shares = [f"{key} = {share:.6g}" for key, share in zip(keys, split, strict=True) if share]
        lines.append(f"split = {{ {', '.join(shares)} }}")
    return "\n".join(lines)
