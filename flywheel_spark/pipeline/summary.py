"""From the totals to the users in arms: what to estimate, which columns that takes, and the table itself."""

import datetime as dt
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace

from pyspark.sql import functions as F

from flywheel_spark.advice import ExperimentSetting, Message, Under
from flywheel_spark.engine.local import memory_bytes
from flywheel_spark.engine.stages import stage
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.pipeline.cohort import Cohort, segment_name
from flywheel_spark.pipeline.contacts import per_user_with_contacts
from flywheel_spark.pipeline.log import PreparedLog
from flywheel_spark.pipeline.per_user import everyone, per_user
from flywheel_spark.pipeline.task import Task
from flywheel_spark.pipeline.totals import Totals
from flywheel_spark.pipeline.users import UserTable, users_of
from flywheel_spark.stats.columns import COUNTS, FIRST_ORDER, MAIN, PRE, U_D, W_S, Column, Period, distinct, over
from flywheel_spark.stats.estimators import columns_needed, estimators_of
from flywheel_spark.stats.evidence import Subgroups
from flywheel_spark.stats.metrics import Design, Metric, metrics_of, ratio_metric, windowed_metric
from flywheel_spark.stats.moments import Group, Moments, arm_of
from flywheel_spark.stats.over_time import OF_LATER_HALF, sent_from_day
from flywheel_spark.stats.spillover import Regulars
from flywheel_spark.stats.statistics import Rollout
from flywheel_spark.stats.users import Users

EVERYONE = "everyone"
"""The one arm of a summary without a cohort."""
_LEAST_BYTES_A_ROW = 4000


@dataclass(frozen=True)
class Summary:
    users: Users[Group]
    conflicts: int
    """Users who are listed in two arms."""
    segments: Sequence[Subgroups]
    """One for each segment column, by labels such as country=de."""
    regulars: Regulars | None = None
    bands: Mapping[Group, Moments] = field(default_factory=dict)
    """Of the `band_columns`, if any were asked for."""

    @property
    def sizes(self) -> dict[str, int]:
        """By arm."""
        sizes: Counter[str] = Counter()
        for group, moments in self.users.moments().items():
            sizes[arm_of(group)] += moments.users
        return dict(sizes)

    @property
    def size(self) -> int:
        return sum(self.sizes.values())

    @property
    def active(self) -> int:
        """Users in arms who sent or received a view."""
        users = 0
        for histogram in self.users.histograms().values():
            users += int(histogram.copies @ histogram.columns(COUNTS).any(axis=1))
        return users

    def require_users(self, arms: Sequence[str]) -> None:
        if empty := [arm for arm in arms if arm not in self.sizes]:
            raise InputError(
                Message(
                    f"Every user of the arm {quoted(empty)} is also listed in another arm, and so belongs to neither. "
                    "If the table holds several experiments, name their column as experiment_id ",
                    Under("assignments", "columns"),
                    ".",
                )
            )
        if self.active == 0:
            raise InputError(
                "No user_id of the experiment's arms appears in the log as a sender_id or a receiver_id. "
                "Check that both tables use the same kind of id, written the same way."
            )


def design_of(task: Task, totals: Totals, cohort: Cohort | None, period: Period = MAIN) -> Design:
    """For the window of this period."""
    experiment = task.experiment
    if experiment.affects == "both" and totals.log.stored.lack_receivers:
        raise InputError(
            ExperimentSetting("affects", "both")
            + " needs what each user received, which an earlier release did not store, and the log no longer has all "
            "the final days. Restore them, or remove affects."
        )
    late = cohort is not None and cohort.late
    is_timed = late or task.begins is not None
    if experiment.warm_up_days:
        _require_warm_up(totals.log, is_timed)
    rollout = Rollout(
        late=late,
        on_exposure=experiment.enrolment == "exposure",
        receivers=experiment.affects == "both",
        old_links=totals.log.has_share_times and is_timed and period == MAIN,
        warm_up_days=experiment.warm_up_days,
    )
    control, *treatments = cohort.arms if cohort else [EVERYONE]
    return Design(
        control=control,
        treatments=tuple(treatments),
        anchor=replace(totals.anchor(period, len(task.config.valued_metrics), experiment.traffic), rollout=rollout),
        metrics=_metrics(task, totals, has_windows=cohort is not None),
        alpha=task.config.alpha,
        cuped=PRE in task.windows,
        baselines=task.baselines,
        headline=task.headline,
        cap=experiment.cap,
        spillover=task.spillover,
    )


def _metrics(task: Task, totals: Totals, has_windows: bool) -> tuple[Metric, ...]:
    """The experiment's own. Without assignments, every user counts for a metric with a window."""
    config = task.config
    by_name = {metric.name: metric for metric in metrics_of(config.valued_metrics, config.user_metrics)}
    ready_on = {}
    for counted in totals.metric_tables:
        for position, metric in counted.table.metrics.items():
            if position in counted.ready_on:
                ready_on[metric.name] = counted.ready_on[position]
            if metric.source.has_window and has_windows:
                by_name[metric.name] = windowed_metric(metric.name, position, _waiting(task, ready_on, metric.name))
    for position, (name, ratio) in enumerate(config.ratios.items()):
        top, bottom = str(ratio.numerator), str(ratio.denominator)
        by_name[name] = ratio_metric(
            name, position, by_name[top], by_name[bottom], _waiting(task, ready_on, top, bottom)
        )
    return tuple(by_name[name] for name in task.metric_names)


