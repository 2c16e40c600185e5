"""Which snapshot each experiment builds on, and so which days of the log a run must read."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame, SparkSession

from flywheel_spark.config import Config
from flywheel_spark.daily.late_users import LateUsers
from flywheel_spark.daily.log_changes import Expiry, Stamps, changed_partitions, count_rows
from flywheel_spark.daily.manifest import FinalDays
from flywheel_spark.daily.state import Base
from flywheel_spark.inputs import EventLog, read_events
from flywheel_spark.pipeline.census import RowCount, on_days, window_counts
from flywheel_spark.pipeline.days import absent_days
from flywheel_spark.pipeline.log import partitions_of
from flywheel_spark.pipeline.rows import counts_in, within
from flywheel_spark.pipeline.task import Task
from flywheel_spark.stats.columns import MAIN, Period
from flywheel_spark.window import Window

Windows = Mapping[Window, Sequence[LateUsers]]
"""Each window or pre-period that is due, with the experiments whose own window it is."""


@dataclass(frozen=True)
class LogPass:
    """Experiments that share one pass over the log, and one new snapshot."""

    base: Base | None
    tasks: list[Task] = field(default_factory=list)


@dataclass(frozen=True)
class ReadPlan:
    source: EventLog
    days: Window
    cutoff: int
    """The last day that this run makes final."""
    base: Base | None
    resumed: dict[Window, FinalDays]
    """For each window that can use them, the final days that it continues."""
    rewritten: bool
    """Whether any partition that the base had counted has changed."""

    def remaining(self, window: Window) -> Window:
        """The part of the window that this run counts."""
        return _remaining(window, self.resumed)

    def newly_final(self, window: Window) -> Column:
        """Whether a view is among those that this run adds to the window's final days."""
        return counts_in(window.until(self.cutoff)) & within(self.remaining(window))

    def row_counts(self, window: Window, fresh: Iterable[RowCount]) -> list[RowCount]:
        """The window's row counts: the stored ones, then those of this run."""
        stored = self.resumed[window].row_counts if window in self.resumed else []
        return stored + on_days(fresh, self.remaining(window))

    def stored(self, name: str) -> DataFrame | None:
        """The base's table of this name."""
        return self.base.read(self.source.frame.sparkSession, name) if self.base else None

    def earlier(self, name: str) -> DataFrame | None:
        """The base's table, without the days that this run reads again."""
        table = self.stored(name)
        return None if table is None else table.where(~within(Window(self.days.first, None)))


def plan_passes(tasks: Sequence[Task], bases: Sequence[Base], expiry: Expiry) -> list[LogPass]:
    """Nearly always there is one. The usual base's pass comes last, so that the next run builds on its snapshot."""
    usual = _usual_base(tasks[0], bases)
    main = LogPass(usual)
    apart: dict[str, LogPass] = {}
    for task in tasks:
        base = _better_base(task, usual, bases, expiry)
        log_pass = main if base is None else apart.setdefault(base.name, LogPass(base))
        log_pass.tasks.append(task)

    passes = list(apart.values())
    if usual is None and passes and _keeps_no_day_closed(passes[-1]):
        passes[-1].tasks.extend(main.tasks)  # those that are counted from scratch can join any pass
    elif main.tasks:
        passes.append(main)
    return passes


def continued(days: Window, stored: Sequence[FinalDays]) -> FinalDays | None:
    """The longest stored final days that are a beginning of these days.

    They still fit if a day that had no rows has been excluded since.
    """
    by_last_day = {}
    for final in stored:
        last_day = final.days.last or 0
        empty = set(days.excluded) - final.days_with_rows
        if final.days.without(empty) == days.until(last_day):
            by_last_day[last_day] = final
    return by_last_day[max(by_last_day)] if by_last_day else None


def _usual_base(task: Task, bases: Sequence[Base]) -> Base | None:
    """The latest intact snapshot of an earlier day. Today's is skipped, so a rerun reads what the first run read."""
    for base in bases:
        if not base.outdated and base.manifest.as_of != task.as_of and base.snapshot.intact():
            return base
    return None


def _keeps_no_day_closed(log_pass: LogPass) -> bool:
    """Whether its base has made no day final that a higher late_days would leave open."""
    assert log_pass.base is not None
    return log_pass.base.manifest.last_final_day <= log_pass.tasks[0].last_final_day


def _better_base(task: Task, usual: Base | None, bases: Sequence[Base], expiry: Expiry) -> Base | None:
    """A snapshot that has more of the task's expired days than the usual one, if there is any."""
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

    final: dict[Period, FinalDays]
    extras: frozenset[str]
    """What the days of its own window have, beyond the counts of views."""

    @classmethod
    def of(cls, task: Task, base: Base | None) -> "_Holdings":
        final = {}
        for period, window in task.windows.items():
            if base and (found := continued(window, base.manifest.final_days)):
                final[period] = found
        return cls(final, frozenset(_extras(task, final[MAIN]) if MAIN in final else ()))

    def partitions(self, period: Period) -> set[int]:
        return self.final[period].partitions if period in self.final else set()

    def within(self, other: "_Holdings") -> bool:
        has_days = all(self.partitions(period) <= other.partitions(period) for period in self.final)
        return has_days and self.extras <= other.extras

    def worth(self, lost: set[int]) -> tuple[int, int, int]:
        """A rank by how much it has of the `lost` partitions. The experiment's own window matters most."""
        own = len(self.partitions(MAIN) & lost)
        in_all = sum(len(final.partitions & lost) for final in self.final.values())
        return own, len(self.extras) if own else 0, in_all


