"""Beyond the rows: the cascade behind a headline, the lift within each segment, and the best of several treatments.

`progress` is None for one look, and otherwise that of the sequential intervals.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import chdtrc

from flywheel_spark.documents.results import SHARE_VIEWS, Best, Cascade, Decision, Figure, Levels, Row, SegmentLifts
from flywheel_spark.stats.columns import COUNTS, Y_D, Y_S
from flywheel_spark.stats.delta import (
    LiftEstimate,
    Means,
    covariance,
    degrees_of,
    linearise,
    points_of,
    selected,
)
from flywheel_spark.stats.estimators import BY_NAME
from flywheel_spark.stats.evidence import Evidence
from flywheel_spark.stats.lift import LiftTest, as_student
from flywheel_spark.stats.metrics import VIEWS, Metric
from flywheel_spark.stats.results import LiftRow, critical_z, holm, row_of, sequential_p_value
from flywheel_spark.stats.statistics import Anchor, Numbers, Points, Statistic

_STEPS_TO_A_COMMON_LIFT = 5

Days = Sequence[tuple[float, float]]
"""Each day's views, and the share of them that are reshares."""


def cascades_of(evidence: Evidence, rows: Sequence[Row], progress: float | None, days: Days = ()) -> dict[str, Cascade]:
    """By treatment, the views by generation behind its headline of share views, where that is defined."""
    found = {}
    for row in rows:
        if row.metric == SHARE_VIEWS and row.headline and row.segment is None and row.status == "ok":
            found[row.arm] = _cascade(evidence, row, progress, days)
    return found


def _cascade(evidence: Evidence, row: Row, progress: float | None, days: Days) -> Cascade:
    estimator, design = BY_NAME[row.estimator], evidence.design
    comparison = design.comparison(VIEWS, row.arm)
    columns = estimator.statistic(comparison).columns
    comparison, means = estimator.view(evidence).prepared(comparison, columns, estimator.adjusted)
    views = estimator.statistic(comparison)
    direct, means = views.direct, selected(means, views)
    assert views.cascades is not None
    assert direct is not None

    def q(points: Points) -> tuple[Numbers, Numbers]:
        control, treatment = (
            1 - part / whole for part, whole in zip(direct(points), views.levels(points), strict=True)
        )
        return control, treatment

    of_direct, of_q = 0.0, 0.0
    if estimator.anchored and row.control:
        of_direct, of_q = _noise_of_the_log(design.anchor, evidence.by_arm.means, row.control)
        of_q = max(of_q, _noise_between(days))
    errors = as_student(critical_z(design.alpha, progress), degrees_of(comparison, means))
    control, treatment = views.cascades(points_of(means))
    return Cascade(
        estimator=row.estimator,
        control=control,
        treatment=treatment,
        direct=_levels(Statistic(views.columns, direct), means, of_direct, errors),
        q=_levels(Statistic(views.columns, q), means, of_q, errors),
    )


def _noise_of_the_log(anchor: Anchor, means: Means, views_per_user: float) -> tuple[float, float]:
    """The variances that the log's own totals add to the direct views per user, and to q.

    They cancel in an effect, so the estimator takes the totals as given. The arms stand in for all eligible users here.
    """
    arms = [arm.select(COUNTS) for arm in means.values()]
    users = sum(arm.users for arm in arms)
    per_user = sum((arm.users**2 * arm.cov for arm in arms), np.zeros((3, 3))) / users
    _, reshared, received = sum((arm.users * arm.mean for arm in arms), np.zeros(3))
    unexplained = np.array([0, 1, -reshared / received if received else 0])
    eligible = anchor.views / views_per_user
    # Reshares are no steadier than a Poisson count, also where users in no arm send them.
    of_reshares = max(eligible * float(unexplained @ per_user @ unexplained), anchor.totals[Y_S])
    # Without `traffic` the eligible users are counted by the direct views, so the total of those cancels.
    of_direct = 0.0 if anchor.traffic is None else float(per_user[0, 0]) / eligible
    return of_direct, of_reshares / (anchor.totals[Y_D] + anchor.totals[Y_S]) ** 2


def _noise_between(days: Days) -> float:
    """The variance of the log's q, from how it differs by day. This sees viral senders who are in no arm too."""
    if len(days) < 2:
        return 0.0
    views, shares = np.array(days).T
    offsets = views * (shares - np.average(shares, weights=views))
    return float(offsets @ offsets / views.sum() ** 2 * len(days) / (len(days) - 1))


def _levels(statistic: Statistic, means: Means, further_variance: float, errors: float) -> Levels | None:
    found = linearise(statistic, points_of(means))
    with np.errstate(all="ignore"):
        cov = covariance(found, means)
    figures = {}
    for name, level, variance in (("control", found.control, cov[0, 0]), ("treatment", found.treatment, cov.sum())):
        if not math.isfinite(level + variance):
            return None
        half_width = errors * math.sqrt(max(variance, 0) + further_variance)
        figures[name] = Figure(value=level, low=min(level, max(level - half_width, 0)), high=level + half_width)
    return Levels(**figures)


