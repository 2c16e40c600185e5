"""The delta method: from a statistic and the arms' means to an effect, its interval and its p-value."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from flywheel_spark.stats.lift import Covariance, LiftTest, as_normal, as_student
from flywheel_spark.stats.moments import (
    ArmMeans,
    Array,
    Group,
    by_phase,
    degrees_of_freedom,
    phase_of,
    phase_weight,
    shared_phases,
)
from flywheel_spark.stats.statistics import Comparison, LogScale, Point, Points, Statistic, Undefined, point_of

_ROUNDING = 1e-14
_NEXT_TO_NOTHING = 1e-12
_STEP = 1e-30
_MOST_LOG_WIDTH = 2

Means = Mapping[Group, ArmMeans]


@dataclass(frozen=True)
class Estimate:
    """A treatment against the control. When it cannot be computed, the numbers are None and `reason` says why.

    Attributes:
        status: "ok" or "undefined".
        reason: Why it is undefined.
        control: The metric per user if nobody had the treatment.
        treatment: The metric per user after a launch.
        effect: The second of those less the first.
        se: The effect's standard error.
        ci_low, ci_high: The ends of the effect's interval.
        p_value: Two-sided, against no effect.
        relative: The effect as a share of `control`.
        relative_ci_low, relative_ci_high: The ends of that share's interval. It has no upper end where the control's
            level may be zero.

    Example:
        >>> from flywheel_spark.stats import Moments, estimate
        >>> cov = [[2.0, 0.3, 0.2], [0.3, 0.6, 0.4], [0.2, 0.4, 1.5]]
        >>> control = Moments(users=50_000, mean=[0.8, 0.2, 1.0], cov=cov)
        >>> found = estimate(control, control)
        >>> print(found.status, found.effect, found.p_value)
        ok 0.0 1.0
    """

    status: str = "ok"
    reason: str | None = None
    control: float | None = None
    treatment: float | None = None
    effect: float | None = None
    se: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    p_value: float | None = None
    relative: float | None = None
    relative_ci_low: float | None = None
    relative_ci_high: float | None = None


@dataclass(frozen=True)
class LiftEstimate(Estimate):
    """An estimate with the test behind its relative interval, which the decision needs too."""

    test: LiftTest | None = None


def p_value_of_lift(found: Estimate) -> float:
    """Against no effect, by the test of a lift, which holds when one arm has few events. 1 without an estimate."""
    if not isinstance(found, LiftEstimate) or found.test is None:
        return 1.0
    return 2 * float(ndtr(-abs(found.test.z_score(0))))


def undefined(reason: object) -> Estimate:
    return Estimate(status="undefined", reason=str(reason))


@dataclass(frozen=True, eq=False)
class Linearised:
    """Two levels, and by arm their gradients in that arm's means, which lie along the last axis."""

    control: Array
    treatment: Array
    of_control: dict[Group, Array]
    of_effect: dict[Group, Array]


def linearise(statistic: Statistic, points: Points) -> Linearised:
    """By the complex step, f'(x) = Im f(x + ih)/h, which takes no difference and so is exact to rounding."""
    size, shape = len(statistic.columns), np.shape(next(iter(points.values()))[statistic.columns[0]])
    steps = (1j * _STEP * np.eye(len(points) * size)).reshape(len(points), size, -1, *(1,) * len(shape))
    moved = {
        arm: Point(point.users, {name: point[name] + step for name, step in zip(statistic.columns, own, strict=True)})
        for (arm, point), own in zip(points.items(), steps, strict=True)
    }
    with np.errstate(all="ignore"):
        control, treatment = statistic.levels(points)
        tilted_control, tilted_treatment = statistic.levels(moved)

        def by_arm(level: Array) -> dict[Group, Array]:
            slopes = (level.imag / _STEP).reshape(len(points), size, *shape)
            return dict(zip(points, np.moveaxis(slopes, 1, -1), strict=True))

        return Linearised(control, treatment, by_arm(tilted_control), by_arm(tilted_treatment - tilted_control))


def points_of(means: Means) -> dict[Group, Point]:
    return {group: point_of(own.users, own.names, own.mean) for group, own in means.items()}


def selected(means: Means, statistic: Statistic) -> Means:
    """The means of the statistic's own columns."""
    return {group: own.select(statistic.columns) for group, own in means.items()}


def evaluate(statistic: Statistic, comparison: Comparison, means: Means) -> Linearised:
    """The statistic at these `selected` means. It raises Undefined with the reason if there is none."""
    for arm, role in zip(_largest_phase(comparison, means), comparison.roles.values(), strict=True):
        if arm.units < 2:
            units = "teams" if arm.teams else "users"
            raise Undefined(f"There are fewer than two {units} in {role}, so there is no variance to estimate.")
        if not arm.finite:
            raise Undefined(f"The means or covariances in {role} are not finite numbers.")
        if arm.unadjusted_because:
            raise Undefined(str(arm.unadjusted_because).format(role=role))
    points = points_of(means)
    with np.errstate(all="ignore"):
        for requirement in statistic.requirements(points):
            if not requirement.holds:
                raise Undefined(requirement.reason())
    return linearise(statistic, points)


def _largest_phase(comparison: Comparison, means: Means) -> tuple[ArmMeans, ArmMeans]:
    """The two arms where they weigh most. A phase that has only just begun must not cost the whole estimate."""
    pairs = shared_phases(means, comparison.control, comparison.treatment)
    if not pairs and len(by_phase(means)) > 1:
        raise Undefined("No phase has users of both arms here.")
    if not pairs:
        raise Undefined("One of the two arms has no users here.")
    if len(pairs) == 1:
        return pairs[0]
    return max(pairs, key=lambda pair: phase_weight(pair[0].users, pair[1].users))


