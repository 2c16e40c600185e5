"""The sentences that the terminal, the pages and the summary share: first of all, each treatment's verdict."""

from collections.abc import Iterator
from dataclasses import dataclass

from flywheel_spark.documents.model import Document
from flywheel_spark.documents.results import (
    REACTIVATION,
    SHARE_VIEWS,
    SPILLOVER,
    Band,
    Check,
    Decision,
    MetricSettings,
    Results,
)
from flywheel_spark.report import numbers
from flywheel_spark.report.rows import Reading, Shown, readings, shown_rows
from flywheel_spark.stats.decisions import decisions_of
from flywheel_spark.stats.estimators import BY_NAME

_SPELLINGS = {"aa": "A/A", "cuped": "CUPED"}

_LABELS = {"launch": "Launch", "do_not_launch": "Do not launch", "not_clear": "Not clear", "do_not_act": "Do not act"}
_TONES = {"launch": "good", "do_not_launch": "bad", "not_clear": "unclear", "do_not_act": "blocked"}

DROPPED = {
    "duplicate": ("Duplicates", "A repeated event id; one copy is kept"),
    "self_share": ("Self-shares", "Sender and receiver are the same user"),
    "no_sender": ("No sender", "A view that no share caused"),
    "invalid": ("Invalid", "No receiver, or an unreadable time, origin or value"),
}

_ORIGINS = {
    "sender_origin": "Read from sender_origin",
    "parent_event_id": "From parent_event_id",
    "depth": "From depth",
    "inferred": "Inferred from earlier views of the same content",
}

_ENROLMENTS = {
    "rollout": "Came by a rollout, so a launch would change their early views too",
    "exposure": "Were assigned on exposure, so a launch would leave their early views as they are",
}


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
        """The primary's estimate and its days, the views that a launch adds, and what an ordinary A/B test says."""
        primary = self.primary
        if primary is None:
            return []
        if not primary.shown.defined:
            return [f"There is no estimate of {primary.name}. {primary.shown.row.reason or ''}".strip()]
        estimate = f"{primary.estimate} ({confidence(self.results)} {primary.figure.ends})"
        if self.tone == "blocked":
            return [f"The estimate for {primary.name}, which may be wrong, is {estimate}."]
        subject = f"{primary.scope} on" if primary.scope else "estimate for"
        found = f"The {subject} {primary.name} is {estimate}. {horizon(self.results)}"
        return [found, *self._added_views(), *self._ordinary_test(primary)]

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
        return [*self._worse(), *self._capping(), *self._outsiders(), *self._counted(), *self._disagreements()]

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
        if self.results.settings.warm_up_days:
            opening = f"A launch would go on {'adding' if added >= 0 else 'costing'}"
        else:
            opening = f"In that time, a launch would have {'added' if added >= 0 else 'cost'}"
        yield (
            f"{opening} about {numbers.rounded(abs(added))} {self.results.settings.called(SHARE_VIEWS)} a day "
            f"({numbers.rounded(low, signed=True)} to {numbers.rounded(high, signed=True)})."
        )

    def _ordinary_test(self, primary: Reading) -> Iterator[str]:
        """What it says of the primary. For reactivation or an own effect, it speaks of share views instead."""
        metric = primary.shown.row.metric
        of_primary = metric != REACTIVATION and not primary.own_effect
        if not of_primary:
            metric = SHARE_VIEWS
        wanted = metric, ordinary_estimator(self.results, metric), self.arm, None
        for shown in shown_rows(self.results):
            row = shown.row
            if (row.metric, row.estimator, row.arm, row.segment) == wanted and shown.defined:
                what = "" if of_primary else f" for {self.results.settings.called(SHARE_VIEWS)}"
                unit = "" if shown.figure.relative or self.results.settings.is_ratio(metric) else " per user"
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
        estimator = BY_NAME.get(self.views.row.estimator) if self.views else None
        if cap and cap.users and estimator and estimator.capped:
            yield (
                f"Capping limits {numbers.plural(cap.users, 'user')} to {numbers.plural(cap.limit, 'view')} each, "
                f"which cuts {numbers.plural(cap.views, 'view')}. The test stays valid, but the size is understated: "
                "a little if the feature changes whether people share, and much if it changes how many see each share."
            )

    def _outsiders(self) -> Iterator[str]:
        share = self.results.log and self.results.log.outside_reshares
        if share and self.results.settings.headline == "anchored":
            yield (
                f"About {share:.0%} of all reshares come from senders in no arm who only pass links on. The estimate "
                "takes them to go on as they do today."
            )

    def _counted(self) -> Iterator[str]:
        everyone = sum(arm.users for arm in self.results.arms.values())
        for metric, users in self.results.counted_users.items():
            if users:
                which = "is complete" if self.results.settings.metric_settings[metric].until_day else "has begun"
                yield f"{metric} counts the {users:,} of {everyone:,} users whose own window {which}."

    def _disagreements(self) -> Iterator[str]:
        """Explain an interval that seems to contradict the decision."""
        for reading in self.readings:
            criterion, relative = reading.criterion, reading.shown.lead.relative
            if criterion is None:
                continue
            if criterion.status == "unclear" and (criterion.p_value or 0) < self.results.settings.alpha:
                yield (
                    f"The interval of {reading.name} lies on one side of its threshold. With "
                    f"{len(self.results.treatments)} treatments we ask for more evidence, so it is not yet clear."
                )
            p_value = reading.shown.lead.p_value or 0
            holds_zero = relative.has_end and not relative.excludes_zero
            if not criterion.threshold and holds_zero and p_value < self.results.settings.alpha:
                yield (
                    f"The difference in {reading.name} has {numbers.p_equals(p_value)}, yet the lift's interval holds "
                    "zero. The decision rests on that interval, which allows for an arm with few events."
                )


