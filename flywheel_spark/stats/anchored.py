"""The anchored statistics: the cascade's shape comes from the whole log, and only differences from the experiment.

They compare two worlds: the whole platform with nobody treated, and after a launch. Each is the log's totals, moved by
the arms' differences. docs/reference/method.md has the formulas, under the letters that the comments here use.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flywheel_spark.stats.columns import (
    COUNTS,
    EARLY,
    EARLY_DIRECT,
    MAIN,
    OPENED,
    SINCE,
    U_D,
    W_S,
    Column,
    Period,
    distinct,
    generation_columns,
    received_by_generation,
    sent_by_generation,
)
from flywheel_spark.stats.metrics import LogMetric
from flywheel_spark.stats.moments import Group, arm_of, by_phase
from flywheel_spark.stats.statistics import (
    Anchor,
    Comparison,
    Numbers,
    Point,
    Points,
    Requirement,
    Rollout,
    Statistic,
    cascade_of,
    paired,
    pooled,
)

ROUNDING = 1e-12
_TANGENT_FROM = 0.25


@dataclass(frozen=True)
class Counterfactual:
    """The whole platform, with nobody treated or with one arm launched."""

    direct: Numbers
    """M_1"""
    rates: Sequence[Numbers]
    """Q_l: the views that one view of each generation leads to. The last holds for all deeper generations too."""
    logged_rate: float
    """Q: the last of those rates, in the log as it is."""
    direct_value: Numbers
    """M_od"""
    reshare_value: Numbers
    """M_os / S"""

    @property
    def tail(self) -> Numbers:
        """1/(1 - Q_K). With generations Q_K is noisy, so towards the pole the curve gives way to its tangent."""
        if len(self.rates) == 1:
            return 1 / (1 - self.rates[-1])
        x = (self.rates[-1] - self.logged_rate) / (1 - self.logged_rate)
        on_curve = np.where(np.real(x) > _TANGENT_FROM, _TANGENT_FROM, x)
        height = 1 / (1 - on_curve)
        return (height + height**2 * (x - on_curve)) / (1 - self.logged_rate)

    @property
    def views(self) -> Numbers:
        multiplier = self.tail
        for rate in reversed(self.rates[:-1]):
            multiplier = 1 + rate * multiplier
        return self.direct * multiplier

    @property
    def value(self) -> Numbers:
        return self.direct_value + (self.views - self.direct) * self.reshare_value


@dataclass(frozen=True)
class Counterfactuals:
    control: Counterfactual
    treatment: Counterfactual
    eligible: Numbers
    """c_1·E: the users whom the launch reaches."""


@dataclass(frozen=True)
class Reach:
    """How many users a launch reaches, for each user in an arm."""

    overall: Numbers
    """g"""
    direct: Numbers = 1
    """c_1: corrects it for the direct views."""
    reshares: Numbers = 1
    """c_s: corrects it for the reshares."""

    @property
    def eligible(self) -> Numbers:
        """g_1"""
        return self.overall * self.direct


def sent(arm: Point) -> Numbers:
    return arm["y_d"] + arm["y_s"]


def opened(arm: Point) -> Numbers:
    """What `sent` would be if it went by the time of each view."""
    return arm[OPENED] if OPENED in arm.means else sent(arm)


def received(arm: Point) -> Numbers:
    return arm["u"]


Part = Callable[[Point], Numbers]
"""Some of the views that users sent, or received."""


@dataclass(frozen=True, eq=False)
class Arms:
    """Some users in arms, with their columns of one period under the names of `columns_of`."""

    points: Points
    control: str
    _phases: list[dict[str, Point]] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_phases", list(by_phase(self.points).values()))

    @property
    def users(self) -> Numbers:
        return sum(point.users for point in self.points.values())

    @property
    def treatments(self) -> list[str]:
        """Those that share a phase with the control."""
        labels = distinct(*(phase for phase in self._phases if self.control in phase))
        return [arm for arm in labels if arm != self.control]

    def over(self, sizes: Mapping[str, Numbers]) -> "Arms":
        """The same users, with each column divided by its size."""
        points = {}
        for group, point in self.points.items():
            points[group] = Point(point.users, {name: point[name] / size for name, size in sizes.items()})
        return Arms(points, self.control)

    def early(self, column: Column = EARLY) -> Numbers:
        """B, or B_1"""
        return sum(point.users * point.means.get(column, 0) for point in self.points.values())

    def untreated_views(self, arm: str | None = None, part: Part = sent) -> Numbers:
        """What the users of one arm (X_t), or of all (L), would have sent untreated since they were assigned."""
        views = 0
        for phase in self._phases:
            # A phase can lack the control when it has only just begun, or within a small segment.
            usual = phase.get(self.control) or next(iter(phase.values()))
            users = sum(point.users for label, point in phase.items() if arm in (None, label))
            views = views + users * part(usual)
        return views

    def difference(self, arm: str, part: Part = sent) -> Point:
        """The arm's means less the control's. Its `users` are how many such differences the log holds."""
        control, treated = paired(self.points, self.control, arm)
        gaps = {name: treated[name] - control[name] for name in control.means}
        return Point(_as_users(self.untreated_views(arm, part), part(control), treated.users), gaps)

    def reached(self, arm: str, on_exposure: bool, later: "Arms", part: Part = sent) -> Numbers:
        """How many differences a launch to all these users would make, when they are measured in the `later` period."""
        control, _ = paired(later.points, self.control, arm)
        views = self.untreated_views(part=part) if on_exposure else self.untreated_views() + self.early()
        return _as_users(views, part(control), self.users)

    def receivers_reached(self, arm: str, on_exposure: bool, later: "Arms") -> Numbers:
        """The same for a difference in what they receive. Users who send early need not receive early."""
        control, _ = paired(later.points, self.control, arm)
        views = self.untreated_views(part=received if on_exposure else lambda arm: arm["w"])
        return _as_users(views, received(control), self.users)


def columns_of(comparison: Comparison[LogMetric], period: Period) -> dict[str, Column]:
    """By its name in the formulas, each column of the per-user table that the worlds are made from."""
    metric, rollout = comparison.metric, comparison.anchor.rollout
    columns: dict[str, Column] = {}
    for column in distinct(metric.columns, generation_columns(comparison.anchor.generations)):
        columns[column] = column.over(period if column.is_sent else _receipts(rollout, period))
    if rollout.period == SINCE:
        columns |= {EARLY: EARLY, EARLY_DIRECT: EARLY_DIRECT}
    if rollout.receivers:
        for name, column in {"u_d": U_D, "u": W_S, "o_u": metric.received}.items():
            columns[name] = column.over(period)
        columns["w"] = W_S
    if rollout.old_links:
        columns[OPENED] = OPENED.over(period)
    return columns


def _receipts(rollout: Rollout, period: Period) -> Period:
    """The period of the w_l that go with what was sent in this one.

    Where the treatment acts on receivers, the gap in w_l is no noise. It must then cover the same time as the reshares
    that it explains, which a warm-up and old links both cut short.
    """
    return period if rollout.receivers and (period.days or rollout.old_links) else MAIN


def arms_of(comparison: Comparison[LogMetric], points: Points, period: Period | None = None) -> tuple[Arms, Arms]:
    """The users of these points, and all users in arms: these together with those of the other segments.

    They are counted from their assignment, unless another period is given.
    """
    columns = columns_of(comparison, period or comparison.anchor.rollout.period)
    own = {}
    for group, point in points.items():
        own[group] = Point(point.users, {name: point[column] for name, column in columns.items()})
    if comparison.others is None:
        return Arms(own, comparison.control), Arms(own, comparison.control)

    everyone: dict[Group, Point] = {}
    for group, others in comparison.others.items():
        part = own.get(group, Point(0, dict.fromkeys(columns, 0)))
        users = others.users + part.users
        means = {name: (others.sums[column] + part.users * part[name]) / users for name, column in columns.items()}
        everyone[group] = Point(users, means)
    return Arms(own, comparison.control), Arms(everyone, comparison.control)


def worlds(comparison: Comparison[LogMetric], points: Points, loop: Numbers = 0) -> Counterfactuals:
    """`points` are of the users to whom the treatment is launched: all in arms, or one segment's.

    `loop` is γ: the direct views that a user sends for each view received.
    """
    anchor, metric, treatment = comparison.anchor, comparison.metric, comparison.treatment
    rollout = anchor.rollout
    own, everyone = arms_of(comparison, points)
    response = _Response(comparison, everyone, everyone, rollout.period, loop)

    logged = sent_by_generation(anchor.totals, anchor.generations)  # N_l
    untreated = [*logged, anchor.totals[metric.direct], anchor.totals[metric.reshared]]
    for arm in everyone.treatments:
        gap = everyone.difference(arm)
        untreated = _moved(untreated, -gap.users, response.of_senders(gap))
        if rollout.receivers:
            gap = everyone.difference(arm, received)
            untreated = _moved(untreated, -gap.users, response.of_receivers(gap))

    # The log holds the whole effect, and a launch has the lasting one.
    own_later, everyone_later = own, everyone
    if rollout.warm_up_days:
        own_later, everyone_later = arms_of(comparison, points, rollout.lasting)
        response = _Response(comparison, everyone, everyone_later, rollout.lasting, loop)

    reach = reach_of(anchor, everyone)
    gap, size = own_later.difference(treatment), 1
    if comparison.within:
        sizes = _sizes(comparison, own_later, everyone_later)
        scaled, scaled_later = own.over(sizes), own_later.over(sizes)
        gap, size = scaled_later.difference(treatment), sizes[metric.direct]
        response = _Response(comparison, scaled, scaled_later, rollout.lasting, loop)
        own, own_later = everyone, everyone_later
    senders = reach.overall * own.reached(treatment, rollout.on_exposure, own_later)
    launched = _moved(untreated, senders, _corrected(response.of_senders(gap), reach))
    if rollout.receivers:
        receivers = reach.overall * own.receivers_reached(treatment, rollout.on_exposure, own_later)
        receivers = receivers * _receivers_share(comparison, everyone, everyone_later, reach)
        launched = _moved(launched, receivers, _corrected(response.of_receivers(gap), reach))
    return Counterfactuals(_world(anchor, untreated), _world(anchor, launched), reach.eligible * own.users / size)


def _sizes(comparison: Comparison[LogMetric], own: Arms, everyone: Arms) -> dict[str, Numbers]:
    """By column, how much a segment's users have against the average user.

    Divided by these, they stand for everyone. The levels are then scaled back, so that the test of a lift sees the
    noise of the segment's own control.
    """
    metric = comparison.metric
    (ours, _), (usual, _) = (comparison.pair(arms.points) for arms in (own, everyone))

    def size_in(part: Part, otherwise: Numbers) -> Numbers:
        size = _ratio(part(ours), part(usual))
        return np.where(np.real(size) > ROUNDING, size, otherwise)

    views = size_in(sent, 1)
    value = size_in(lambda arm: arm[metric.direct] + arm[metric.reshared], views)
    sizes = dict.fromkeys(ours.means, views) | dict.fromkeys(metric.parts, value)
    if comparison.anchor.rollout.receivers:
        sizes |= dict.fromkeys(("u_d", "u"), size_in(received, 1))
        sizes["o_u"] = size_in(lambda arm: arm["o_u"], sizes["u"])
    return sizes


def reach_of(anchor: Anchor, arms: Arms) -> Reach:
    """Without `traffic`, as many users like those in arms as would send the log's views if nobody were treated.

    Senders who only reshare are no such users, so the direct views and the reshares are sized apart. The corrections
    are real numbers, which the delta method takes as constants.
    """
    if anchor.traffic is not None:
        return Reach(1 / anchor.traffic)
    logged, in_arms = _direct_and_reshared(anchor, arms)
    overall = sum(logged) / sum(in_arms)
    direct, reshares = (np.real(_ratio(views, own) / overall) for views, own in zip(logged, in_arms, strict=True))
    any_direct, any_reshares = (np.real(own) > ROUNDING for own in in_arms)
    reshares = np.where(any_reshares, np.minimum(direct, reshares), direct)
    return Reach(overall, np.where(any_direct, direct, 1), np.where(any_direct, reshares, 1))


def _direct_and_reshared(anchor: Anchor, arms: Arms) -> tuple[list[Numbers], list[Numbers]]:
    """With nobody treated: the direct views and the reshares of the whole log, and those of the users in arms."""
    logged = [anchor.totals["y_d"], anchor.totals["y_s"]]
    for arm in arms.treatments:
        gap = arms.difference(arm)
        logged = _moved(logged, -gap.users, [gap["y_d"], gap["y_s"]])
    direct = arms.untreated_views(part=lambda arm: arm["y_d"]) + arms.early(EARLY_DIRECT)
    return logged, [direct, arms.untreated_views() + arms.early() - direct]


def eligible_users(anchor: Anchor, arms: Arms) -> Numbers:
    return arms.users * reach_of(anchor, arms).eligible


def logged_rate(anchor: Anchor) -> float:
    """Q: the log's own rate in its deepest generations."""
    *_, last, deeper = sent_by_generation(anchor.totals, anchor.generations)
    return float(_ratio(deeper, last + deeper))