def arm_covariance(found: Linearised, arm: Group, means: ArmMeans) -> Array:
    """What the noise of one arm adds to the covariance of the control's level and the effect."""
    gradients = np.array([found.of_control[arm], found.of_effect[arm]])
    if not gradients.any():
        return np.zeros((2, 2))
    cov = gradients @ means.cov @ gradients.T
    # Where the terms cancel, what is left is rounding.
    real = ~(np.diag(cov) <= _ROUNDING * np.diag(np.abs(gradients) @ np.abs(means.cov) @ np.abs(gradients).T))
    return np.asarray(cov * np.outer(real, real))


def covariance(found: Linearised, means: Means) -> Array:
    """Of the control's level and the effect: each group's own noise, and what a phase's adjusted arms share."""
    cov = np.sum([arm_covariance(found, group, own) for group, own in means.items()], axis=0)
    loadings: dict[int, Array] = {}
    for group, own in means.items():
        if own.shared is not None:
            loading = np.array([found.of_control[group], found.of_effect[group]]) @ own.shared
            loadings[phase_of(group)] = loadings.get(phase_of(group), 0) + loading
    return np.asarray(cov + sum(shared @ shared.T for shared in loadings.values()))


def with_pooled_noise(comparison: Comparison, means: Means) -> Means:
    """The same means, where in each phase both arms have the covariance of their users, or teams, taken together.

    A small arm that happens to hold few events then cannot vouch for itself.
    """
    pooled = dict(means)
    for control, treatment in shared_phases({group: group for group in means}, *comparison.roles):
        arms = means[control], means[treatment]
        scatter = sum(arm.units * (arm.units - 1) * arm.cov for arm in arms)
        per_unit = scatter / max(sum(arm.units - 1 for arm in arms), 1)
        for group in (control, treatment):
            pooled[group] = replace(means[group], cov=np.asarray(per_unit / means[group].units))
    return pooled


def degrees_of(comparison: Comparison, means: Means) -> float:
    """Infinite where single users were randomised."""
    return float(degrees_of_freedom(shared_phases(means, comparison.control, comparison.treatment)))


def contrast(statistic: Statistic, comparison: Comparison, means: Means, alpha: float) -> Estimate:
    means = selected(means, statistic)
    try:
        found = evaluate(statistic, comparison, means)
    except Undefined as reason:
        return undefined(reason)
    never_negative = all(
        column.amount.counts_views or column in comparison.never_negative for column in statistic.columns
    )
    with np.errstate(all="ignore"):
        covariances = [covariance(found, means), covariance(found, with_pooled_noise(comparison, means))]
        levels = float(found.control), float(found.treatment)
        return compare(*levels, covariances, alpha, statistic.log_scale, never_negative, degrees_of(comparison, means))


def compare(
    control: float,
    treatment: float,
    covariances: Sequence[Array],
    alpha: float,
    log_scale: LogScale = None,
    never_negative: bool = False,
    degrees: float = math.inf,
) -> Estimate:
    """The difference and the ratio of two levels.

    Each of the `covariances` is of the first level and the difference. The first is the usual one, and any others serve
    only the test of a lift.
    """
    # An arm without a single event has the level 0, whatever rounding leaves of it.
    rounding = _NEXT_TO_NOTHING * max(abs(control), abs(treatment))
    control, treatment = (0.0 if abs(level) < rounding < math.inf else level for level in (control, treatment))
    noises = tuple(Covariance(float(cov[0, 0]), float(cov[0, 1]), float(cov[1, 1])) for cov in covariances)
    effect, se, z = treatment - control, math.sqrt(max(noises[0].effect, 0)), -float(ndtri(alpha / 2))
    if not math.isfinite(effect + sum(map(sum, noises))):
        return undefined("The values are too large to compute with; rescale the metric.")
    if se <= _ROUNDING * max(abs(control), abs(treatment)):
        return undefined("The metric has zero variance: it is the same for every user of an arm.")
    errors = as_student(z, degrees)
    far = stretch(errors * se, control, treatment, log_scale)
    below, above = (errors, errors * far) if effect >= 0 else (errors * far, errors)
    low, high = effect - below * se, effect + above * se
    p_value = 2 * float(ndtr(as_normal(-abs(effect) / se, degrees)))
    test = LiftTest(control, effect, noises, far, never_negative, degrees)
    relative = effect / control if control else None
    return LiftEstimate(
        "ok", None, control, treatment, effect, se, low, high, p_value, relative, *test.interval(z), test
    )


def stretch(half_width: float, control: float, treatment: float, log_scale: LogScale) -> float:
    """How much further an interval reaches when the higher level, or the effect, is taken on the log scale.

    A cascade's size is convex in q, so an estimate that is too small has too small a standard error as well. Noise in q
    multiplies the level, and noise in the loop the effect. Only the end away from zero is stretched, which keeps the
    interval in agreement with the p-value.
    """
    size = max(control, treatment) if log_scale == "level" else abs(treatment - control)
    if log_scale is None or not size or (log_scale == "level" and min(control, treatment) <= 0):
        return 1.0
    width = min(half_width / size, _MOST_LOG_WIDTH)
    return math.expm1(width) / width