def verdicts(results: Results) -> list[Verdict]:
    """One for each treatment arm."""
    decisions = decisions_of(results)
    return [Verdict(results, arm, decision, readings(results, arm, decision)) for arm, decision in decisions.items()]


def horizon(results: Results) -> str:
    """Which days the estimates speak for."""
    if warm_up := results.settings.warm_up_days:
        return f"That is the lasting effect, after each user's warm-up of {numbers.plural(warm_up, 'day')}."
    days = results.days_with_views
    return f"That is the average over {f'these {days:,} days' if days and days > 1 else 'the time of the log'}."


def ordinary_estimator(results: Results, metric: str = SHARE_VIEWS) -> str:
    """The one that an A/B platform would use. It counts users who came late from their assignment."""
    found = {row.estimator for row in results.results if row.metric == metric}
    return "dm_assigned" if "dm_assigned" in found else "dm"


def band_name(band: Band, warm_up_days: int) -> str:
    days = f"Day {band.first_day}" if band.first_day == band.last_day else f"Days {band.first_day} to {band.last_day}"
    return f"{days} (warm-up)" if band.last_day <= warm_up_days else days


def confidence(results: Results) -> str:
    """The name of the leading interval, such as "95% sequential interval"."""
    return f"{numbers.level(1 - results.settings.alpha)} {'sequential ' if results.sequential else ''}interval"


def users(results: Results) -> str:
    """Those in all arms, with any teams."""
    found = numbers.plural(sum(arm.users for arm in results.arms.values()), "user")
    teams = sum(arm.teams or 0 for arm in results.arms.values())
    return f"{found} in {numbers.plural(teams, 'team')}" if teams else found


def window(document: Document) -> str:
    start, end = document.start, document.end
    if start and end:
        return str(start) if start == end else f"{start} to {end}"
    if start or end:
        return f"from {start}" if start else f"up to {end}"
    return "the whole log"


def advice_parts(check: Check) -> tuple[str, list[str]]:
    """The advice's sentences, and the lines to paste that follow them. results.json holds both in one string."""
    sentences, *lines = str(check.advice).split("\n")
    return sentences, lines


def check_name(name: str) -> str:
    """A check's identifier as a heading."""
    first, *rest = [_SPELLINGS.get(word, word) for word in name.split("_")]
    return " ".join([first[:1].upper() + first[1:], *rest])


def views(results: Results) -> str:
    """What the views are called, where it is plain that they are shared ones."""
    return results.settings.view_name or "views"


def user_effects(results: Results) -> str:
    """What the figures of per-user metrics take in. Empty without any."""
    own: dict[str, list[str]] = {}
    total: dict[str, list[str]] = {}
    for row in results.results:
        if row.headline and row.segment is None and row.metric in results.settings.user_metrics:
            (total if row.estimator == SPILLOVER else own).setdefault(row.metric, []).append(row.arm)

    def listed(arms_by_metric: dict[str, list[str]]) -> str:
        names = []
        for metric, arms in arms_by_metric.items():
            names.append(metric if len(arms) == len(results.treatments) else f"{metric} in {' and '.join(arms)}")
        return ", ".join(names)

    sentences = []
    if own:
        sentences.append(
            f"For {listed(own)}, the figure is the own effect: what the feature does to the users who have it. "
            "It leaves out what their shares do to others."
        )
    if total:
        sentences.append(
            f"For {listed(total)}, the figure is the total effect: on the users who have the feature, and on those "
            "whom their shares reach."
        )
    return " ".join(sentences)