class _Response:
    """λ: what a difference in means adds to the views of each generation, and then to o_d and o_s."""

    def __init__(
        self, comparison: Comparison[LogMetric], assigned: Arms, arms: Arms, period: Period, loop: Numbers
    ) -> None:
        """`arms` are counted over this period, and `assigned` are the same users since their assignment."""
        self._metric, self._anchor, self._loop = comparison.metric, comparison.anchor, loop
        self._means = Point(arms.users, {name: pooled(arms.points, name) for name in columns_of(comparison, period)})
        # Views are received all through the window, but reshares count only within the period.
        whole_window = 1  # κ
        if period != _receipts(self._anchor.rollout, period):
            all_sent = pooled(assigned.points, "y_d") + pooled(assigned.points, "y_s")
            if not self._anchor.rollout.on_exposure:
                all_sent = all_sent + assigned.early() / assigned.users
            whole_window = _ratio(all_sent, sent(self._means))
        _, *reshares = sent_by_generation(self._means, self._anchor.generations)
        parents = received_by_generation(self._means, self._anchor.generations)
        self._rates = [whole_window * _ratio(*pair) for pair in zip(reshares, parents, strict=True)]  # r_l

    def of_senders(self, gap: Point) -> list[Numbers]:
        """What treated users send more, less what the views that they received more explain."""
        direct, *reshares = sent_by_generation(gap, self._anchor.generations)
        more_parents = received_by_generation(gap, self._anchor.generations)
        added = [direct - self._loop * gap["w_s"]]
        for children, rate, parents in zip(reshares, self._rates, more_parents, strict=True):
            added.append(children - rate * parents)
        per_reshare = _ratio(self._means[self._metric.reshared], self._means["y_s"])  # v
        return [*added, gap[self._metric.direct], gap[self._metric.reshared] - per_reshare * gap["y_s"]]

    def of_receivers(self, gap: Point) -> list[Numbers]:
        """Links that treated users open more, in every generation alike; and what each view is worth more."""
        totals = self._anchor.totals
        more_opened = _ratio(gap["u_d"], totals["y_d"])
        # The rates leave out the views of old links, which a receiver opens like any other.
        with_old_links = _ratio(opened(self._means), sent(self._means)) if self._anchor.rollout.old_links else 1
        added = [gap["u_d"]]
        for rate, parents in zip(self._rates, _parents(self._anchor), strict=True):
            added.append(more_opened * with_old_links * rate * parents)
        per_view = _ratio(self._means["o_u"], self._means["u"])  # v_u
        return [*added, more_opened * totals[self._metric.direct] + gap["o_u"] - per_view * gap["u"], 0]


