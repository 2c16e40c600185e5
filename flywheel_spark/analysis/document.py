"""From what an analysis found to its Results."""

from collections.abc import Sequence

import numpy as np

from flywheel_spark import __version__
from flywheel_spark.checks import Facts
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
)
from flywheel_spark.engine.engines import engine_of
from flywheel_spark.stats.anchored import arms_of, eligible_users
from flywheel_spark.stats.columns import COUNTS, EARLY, SENT, sent_columns, vector
from flywheel_spark.stats.decisions import decide
from flywheel_spark.stats.delta import points_of
from flywheel_spark.stats.metrics import VIEWS
from flywheel_spark.stats.moments import Moments
from flywheel_spark.stats.paper import subcritical
from flywheel_spark.stats.results import cascades_of
from flywheel_spark.stats.statistics import point_of
from flywheel_spark.window import day_date


def results_document(facts: Facts, checks: Sequence[Check]) -> Results:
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
        cascades=cascades_of(facts.evidence, facts.rows),
        spillover=facts.spillover,
        capping=Capping(limit=cap.limit, users=cap.users, views=cap.views) if cap else None,
        run=Run(
            command="daily" if task.as_of else "analyze",
            version=__version__,
            as_of=task.as_of,
            inference="sequential" if task.as_of else "fixed",
            engine=engine_of(facts.log.views.sparkSession).name,
        ),
    )
    return results.model_copy(update={"decisions": decide(results, facts.design.progress)})


def _arm(moments: Moments, is_control: bool) -> Arm:
    counts = moments.select(COUNTS)
    mean = point_of(counts.users, COUNTS, counts.mean)
    return Arm(
        role="control" if is_control else "treatment",
        users=counts.users,
        mean=Mean(**mean.means),
        cov=counts.cov.tolist() if counts.users > 1 else None,
        q=mean["y_s"] / mean["w_s"] if mean["w_s"] else None,
        multiplier=mean["w_s"] / (mean["w_s"] - mean["y_s"]) if subcritical(mean) else None,
    )


def _log(facts: Facts) -> Log:
    anchor = facts.design.anchor
    comparison = facts.design.comparison(VIEWS, facts.design.treatments[0])
    _, arms = arms_of(comparison, points_of(facts.evidence.means))
    with np.errstate(all="ignore"):
        eligible = float(eligible_users(anchor, arms))
    # Derived depths are followed no further than they are used.
    columns = vector(len(facts.design.valued_metrics), anchor.generations)
    used = sent_columns(column for column in columns if column.metric not in facts.log.stored.lack_metrics)
    return Log(
        totals={str(column): anchor.totals[column] for column in used},
        generations=anchor.generations,
        eligible_users=eligible,
    )


def _days(facts: Facts) -> list[LogDay]:
    lacking = facts.log.stored.lack_metrics
    metrics = {at: metric.name for at, metric in enumerate(facts.design.valued_metrics) if at not in lacking}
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
