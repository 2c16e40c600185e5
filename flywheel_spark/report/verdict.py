"""Each treatment's decision, with the few sentences that a reader needs beside it."""

from collections.abc import Iterator
from dataclasses import dataclass

from flywheel_spark.documents.results import REACTIVATION, SHARE_VIEWS, Decision, Results
from flywheel_spark.report import numbers, wording
from flywheel_spark.report.readings import Reading, readings
from flywheel_spark.report.rows import Shown, shown_rows
from flywheel_spark.stats.decisions import decisions_of

_LABELS = {"launch": "Launch", "do_not_launch": "Do not launch", "not_clear": "Not clear", "do_not_act": "Do not act"}
_TONES = {"launch": "good", "do_not_launch": "bad", "not_clear": "unclear", "do_not_act": "blocked"}


@dataclass(frozen=True)
class Verdict:
    results: Results
    arm: str
    decision: Decision
    readings: list[Reading]

    @property
    def label(self) -> str:
        return _LABELS[self.decision.decision]

    @property
    def tone(self) -> str:
        return _TONES[self.decision.decision]

    @property
    def primary(self) -> Reading | None:
        return self._reading(self.results.settings.primary)

    @property
    def views(self) -> Shown | None:
        reading = self._reading(SHARE_VIEWS)
        return reading.shown if reading else None

    @property
    def findings(self) -> list[str]:
        """The primary's estimate, the views that a launch adds, and what an ordinary A/B test would have said."""
        primary = self.primary
        if primary is None:
            return []
        if not primary.shown.defined:
            return [f"There is no estimate of {primary.name}. {primary.shown.row.reason or ''}".strip()]
        estimate = f"{primary.estimate} ({wording.confidence(self.results)} {primary.figure.ends})"
        if self.tone == "blocked":
            return [f"The estimate for {primary.name}, which may be wrong, is {estimate}."]
        subject = f"{primary.scope} on" if primary.scope else "estimate for"
        return [f"The {subject} {primary.name} is {estimate}.", *self._added_views(), *self._ordinary_test(primary)]

    @property
    def action(self) -> str:
        """Empty where the decision says it all."""
        if self.tone == "blocked":
            return "Deal with what failed, then run the analysis again."
        sentences = []
        if warnings := len(self.results.checks_with("warn")):
            sentences.append(f"Read the {'warning' if warnings == 1 else f'{warnings} warnings'} before you act.")
        if self.tone == "good" and not self.results.settings.min_lift:
            sentences.append("Any gain counts as worth a launch, since min_lift is not set.")
        if self.tone == "unclear" and any(criterion.status == "unclear" for criterion in self.decision.criteria):
            more = "More days narrow it." if self.results.sequential else "A larger test would narrow it."
            sentences.append(f"The true effect may lie anywhere in the interval. {more}")
        return " ".join(sentences)

    @property
    def notes(self) -> list[str]:
        if self.tone == "blocked":
            return []
        return [*self._worse(), *self._capping(), *self._disagreements()]

    def _reading(self, metric: str) -> Reading | None:
        return next((reading for reading in self.readings if reading.shown.row.metric == metric), None)

    def _added_views(self) -> Iterator[str]:
        log, days = self.results.log, self.results.days_with_views
        if self.views is None or log is None or not log.eligible_users or not days:
            return
        effect = self.views.lead.effect
        if effect.value is None or effect.low is None or effect.high is None:
            return
        added, low, high = (views * log.eligible_users / days for views in (effect.value, effect.low, effect.high))
        yield (
            f"A launch would {'add' if added >= 0 else 'cost'} about {numbers.rounded(abs(added))} "
            f"{self.results.settings.called(SHARE_VIEWS)} a day "
            f"({numbers.rounded(low, signed=True)} to {numbers.rounded(high, signed=True)})."
        )

    def _ordinary_test(self, primary: Reading) -> Iterator[str]:
        """Of the primary, where its estimate goes beyond such a test; and otherwise of share views."""
        metric = primary.shown.row.metric
        of_primary = metric != REACTIVATION and not primary.own_effect
        if not of_primary:
            metric = SHARE_VIEWS
        for shown in shown_rows(self.results):
            row = shown.row
            if (row.metric, row.estimator, row.arm, row.segment) == (metric, "dm", self.arm, None) and shown.defined:
                what = "" if of_primary else f" for {self.results.settings.called(SHARE_VIEWS)}"
                unit = "" if shown.figure.relative else " per user"
                yield f"An ordinary A/B test would have said {shown.figure.text}{unit} ({shown.figure.ends}){what}."

    def _worse(self) -> Iterator[str]:
        for reading in self.readings:
            if reading.criterion is None and reading.tone == "bad":
                yield (
                    f"This arm makes {reading.name} worse: {reading.estimate} ({reading.figure.ends}). That is no "
                    "guardrail, so the decision leaves it out."
                )

    def _capping(self) -> Iterator[str]:
        cap = self.results.capping
        if cap and cap.users and self.views and self.views.row.estimator.startswith("anchored_capped"):
            yield (
                f"Capping limits {numbers.plural(cap.users, 'user')} to {numbers.plural(cap.limit, 'view')} each, "
                f"which cuts {numbers.plural(cap.views, 'view')}. The test stays valid, but the size is understated: "
                "a little if the feature changes whether people share, and much if it changes how many see each share."
            )

    def _disagreements(self) -> Iterator[str]:
        """Why a figure nearby may seem to say otherwise."""
        for reading in self.readings:
            criterion, relative = reading.criterion, reading.shown.lead.relative
            if criterion is None:
                continue
            if criterion.status == "unclear" and (criterion.p_value or 0) < self.results.settings.alpha:
                yield (
                    f"The interval of {reading.name} leaves its threshold out, but it is for one arm, and this "
                    f"experiment has {len(self.results.treatments)}. Allowing for all, chance is not ruled out."
                )
            if relative.bounded and not reading.figure.relative:
                yield (
                    f"As a percentage, {reading.name} is at {relative.text} ({relative.ends}). That interval is a "
                    "rougher approximation and disagrees about zero; the decision rests on the difference."
                )


def verdicts(results: Results) -> list[Verdict]:
    """One for each treatment arm."""
    decisions = decisions_of(results)
    return [Verdict(results, arm, decision, readings(results, arm, decision)) for arm, decision in decisions.items()]
