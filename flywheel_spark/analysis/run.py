"""The one path of an analysis: prepare the log, assign users, total per user, summarise, infer, report.

`analyze` runs all of it. `daily` prepares its log from stored state, and goes on with `evaluate`. `aa` and `plan` take
the same steps up to the summary, and infer in their own ways.
"""

from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import SparkSession

from flywheel_spark import __version__
from flywheel_spark.checks import Facts, run_checks, run_early_checks
from flywheel_spark.checks.cascade import outside_reshares
from flywheel_spark.checks.check import InputFacts
from flywheel_spark.checks.design import shifted_segments
from flywheel_spark.checks.rollout import signs_of_treatment
from flywheel_spark.documents.model import heading
from flywheel_spark.documents.results import (
    MOST_DAYS,
    Arm,
    Capping,
    Check,
    Dropped,
    Enrolment,
    EnrolmentDay,
    Events,
    Log,
    LogDay,
    Mean,
    Results,
    Run,
    TrendPoint,
    trend_points,
)
from flywheel_spark.engine.engines import engine_of
from flywheel_spark.engine.stages import in_background, stage
from flywheel_spark.inputs import AssignmentTable, read_assignments
from flywheel_spark.pipeline.baselines import exposures_of
from flywheel_spark.pipeline.cohort import Cohort
from flywheel_spark.pipeline.days import latest_days
from flywheel_spark.pipeline.enrolment import Assigned, enrol, read_assigned, require_comparison
from flywheel_spark.pipeline.log import CheckedSample, PreparedLog, checked_sample, prepared
from flywheel_spark.pipeline.per_user import per_user_by_look
from flywheel_spark.pipeline.summary import Summary, columns_for, design_of, require_room, summarised
from flywheel_spark.pipeline.task import Task
from flywheel_spark.pipeline.totals import Totals, totalled
from flywheel_spark.pipeline.users import UserTable, users_of
from flywheel_spark.stats.anchored import arms_of, eligible_users
from flywheel_spark.stats.breakdowns import best_of, segment_lifts
from flywheel_spark.stats.columns import COUNTS, EARLY, MAIN, SENT, Column, distinct, sent_columns, vector
from flywheel_spark.stats.decisions import decide
from flywheel_spark.stats.delta import points_of
from flywheel_spark.stats.estimators import leading, tested
from flywheel_spark.stats.evidence import Evidence, evidence_by_day, overall_evidence, segment_evidence
from flywheel_spark.stats.metrics import VIEWS, Design, Windowed
from flywheel_spark.stats.moments import ArmMeans, Moments
from flywheel_spark.stats.over_time import band_columns, bands_of, lasting_share
from flywheel_spark.stats.paper import subcritical
from flywheel_spark.stats.results import overall_rows, rows_of, segment_rows, without_metrics
from flywheel_spark.stats.statistics import point_of
from flywheel_spark.window import day_date, midnight

SMALL_LOG = 2_000_000
"""Up to this many views, `analyze` draws the trend unasked."""

_MOST_LOOKS = 14
MOST_ROWS = 100_000
"""`validate` tries this many of the log's first rows."""

Analysis = tuple[Results, list[TrendPoint]]


def analyze_task(
    spark: SparkSession, task: Task, events: Any = None, assignments: Any = None, with_trend: bool | None = None
) -> Analysis:
    """One experiment, from scratch. DataFrames that are given replace the configured tables."""
    table = read_assignments(spark, task.config, assignments)
    with (
        ExitStack() as caches,
        in_background(spark, partial(read_assigned, table, task, caches)) as assigned,
        prepared(spark, task, events, may_number=True) as log,
    ):
        if with_trend is None:
            with_trend = log.counts(task.window).used <= SMALL_LOG
        sample = checked_sample(log, task)
        return evaluate(task, log, sample, assigned(), with_trend)


def evaluate(
    task: Task, log: PreparedLog, sample: CheckedSample, assigned: Assigned, with_trend: bool = False
) -> Analysis:
    """From the prepared log on."""
    spark = log.views.sparkSession
    cohort = enrol(assigned, log)
    require_comparison(cohort, task.experiment)
    days = latest_days(task, log, sample)
    with totalled(log, task, cohort, first_day=days[0].day if days else None) as totals:
        inputs = InputFacts(task, totals, sample, days, assigned.table, cohort, design_of(task, totals, cohort))
        require_room(inputs.design, cohort)
        with (
            in_background(spark, partial(run_early_checks, inputs)) as early_checks,
            summarised(totals, cohort, inputs.design, _bands(inputs), _middle(inputs)) as summary,
            stage(spark, "Estimating and checking"),
        ):
            summary.require_users(cohort.arms)
            facts = _estimated(inputs, summary)
            results = _document(facts, run_checks(facts, early_checks()))
        return results, trend(task, totals, cohort, facts.design, results) if with_trend else []


