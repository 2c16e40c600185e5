"""What a new snapshot's manifest says of each window's final days."""

from collections import defaultdict
from collections.abc import Sequence

from flywheel_spark.aggregate.row_counts import RowCount, on_days
from flywheel_spark.analysis.log import Depths
from flywheel_spark.analysis.task import Task
from flywheel_spark.config import label_key
from flywheel_spark.daily.lateness import late_rows
from flywheel_spark.daily.manifest import FinalDays
from flywheel_spark.daily.read_plan import ReadPlan
from flywheel_spark.window import Window


def final_days_of(
    tasks: Sequence[Task], fresh: list[RowCount], plan: ReadPlan, depths: Depths
) -> dict[Window, FinalDays]:
    """For each window and pre-period that has any. Those with the same final days share one vector."""
    experiments = defaultdict(set)
    windows = set()
    for task in tasks:
        for window in task.windows.values():
            experiments[window.until(plan.cutoff)].add(label_key(str(task.experiment.id)))
            windows.add(window)
    own_days = {task.window.until(plan.cutoff) for task in tasks}

    by_days: dict[Window, FinalDays] = {}
    final = {}
    for window in sorted(windows, key=repr):
        days = window.until(plan.cutoff)
        if days.empty:
            continue
        if days not in by_days:
            found = _final_days(f"s{len(by_days)}_", window, fresh, plan)
            found.experiments = sorted(experiments[days])
            # No depths are derived for a pre-period, so its reshares are not stored.
            found.generations &= depths == "logged" or (depths == "derived" and days in own_days)
            by_days[days] = found
        final[window] = by_days[days]
    return final


def _final_days(prefix: str, window: Window, fresh: list[RowCount], plan: ReadPlan) -> FinalDays:
    days = window.until(plan.cutoff)
    row_counts = plan.row_counts(window, on_days(fresh, days))
    before = plan.resumed.get(window)
    if before is None:
        return FinalDays(prefix=prefix, days=days, row_counts=row_counts, generations=True, receivers=True)
    late = late_rows(before, fresh)
    return before.model_copy(update={"prefix": prefix, "days": days, "row_counts": row_counts, "late": late})
