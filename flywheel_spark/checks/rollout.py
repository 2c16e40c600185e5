"""Checks of when the treatment began for each user, and of whom it acts on."""

from collections.abc import Iterator
from dataclasses import replace

from flywheel_spark.checks.check import Facts, Finding, ok, p_text, warn
from flywheel_spark.checks.selection import SURPRISING
from flywheel_spark.documents.results import SHARE_VIEWS, Check
from flywheel_spark.stats import paper
from flywheel_spark.stats.anchored import arms_of, eligible_users
from flywheel_spark.stats.columns import EARLY, U_D, W_S, Y_D
from flywheel_spark.stats.delta import Estimate, contrast, points_of
from flywheel_spark.stats.estimators import BY_NAME
from flywheel_spark.stats.metrics import VIEWS

_MANY_EARLY = 0.1
_MANY_MISCOUNTED = 0.001
_UNEQUAL = 0.01
_MUCH_MISSED = 0.05
_MANY_LOGINS = 0.01
_MOST_ARMS_NAMED = 3


def enrolment(facts: Facts) -> Check | None:
    if not facts.design.anchor.rollout.late:
        return None
    early = facts.total(EARLY)
    share = early / max(facts.total("y_d", "y_s"), 1)
    message = (
        f"Users in arms sent {early:,} views, {share:.0%} of theirs, before they were assigned. The anchored "
        "estimators do not count those as treated, and the others do."
    )
    findings = [*_miscounted(facts), *_without_times(facts), *_unequal_early_views(facts)]
    if share > _MANY_EARLY:
        findings += _undeclared(facts)
    if not findings:
        return ok("enrolment", message)
    sentences, advice = zip(*findings, strict=True)
    return warn("enrolment", " ".join([message, *sentences]), " ".join(advice))


def _miscounted(facts: Facts) -> Iterator[Finding]:
    users = facts.cohort.miscounted
    if users > _MANY_MISCOUNTED * facts.summary.size:
        yield (
            f"But {users:,} users count as treated from the window's start, though assigned_at is later, which dilutes "
            "the effect. Their assignments came or changed after those days were final and the log had expired, or "
            "the state is from an earlier release.",
            "Run once with --rebuild, if the log still has all the window's days.",
        )


def _without_times(facts: Facts) -> Iterator[Finding]:
    if not facts.measures.days:
        yield (
            "The log has no readable event_time, so no view is known to be early. If users came late, the effect is "
            "diluted.",
            "Give the log an event_time, and the experiment a start.",
        )


def _unequal_early_views(facts: Facts) -> Iterator[Finding]:
    design, means = facts.design, facts.evidence.means
    for arm in design.treatments:
        comparison = design.comparison(VIEWS, arm)
        gap = contrast(paper.total(comparison, EARLY), comparison, means, design.alpha)
        if _differs(gap, len(design.treatments)):
            yield (
                f"Those in {arm} had sent {gap.treatment:.4g} each, and those in {design.control} {gap.control:.4g} "
                f"({p_text(gap.p_value or 0)}), so assigned_at is not the moment at which the treatment began.",
                "Correct assigned_at, or leave that column out if all users had their arm from the start.",
            )
            return


def _undeclared(facts: Facts) -> Iterator[Finding]:
    design = facts.design
    if design.headline == "flywheel":
        yield "The headline is thus diluted.", 'Decide on the anchored estimate: remove headline = "flywheel".'
        return
    if facts.task.experiment.enrolment is not None:
        return
    on_exposure = replace(design.anchor, rollout=replace(design.anchor.rollout, on_exposure=True))
    answers = ["How much a launch adds depends on why they came late, and enrolment is not set."]
    headlines = [row for row in facts.rows if row.headline and row.metric == SHARE_VIEWS and row.segment is None]
    for row in headlines[:_MOST_ARMS_NAMED]:
        comparison = replace(design.comparison(VIEWS, row.arm), anchor=on_exposure)
        other = BY_NAME[row.estimator].estimate(comparison, facts.evidence)
        if row.relative is not None and other.relative is not None:
            both = f'"rollout" gives {row.relative:+.1%}, as reported, and "exposure" {other.relative:+.1%}'
            answers.append(f"For {row.arm}, {both}.")
    yield (
        " ".join(answers),
        'Set enrolment = "rollout" if traffic was raised or an app version spread, so that a launch would change the '
        'early views too. Set enrolment = "exposure" if users are assigned when the feature could first reach them.',
    )


