"""All that the estimators may use of one population of users, and how that is gathered from the per-user table.

However many metrics, segment values or days there are, each step is one pass over the table.
"""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from flywheel_spark.stats.capping import Cap, capped, find_cap
from flywheel_spark.stats.columns import MAIN, Column, distinct, over, sent_columns
from flywheel_spark.stats.cuped import adjusted_means
from flywheel_spark.stats.delta import Means
from flywheel_spark.stats.estimators import adjustments_of
from flywheel_spark.stats.metrics import Design, Metric
from flywheel_spark.stats.moments import Group, Moments, PhaseArm, arm_of, by_phase, means_of
from flywheel_spark.stats.reactivation import Exposure
from flywheel_spark.stats.statistics import Comparison, Others
from flywheel_spark.stats.users import Key, Users

Subgroups = Users[tuple[Hashable, Group]]
"""Users by a segment's value or a day, and then by group."""
Populations = Mapping[Hashable, tuple[Design, Mapping[Group, Key]]]
"""For each segment value or day: its design, and the key of each of its groups in the table."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """Of all users in arms, of one segment's, or of those up to one day."""

    design: Design
    moments: Mapping[Group, Moments]
    adjusted: Mapping[Metric, Means] = field(default_factory=dict)
    """The means after CUPED."""
    users: Users[Group] | None = None
    """The table itself; not for a segment or a day."""
    exposures: Mapping[str, Exposure] = field(default_factory=dict)
    whole: "Evidence | None" = None
    """For a segment, the evidence of all segments together."""
    cap: Cap | None = None
    capped: "Evidence | None" = None
    """The same users under `cap`."""
    pooled: "Evidence | None" = None
    """Where the groups are phases of arms, the same users by arm alone."""
    never_negative: Collection[str] = ()
    """See `Users.never_negative`."""
    _selected: dict[Metric, dict[tuple[Column, ...], Means]] = field(default_factory=dict, init=False)
    """The means that were asked for, of the latest metric alone: those of all metrics in all segments are too many."""

    @cached_property
    def means(self) -> Means:
        """Each group's means, with their sampling noise."""
        return means_of(self.moments)

    @property
    def by_arm(self) -> "Evidence":
        return self.pooled or self

    @property
    def table(self) -> Users[Group]:
        assert self.users is not None
        return self.users

    def prepared(self, comparison: Comparison, columns: tuple[Column, ...], adjusted: bool) -> tuple[Comparison, Means]:
        """The comparison as it is made in this population, and these columns' means: as they are, or after CUPED."""
        means = self._means_for(comparison.metric, columns, adjusted)
        others = None
        if self.whole is not None:
            others = _others(means, self.whole._means_for(comparison.metric, columns, adjusted))
        return replace(comparison, adjusted=adjusted, others=others, never_negative=self.never_negative), means

    def _means_for(self, metric: Metric, columns: tuple[Column, ...], adjusted: bool) -> Means:
        if adjusted:
            return self.adjusted[metric]
        if metric not in self._selected:
            self._selected.clear()
        known = self._selected.setdefault(metric, {})
        if columns not in known:
            known[columns] = means_of({group: own.select(columns) for group, own in self.moments.items()})
        return known[columns]


def _others(segment: Means, whole: Means) -> dict[Group, Others]:
    """The users in arms who are not in the segment."""
    found = {}
    for group, means in whole.items():
        users, sums = means.users, means.users * means.mean
        if group in segment:
            users = users - segment[group].users
            sums = sums - segment[group].users * segment[group].mean
        found[group] = Others(users, dict(zip(means.names, sums, strict=True)))
    return found