def _receivers_share(comparison: Comparison[LogMetric], arms: Arms, later: Arms, reach: Reach) -> Numbers:
    """1, unless the users whom a launch reaches would get more direct views than the log has."""
    anchor, treatment = comparison.anchor, comparison.treatment
    control, _ = paired(later.points, later.control, treatment)
    views = reach.eligible * arms.receivers_reached(treatment, anchor.rollout.on_exposure, later) * control["u_d"]
    return np.where(np.real(views) > anchor.totals["y_d"], _ratio(anchor.totals["y_d"], views), 1)


def _corrected(added: list[Numbers], reach: Reach) -> list[Numbers]:
    """λ, with c_1 on the direct views and their outcomes, and c_s on the reshares and theirs."""
    direct, *reshares, direct_value, reshared_value = added
    views = [reach.direct * direct, *(reach.reshares * children for children in reshares)]
    return [*views, reach.direct * direct_value, reach.reshares * reshared_value]


def _parents(anchor: Anchor) -> list[float]:
    """R_l"""
    *shallow, last, deeper = sent_by_generation(anchor.totals, anchor.generations)
    return [*shallow, last + deeper]


def _world(anchor: Anchor, totals: list[Numbers]) -> Counterfactual:
    direct, *reshares, direct_value, reshared_value = totals
    parents = _parents(anchor)
    rates = [children / views for children, views in zip(reshares, parents, strict=True)]
    per_reshare = _ratio(reshared_value, anchor.totals["y_s"])
    return Counterfactual(direct, rates, logged_rate(anchor), direct_value, per_reshare)


