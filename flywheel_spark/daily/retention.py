"""Which old snapshots hold the only copy of counts that an experiment may need."""

import datetime as dt
from collections.abc import Iterable

from flywheel_spark.config import Config, label_key
from flywheel_spark.daily.manifest import FinalDays, Manifest

_GRACE = dt.timedelta(days=30)
"""How long an experiment's counts outlast its end, or its removal from the configuration. Either may be undone."""


def still_needed(manifest: Manifest, config: Config, as_of: dt.date) -> list[FinalDays]:
    """Its final days that an experiment may yet need, each with only those experiments."""
    if as_of <= manifest.as_of + _GRACE:
        return manifest.final_days
    live = set()
    for experiment in config.experiments:
        if experiment.end and as_of > experiment.end + dt.timedelta(config.late_days) + _GRACE:
            continue
        if experiment.start is None or experiment.start <= manifest.as_of + _GRACE:
            live.add(label_key(str(experiment.id)))

    needed = []
    for final in manifest.final_days:
        if final.experiments is None:
            if live:
                needed.append(final)
        elif own := live.intersection(final.experiments):
            needed.append(final.model_copy(update={"experiments": sorted(own)}))
    return needed


def is_copied(final: FinalDays, old: Manifest, others: Iterable[Manifest]) -> bool:
    """Whether other snapshots have all that these days of the old one have, for each of their experiments."""
    copies = []
    for other in others:
        copies += [candidate for candidate in other.final_days if _holds(candidate, other, final, old)]
    served = {name for copy in copies for name in copy.experiments or ()}
    return bool(copies) and served.issuperset(final.experiments or ())


def _holds(later: FinalDays, new: Manifest, final: FinalDays, old: Manifest) -> bool:
    assert final.days.last is not None
    return (
        _counts_alike(new, old)
        and later.days.until(final.days.last) == final.days
        and later.partitions >= final.partitions
        and _metrics(later, new) >= _metrics(final, old)
        and later.generations >= final.generations
        and later.receivers >= final.receivers
    )


def _counts_alike(new: Manifest, old: Manifest) -> bool:
    if new.shape != old.shape:
        return False
    if new.basis is None or old.basis is None:
        return new.fingerprint == old.fingerprint
    return new.basis.log == old.basis.log


def _metrics(final: FinalDays, manifest: Manifest) -> set[str]:
    listed = manifest.basis.metrics if manifest.basis else []
    return {metric for position, metric in enumerate(listed) if position not in final.lacks}