def views_received(facts: Facts) -> Check | None:
    """Of direct views, since replies come back to those who send more; and of each metric's value per view."""
    design = facts.design
    if design.anchor.rollout.receivers:
        return _both_sides(facts)
    gaps = list(_received(facts))
    for arm, what, gap in gaps:
        if _differs(gap, len(gaps)):
            return warn(
                "views_received",
                f"Users in {arm} received {gap.treatment:.4g} {what}, and those in {design.control} {gap.control:.4g} "
                f"({p_text(gap.p_value or 0)}). The estimates cover only what a treatment's users send, so this part "
                "of the effect is not measured.",
                _on_receiving(facts),
            )
    if all(gap.p_value is None for *_, gap in gaps):
        return None
    return ok("views_received", "The arms receive about the same, as the method assumes.")


def _on_receiving(facts: Facts) -> str:
    """The causes cannot be told apart from the log alone, so the likeliest comes first."""
    spillover, resharers = facts.task.experiment.spillover, facts.measures.resharers
    logins = (
        "If the treatment makes people log in, their views only move from a device's id to the account's: join those "
        "ids, as in docs/recipes.md."
    )
    opening = 'If the treatment changes how shares are shown or opened, set affects = "both"'
    causes = [f"{opening} in place of spillover." if spillover else f"{opening}.", logins]
    if resharers and resharers.renamed > _MANY_LOGINS * resharers.reshares:
        causes = [f"Ids change in this log, from a view to its reshare. {logins}", causes[0]]
    echo = "Otherwise contacts may be led to share other things, and send some of those back, which"
    causes.append(f"{echo} the spillover rows allow for." if spillover else f"{echo} spillover = true measures.")
    causes.append("Check too that arms were drawn user by user.")
    return " ".join(causes)


def _both_sides(facts: Facts) -> Check:
    """The estimate adds the effects on senders and on receivers, which in truth multiply.

    Each side's difference holds a part of their product: the share of the other side that is treated. For senders it is
    the share over the whole window, since their difference is scaled to the window's views.
    """
    design, means = facts.design, facts.evidence.means
    since = design.anchor.rollout.period
    included = "The anchored estimates include what treated users receive more, or less."
    for arm in design.treatments:
        comparison = design.comparison(VIEWS, arm)
        sent, opened = (
            contrast(paper.total(comparison, column.over(since)), comparison, means, design.alpha)
            for column in (Y_D, U_D)
        )
        if not (sent.relative and opened.relative and _differs(sent, 1) and _differs(opened, 1)):
            continue
        _, arms = arms_of(comparison, points_of(means))
        in_arms = arms.users / eligible_users(design.anchor, arms)
        treated = in_arms * facts.summary.sizes[arm] / arms.users
        over_window = in_arms * arms.untreated_views(arm) / (arms.untreated_views() + arms.early)
        missed = (1 - treated - over_window) * sent.relative * opened.relative
        if abs(missed) > _MUCH_MISSED * abs(sent.relative + opened.relative):
            return warn(
                "views_received",
                f"{included} Users in {arm} send {sent.relative:+.0%} direct views and receive {opened.relative:+.0%}. "
                "The estimate adds the two effects, but a launch multiplies them, which changes its lift by about "
                f"{100 * missed:+.1f} points more.",
                "Allow for that, or treat half of all eligible users from the start, where nothing is missed.",
            )
    return ok("views_received", included)


def _received(facts: Facts) -> Iterator[tuple[str, str, Estimate]]:
    """For each treatment, what is compared with the control's, in words, and the comparison."""
    design, means = facts.design, facts.evidence.means
    since = design.anchor.rollout.period
    for arm in design.treatments:
        comparison = design.comparison(VIEWS, arm)
        if facts.log.stored.lack_receivers:
            statistics = {"shared views each": paper.total(comparison, W_S)}
        else:
            statistics = {"direct views each": paper.total(comparison, U_D.over(since))}
            for metric in design.valued_metrics:
                per_view = paper.ratio(comparison, metric.received.over(since), W_S.over(since))
                statistics[f"of {metric.name} per view"] = per_view
        for what, statistic in statistics.items():
            yield arm, what, contrast(statistic, comparison, means, design.alpha)


def _differs(gap: Estimate, tests: int) -> bool:
    if gap.p_value is None or gap.p_value * tests >= SURPRISING:
        return False
    return gap.relative is None or abs(gap.relative) > _UNEQUAL
