"""The rows that the state carries along because a later view may name one as its parent: reshares and discoveries."""

from collections.abc import Mapping
from contextlib import nullcontext

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from flywheel_spark.config import Config
from flywheel_spark.daily.manifest import FinalDays
from flywheel_spark.daily.plan import ReadPlan
from flywheel_spark.daily.state import Snapshot
from flywheel_spark.engine.frames import stacked
from flywheel_spark.pipeline.counting import CountedRows
from flywheel_spark.pipeline.lineage import LINEAGE
from flywheel_spark.pipeline.log import read_history
from flywheel_spark.pipeline.rows import NO_SENDER, within
from flywheel_spark.window import MICROSECONDS_A_DAY, Window


def stored_reshares(views: DataFrame, plan: ReadPlan, final: Mapping[Window, FinalDays]) -> DataFrame:
    """With `derive_depth`: the LINEAGE of each reshare that counts, with a flag for each window's final days.

    All are kept, since a depth depends on the window, and on parents that have yet to arrive.
    """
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


def carried_discoveries(rows: CountedRows, config: Config, plan: ReadPlan, into: Snapshot) -> DataFrame:
    """The event_id and status of every row without a sender. Only days that the base does not cover are read."""
    stored = plan.stored("discoveries")
    covered_until = None
    if plan.base and stored is not None and not plan.rewritten:
        covered_until = plan.base.manifest.discoveries_until
    rest = Window(None, rows.days.last).after(covered_until)
    already_read = rows.days.first is None or (rest.first is not None and rest.first >= rows.days.first)

    with nullcontext(rows.events) if already_read else read_history(rows, config, rest) as events:
        is_discovery = (F.col("status") == NO_SENDER) & F.col("event_id").isNotNull()
        ids = events.where(is_discovery).select("event_id", "status")
        if stored is not None:
            ids = stacked([ids, stored])
        return into.write("discoveries", ids.distinct())
