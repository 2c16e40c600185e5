"""Which snapshot each experiment builds on.

That is the latest under today's settings, unless the log has lost days that only another snapshot has counted. So it is
after an edit, after its undoing, and when an experiment has missed some runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from flywheel_spark.analysis.task import MAIN, Task
from flywheel_spark.config import label_key
from flywheel_spark.daily.expiry import Expiry
from flywheel_spark.daily.manifest import FinalDays
from flywheel_spark.daily.state import Base
from flywheel_spark.window import Window


@dataclass(frozen=True)
class Group:
    """Experiments that share one pass over the log, and one new snapshot."""

    base: Base | None
    tasks: list[Task] = field(default_factory=list)


def grouped(tasks: Sequence[Task], bases: Sequence[Base], expiry: Expiry) -> list[Group]:
    """The usual base's group comes last, so that its snapshot is the next run's usual base."""
    usual = _usual_base(tasks[0], bases)
    main = Group(usual)
    apart: dict[str, Group] = {}
    for task in tasks:
        base = _better_base(task, usual, bases, expiry)
        group = main if base is None else apart.setdefault(base.name, Group(base))
        group.tasks.append(task)

    groups = list(apart.values())
    if usual is None and groups and _keeps_no_day_closed(groups[-1]):
        groups[-1].tasks.extend(main.tasks)  # those that are counted from scratch can join any pass
    elif main.tasks:
        groups.append(main)
    return groups


def continued(days: Window, stored: Sequence[FinalDays]) -> FinalDays | None:
    """The longest that starts with these days and does not go beyond them. A day without rows may be excluded since."""
    by_last_day = {}
    for final in stored:
        last_day = final.days.last or 0
        empty = set(days.excluded) - final.days_with_rows
        if final.days.without(empty) == days.until(last_day):
            by_last_day[last_day] = final
    return by_last_day[max(by_last_day)] if by_last_day else None


def _usual_base(task: Task, bases: Sequence[Base]) -> Base | None:
    """The latest intact one of an earlier day. A rerun thus reads all that the first run read."""
    for base in bases:
        if not base.outdated and base.manifest.as_of != task.as_of and base.snapshot.intact():
            return base
    return None


def _keeps_no_day_closed(group: Group) -> bool:
    """Whether its base has made no day final that a higher late_days would leave open."""
    assert group.base is not None
    return group.base.manifest.last_final_day <= group.tasks[0].last_final_day


def _better_base(task: Task, usual: Base | None, bases: Sequence[Base], expiry: Expiry) -> Base | None:
    known = _Holdings.of(task, usual)
    rivals = []
    lost: set[int] = set()
    for base in bases:
        holdings = _Holdings.of(task, base)
        if holdings.within(known) or not base.snapshot.intact():
            continue
        rivals.append((holdings, base))
        for final in holdings.final.values():
            lost |= expiry.lost(final, base.manifest)

    best, best_worth = None, known.worth(lost)
    for holdings, base in rivals:
        if holdings.worth(lost) > best_worth:
            best, best_worth = base, holdings.worth(lost)
    return best


@dataclass(frozen=True)
class _Holdings:
    """What one snapshot has counted of one task."""

    final: dict[str, FinalDays]
    """By the prefix of the task's windows."""
    extras: frozenset[str]
    """What the days of its own window have, beyond the counts of views."""

    @classmethod
    def of(cls, task: Task, base: Base | None) -> "_Holdings":
        final = {}
        for prefix, window in task.windows.items():
            if base and (found := continued(window, base.manifest.final_days)):
                final[prefix] = found
        return cls(final, frozenset(_extras(task, final[MAIN]) if MAIN in final else ()))

    def partitions(self, prefix: str) -> set[int]:
        return self.final[prefix].partitions if prefix in self.final else set()

    def within(self, other: "_Holdings") -> bool:
        has_days = all(self.partitions(prefix) <= other.partitions(prefix) for prefix in self.final)
        return has_days and self.extras <= other.extras

    def worth(self, lost: set[int]) -> tuple[int, int, int]:
        """What it has that cannot be counted again. The experiment's own window matters most."""
        own = len(self.partitions(MAIN) & lost)
        in_all = sum(len(final.partitions & lost) for final in self.final.values())
        return own, len(self.extras) if own else 0, in_all


def _extras(task: Task, final: FinalDays) -> list[str]:
    metrics = task.config.valued_metrics
    extras = [f"metric {position}" for position in range(len(metrics)) if position not in final.lacks]
    if final.generations and task.config.events.derive_depth:
        extras.append("generations")
    if label_key(str(task.experiment.id)) in (final.experiments or ()):
        extras.append("late users")
    return extras
