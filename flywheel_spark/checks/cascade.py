"""Checks of the cascade's shape: that it ends, that the arms stand for it, and that its generations are alike."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pyspark.sql import Window as Frame
from pyspark.sql import functions as F
from scipy.special import ndtr, ndtri

from flywheel_spark.advice import ExperimentSetting, Message, Setting, Text
from flywheel_spark.checks.bias import Bias
from flywheel_spark.checks.check import SURPRISING, USE_THE_ANCHORED, Facts, InputFacts, fail, ok, warn, worst
from flywheel_spark.checks.design import lists_only_senders
from flywheel_spark.documents.results import SHARE_VIEWS, Check
from flywheel_spark.engine.frames import stacked
from flywheel_spark.pipeline.log import has_parents
from flywheel_spark.pipeline.rows import share_time, weight
from flywheel_spark.pipeline.sample import ViewSample
from flywheel_spark.stats import anchored, paper
from flywheel_spark.stats.anchored import Arms, logged_rate
from flywheel_spark.stats.columns import COUNTS, FEWEST_DEEP_VIEWS, SENT, sent_by_generation
from flywheel_spark.stats.delta import contrast, covariance, evaluate, points_of, selected
from flywheel_spark.stats.estimators import tested
from flywheel_spark.stats.metrics import VIEWS
from flywheel_spark.stats.moments import ArmMeans, Group, Moments, arm_of, means_of
from flywheel_spark.stats.statistics import Anchor, Undefined, point_of, pooled
from flywheel_spark.window import MICROSECONDS_A_DAY

_NEAR_CRITICAL = 0.9
_OTHER_MULTIPLIER = 1.02
_OTHER_RATE = 1.1
_ODD_DEPTHS = 0.01
_MANY_OUTSIDE = 0.05
_FEWEST_RECEIVERS = 100
_SPANS = tuple(hours * MICROSECONDS_A_DAY // 24 for hours in (1, 6, 24))
_TOO_MUCH_TRAFFIC = 1.2
_FAR_ALONG_THE_TANGENT = 0.5
"""At this x, the tangent lies a ninth below the curve."""

_ROUGH = "Treat the size of the effect as rough, and gather more data."
_NO_END = (
    "Check the origins, and that the window holds the views that were reshared. If sharing really is this viral, read "
    "dm as a lower bound on a positive effect."
)


def reshare_rate(facts: Facts) -> Check | None:
    """Of the q that the headline rests on."""
    if facts.design.headline == "flywheel":
        return worst(rate_of(arm, moments) for arm, moments in _by_rate(facts.evidence.moments))
    evidence, rates = tested(facts.design).view(facts.evidence), {}
    for arm in facts.design.treatments:
        comparison = facts.design.comparison(VIEWS, arm)
        statistic = anchored.deep_rate(comparison)
        means = selected(evidence.means, statistic)
        try:
            found = evaluate(statistic, comparison, means)
        except Undefined:
            continue
        cov = covariance(found, means)
        rates["with nobody treated"] = float(found.control), cov[0, 0]
        rates[f"after a launch of {arm}"] = float(found.treatment), cov.sum()
    known = sorted(((q, variance, where) for where, (q, variance) in rates.items() if math.isfinite(q)), reverse=True)
    if not known:
        return None
    if facts.design.anchor.generations > 1:
        return worst(_judged_deep(facts.design.anchor, *rate) for rate in known)
    return worst(_judged("q", q, variance, where, q < 1 - 1e-12) for q, variance, where in known)


def _judged_deep(anchor: Anchor, q: float, variance: float, where: str) -> Check:
    """The tail follows its tangent, so it has an estimate at any q. That is too small if so high a q is real."""
    name, logged = "q of the deepest generations", logged_rate(anchor)
    found = f"{where[0].upper()}{where[1:]}, {name} is {q:.3g}"
    if q - 2 * math.sqrt(max(variance, 0)) >= 1:
        message = f"{found}: a view leads to at least one more, so the cascade has no finite size."
        return fail("reshare_rate", f"{message} The estimate is far too small.", _NO_END)
    if q - logged > _FAR_ALONG_THE_TANGENT * (1 - logged):
        return warn(
            "reshare_rate",
            f"{found}, and in the log {logged:.3g}. So large a change is often noise, and the estimate damps it. If it "
            "is real, the effect is larger than estimated.",
            _ROUGH,
        )
    return _judged(name, q, variance, where, finite=True)


def rate_of(arm: str, moments: Moments) -> Check:
    mean = point_of(moments.users, COUNTS, moments.mean)
    if mean["w_s"] == 0:
        message = f"No user in {arm} received a shared view, so q is unknown and there is no flywheel estimate."
        return warn("reshare_rate", message, "Run longer or on more users.")
    q = mean["y_s"] / mean["w_s"]
    gradient = np.array([0, 1, -q]) / mean["w_s"]
    return _judged("q", q, gradient @ ArmMeans.of(moments).cov @ gradient, f"in {arm}", paper.subcritical(mean))


def _judged(name: str, q: float, variance: float, where: str, finite: bool) -> Check:
    found, reach = f"{where[0].upper()}{where[1:]}, {name} is {q:.3g}", q + 2 * math.sqrt(max(variance, 0))
    if not finite:
        message = f"{found}: a view leads to at least one more, so the cascade has no finite size and no estimate."
        return fail("reshare_rate", message, _NO_END)
    if q < _NEAR_CRITICAL and reach < 1:
        return ok("reshare_rate", f"The highest {name} is {q:.3g}, {where}: clearly below 1.")
    return warn(
        "reshare_rate",
        f"{found} and could be {reach:.3g}. Near 1, a small error in q changes the multiplier a lot, and the interval "
        "is unreliable.",
        _ROUGH,
    )


def representative_arms(facts: Facts) -> Check | None:
    """The control's q against the log's own with nobody treated, so that a real effect is no gap."""
    design, means = facts.design, facts.evidence.means
    comparison = design.comparison(VIEWS, design.treatments[0])
    gap = contrast(anchored.reshare_rate_gap(comparison), comparison, means, design.alpha)
    if gap.control is None or gap.treatment is None or gap.p_value is None:
        return None
    found = f"The reshare rate q is {gap.treatment:.3g} in the control, and {gap.control:.3g} in the whole log."
    alike = 1 / _OTHER_MULTIPLIER < (1 - gap.treatment) / max(1 - gap.control, 1e-12) < _OTHER_MULTIPLIER
    if alike or gap.p_value >= SURPRISING:
        return ok("representative_arms", f"{found} Nothing shows that the arms leave out some kind of viewer.")
    points, totals, users = points_of(means), design.anchor.totals, facts.summary.size
    received, reshared = (
        users * pooled(points, "w_s") / design.anchor.views,
        users * pooled(points, "y_s") / totals["y_s"],
    )
    who = (
        "viewers who seldom or never reshare, such as logged-out visitors or users who never opened the share sheet"
        if gap.treatment > gap.control
        else "users who reshare more than those in the arms"
    )
    message = (
        f"{found} Users in arms receive {received:.0%} of the log's views and send {reshared:.0%} of its reshares, so "
        f"the arms leave out {who}. {_how_far_off(facts)}"
    )
    if design.headline == "flywheel":
        return warn("representative_arms", message, USE_THE_ANCHORED)
    if lists_only_senders(facts.summary.users):
        return None
    return ok(
        "representative_arms", f"{message} The headline allows for this, unless the treatment decides who is listed."
    )


def _how_far_off(facts: Facts) -> str:
    effects = {
        (row.estimator, row.arm): row.effect for row in facts.rows if row.metric == SHARE_VIEWS and not row.segment
    }
    sentences = []
    for arm in facts.design.treatments[:3]:
        theirs, ours = effects["flywheel", arm], effects["anchored", arm]
        if theirs is None:
            sentences.append(f"The paper's estimator therefore has no estimate for {arm}.")
        elif ours:
            times = f", {theirs / ours:.2g} times as large" if theirs / ours > 0 else ""
            sentences.append(
                f"For {arm}, the anchored estimate is {ours:+.3g} and the paper's is {theirs:+.3g}{times}."
            )
    return " ".join(sentences)


def outside_senders(facts: Facts) -> Check | None:
    share = outside_reshares(facts)
    if share is None:
        return None
    return ok(
        "outside_senders",
        f"About {share:.0%} of the log's reshares come from senders in no arm who only pass links on, such as "
        "logged-out visitors. The anchored estimates take them to go on as they do today, so a launch that changes "
        "what they see would add more.",
    )


def outside_reshares(facts: Facts) -> float | None:
    """1 - g_1/g_s, where that is clearly above zero."""
    design = facts.design
    comparison = design.comparison(VIEWS, design.treatments[0])
    gap = contrast(anchored.reach_by_origin(comparison), comparison, facts.evidence.means, design.alpha)
    if gap.control is None or not gap.treatment or gap.p_value is None or gap.p_value >= SURPRISING:
        return None
    share = 1 - gap.control / gap.treatment
    return share if share > _MANY_OUTSIDE else None


def traffic(facts: Facts) -> Check | None:
    """Eligible users outside the arms share as the control does, so the log must hold their views."""
    anchor, control = facts.design.anchor, facts.design.control
    sent = facts.evidence.by_arm.means[control].select(SENT)
    if anchor.traffic is None or not sent.mean.any():
        return None
    users = facts.summary.size
    outside = anchor.views - facts.total(*SENT)
    unassigned = users / anchor.traffic - users
    expected = unassigned * Arms(points_of(facts.evidence.means), control).untreated_views() / users
    noise = math.sqrt(sent.cov.sum() * unassigned * (unassigned + sent.users))
    setting = ExperimentSetting("traffic", float(f"{anchor.traffic:g}"))
    eligible = Message("With ", setting, f", a launch reaches {users + unassigned:,.0f} users")
    if expected - outside <= max(3 * noise, (_TOO_MUCH_TRAFFIC - 1) * anchor.views):
        return ok("traffic", eligible + ", and the log holds enough views for that many.")
    return warn(
        "traffic",
        eligible + f". The {unassigned:,.0f} in no arm should have sent about {expected:,.0f} views, but the log has "
        f"{max(outside, 0):,.0f} from outside the arms. The relative effect is then too large.",
        "If the log was exported for the experiment's users alone, remove traffic. Otherwise correct it.",
    )


def loop(facts: InputFacts) -> Check | Bias | None:
    """From when users begin shares. That is no experiment, so where `spillover` gives one, its check speaks instead."""
    anchor = facts.design.anchor
    if facts.design.spillover or not facts.days or not anchor.totals["y_d"]:
        return None
    per_view = _begun_per_view(facts.sample)
    if per_view is None:
        return None
    if not per_view:
        return ok("loop", "Users begin no more shares just after receiving a view than just before.")
    return Bias(
        "loop",
        f"Just after receiving a view, users send about {per_view:.2g} more direct views than just before. They may "
        "merely do both in one visit. But if views lead people to share other things, the effect is understated.",
        Message(
            "To tell which, run analyze with ",
            ExperimentSetting("spillover", True),
            " and a pre-period. Check too that every reshare is logged as one.",
        ),
        of_effect=per_view * anchor.views / anchor.totals["y_d"],
    )


def _begun_per_view(sample: ViewSample) -> float | None:
    """The direct views that a user sends within some time after a view received, less those as long before it.

    The answer is the largest that is clearly above zero over the _SPANS, or 0. It is None for too few receivers.
    """
    sent = sample.of_users("sender_id").where(F.col("generation") == 1)
    begun = F.coalesce(*share_time(sent), "time")
    timeline = stacked(
        [
            sent.select("user_id", begun.alias("at"), weight(sent).alias("sent"), F.lit(0).alias("received")),
            sample.of_users("receiver_id").select(
                "user_id", F.col("time").alias("at"), F.lit(0).alias("sent"), weight(sent).alias("received")
            ),
        ]
    ).where(F.col("at").isNotNull())
    in_order = Frame.partitionBy("user_id").orderBy("at")
    gaps = {}
    for at, span in enumerate(_SPANS):
        after, before = (F.sum("sent").over(in_order.rangeBetween(*ends)) for ends in ((0, span), (-span, -1)))
        gaps[f"gap_{at}"] = (F.col("received") * (after - F.coalesce(before, F.lit(0)))).cast("double")
    users = (
        timeline.withColumns(gaps).groupBy("user_id").agg(*(F.sum(name).alias(name) for name in ("received", *gaps)))
    )
    figures = [F.sum("received"), F.count(F.when(F.col("received") > 0, 1))]
    for name in gaps:
        figures += [F.sum(name), F.sum(F.col(name) ** 2)]
    received, receivers, *sums = users.agg(*figures).collect()[0]
    if receivers < _FEWEST_RECEIVERS:
        return None
    least = -float(ndtri(SURPRISING / len(_SPANS)))
    clear = [gap for gap, square in zip(sums[::2], sums[1::2], strict=True) if gap > least * math.sqrt(square)]
    return float(max(clear, default=0) / received)


def generations(facts: InputFacts) -> Check | Bias | None:
    anchor, counts, depths = facts.design.anchor, facts.counts, facts.totals.depths
    if depths == "logged" and counts.odd_depths > _ODD_DEPTHS * counts.read and not facts.log.all_views:
        return warn(
            "generations",
            f"In {counts.odd_depths:,} rows the depth is empty or contradicts {facts.log.source.origin}, so views "
            "are put in the wrong generations.",
            Message(
                "A direct view has depth 1, and a reshare its parent's plus 1. Correct the column, or drop it and set ",
                Setting("events", "derive_depth", True, "unsaid"),
                ".",
            ),
        )
    if anchor.generations > 1:
        *early, last, deeper = views = sent_by_generation(anchor.totals, anchor.generations)
        rates = [children / parents for children, parents in zip(views[1:], [*early, last + deeper], strict=True)]
        listed = ", ".join(f"{rate:.2g}" for rate in rates)
        return ok("generations", f"q is taken apart for {len(rates)} generations: {listed}.")
    if depths in ("logged", "derived"):
        return ok("generations", f"Fewer than {FEWEST_DEEP_VIEWS:,} views are deeper than 2, so one q serves for all.")
    return _unused_depths(facts)


def _unused_depths(facts: InputFacts) -> Check | Bias | None:
    """Whether direct views and reshares are passed on so differently that depths would change the estimate."""
    by_origin = _offspring_by_origin(facts.sample) if has_parents(facts.log.source) else {}
    if len(by_origin) < 2 or not by_origin[False].children:
        return None
    advice: Text = Message("Set ", Setting("events", "derive_depth", True), ", or log a depth column.")
    if facts.totals.depths == "not_stored":
        advice = "The stored days were counted without depths. Run once with --rebuild, if the log still has them all."
    direct, reshared = both = by_origin[False], by_origin[True]
    found = f"About {direct.share:.0%} of direct views lead to another, and {reshared.share:.0%} of reshared ones."
    if reshared.children * facts.sample.step < FEWEST_DEEP_VIEWS:
        return ok("generations", f"{found} Too few views are deep for generations to be told apart.")
    if _differ(direct.rate, reshared.rate, sum(views.variance / views.parents for views in both)):
        found = f"A direct view leads to {direct.rate:.2g} more, and a reshared one to {reshared.rate:.2g}."
    elif not _differ(
        direct.share, reshared.share, sum(views.share * (1 - views.share) / views.parents for views in both)
    ):
        return ok("generations", f"{found} That is no clear reason to tell generations apart.")
    # The lift from resharing is in proportion to 1/(1 - q) of the reshares, where the estimate has that of all views.
    # Rates tend to go on changing below the two generations that the sample shows, which adds about half to the gap.
    q = logged_rate(facts.design.anchor)
    rates = reshared.rate, direct.rate * reshared.share / direct.share
    gap = max(abs(rate - q) for rate in rates) / max(1 - q, 1e-12)
    message = f"{found} Without depths one q stands for all generations, which biases the effect."
    return Bias("generations", message, advice, of_resharing=1.5 * gap)


@dataclass(frozen=True)
class Offspring:
    """The children of some sampled views."""

    parents: int
    children: int
    variance: float
    """Of one parent's number of children."""
    passed_on: int
    """The parents with any child. Unlike the rate, their share does not hang on a few viral views."""

    @property
    def rate(self) -> float:
        return self.children / self.parents

    @property
    def share(self) -> float:
        return self.passed_on / self.parents