def _bands(inputs: InputFacts) -> tuple[Column, ...]:
    if inputs.log.stored.lack_bands:
        return ()
    columns = band_columns(inputs.task.experiment.warm_up_days, inputs.length)
    return columns if len(columns) > 1 else ()


def _middle(inputs: InputFacts) -> int | None:
    return None if inputs.middle_day is None else midnight(inputs.middle_day, inputs.task.config.timezone)


def _estimated(inputs: InputFacts, summary: Summary) -> Facts:
    """Two checks come first, since they decide whether CUPED leads and whether a segment has rows."""
    task, log, cohort = inputs.task, inputs.log, inputs.cohort
    treated_early = list(signs_of_treatment(inputs, summary))
    shifted = shifted_segments(summary, cohort, inputs.design)

    progress = task.progress(summary.size, log.last_day(task.window))
    design = replace(inputs.design, progress=progress, cuped_leads=not treated_early)
    evidence = overall_evidence(summary.users, design, exposures_of(task, log, cohort, summary))
    withheld = distinct(*(segment.labels for segment in shifted))
    segments = {}
    by_label: dict[Hashable, Evidence] = {}
    for column, users in zip(cohort.segments, summary.segments, strict=True):
        segments[column] = segment_evidence(users, evidence)
        by_label |= segments[column]
    rows = overall_rows(evidence) + segment_rows(by_label, withheld)
    return Facts(
        task=task,
        totals=inputs.totals,
        sample=inputs.sample,
        days=inputs.days,
        table=inputs.table,
        cohort=cohort,
        design=design,
        summary=summary,
        evidence=evidence,
        rows=without_metrics(rows, design, log.stored.lack_metrics),
        treated_early=treated_early,
        shifted_segments=[segment.sentence for segment in shifted],
        segments=segments,
    )


def trend(task: Task, totals: Totals, cohort: Cohort, design: Design, results: Results) -> list[TrendPoint]:
    """The headline as it stood on evenly spread days of the window. The last point is the headline itself."""
    first, last = task.window.first, totals.log.last_day(task.window)
    if first is None or last is None or last == first:
        return []
    looks = sorted({int(day) for day in np.linspace(first, last, _MOST_LOOKS).round()} - {last})
    looks = [day for day in looks if day in task.window]
    if not looks:
        return []
    design = replace(design, metrics=(VIEWS,), baselines=False, spillover=False)
    columns = columns_for(totals, design)

    def design_on(day: Hashable, users: int) -> Design:
        assert isinstance(day, int)
        so_far = totals.anchor(MAIN, 0, design.anchor.traffic, day)
        generations = min(so_far.generations, design.anchor.generations)
        anchor = replace(design.anchor, totals=so_far.totals, generations=generations)
        return replace(design, anchor=anchor, progress=task.progress(users, day))

    by_look = per_user_by_look(totals.sources, columns, cohort, looks)
    with stage(by_look.sparkSession, "Following the effect over the days"), ExitStack() as caches:
        users, _ = users_of(UserTable([by_look], cohort.groups, columns, cohort.rows * len(looks), ("look",)), caches)
        evidence = evidence_by_day(users.by("look", looks), design, design_on)
    rows = {day: rows_of(evidence[day], [VIEWS]) for day in looks if day in evidence} | {last: results.results}
    points = []
    for day, own in rows.items():
        points += trend_points(day_date(day), own, results)
    return points


def rehearse(spark: SparkSession, task: Task, assignments: AssignmentTable) -> bool:
    """For `validate`: raise what `analyze` would, on the log's first rows.

    The answer is whether the window has no more rows than were tried.
    """
    task = task.checked().without_history()
    with ExitStack() as caches:
        assigned = read_assigned(assignments, task, caches)
        log = caches.enter_context(prepared(spark, task, most_rows=MOST_ROWS))
        checked_sample(log, task)
        cohort = enrol(assigned, log)
        require_comparison(cohort, task.experiment)
        totals = caches.enter_context(totalled(log, task, cohort))
        whole = sum(count.rows for count in log.row_counts) < MOST_ROWS
        design = design_of(task, totals, cohort)
        require_room(design, cohort)
        summary = caches.enter_context(summarised(totals, cohort, design))
        # A small experiment may have no user in a large log's first rows.
        if whole or summary.active:
            summary.require_users(cohort.arms)
    return whole