def _moved(totals: list[Numbers], users: Numbers, each: list[Numbers]) -> list[Numbers]:
    return [total + users * added for total, added in zip(totals, each, strict=True)]


def _as_users(views: Numbers, per_user: Numbers, otherwise: Numbers) -> Numbers:
    """As many users as send these views; `otherwise` if a user sends none."""
    return np.where(np.real(per_user) > ROUNDING, _ratio(views, per_user), otherwise)


def _ratio(top: Numbers, bottom: Numbers) -> Numbers:
    """Zero where the bottom, a count or a mean of counts, is."""
    some = np.real(bottom) > ROUNDING
    return some * top / np.where(some, bottom, 1)


def anchored(comparison: Comparison[LogMetric]) -> Statistic:
    def levels(points: Points) -> tuple[Numbers, Numbers]:
        found = worlds(comparison, points)
        return found.control.value / found.eligible, found.treatment.value / found.eligible

    def cascades(points: Points) -> tuple[list[float], list[float]]:
        found = worlds(comparison, points)
        return _cascade(found.control, found.eligible), _cascade(found.treatment, found.eligible)

    def direct(points: Points) -> tuple[Numbers, Numbers]:
        found = worlds(comparison, points)
        return found.control.direct / found.eligible, found.treatment.direct / found.eligible

    def requirements(points: Points) -> Iterator[Requirement]:
        yield from _control_shares(comparison, points)
        if comparison.anchor.generations == 1:
            found = worlds(comparison, points)
            yield _finite(found.control, "With nobody treated")
            yield _finite(found.treatment, "After a launch")

    rollout = comparison.anchor.rollout
    columns = distinct(*(columns_of(comparison, period).values() for period in (rollout.period, rollout.lasting)))
    return Statistic(columns, levels, requirements, cascades, log_scale="level", direct=direct)


