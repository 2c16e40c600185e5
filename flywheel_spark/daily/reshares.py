"""With `derive_depth`, the state keeps every reshare: a depth depends on the window, and on parents yet to arrive.

A reshare that came after its day was final is in the sums of a window that was counted later, and not in those of an
older one. So each row of final days says, in a flag for each vector, which sums it is in.
"""

from collections.abc import Mapping

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from flywheel_spark.aggregate.depths import LINEAGE
from flywheel_spark.aggregate.rows import within
from flywheel_spark.daily.manifest import FinalDays
from flywheel_spark.daily.read_plan import ReadPlan
from flywheel_spark.engine.frames import stacked
from flywheel_spark.window import MICROSECONDS_A_DAY, Window


def stored_reshares(views: DataFrame, plan: ReadPlan, final: Mapping[Window, FinalDays]) -> DataFrame:
    """The new snapshot's table: the LINEAGE and the flags of each reshare that is in a vector or in an open day."""
    windows = {_flag(days): window for window, days in final.items() if days.generations}
    flags = {flag: plan.newly_final(window) for flag, window in windows.items()}
    fresh = _flagged(views.where(F.col("generation") > 1), flags, F.col("day") > plan.cutoff)

    resumed = {flag: plan.resumed[window] for flag, window in windows.items() if window in plan.resumed}
    kept = plan.stored("reshares")
    if kept is None or not resumed:
        return fresh
    if "time" not in kept.columns:  # before version 4. In every zone, this is before the next day begins.
        kept = kept.withColumn("time", F.col("day").cast("long") * MICROSECONDS_A_DAY)
    flags = dict.fromkeys(windows, F.lit(False))
    for flag, before in resumed.items():
        has_flag = _flag(before) in kept.columns  # not before version 5
        flags[flag] = F.col(_flag(before)) if has_flag else within(before.days)
    return stacked([fresh, _flagged(kept, flags, F.lit(False))])


def reshares_of(table: DataFrame, final: FinalDays | None, cutoff: int) -> DataFrame:
    """The rows of these final days, and of all open days."""
    wanted = F.col("day") > cutoff
    if final and final.generations:
        wanted |= F.col(_flag(final))
    return table.where(wanted)


def _flag(final: FinalDays) -> str:
    return f"in_{final.prefix}"


def _flagged(rows: DataFrame, flags: Mapping[str, Column], also_kept: Column) -> DataFrame:
    wanted = also_kept
    for condition in flags.values():
        wanted |= condition
    return rows.where(wanted).select(*LINEAGE, *(condition.alias(flag) for flag, condition in flags.items()))