def _document(facts: Facts, checks: Sequence[Check]) -> Results:
    task, counts, cap = facts.task, facts.counts, facts.evidence.cap
    results = Results(
        **heading(task.window),
        experiment=task.experiment.id,
        events=Events(read=counts.read, used=counts.used, dropped=Dropped(**counts.dropped)),
        arms={arm: _arm(facts.evidence.by_arm.moments[arm], arm == facts.design.control) for arm in facts.cohort.arms},
        results=facts.rows,
        checks=list(checks),
        settings=facts.settings,
        log=_log(facts),
        days=_days(facts),
        enrolment=_enrolment(facts),
        cascades=facts.cascades,
        over_time=bands_of(facts.design, facts.summary.bands, facts.length),
        spillover=facts.spillover,
        counted_users=_counted_users(facts),
        segments=segment_lifts(facts.segments, facts.rows, facts.evidence, facts.progress),
        capping=Capping(limit=cap.limit, users=cap.users, views=cap.views) if cap else None,
        run=Run(
            command="daily" if task.as_of else "analyze",
            version=__version__,
            as_of=task.as_of,
            inference="sequential" if task.as_of else "fixed",
            engine=engine_of(facts.log.views.sparkSession).name,
        ),
    )
    decisions = decide(results, facts.design.progress, _lasting_noise(facts))
    best = None if results.checks_with("fail") else best_of(facts.evidence, facts.rows, decisions, facts.progress)
    return results.model_copy(update={"decisions": decisions, "best": best})


def _lasting_noise(facts: Facts) -> dict[str, float]:
    """See `outlook`. Only share views are counted by each user's days. What CUPED takes out is of the lasting part."""
    design = facts.design
    share = lasting_share(design, facts.summary.bands)
    if share is None:
        return {}
    errors = {row.estimator: row.se for row in reversed(facts.rows) if (row.metric, row.segment) == (VIEWS.name, None)}
    plain, adjusted = errors.get(tested(design).name), errors.get(leading(design, VIEWS).name)
    if plain and adjusted:
        share = max(1 - (1 - share) * (plain / adjusted) ** 2, 0)
    return {VIEWS.name: share}


def _counted_users(facts: Facts) -> dict[str, int]:
    windowed = [metric for metric in facts.design.metrics if isinstance(metric, Windowed)]
    return {metric.name: facts.total(*metric.denominator.parts) for metric in windowed}


def _arm(moments: Moments, is_control: bool) -> Arm:
    counts = moments.select(COUNTS)
    mean = point_of(counts.users, COUNTS, counts.mean)
    teams = ArmMeans.of(counts).teams
    return Arm(
        role="control" if is_control else "treatment",
        users=counts.users,
        mean=Mean(**mean.means),
        cov=counts.cov.tolist() if counts.users > 1 else None,
        q=mean["y_s"] / mean["w_s"] if mean["w_s"] else None,
        multiplier=mean["w_s"] / (mean["w_s"] - mean["y_s"]) if subcritical(mean) else None,
        teams=round(teams.number) if teams else None,
    )


def _log(facts: Facts) -> Log:
    anchor = facts.design.anchor
    comparison = facts.design.comparison(VIEWS, facts.design.treatments[0])
    _, arms = arms_of(comparison, points_of(facts.evidence.means))
    with np.errstate(all="ignore"):
        eligible = float(eligible_users(anchor, arms))
    # Derived depths are followed no further than they are used.
    columns = vector(len(facts.task.config.valued_metrics), anchor.generations)
    used = sent_columns(column for column in columns if column.metric not in facts.log.stored.lack_metrics)
    return Log(
        totals={str(column): anchor.totals[column] for column in used},
        generations=anchor.generations,
        eligible_users=eligible,
        outside_reshares=outside_reshares(facts),
    )


def _days(facts: Facts) -> list[LogDay]:
    lacking, valued = facts.log.stored.lack_metrics, enumerate(facts.task.config.valued_metrics)
    metrics = {at: name for at, name in valued if at not in lacking and name in facts.task.metric_names}
    return [
        LogDay(
            day=day_date(counts.day),
            views=counts.views,
            reshare_share=counts.reshare_share,
            filled={name: counts.filled[at] for at, name in metrics.items()} if counts.filled else {},
        )
        for counts in facts.days
    ]


def _enrolment(facts: Facts) -> Enrolment | None:
    if not facts.design.anchor.rollout.late:
        return None
    arms, new_users = facts.cohort.arms, facts.cohort.enrolment
    first = facts.task.window.first
    if first is None:
        first = min((day for day, _ in new_users if day is not None), default=0)

    users = dict.fromkeys(arms, 0)
    by_day = {}
    for day, code, count in sorted((max(day or first, first), code, count) for (day, code), count in new_users.items()):
        users[arms[code]] += count
        by_day[day] = dict(users)
    days = [EnrolmentDay(day=day_date(day), users=so_far) for day, so_far in by_day.items()]
    return Enrolment(days=days[-MOST_DAYS:], sent_views=facts.total(*SENT), early_views=facts.total(EARLY))
