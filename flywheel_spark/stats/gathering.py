"""From the per-user table to Evidence. However many segments or days there are, each step is one query."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace

from flywheel_spark.stats.capping import find_cap
from flywheel_spark.stats.columns import joined, sent_names, valued_metrics
from flywheel_spark.stats.cuped import adjusted_means
from flywheel_spark.stats.estimators import blocks_of
from flywheel_spark.stats.evidence import Evidence
from flywheel_spark.stats.moments import Group, PhaseArm, arm_of, by_phase
from flywheel_spark.stats.reactivation import Exposure
from flywheel_spark.stats.statistics import Design
from flywheel_spark.stats.users import Cap, Key, Users

Subgroups = Users[tuple[Hashable, Group]]
"""Users by a segment or a day, and then by group."""

Populations = Mapping[Hashable, tuple[Design, Mapping[Group, Key]]]
"""By name, a design, and the key of each of its groups."""


def overall_evidence(users: Users[Group], design: Design, exposures: Mapping[str, Exposure] | None = None) -> Evidence:
    """`exposures` are by treatment, and are needed with baselines."""
    groups = list(users.moments())
    populations: Populations[Group] = {None: (design, {group: group for group in groups})}
    found = replace(_gather(users, populations, design)[None], users=users, exposures=exposures or {})
    if any(isinstance(group, PhaseArm) for group in groups):
        by_arm = users.regrouped({group: arm_of(group) for group in groups})
        found = replace(found, pooled=overall_evidence(by_arm, replace(design, cap=None), exposures))
    if design.cap is None:
        return found
    cap = _caps(users, populations, design)[None]
    capped = users.capped(dict.fromkeys(groups, cap))
    return replace(found, cap=cap, capped=replace(_gather(capped, populations, design)[None], users=capped))


def segment_evidence(users: Subgroups, whole: Evidence) -> dict[Hashable, Evidence]:
    """By segment. A cap is that of the whole experiment."""
    design = replace(whole.design, baselines=False, spillover=False)
    populations = _populations(users, lambda *_: design)
    found = {name: replace(one, whole=whole) for name, one in _gather(users, populations, design).items()}
    if whole.pooled is not None:
        by_arm = users.regrouped({(name, group): (name, arm_of(group)) for name, group in users.moments()})
        pooled = segment_evidence(by_arm, whole.pooled)
        found = {name: replace(one, pooled=pooled[name]) for name, one in found.items()}
    if whole.cap is None:
        return found
    capped = _gather(users.capped(dict.fromkeys(users.moments(), whole.cap)), populations, design)
    return {name: replace(one, capped=replace(capped[name], whole=whole.capped)) for name, one in found.items()}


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
    by_key = {key: caps[day] for day, (_, keys) in populations.items() for key in keys.values()}
    capped = _gather(users.capped(by_key), populations, design)
    return {day: replace(one, cap=caps[day], capped=capped[day]) for day, one in found.items()}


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
    adjusted = {
        metric: adjusted_means(users, randomised_together, block.names, block.covariates)
        for metric, block in blocks_of(replace(design, baselines=False)).items()
        if block.covariates
    }
    return {
        name: Evidence(
            own,
            {group: users.moments()[key] for group, key in keys.items()},
            {metric: {group: means[key] for group, key in keys.items()} for metric, means in adjusted.items()},
        )
        for name, (own, keys) in populations.items()
    }


def _caps(users: Users[Key], populations: Populations[Key], design: Design) -> dict[Hashable, Cap]:
    assert design.cap is not None
    prefix = design.anchor.rollout.prefix
    needed = joined(*(block.names for block in blocks_of(design).values()))
    names = sent_names(name.removeprefix(prefix) for name in needed if name.startswith(prefix))
    senders, valued = users.senders(names, prefix), valued_metrics(design.valued)
    caps = {}
    for name, (own, keys) in populations.items():
        cap = find_cap((senders[key] for key in keys.values()), design.cap, own.anchor.generations, valued)
        caps[name] = cap.over(prefix)
    return caps
