"""Checks that the window's days stand for those after a launch: that the effect holds, and that links are fresh."""

from collections.abc import Iterator
from dataclasses import dataclass

from pyspark.sql import Window as Frame
from pyspark.sql import functions as F

from flywheel_spark.advice import ExperimentSetting, Message, Text, Under, joined
from flywheel_spark.checks.check import USE_THE_ANCHORED, Facts, Finding, InputFacts, ok, p_text, warn, warn_of
from flywheel_spark.documents.results import Check
from flywheel_spark.pipeline.log import has_parents
from flywheel_spark.pipeline.sample import ViewSample
from flywheel_spark.stats.over_time import Change, changes

_UNSTEADY = 0.01
"""Less strict than the other tests, since a miss passes a novelty off as a lasting gain."""
_MUCH_CHANGED = 0.15
"""Of the larger lift."""
_WEEK = 7
_MANY_UNSEEN = 0.05
_FEWEST_PAIRS = 20
_HEAVIEST_WEIGHT = 20
_LAGS_IN_A_WARM_UP = 3
"""After so many mean lags, about one in twenty of the old links' views is still to come."""

_LOG_SHARE_TIMES = Message("log when each was shared, and name that column shared_at ", Under("events", "columns"), ".")


def effect_over_time(facts: Facts) -> Check | None:
    found = list(changes(facts.design, facts.summary.bands))
    if not found:
        return None
    clear = [change for change in found if change.p_value * len(found) < _UNSTEADY and _is_large(change)]
    if not clear:
        return ok("effect_over_time", f"{_both_lifts(facts, found[0])} That is no clear change.")
    change = min(clear, key=lambda change: change.p_value)
    fades = (change.later - change.first) * change.first < 0 and abs(change.later) < abs(change.first)
    if fades:
        meaning = "The effect wears off, so a launch will do less than the estimate says."
    else:
        meaning = "The effect builds up, so a launch will do more than the estimate says."
    return warn("effect_over_time", f"{_both_lifts(facts, change)} {meaning}", joined(_on_a_change(facts, fades)))


def _is_large(change: Change) -> bool:
    return abs(change.later - change.first) > _MUCH_CHANGED * max(abs(change.first), abs(change.later))


def _both_lifts(facts: Facts, change: Change) -> str:
    warm_up = facts.design.anchor.rollout.warm_up_days
    days = f"their first {change.split - warm_up} days{' after the warm-up' if warm_up else ''}"
    return (
        f"Users in {change.arm} sent {change.first:+.1%} views in {days}, and {change.later:+.1%} later "
        f"({p_text(change.p_value)})."
    )


def _on_a_change(facts: Facts, fades: bool) -> Iterator[Text]:
    task, rollout = facts.task, facts.design.anchor.rollout
    if not fades and not facts.settings.shared_at:
        yield "If links are opened days after they are made, " + _LOG_SHARE_TIMES
    if task.begins is None and not rollout.late:
        yield "Set start to the day on which the treatment began."
    if task.headline == "flywheel":
        yield USE_THE_ANCHORED

    longer = rollout.warm_up_days + _WEEK
    instead = " in place of spillover" if task.experiment.spillover else ""
    yield Message(
        "For the lasting effect, set ",
        ExperimentSetting("warm_up_days", longer),
        f"{instead}, or as many days as the lift takes to settle, and run for at least a week beyond that.",
    )
    if any(day is not None and day < (task.window.first or 0) for day, _ in facts.cohort.enrolment):
        yield "A warm-up begins at assigned_at, so leave that column out if users were assigned ahead of the feature."


@dataclass(frozen=True)
class Lags:
    """How long a reshare takes."""

    pairs: int
    mean_hours: float
    unseen: float
    """The estimated share of the window's reshares that fall after its end."""
    orphans: float
    """The reshares whose parent is not in the window, as a share of the same."""