def paper_gap(results: Results) -> str:
    """Why the paper's estimate is not valid, or stands far from an anchored headline."""
    if results.settings.phases:
        return (
            "The anchored estimators and dm_assigned compare arms within phases. The paper's estimator (flywheel), the "
            "plain difference in means (dm) and the other baselines pool them, and are not valid across phases."
        )
    rows = {(row.estimator, row.arm): row for row in results.results if row.metric == SHARE_VIEWS and not row.segment}

    def apart(arm: str) -> bool:
        theirs, ours = rows.get(("flywheel", arm)), rows.get(("anchored", arm))
        if theirs is None or ours is None or ours.ci_low is None or ours.ci_high is None:
            return False
        return theirs.effect is None or not ours.ci_low <= theirs.effect <= ours.ci_high

    names = ["representative_arms"]
    if results.log and results.log.generations > 1:
        names.append("generations")
    if results.settings.shared_at or (results.enrolment and results.enrolment.early_views):
        names.append("enrolment")
    if results.settings.affects == "both":
        names.append("views_received")
    causes = [str(check.message) for check in results.checks_with("ok") if check.name in names]
    if results.settings.warm_up_days:
        causes.append("It includes each user's warm-up, which the anchored estimate leaves out.")
    if results.settings.headline != "anchored" or not causes or not any(map(apart, results.treatments)):
        return ""
    return " ".join(["The paper's estimator (flywheel) gives another answer than the anchored one, or none.", *causes])


def run_settings(results: Results) -> list[tuple[str, str]]:
    """Name and value of each setting that has one."""
    given, run = results.settings, results.run
    metrics = {name: f"column {column}" for name, column in given.metrics.items()}
    for name, metric in given.metric_settings.items():
        if name not in (SHARE_VIEWS, REACTIVATION):
            metrics[name] = _metric_setting(metric)
    splits = [_split_setting(given.split or {}) or "Equal"]
    splits += [f"from {phase.start}, {_split_setting(phase.split)}" for phase in given.phases]
    pre_period, days, users = given.pre_period_days, given.planned_days, given.planned_users
    dedupe = "On" if given.dedupe else "Off"
    found = {
        "Window": window(results),
        "Excluded days": ", ".join(map(str, given.excluded_days)),
        "Time zone": given.timezone,
        "Inference": "Sequential: valid under daily looks" if results.sequential else "Fixed horizon: one look",
        "Significance level": numbers.level(results.settings.alpha),
        "Control": given.control,
        "Holdout": given.holdout,
        "Randomised by": given.unit,
        "Intended split": "; ".join(splits),
        "Late users": results.enrolment and _ENROLMENTS[given.enrolment or "rollout"],
        "Warm-up": given.warm_up_days and numbers.plural(given.warm_up_days, "day"),
        "Old links": given.shared_at and "Told apart by shared_at",
        "Acts on": "Senders and receivers" if given.affects == "both" else "Senders",
        "Population": given.population and numbers.plural(given.population, "user"),
        "Planned length": numbers.plural(days, "day"),
        "Planned size": users and numbers.plural(users, "user"),
        "Headline": given.headline,
        "Traffic": given.traffic and numbers.level(given.traffic),
        "Eligible users": results.log and results.log.eligible_users and numbers.count(results.log.eligible_users),
        "Generations told apart": results.log and results.log.generations,
        "Cap": given.cap and f"At the {given.cap:g} quantile of what senders send",
        "CUPED pre-period": numbers.plural(pre_period, "day") if pre_period else "Off",
        "Spillover": given.spillover and ("On" if results.spillover else "Left out of daily reports"),
        "Segments": ", ".join(given.segments),
        "Metrics": "; ".join(f"{name} ({meaning})" for name, meaning in metrics.items()),
        "Sender's origin": _ORIGINS[given.origin],
        "De-duplication": "By sender, receiver and content" if given.unique_views else dedupe,
        "Weights": given.weighted and "A row stands for several views",
        "Events": given.events,
        "Events kept where": given.events_where,
        "Assignments": given.assignments,
        "Assignments kept where": given.assignments_where,
        "Command": f"flywheel {run.command}",
        "Engine": run.engine and run.engine.capitalize(),
        "As of": run.as_of,
    }
    return [(name, str(value)) for name, value in found.items() if value]


def _metric_setting(metric: MetricSettings) -> str:
    if metric.numerator:
        return f"{metric.numerator} over {metric.denominator}"
    words = f"{metric.aggregate} of {metric.column or 'rows'} in {metric.source or 'the log'}"
    if metric.where:
        words += f", where {metric.where}"
    if metric.value_cap:
        words += f", each capped at ±{metric.value_cap:g}"
    if metric.user_cap:
        words += f", each user capped at ±{metric.user_cap:g}"
    if metric.unique_by:
        words += f", once for each {metric.unique_by}"
    if metric.from_day is not None:
        words += f", from {metric.from_day:g} days after assignment"
    if metric.until_day is not None:
        words += f", until {metric.until_day:g} days after assignment"
    return words


def _split_setting(shares: dict[str, float]) -> str:
    return ", ".join(f"{arm}: {share:g}" for arm, share in shares.items())