def _offspring_by_origin(sample: ViewSample) -> dict[bool, Offspring]:
    """By whether the parent is itself a reshare."""
    # State of the first release has no generation, and there a view with a parent stands in for a reshare.
    reshare = F.coalesce(F.col("generation") > 1, F.col("parent_key").isNotNull())
    parents = sample.families.groupBy("family").agg(
        F.max(F.when(~F.col("as_child"), reshare.cast("int"))).alias("reshare"),
        F.sum(F.col("as_child").cast("long")).alias("children"),
    )
    children = F.col("children")
    figures = F.count("*"), F.sum("children"), F.var_pop(children.cast("double")), F.count(F.when(children > 0, 1))
    rows = parents.where(F.col("reshare").isNotNull()).groupBy("reshare").agg(*figures).collect()
    return {bool(origin): Offspring(*found) for origin, *found in rows}


def _differ(first: float, second: float, variance: float) -> bool:
    low, high = sorted((first, second))
    return bool(high > _OTHER_RATE * low and 2 * ndtr(-(high - low) / max(math.sqrt(variance), 1e-300)) < SURPRISING)


def _by_rate(moments: Mapping[Group, Moments]) -> list[tuple[str, Moments]]:
    """Each arm's moments of COUNTS, the highest q first."""
    means = points_of(means_of(moments))
    order = sorted(means, key=lambda arm: -means[arm]["y_s"] / (means[arm]["w_s"] or math.inf))
    return [(arm_of(arm), moments[arm].select(COUNTS)) for arm in order]
