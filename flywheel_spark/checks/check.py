"""What a check is given, and its three outcomes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import get_args

from flywheel_spark.advice import Text
from flywheel_spark.checks.measures import Measures
from flywheel_spark.checks.segments import Shifted
from flywheel_spark.checks.selection import lists_only_senders
from flywheel_spark.checks.settings import settings_of
from flywheel_spark.documents.model import CheckStatus
from flywheel_spark.documents.results import Check, Row, Settings, Spillover
from flywheel_spark.inputs import AssignmentTable
from flywheel_spark.pipeline.census import WindowCounts
from flywheel_spark.pipeline.cohort import Cohort
from flywheel_spark.pipeline.log import PreparedLog
from flywheel_spark.pipeline.summary import Summary
from flywheel_spark.pipeline.task import Task
from flywheel_spark.pipeline.totals import Totals
from flywheel_spark.stats.estimators import tested
from flywheel_spark.stats.evidence import Evidence
from flywheel_spark.stats.metrics import Design
from flywheel_spark.stats.spillover import spillover_of
from flywheel_spark.window import day_date

MANY_INVALID = 0.001
"""The share of a table's rows that may be unreadable without a warning."""

Finding = tuple[str, Text]
"""A sentence on what is wrong, and one of advice."""


@dataclass(frozen=True)
class Facts:
    """All that an analysis has found, but for its checks."""

    task: Task
    totals: Totals
    measures: Measures
    table: AssignmentTable
    cohort: Cohort
    summary: Summary
    treated_early: list[str]
    """The signs that the treatment was on in the pre-period."""
    evidence: Evidence
    rows: list[Row]
    shifted_segments: list[Shifted]

    @property
    def log(self) -> PreparedLog:
        return self.totals.log

    @property
    def design(self) -> Design:
        return self.evidence.design

    @property
    def tested(self) -> Evidence:
        """The evidence behind the headline."""
        return tested(self.design).view(self.evidence)

    def total(self, *names: str) -> int:
        """The views in these columns, over all users in arms."""
        return round(sum(own.users * own.select(names).mean.sum() for own in self.evidence.moments.values()))

    @cached_property
    def settings(self) -> Settings:
        return settings_of(self.task, self.log.source)

    @cached_property
    def lists_only_senders(self) -> bool:
        return lists_only_senders(self.summary.users)

    @cached_property
    def spillover(self) -> dict[str, Spillover]:
        """By treatment; empty unless it is estimated."""
        arms = self.design.treatments if self.design.spillover else ()
        return {arm: spillover_of(self.design, self.evidence.means, arm, self.summary.regulars) for arm in arms}

    @cached_property
    def counts(self) -> WindowCounts:
        return self.log.counts(self.task.window)


def ok(name: str, message: Text) -> Check:
    return Check(name=name, status="ok", message=message, advice="")


def warn(name: str, message: Text, advice: Text) -> Check:
    return Check(name=name, status="warn", message=message, advice=advice)


def fail(name: str, message: Text, advice: Text) -> Check:
    return Check(name=name, status="fail", message=message, advice=advice)


def worst(checks: Iterable[Check]) -> Check:
    return max(checks, key=lambda check: get_args(CheckStatus).index(check.status))


def p_text(p_value: float) -> str:
    return f"p = {p_value:.2g}" if p_value > 1e-300 else "p < 1e-300"


def days_text(days: Sequence[int]) -> str:
    more = f" and {len(days) - 5} more days" if len(days) > 5 else ""
    return ", ".join(str(day_date(day)) for day in days[:5]) + more