def _extras(task: Task, final: FinalDays) -> list[str]:
    metrics = task.config.valued_metrics
    extras = [f"metric {position}" for position in range(len(metrics)) if position not in final.lacks]
    if final.generations and task.config.events.derive_depth:
        extras.append("generations")
    if task.experiment.warm_up_days in final.warm_ups:
        extras.append("warm-up")
    if task.key in (final.experiments or ()):
        extras.append("late users")
    return extras


def windows_of(experiments: Sequence[LateUsers]) -> Windows:
    windows: dict[Window, list[LateUsers]] = {}
    for own in experiments:
        for window in own.task.windows.values():
            windows.setdefault(window, [])
        windows[own.task.window].append(own)
    return windows


def plan_reads(windows: Windows, cutoff: int, base: Base | None, expiry: Expiry, shared_at: bool = False) -> ReadPlan:
    """`cutoff` is the last day that this run makes final. `shared_at` is set once the log is seen to have it."""
    spark, config = expiry.spark, expiry.config
    changed = _changed(config, base, expiry.stamps)
    resumed = _resumed(windows, cutoff, base, changed, expiry, shared_at) if base else {}

    to_count = {}
    for window in windows:
        rest = _remaining(window, resumed)
        if not rest.empty:
            to_count[window] = rest
    days = Window.around(to_count.values()) if to_count else Window(cutoff + 1, cutoff + 1)

    partitions = {Window(days.first, partitions_of(days, config).last)}
    for window, rest in to_count.items():
        # Stored row counts show whether a window's days begin in the partition before; a new window has to look.
        if window not in resumed or _begins_early(resumed[window]):
            partitions.add(partitions_of(rest, config))
    for partition, day in base.manifest.ahead if base else ():
        if day in days:
            partitions.add(Window(partition, partition))

    source = read_events(spark, config, dated=True, partitions=list(partitions))
    if base and base.manifest.shape != shape(source):
        return plan_reads(windows, cutoff, None, expiry)
    without_share_times = any(windows[window] and not final.shared_at for window, final in resumed.items())
    if "shared_at" in source.columns and without_share_times and not shared_at:
        return plan_reads(windows, cutoff, base, expiry, shared_at=True)
    return ReadPlan(source, days, cutoff, base, resumed, bool(changed))


def shape(source: EventLog) -> str:
    id_types = [kind for name, kind in source.frame.dtypes if name.endswith("_id")]
    return f"{sorted(source.columns - {'shared_at'})} {id_types}"


def _remaining(window: Window, resumed: dict[Window, FinalDays]) -> Window:
    if window not in resumed:
        return window
    return window.after(resumed[window].days.last)


def _begins_early(final: FinalDays) -> bool:
    """Whether any of its rows lay in the partition of an earlier day."""
    return any(count.partition is not None and count.partition < (count.day or 0) for count in final.row_counts)


def counted_partitions(windows: Iterable[Window], config: Config, cutoff: int) -> Window:
    """The partitions that hold these windows' rows and are not read again. The files of later ones may change."""
    return partitions_of(Window.around(windows), config).until(cutoff)


def _changed(config: Config, base: Base | None, stamps: Stamps | None) -> list[int] | None:
    """The base's partitions whose files have changed. None when the files cannot be compared."""
    if base is None or base.manifest.files is None or stamps is None or not base.manifest.final_days:
        return None
    assert base.manifest.basis is not None
    as_counted = config.model_copy(update={"late_days": base.manifest.basis.late_days})
    windows = [final.days for final in base.manifest.final_days]
    partitions = counted_partitions(windows, as_counted, base.manifest.last_final_day)
    return changed_partitions(base.manifest.files, stamps, partitions)


def _resumed(
    windows: Windows, cutoff: int, base: Base, changed: list[int] | None, expiry: Expiry, shared_at: bool
) -> dict[Window, FinalDays]:
    """For each window, the base's final days that it continues, unless they should and can be counted again.

    Sums over days cannot be taken apart. Where a day has expired from the log they are therefore kept, even if stale.
    """
    found = {}
    for window in windows:
        if final := continued(window.until(cutoff), base.manifest.final_days):
            found[window] = final

    resumed: dict[Window, FinalDays] = {}
    for final in base.manifest.final_days:
        # Windows that share their final days share one vector, so they are counted again together.
        sharing = [window for window in found if found[window] is final]
        if not sharing:
            continue
        stale = _stale(final, changed, expiry)
        outdated = bool(base.outdated or stale or final.lacks or final.not_rebuilt)
        for window in sharing:
            outdated = outdated or any(late_users.need_recount(final, shared_at) for late_users in windows[window])
        if not outdated or expiry.lost(final, base.manifest):
            resumed |= dict.fromkeys(sharing, final.model_copy(update={"stale": stale}))
    return resumed


def _stale(final: FinalDays, changed: list[int] | None, expiry: Expiry) -> list[int]:
    """The partitions whose rows have changed since they were counted."""
    if changed is None:
        touched = _restored(expiry.spark, expiry.config, final)
    else:
        touched = [day for day in changed if day in partitions_of(final.days, expiry.config)]
    return sorted({*touched, *final.stale})


def _restored(spark: SparkSession, config: Config, final: FinalDays) -> list[int]:
    """Without a list of files: the days that were missing when they were finalised, and have gained rows since."""
    missing = {day: Window(day, day) for day in absent_days(final.row_counts, final.days)}
    if not missing:
        return []
    partitions = [partitions_of(day, config) for day in missing.values()]
    found: Counter[int] = Counter()
    for (_, day), rows in count_rows(spark, config, Window.around(missing.values()), partitions).items():
        found[day] += rows
    return [day for day, own in missing.items() if found[day] > window_counts(final.row_counts, own).read]
