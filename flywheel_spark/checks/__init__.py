"""Whether a result can be trusted. docs/reference/checks.md lists the checks and their thresholds."""

from collections.abc import Callable, Mapping

from flywheel_spark.checks import (
    cascade,
    days,
    design,
    estimates,
    log,
    metric_rows,
    metrics,
    rollout,
    split,
    teams,
    timing,
)
from flywheel_spark.checks.bias import Bias, judged
from flywheel_spark.checks.check import Facts, InputFacts
from flywheel_spark.documents.results import Check
from flywheel_spark.engine.stages import stage

__all__ = ["Facts", "InputFacts", "run_checks", "run_early_checks"]

Outcome = Check | Bias | None

CHECKS: tuple[Callable[[Facts], Outcome], ...] = (
    design.listed_users,
    teams.randomised_by_user,
    teams.teams,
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
    metrics.currencies,
    cascade.reshare_rate,
    cascade.representative_arms,
    cascade.outside_senders,
    cascade.traffic,
    cascade.generations,
    cascade.loop,
    rollout.views_received,
    estimates.heavy_users,
    estimates.aa_calibration,
    timing.effect_over_time,
    timing.late_users,
    timing.young_window,
    days.missing_days,
    days.unusual_days,
    days.late_rows,
    days.stored_days,
    log.distant_copies,
    rollout.pre_period,
    metrics.metric_tables,
    metric_rows.metric_rows,
    metrics.spillover,
)
"""In the order shown. One that does not apply, or has nothing to measure, gives None."""

_EARLY: tuple[Callable[[InputFacts], Outcome], ...] = (
    design.other_experiments,
    log.resharers,
    log.distant_copies,
    metrics.currencies,
    cascade.generations,
    cascade.loop,
    timing.young_window,
)
"""These have a query of their own and need no estimate, so they can run while the users are totalled."""


def run_early_checks(facts: InputFacts) -> dict[Callable, Outcome]:
    with stage(facts.log.views.sparkSession, "Measuring the sample for the checks"):
        return {check: check(facts) for check in _EARLY}


def run_checks(facts: Facts, early: Mapping[Callable, Outcome]) -> list[Check]:
    found = [early[check] if check in early else check(facts) for check in CHECKS]
    settled = iter(judged([outcome for outcome in found if isinstance(outcome, Bias)], facts))
    return [next(settled) if isinstance(outcome, Bias) else outcome for outcome in found if outcome is not None]