def launch_scale(comparison: Comparison[LogMetric]) -> Statistic:
    """Each world's views, over those of the log."""

    def levels(points: Points) -> tuple[Numbers, Numbers]:
        found = worlds(comparison, points)
        return found.control.views / comparison.anchor.views, found.treatment.views / comparison.anchor.views

    return replace(anchored(comparison), levels=levels)


def deep_rate(comparison: Comparison[LogMetric]) -> Statistic:
    """Q_K in each world. It is defined beyond 1."""

    def levels(points: Points) -> tuple[Numbers, Numbers]:
        found = worlds(comparison, points)
        return found.control.rates[-1], found.treatment.rates[-1]

    return Statistic(anchored(comparison).columns, levels)


def reshare_rate_gap(comparison: Comparison[LogMetric]) -> Statistic:
    """The log's own q with nobody treated, and the control's q. They agree when the arms stand for all viewers."""
    comparison = replace(comparison, anchor=replace(comparison.anchor, generations=1))

    def levels(points: Points) -> tuple[Numbers, Numbers]:
        control = {group: point for group, point in points.items() if arm_of(group) == comparison.control}
        return worlds(comparison, points).control.rates[-1], pooled(control, "y_s") / pooled(control, "w_s")

    return Statistic(distinct(COUNTS, anchored(comparison).columns), levels)


def reach_by_origin(comparison: Comparison[LogMetric]) -> Statistic:
    """g_1 and g_s. The second is the larger when some senders outside the arms only reshare."""

    def levels(points: Points) -> tuple[Numbers, Numbers]:
        _, arms = arms_of(comparison, points)
        logged, in_arms = _direct_and_reshared(comparison.anchor, arms)
        return logged[0] / in_arms[0], logged[1] / in_arms[1]

    return Statistic(anchored(comparison).columns, levels)


def _cascade(world: Counterfactual, eligible: Numbers) -> list[float]:
    """The last rate is the one that gives the world's tail."""
    return cascade_of(world.direct / eligible, [*world.rates[:-1], 1 - 1 / world.tail])


def _control_shares(comparison: Comparison[LogMetric], points: Points) -> Iterator[Requirement]:
    own, everyone = arms_of(comparison, points)
    rollout = comparison.anchor.rollout
    if rollout.period == SINCE and not rollout.on_exposure:
        control, _ = comparison.pair(own.points)
        yield Requirement(
            (sent(control) > ROUNDING) | (own.early() <= ROUNDING),
            lambda: "No user in the control shared after being assigned. Check that assigned_at is when each began.",
        )
    if rollout.warm_up_days:
        later, _ = arms_of(comparison, points, rollout.lasting)
        control, _ = comparison.pair(later.points)
        yield Requirement(
            sent(control) > ROUNDING,
            lambda: "No user in the control has shared after their warm-up yet.",
        )
    if comparison.within:
        control, _ = comparison.pair(arms_of(comparison, points, rollout.lasting)[0].points)
        yield Requirement(sent(control) > ROUNDING, lambda: "No user of this segment in the control shared.")
    if comparison.anchor.traffic is None:
        control, _ = comparison.pair(everyone.points)
        yield Requirement(
            sent(control) > ROUNDING,
            lambda: "No user in the control shared, so the number of eligible users is unknown. Set traffic.",
        )


def _finite(world: Counterfactual, when: str) -> Requirement:
    return Requirement(
        world.rates[-1] < 1 - ROUNDING,
        lambda: (
            f"{when}, a view would lead to at least one more (q = {world.rates[-1]:.3g}), "
            "so the cascade has no finite size."
        ),
    )