def segment_lifts(
    segments: Mapping[str, Mapping[Hashable, Evidence]], rows: Sequence[Row], whole: Evidence, progress: float | None
) -> list[SegmentLifts]:
    """`segments` has the evidence by column and then by label."""
    design = whole.design
    headlines = {(row.segment, row.metric, row.arm): row for row in rows if row.headline and row.status == "ok"}
    z, found = critical_z(design.alpha, progress), []
    for (column, values), metric, arm in product(segments.items(), design.summed_metrics, design.treatments):
        tests = {}
        for label, evidence in values.items():
            row = headlines.get((str(label), metric.name, arm))
            test = _test_within(row, metric, evidence) if row else None
            if test and test.control > 0:  # against any other, a percentage says nothing
                tests[str(label)] = test
        lifts = {label: _lift(test, z) for label, test in tests.items()}
        p_value = _p_value_of_one_lift(list(tests.values()), design.alpha, progress)
        found.append(
            SegmentLifts(column=column, metric=metric.name, arm=arm, lifts=lifts, p_value=p_value, p_holm=None)
        )

    family = {at: own.p_value for at, own in enumerate(found) if own.p_value is not None}
    for at, p_holm in zip(family, holm(list(family.values())), strict=True):
        found[at] = found[at].model_copy(update={"p_holm": p_holm})
    return found


def _test_within(row: Row, metric: Metric, evidence: Evidence) -> LiftTest | None:
    """An anchored row is the segment's contribution to the whole. Any other row is within the segment already."""
    estimator = BY_NAME[row.estimator]
    if not estimator.anchored:
        return row.test if isinstance(row, LiftRow) else None
    found = estimator.estimate(replace(evidence.design.comparison(metric, row.arm), within=True), evidence)
    return found.test if isinstance(found, LiftEstimate) else None


def _lift(test: LiftTest, z: float) -> Figure:
    low, high = test.interval(z)
    return Figure(value=test.effect / test.control, low=low, high=high)


def _p_value_of_one_lift(tests: Sequence[LiftTest], alpha: float, progress: float | None) -> float | None:
    """Cochran's test, with each segment's error taken at the common lift, so that a few events cannot pass for many."""
    if len(tests) < 2:
        return None
    lifts = np.array([test.effect / test.control for test in tests])
    common = float(np.median(lifts))
    for _ in range(_STEPS_TO_A_COMMON_LIFT):
        variances = np.array([(test.error(common) / test.control) ** 2 for test in tests])
        common = float(np.average(lifts, weights=1 / np.maximum(variances, 1e-300)))
    chi_square = sum(test.z_score(common) ** 2 for test in tests)
    if progress is None:
        return float(chdtrc(len(tests) - 1, chi_square))
    return sequential_p_value(math.sqrt(chi_square), progress, alpha, len(tests) - 1)


def best_of(
    evidence: Evidence, rows: Sequence[Row], decisions: Mapping[str, Decision], progress: float | None
) -> Best | None:
    """None unless two treatments have an estimate of the primary.

    The leader is held against each rival two-sidedly, which already allows for its being picked from them all.
    """
    design, primary = evidence.design, next(iter(decisions.values())).criteria[0]
    own = [row for row in rows if row.metric == primary.metric and row.headline and row.segment is None]
    estimated = {row.arm: row for row in own if row.effect is not None}
    if len(estimated) < 2:
        return None
    passed_over = [arm for arm in estimated if any(own.status == "missed" for own in decisions[arm].criteria[1:])]
    if len(passed_over) == len(estimated):
        passed_over = []
    sign = 1 if primary.better == "higher" else -1
    candidates = [arm for arm in design.treatments if arm not in passed_over]
    best = max((estimated[arm] for arm in candidates if arm in estimated), key=lambda row: sign * (row.effect or 0))

    metric = next(metric for metric in design.metrics if metric.name == primary.metric)
    leads, beaten = {}, {best.arm}
    for rival in [arm for arm in estimated if arm != best.arm]:
        found = BY_NAME[best.estimator].estimate(replace(design.comparison(metric, best.arm), rival=rival), evidence)
        row = row_of(found, design, metric=metric.name, estimator=best.estimator, arm=best.arm, headline=False)
        low, high = (row.ci_low, row.ci_high) if progress is None else (row.sequential_ci_low, row.sequential_ci_high)
        if row.effect is not None and low is not None and high is not None:
            leads[rival] = Figure(value=row.effect, low=low, high=high)
            if min(sign * low, sign * high) > 0:
                beaten.add(rival)
    return Best(arm=best.arm, clear=beaten >= set(candidates), leads=leads, passed_over=passed_over)