def _waiting(task: Task, ready_on: Mapping[str, dt.date | None], *parts: str) -> str:
    """Why no user counts yet for a metric with these parts. Empty if some do."""
    days = [ready_on[name] for name in parts if name in ready_on]
    if not days:
        return ""
    if None in days:
        return "No user's own window lies within the analysed days: each begins before start, or has an excluded day."
    day, end = max(filter(None, days)), task.experiment.end
    too_late = ", which is after the experiment's end" if end and day > end else ""
    return f"No user has been in the experiment for long enough. The first will count on {day}{too_late}."


def _require_warm_up(log: PreparedLog, is_timed: bool) -> None:
    if not is_timed:
        raise InputError(
            "warm_up_days counts from each user's assignment. Set start, or give the assignments an assigned_at column."
        )
    if log.stored.lack_warm_up:
        raise InputError(
            "warm_up_days was set or changed after the first days were final, and the log no longer has them all, so "
            "they cannot be counted again. Restore those days, or undo the change."
        )


def require_room(design: Design, cohort: Cohort) -> None:
    """Arms, metrics and segments multiply. A result that surely cannot fit is refused before the long work begins."""
    values = sum(len(values) - 1 for values in cohort.segments.values())
    estimators = sum(len(estimators_of(design, metric)) for metric in design.summed_metrics)
    rows = estimators * len(design.treatments) * (1 + values)
    if rows * _LEAST_BYTES_A_ROW > memory_bytes():
        raise InputError(
            f"The result would have {rows:,} rows, for {len(design.metrics)} metrics, {len(cohort.arms)} arms and "
            f"{values:,} values of segments. They need more than the {memory_bytes() >> 20:,} MB of memory here. "
            "Give the experiment fewer segments, or list fewer metrics for it."
        )


def columns_for(totals: Totals, design: Design) -> tuple[Column, ...]:
    """Those that the design's estimators need. A plan has several windows, and gets them once for each."""
    needed = [column for column in columns_needed(design) if column != FIRST_ORDER or totals.has(column)]
    if MAIN in totals.windows:
        return tuple(needed)
    return distinct(*(over(period, needed) for period in totals.windows))


def _receiver_columns(design: Design) -> tuple[Column, ...]:
    """Those by which a check sees whether a treatment acts on receivers."""
    columns = [U_D]
    for metric in design.valued_metrics:
        columns += [metric.received, W_S]
    return over(design.anchor.rollout.period, columns)


@contextmanager
def summarised(
    totals: Totals, cohort: Cohort | None, design: Design, bands: tuple[Column, ...] = (), middle: int | None = None
) -> Iterator[Summary]:
    """The cohort's users, or without one all users of the log. `bands` are the `band_columns` to total as well.

    The bands get `OF_LATER_HALF` too, for the users who were assigned from the moment `middle` on.
    """
    columns = columns_for(totals, design)
    if design.treatments and not totals.log.stored.lack_receivers:
        columns = distinct(columns, _receiver_columns(design))
    segments = cohort.segments if cohort else {}
    labels = tuple(map(segment_name, range(len(segments))))

    with ExitStack() as caches:
        with stage(totals.log.views.sparkSession, "Totalling each user's views"):
            regulars = None
            if cohort is None:
                frame = everyone(totals.sources, columns).withColumn("arm", F.lit(0))
                table = UserTable([frame], [EVERYONE], columns, sum(source.rows for source in totals.sources))
            else:
                if design.spillover:
                    frame, regulars = per_user_with_contacts(totals, columns + bands, cohort, design, caches)
                    slices = [frame]
                else:
                    slices = per_user(totals.sources, columns + bands, cohort)
                if bands and middle is not None:
                    sent = F.when(F.col("assigned") >= middle, F.col(sent_from_day(design.anchor.rollout.warm_up_days)))
                    slices = [frame.withColumn(OF_LATER_HALF, sent.otherwise(0)) for frame in slices]
                    bands += (OF_LATER_HALF,)
                table = UserTable(slices, cohort.groups, columns, cohort.rows, labels)
            users, conflicts, by_band = _users_with_bands(table, bands, caches)

        by_segment = []
        for label, (name, values) in zip(labels, segments.items(), strict=True):
            by_segment.append(users.by(label, [f"{name}={value}" for value in values]))
        yield Summary(users, conflicts, by_segment, regulars, by_band)


def _users_with_bands(
    table: UserTable, bands: tuple[Column, ...], caches: ExitStack
) -> tuple[Users[Group], int, dict[Group, Moments]]:
    """The `users_of` the table, and the moments of its further columns `bands`."""
    if not bands:
        return *users_of(table, caches), {}
    if not table.may_repeat:
        users, conflicts = users_of(replace(table, columns=table.columns + bands), caches)
        return users, conflicts, {group: moments.select(bands) for group, moments in users.moments().items()}
    # The bands are then a table apart, since few users agree in them and in all other columns too.
    table = table.kept(caches)
    with ExitStack() as own_caches:
        by_band = users_of(replace(table, columns=bands, labels=()), own_caches)[0].moments()
    return *users_of(table, caches), by_band
