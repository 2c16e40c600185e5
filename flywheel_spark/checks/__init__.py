"""Whether a result can be trusted. docs/reference/checks.md lists the checks and their thresholds."""

from collections.abc import Callable

from flywheel_spark.checks import cascade, days, design, estimates, log, metrics, rollout, split
from flywheel_spark.checks.check import Facts
from flywheel_spark.documents.results import Check

__all__ = ["Facts", "run_checks"]

CHECKS: tuple[Callable[[Facts], Check | None], ...] = (
    design.listed_users,
    design.randomised_by_user,
    split.sample_ratio,
    design.other_experiments,
    design.segments,
    design.users_in_two_arms,
    design.users_in_log,
    rollout.enrolment,
    log.input_files,
    log.dropped_rows,
    log.event_ids,
    log.origins,
    log.outsized_users,
    log.repeated_views,
    log.resharers,
    log.currencies,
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
    log.distant_copies,
    days.pre_period,
    metrics.metric_tables,
    metrics.spillover,
)
"""In the order shown. One that does not apply, or has nothing to measure, gives None."""


def run_checks(facts: Facts) -> list[Check]:
    return [found for check in CHECKS if (found := check(facts))]