def young_window(facts: InputFacts) -> Check | None:
    lags = _measure_lags(facts.sample) if has_parents(facts.log.source) else None
    findings = list(_old_links_left_out(facts))
    if lags is None or lags.pairs < _FEWEST_PAIRS:
        return warn_of("young_window", findings) if findings else None
    found = (
        f"A reshare is viewed {lags.mean_hours:.3g} hours after its parent on average, so about {lags.unseen:.0%} of "
        "this window's reshares come after its end."
    )
    findings += _late_views(facts, lags)
    if findings:
        return warn_of("young_window", [(found, ""), *findings])
    if lags.unseen > _MANY_UNSEEN:
        found += " About as many come in from before its start, and the estimate allows for those."
    return ok("young_window", found)


def _late_views(facts: InputFacts, lags: Lags) -> Iterator[Finding]:
    run_longer = "the experiment run until the window is at least 25 times as long as that lag."
    if lags.unseen - lags.orphans > _MANY_UNSEEN:
        yield "Far fewer come in from before its start, which pulls q and the multiplier down.", f"Let {run_longer}"
        return
    rollout, anchored = facts.design.anchor.rollout, facts.design.headline == "anchored"
    outlasted = 24 * rollout.warm_up_days >= _LAGS_IN_A_WARM_UP * lags.mean_hours
    if lags.unseen <= _MANY_UNSEEN or outlasted or (rollout.old_links and anchored):
        return
    diluted = "The first days then count views of links that the treatment never touched, which dilutes the effect."
    if rollout.old_links:
        yield diluted, USE_THE_ANCHORED
    elif facts.settings.shared_at and facts.task.begins is None:
        yield diluted, "Set start, so that shared_at tells the old links apart."
    else:
        yield diluted, "To tell old links apart, " + _LOG_SHARE_TIMES + f" Or let {run_longer}"


def _old_links_left_out(facts: InputFacts) -> Iterator[Finding]:
    """On exposure, a launch is taken to change no early view. That is too cautious for links from before the window."""
    rollout, begins = facts.design.anchor.rollout, facts.task.begins
    if not (rollout.on_exposure and rollout.old_links) or begins is None:
        return
    is_old = (F.coalesce("shared", "time") < begins).cast("int")
    (share,) = facts.sample.views.agg(F.avg(is_old)).collect()[0]
    if share and share > _MANY_UNSEEN:
        yield (
            Message(
                f"{share:.0%} of the views are of links from before the start. With ",
                ExperimentSetting("enrolment", "exposure"),
                " a launch is taken not to change those, so its lasting effect is larger by about that share.",
            ),
            Message("For an upper bound, set ", ExperimentSetting("enrolment", "rollout"), "."),
        )


def _measure_lags(sample: ViewSample) -> Lags | None:
    """None when one window's sample has no sampled pair of parent and child.

    With views spread evenly over a window of length L, a reshare with lag t is seen with probability 1 - t/L.
    Each seen one therefore stands for L / (L - t) in all.
    """
    as_child, members = F.col("as_child"), sample.families.where(F.col("time").isNotNull())
    born = F.min(F.when(~as_child, F.col("time"))).over(Frame.partitionBy("family"))
    hours = F.when(as_child & (F.col("time") >= born), (F.col("time") - born) / 3.6e9)
    is_orphan = as_child & born.isNull() & (F.col("generation") > 1)
    # Lags are rounded to two digits, which bounds the rows collected.
    scale = F.pow(F.lit(10.0), F.floor(F.log10(F.col("hours") + 1e-6)) - 1)
    rounded = (F.floor(F.col("hours") / scale + 0.5) * scale).alias("lag")
    groups = members.withColumns({"hours": hours, "is_orphan": is_orphan}).groupBy(rounded)
    rows = groups.agg(F.count("*"), F.min("time"), F.max("time"), F.count(F.when(F.col("is_orphan"), 1))).collect()
    pairs = sorted((lag, count) for lag, count, *_ in rows if lag is not None)
    length = (max(row[3] for row in rows) - min(row[2] for row in rows)) / 3.6e9 if pairs else 0
    if length <= 0:
        return None
    seen = sum(count for _, count in pairs)
    whole = sum(count / max(1 - lag / length, 1 / _HEAVIEST_WEIGHT) for lag, count in pairs)
    mean_hours = sum(lag * count for lag, count in pairs) / seen
    return Lags(seen, mean_hours, unseen=1 - seen / whole, orphans=sum(row[4] for row in rows) / whole)
