"""Checks that the window's days stand for those after a launch: that the effect holds, and that links are fresh."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from pyspark.sql import Window as Frame
from pyspark.sql import functions as F

from flywheel_spark.advice import ExperimentSetting, Message, Text, Under, joined
from flywheel_spark.checks.bias import NEGLIGIBLE, Bias
from flywheel_spark.checks.check import USE_THE_ANCHORED, Facts, InputFacts, ok, p_text, warn
from flywheel_spark.documents.results import SHARE_VIEWS, Check
from flywheel_spark.pipeline.log import has_parents
from flywheel_spark.pipeline.sample import ViewSample
from flywheel_spark.stats.moments import Array
from flywheel_spark.stats.over_time import Change, by_arrival, changes
from flywheel_spark.window import day_date

_UNSTEADY = 0.01
"""Less strict than the other tests, since a miss passes a novelty off as a lasting gain."""
_FADING, _SHORT = 0.05, 10
"""In a test of fewer days, little of a novelty can fade. So a fall at this p-value is enough, even if it is small."""
_ON_THE_FIRST_DAY = 2.5
"""On exposure, the first day's lift must be this many times the later one; see `over_time.changes`."""
_UNLIKE = 1.5
_WEEK = 7
_FEW_UNSEEN = 0.01
_FEWEST_PAIRS = 20
_HEAVIEST_WEIGHT = 20

_LOG_SHARE_TIMES = Message("log when each was shared, and name that column shared_at ", Under("events", "columns"), ".")


def effect_over_time(facts: Facts) -> Check | None:
    mostly_before_start = facts.assigned_before_start > facts.summary.size / 2
    found = list(changes(facts.design, facts.summary.bands, mostly_before_start))
    if not found:
        return None
    clear = [change for change in found if change.p_value * len(found) < _UNSTEADY and _is_large(change)]
    if facts.length < _SHORT:
        clear += [change for change in found if change.p_value < _FADING and _begins_to_fade(change)]
    if not clear:
        steady = f"That shows no change that matters, though one that takes longer than {facts.length} days may hide."
        return ok("effect_over_time", f"{_both_lifts(facts, found[0])} {steady}")
    change = min(clear, key=lambda change: change.p_value)
    fades = abs(change.later) < abs(change.first)
    if fades and change.first > 0:
        meaning = "The effect wears off, so a launch will do less than the estimate says."
    elif not fades and change.later > 0:
        meaning = "The effect builds up, so a launch will do more than the estimate says."
    else:
        meaning = f"So a launch will bring {'more' if change.later > change.first else 'fewer'} than the estimate says."
    if facts.design.anchor.rollout.late:
        meaning += " Or the users who came first, and alone have the later days, respond unlike the others."
    return warn("effect_over_time", f"{_both_lifts(facts, change)} {meaning}", joined(_on_a_change(facts, fades)))


def _is_large(change: Change) -> bool:
    """Whether the lift over all the days is off the later one."""
    if change.of_first_visit and abs(change.first) < _ON_THE_FIRST_DAY * abs(change.later):
        return False
    return abs(change.later - change.overall) > NEGLIGIBLE * max(abs(change.overall), abs(change.later))


def _begins_to_fade(change: Change) -> bool:
    return not change.of_first_visit and 0 < (1 + NEGLIGIBLE) * change.later < change.first


def _both_lifts(facts: Facts, change: Change) -> str:
    if facts.design.anchor.rollout.warm_up_days and change.begins:
        days = f"the first {change.split - change.begins} days after their warm-up"
    elif change.begins:
        days = f"their days {change.begins + 1} to {change.split}"
    else:
        days = "their first day" if change.split == 1 else f"their first {change.split} days"
    return (
        f"Users in {change.arm} sent {change.first:+.1%} views in {days}, and {change.later:+.1%} later "
        f"({p_text(change.p_value)})."
    )


def _on_a_change(facts: Facts, fades: bool) -> Iterator[Text]:
    task, rollout = facts.task, facts.design.anchor.rollout
    if not fades and "shared_at" not in facts.log.source.columns:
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
    if facts.assigned_before_start:
        yield "A warm-up begins at assigned_at, so leave that column out if users were assigned ahead of the feature."


def late_users(facts: Facts) -> Check | Bias | None:
    """A user weighs in the estimate by their views since assignment, and in a launch by those of the whole window.

    Users who differ much in how active they are often differ in their response too. Where there is an effect, the
    gap between their lifts is then taken as it is found, since a test of it has little power.
    """
    found = list(by_arrival(facts.design, facts.summary.bands))
    if not found or facts.middle_day is None:
        return None
    halves = min(found, key=lambda halves: halves.p_value)
    users, days_counted = _time_in_the_test(facts, facts.middle_day)
    activity = halves.views / days_counted
    times_as_active = activity[0] / activity[1]
    message = (
        f"Users who were assigned before {day_date(facts.middle_day)} are {times_as_active:.2g} times as active as the "
        f"later ones. In {halves.arm} they sent {halves.lifts[0]:+.1%} views, and the later ones "
        f"{halves.lifts[1]:+.1%} ({p_text(halves.p_value)})."
    )
    headline = next(row for row in facts.headlines if (row.metric, row.arm) == (SHARE_VIEWS, halves.arm))
    has_effect = headline.p_value is not None and headline.p_value < _UNSTEADY
    are_unlike = not 1 / _UNLIKE < times_as_active < _UNLIKE
    if halves.p_value * len(found) >= _UNSTEADY and not (are_unlike and has_effect):
        return ok("late_users", f"{message} Nothing shows that they respond differently.")

    last = max(day for day, _ in facts.cohort.enrolment if day is not None)
    advice = Message(
        "Run on with no new users, and analyse the days on which all had their arm: set ",
        ExperimentSetting("start", day_date(last + 1)),
        ", and no pre-period.",
    )
    in_a_launch = float(np.average(halves.lifts, weights=users * activity))
    lift = headline.relative if facts.design.anchor.rollout.receivers else halves.overall
    bias = abs((in_a_launch - halves.overall) / lift) if lift else 1.0
    leans = "The first have more days in the test, so the estimate leans towards their effect."
    return Bias("late_users", f"{message} {leans}", advice, of_effect=bias)


