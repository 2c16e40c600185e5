"""Every estimator of an experiment, as the rows of the result table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace

from flywheel_spark.stats import cuped, reactivation
from flywheel_spark.stats.corrections import holm, sequential_multiplier, sequential_p_value
from flywheel_spark.stats.delta import Estimate, contrast, undefined
from flywheel_spark.stats.moments import Moments
from flywheel_spark.stats.statistics import Statistic, Undefined, flywheel, poisson, total
from flywheel_spark.stats.users import FIRST_ORDER, Users, value_columns

SHARE_VIEWS = "share_views"
REACTIVATION = "reactivation"

_HEADLINES = ("flywheel_cuped", "flywheel", "rescaled")
"""A metric's headline is the first of these estimators that is defined."""

Found = tuple[str, str, str, Estimate]
"""Metric, estimator, arm and the estimate."""


@dataclass(frozen=True)
class Design:
    """What to estimate. The valued metric at position i has the columns `value_columns(i)`."""

    control: str
    treatments: tuple[str, ...]
    metrics: tuple[str, ...] = ()
    alpha: float = 0.05
    cuped: bool = False
    baselines: bool = False
    progress: float = 1.0
    """The share of the planned experiment that has passed, for sequential intervals."""

    def statistics(self) -> dict[str, Statistic]:
        """The flywheel statistic of `share_views` and of each valued metric."""
        return {SHARE_VIEWS: flywheel()} | {name: flywheel(value_columns(i)) for i, name in enumerate(self.metrics)}


@dataclass(frozen=True)
class Row(Estimate):
    """One row of the result table; docs/outputs.md describes the fields."""

    metric: str = ""
    estimator: str = ""
    arm: str = ""
    segment: str | None = None
    headline: bool = False
    p_holm: float | None = None
    sequential_ci_low: float | None = None
    sequential_ci_high: float | None = None
    sequential_relative_ci_low: float | None = None
    sequential_relative_ci_high: float | None = None
    sequential_p_value: float | None = None
    sequential_p_holm: float | None = None


def overall_rows(users: Users, design: Design, others: Sequence[Found] = ()) -> list[Row]:
    """All estimates over all users. `others` are baselines that need more than the per-user table."""
    moments = users.moments()
    found = [*_from_moments(moments, design), *(_adjusted(users, design) if design.cuped else ())]
    histograms = users.histograms()
    for arm in design.treatments:
        control = moments[design.control]
        if design.baselines and FIRST_ORDER in control.names:
            first_order = total(("y_d", "y_s", FIRST_ORDER))
            found.append((SHARE_VIEWS, "dm_fo", arm, contrast(first_order, control, moments[arm], design.alpha)))
        rescaled = reactivation.rescaled(moments, histograms, design.control, arm, design.alpha)
        found.append((REACTIVATION, "rescaled", arm, rescaled))
        found.append((REACTIVATION, "poisson", arm, contrast(poisson(), control, moments[arm], design.alpha)))
    order = [SHARE_VIEWS, *design.metrics, REACTIVATION]
    found = sorted([*found, *others], key=lambda one: (order.index(one[0]), design.treatments.index(one[2])))
    return _corrected(_rows(found, design, segment=None))


def segment_rows(segments: Mapping[str, Mapping[str, Moments]], design: Design) -> list[Row]:
    """The flywheel estimate and DM within each segment. All segments together are one family for Holm."""
    return _corrected(
        [row for segment, moments in segments.items() for row in _rows(_from_moments(moments, design), design, segment)]
    )


def _from_moments(moments: Mapping[str, Moments], design: Design) -> Iterator[Found]:
    for metric, statistic in design.statistics().items():
        sent = total(statistic.names[3:] or statistic.names[:2])
        for arm in design.treatments:
            for estimator, used in (("flywheel", statistic), ("dm", sent)):
                if design.control in moments and arm in moments:
                    yield metric, estimator, arm, contrast(used, moments[design.control], moments[arm], design.alpha)
                else:
                    yield metric, estimator, arm, undefined("One of the two arms has no users here.")


def _adjusted(users: Users, design: Design) -> Iterator[Found]:
    moments = users.moments()
    pooled = {metric: cuped.pooled_covariates(statistic, moments) for metric, statistic in design.statistics().items()}
    fits: dict[str, dict[str, cuped.Fit]] = {metric: {} for metric in pooled}
    reasons = {}
    for metric, statistic in design.statistics().items():
        for arm in moments:
            name = "the control" if arm == design.control else "the treatment"
            try:
                fits[metric][arm] = cuped.fit(statistic, moments[arm], pooled[metric], name)
            except Undefined as reason:
                reasons[metric, arm] = reason
    variances = users.hc3({metric: {arm: fit.forms for arm, fit in arms.items()} for metric, arms in fits.items()})
    for metric, arms in fits.items():
        for arm in design.treatments:
            if failure := reasons.get((metric, design.control)) or reasons.get((metric, arm)):
                estimate = undefined(failure)
            else:
                pair = variances[metric][design.control], variances[metric][arm]
                estimate = cuped.contrast(arms[design.control], arms[arm], pair, pooled[metric], design.alpha)
            yield metric, "flywheel_cuped", arm, estimate


def _rows(found: Iterator[Found] | Sequence[Found], design: Design, segment: str | None) -> list[Row]:
    rows = [
        Row(metric=metric, estimator=estimator, arm=arm, segment=segment, **asdict(estimate))
        for metric, estimator, arm, estimate in found
    ]
    headlines: dict[tuple[str, str], Row] = {}
    candidates = [row for row in rows if row.estimator in _HEADLINES]
    for row in sorted(candidates, key=lambda row: (row.status != "ok", _HEADLINES.index(row.estimator))):
        headlines.setdefault((row.metric, row.arm), row)
    return [_sequential(replace(row, headline=headlines.get((row.metric, row.arm)) is row), design) for row in rows]


def _sequential(row: Row, design: Design) -> Row:
    if row.effect is None or row.se is None or row.ci_high is None:
        return row
    half = row.se * sequential_multiplier(design.progress, design.alpha)
    p_value = sequential_p_value(row.effect / row.se, design.progress, design.alpha)
    relative_low = relative_high = None
    if row.relative is not None and row.relative_ci_high is not None:
        widened = (row.relative_ci_high - row.relative) * half / (row.ci_high - row.effect)
        relative_low, relative_high = row.relative - widened, row.relative + widened
    return replace(
        row,
        sequential_ci_low=row.effect - half,
        sequential_ci_high=row.effect + half,
        sequential_relative_ci_low=relative_low,
        sequential_relative_ci_high=relative_high,
        sequential_p_value=p_value,
    )


def _corrected(rows: list[Row]) -> list[Row]:
    """Holm's correction over the headline rows that are defined."""
    family = {
        at: (row.p_value, row.sequential_p_value)
        for at, row in enumerate(rows)
        if row.headline and row.p_value is not None and row.sequential_p_value is not None
    }
    fixed, sequential = holm([p for p, _ in family.values()]), holm([p for _, p in family.values()])
    for at, p_holm, sequential_p_holm in zip(family, fixed, sequential, strict=True):
        rows[at] = replace(rows[at], p_holm=p_holm, sequential_p_holm=sequential_p_holm)
    return rows
