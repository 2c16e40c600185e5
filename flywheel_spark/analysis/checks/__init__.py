"""Whether a result can be trusted. docs/reference/checks.md lists the checks and their thresholds."""

from collections.abc import Callable

from flywheel_spark.analysis.checks import (
    assignments,
    cascade,
    days,
    estimates,
    log,
    meaning,
    randomisation,
    rollout,
    spillover,
    split,
    user_metrics,
)
from flywheel_spark.analysis.checks.check import Facts
from flywheel_spark.documents.results import Check

__all__ = ["Facts", "run_checks"]

CHECKS: tuple[Callable[[Facts], Check | None], ...] = (
    randomisation.listed_users,
    randomisation.randomised_by_user,
    split.sample_ratio,
    randomisation.other_experiments,
    randomisation.segments,
    assignments.users_in_two_arms,
    assignments.users_in_log,
    rollout.enrolment,
    log.input_files,
    log.dropped_rows,
    log.event_ids,
    log.origins,
    log.outsized_users,
    meaning.repeated_views,
    meaning.resharers,
    meaning.currencies,
    cascade.reshare_rate,
    cascade.representative_arms,
    cascade.traffic,
    cascade.generations,
    rollout.views_received,
    estimates.heavy_users,
    estimates.aa_calibration,
    days.young_window,
    days.missing_days,
    days.unusual_days,
    days.late_rows,
    days.stored_days,
    meaning.distant_copies,
    days.pre_period,
    user_metrics.metric_tables,
    spillover.spillover,
)
"""In the order shown. One that does not apply, or has nothing to measure, gives None."""


def run_checks(facts: Facts) -> list[Check]:
    return [found for check in CHECKS if (found := check(facts))]