def _time_in_the_test(facts: Facts, middle_day: int) -> tuple[Array, Array]:
    """For each half: its users, and the sum of their days that count. A day weighs by the log's views on it."""
    users, counted = np.zeros(2), np.zeros(2)
    days, views = np.array([(day.day, day.views) for day in facts.days]).T
    for (assigned, _), count in facts.cohort.enrolment.items():
        half = int(assigned is not None and assigned >= middle_day)
        begins = (days[0] if assigned is None else assigned + 0.5) + facts.task.experiment.warm_up_days
        users[half] += count
        counted[half] += count * views @ np.clip(days + 1 - begins, 0, 1)
    return users, np.maximum(counted, 1)


@dataclass(frozen=True)
class Lags:
    """How long a reshare takes."""

    pairs: int
    mean_hours: float
    unseen: float
    """The estimated share of the window's reshares that fall after its end."""
    orphans: float
    """The reshares whose parent is not in the window, as a share of the same."""


def young_window(facts: InputFacts) -> Check | Bias | None:
    lags = _measure_lags(facts.sample) if has_parents(facts.log.source) else None
    left_out = _old_links_left_out(facts)
    if lags is None or lags.pairs < _FEWEST_PAIRS:
        return left_out
    found = (
        f"A reshare is viewed {lags.mean_hours:.3g} hours after its parent on average, so about {lags.unseen:.0%} of "
        "this window's reshares come after its end."
    )
    biases = [bias for bias in (left_out, _diluted(facts, lags), _cut_short(facts, lags)) if bias]
    if not biases:
        allowed_for = " The estimate allows for that." if lags.unseen > _FEW_UNSEEN else ""
        return ok("young_window", found + allowed_for)
    return Bias(
        "young_window",
        joined([found, *(bias.message for bias in biases)]),
        joined(dict.fromkeys(bias.advice for bias in biases)),
        of_effect=sum(bias.of_effect for bias in biases),
        of_resharing=sum(bias.of_resharing for bias in biases),
    )


def _diluted(facts: InputFacts, lags: Lags) -> Bias | None:
    """By links from before assignment. In a rollout they are twice the share, as users have half the window."""
    rollout = facts.design.anchor.rollout
    old = 2 * lags.unseen if rollout.late and not rollout.on_exposure else min(lags.unseen, lags.orphans)
    old *= math.exp(-24 * rollout.warm_up_days / max(lags.mean_hours, 1e-12))
    if old <= _FEW_UNSEEN or (rollout.old_links and facts.design.headline == "anchored"):
        return None
    advice: Text = "To tell old links apart, " + _LOG_SHARE_TIMES
    if rollout.old_links:
        advice = USE_THE_ANCHORED
    elif facts.log.stored.lack_share_times:
        advice = "Restore the days that have expired from the log, so that they are counted again with shared_at."
    elif "shared_at" in facts.log.source.columns:
        advice = "Set start, so that shared_at tells the old links apart."
    message = "The first days count views of links that the treatment never touched, which dilutes the effect."
    return Bias("young_window", message, advice, of_effect=old)


def _cut_short(facts: InputFacts, lags: Lags) -> Bias | None:
    """Where sharing began with the window or grew fast in it, the reshares that it loses are not made up for."""
    lost = lags.unseen - lags.orphans
    if lost <= max(lags.orphans, _FEW_UNSEEN):
        return None
    anchor = facts.design.anchor
    return Bias(
        "young_window",
        "Far fewer come in from before its start, which pulls down q, the multiplier and so the effect.",
        "Let the experiment run until the window is at least 25 times as long as that lag.",
        of_resharing=lost * anchor.views / max(anchor.totals["y_d"], 1),
    )


def _old_links_left_out(facts: InputFacts) -> Bias | None:
    """On exposure, a launch is taken to change no early view. That is too cautious for links from before the window."""
    rollout, begins = facts.design.anchor.rollout, facts.task.begins
    if not (rollout.on_exposure and rollout.old_links) or begins is None:
        return None
    is_old = (F.coalesce("shared", "time") < begins).cast("int")
    (share,) = facts.sample.views.agg(F.avg(is_old)).collect()[0]
    if not share or share <= _FEW_UNSEEN:
        return None
    message = Message(
        f"{share:.0%} of the views are of links from before the start. With ",
        ExperimentSetting("enrolment", "exposure"),
        " a launch is taken not to change those, which understates the lasting effect.",
    )
    advice = Message("For an upper bound, set ", ExperimentSetting("enrolment", "rollout"), ".")
    return Bias("young_window", message, advice, of_effect=share)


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