def overall_evidence(users: Users[Group], design: Design, exposures: Mapping[str, Exposure] | None = None) -> Evidence:
    """`exposures` are by treatment, and are needed with baselines."""
    groups = list(users.moments())
    populations: Populations[Group] = {None: (design, {group: group for group in groups})}
    found = replace(_gather(users, populations, design)[None], users=users, exposures=exposures or {})
    if any(isinstance(group, PhaseArm) for group in groups):
        by_arm: Users[Group] = users.regrouped(arm_of)
        found = replace(found, pooled=overall_evidence(by_arm, replace(design, cap=None), exposures))
    if design.cap is None:
        return found
    cap = _caps(users, populations, design)[None]
    under_cap = capped(users, dict.fromkeys(groups, cap))
    return replace(found, cap=cap, capped=replace(_gather(under_cap, populations, design)[None], users=under_cap))


def segment_evidence(users: Subgroups, whole: Evidence) -> dict[Hashable, Evidence]:
    """By the segment's value. A cap is that of the whole experiment."""
    design = replace(whole.design, baselines=False, spillover=False)
    populations = _populations(users, lambda *_: design)
    found = {value: replace(own, whole=whole) for value, own in _gather(users, populations, design).items()}
    if whole.pooled is not None:
        by_arm: Subgroups = users.regrouped(lambda key: (key[0], arm_of(key[1])))
        pooled = segment_evidence(by_arm, whole.pooled)
        found = {value: replace(own, pooled=pooled[value]) for value, own in found.items()}
    if whole.cap is None:
        return found
    under_cap = _gather(capped(users, dict.fromkeys(users.moments(), whole.cap)), populations, design)
    return {value: replace(own, capped=replace(under_cap[value], whole=whole.capped)) for value, own in found.items()}


def evidence_by_day(
    users: Subgroups, design: Design, design_on: Callable[[Hashable, int], Design]
) -> dict[Hashable, Evidence]:
    """Each day is an experiment of its own. `design_on` is given the day and its number of users.

    Phases are not pooled, since this serves the headline alone.
    """
    populations = _populations(users, design_on)
    found = _gather(users, populations, design)
    if design.cap is None or not found:
        return found
    caps = _caps(users, populations, design)
    under_cap = _gather(capped(users, {(day, group): caps[day] for day, group in users.moments()}), populations, design)
    return {day: replace(own, cap=caps[day], capped=under_cap[day]) for day, own in found.items()}


def _populations(users: Subgroups, design_of: Callable[[Hashable, int], Design]) -> Populations[tuple[Hashable, Group]]:
    keys: dict[Hashable, dict[Group, tuple[Hashable, Group]]] = {}
    for name, group in users.moments():
        keys.setdefault(name, {})[group] = name, group
    sizes = {name: sum(users.moments()[key].users for key in own.values()) for name, own in keys.items()}
    return {name: (design_of(name, sizes[name]), own) for name, own in keys.items()}


def _gather(users: Users[Key], populations: Populations[Key], design: Design) -> dict[Hashable, Evidence]:
    randomised_together = []
    for _, keys in populations.values():
        randomised_together += [list(arms.values()) for arms in by_phase(keys).values()]
    adjusted = adjusted_means(users, randomised_together, adjustments_of(design))

    found = {}
    for name, (own_design, keys) in populations.items():
        moments = {group: users.moments()[key] for group, key in keys.items()}
        own_adjusted = {}
        for metric, means in adjusted.items():
            own_adjusted[metric] = {group: means[key] for group, key in keys.items()}
        found[name] = Evidence(own_design, moments, own_adjusted, never_negative=users.never_negative())
    return found


def _caps(users: Users[Key], populations: Populations[Key], design: Design) -> dict[Hashable, Cap]:
    assert design.cap is not None
    rollout = design.anchor.rollout
    caps: dict[Hashable, Cap] = {}
    for period in distinct([rollout.period, rollout.lasting]):
        sent = sent_columns(column for column in users.columns if column.period == period)
        senders = users.senders(over(MAIN, sent), period)
        for name, (own_design, keys) in populations.items():
            arms = [senders[key] for key in keys.values()]
            found = find_cap(arms, period, design.cap, own_design.anchor.generations, design.valued_metrics)
            caps[name] = replace(found, others=caps.get(name))
    return caps
