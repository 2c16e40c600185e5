"""Each metric's headline, read against what the experiment asks of it."""

from dataclasses import dataclass

from flywheel_spark.documents.results import SPILLOVER, Criterion, Decision, Results
from flywheel_spark.report import numbers
from flywheel_spark.report.rows import Interval, Shown, shown_rows

TONES = {
    "good": "Better",
    "bad": "Worse",
    "unclear": "Inconclusive",
    "undefined": "No estimate",
    "blocked": "Do not act",
}
"""The labels of metrics that decide nothing."""
_STATUSES = {
    "met": ("good", "Met"),
    "missed": ("bad", "Missed"),
    "unclear": ("unclear", "Not clear"),
    "undefined": ("undefined", "No estimate"),
}


@dataclass(frozen=True)
class Reading:
    shown: Shown
    name: str
    criterion: Criterion | None
    """None for a metric that decides nothing."""
    own_effect: bool
    """Whether it is a per-user metric's, and leaves out what views do to their receivers."""
    blocked: bool
    """Whether a check failed."""

    @property
    def tone(self) -> str:
        if self.blocked:
            return "blocked"
        return _STATUSES[self.criterion.status][0] if self.criterion else self.shown.tone

    @property
    def label(self) -> str:
        return _STATUSES[self.criterion.status][1] if self.criterion and not self.blocked else TONES[self.tone]

    @property
    def figure(self) -> Interval:
        """A threshold is a percentage, so the estimate beside it is one too."""
        relative = self.shown.lead.relative
        return relative if self.criterion and self.criterion.threshold and relative.bounded else self.shown.figure

    @property
    def threshold(self) -> float | None:
        """In the unit of `figure`."""
        if self.criterion is None:
            return None
        return self.criterion.threshold * (1 if self.figure.relative else abs(self.shown.row.control or 0))

    @property
    def scope(self) -> str:
        """What a per-user metric's figure takes in; empty for any other."""
        if self.shown.row.estimator == SPILLOVER:
            return "total effect"
        return "own effect" if self.own_effect else ""

    @property
    def demand(self) -> str:
        """Its part in the decision; empty when it has none, and higher is better."""
        criterion = self.criterion
        if criterion is None:
            return "Lower is better" if self.shown.better == "lower" else ""
        improve, worsen = ("rise", "fall") if criterion.better == "higher" else ("fall", "rise")
        size = numbers.level(abs(criterion.threshold))
        demand = f"must {improve}"
        if criterion.least_gain > 0:
            demand = f"must {improve} by over {size}"
        elif criterion.least_gain < 0:
            demand = f"may {worsen} by at most {size}"
        return f"{criterion.role.capitalize()}: {demand}"

    @property
    def estimate(self) -> str:
        return self.figure.text if self.figure.relative else f"{self.figure.text} per user"


def readings(results: Results, arm: str, decision: Decision) -> list[Reading]:
    """The primary first, then the guardrails, then the others."""
    criteria = {criterion.metric: criterion for criterion in decision.criteria}
    headlines = {}
    for shown in shown_rows(results):
        if shown.row.headline and shown.row.segment is None and shown.row.arm == arm:
            headlines[shown.row.metric] = shown

    settings, blocked = results.settings, decision.decision == "do_not_act"
    found = []
    for metric in dict.fromkeys([*criteria, *headlines]):
        if metric in headlines:
            shown = headlines[metric]
            own_effect = metric in settings.user_metrics and shown.row.estimator != SPILLOVER
            found.append(Reading(shown, settings.called(metric), criteria.get(metric), own_effect, blocked))
    return found
