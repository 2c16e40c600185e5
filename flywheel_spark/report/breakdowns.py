"""The parts of an effect.

For share views, direct views × multiplier = total, before and after a launch. For a per-user metric, the own effect
plus the added views times their worth is the total.
"""

from dataclasses import dataclass

from flywheel_spark.documents.results import SHARE_VIEWS, SPILLOVER, Cascade, PerView, Results
from flywheel_spark.report import numbers
from flywheel_spark.report.charts import Axis, linear_axis
from flywheel_spark.report.rows import Interval, Shown, shown_rows
from flywheel_spark.stats.statistics import cascade_of


@dataclass(frozen=True)
class Wheel:
    """The cascade with nobody treated, or after a launch: the views per user at each depth."""

    generations: list[float]

    @property
    def direct(self) -> float:
        return self.generations[0]

    @property
    def total(self) -> float:
        return sum(self.generations)

    @property
    def multiplier(self) -> float:
        return self.total / self.direct if self.direct else 1.0


@dataclass(frozen=True)
class Launch:
    """One treatment. Its effect is split in two parts that add up to it exactly.

    Each is one factor's change times the other's mean over the two worlds, which shares their interaction equally.
    """

    estimator: str
    before: Wheel
    after: Wheel

    @property
    def effect(self) -> float:
        return self.after.total - self.before.total

    @property
    def from_direct(self) -> float:
        return (self.after.direct - self.before.direct) * (self.after.multiplier + self.before.multiplier) / 2

    @property
    def from_multiplier(self) -> float:
        return (self.after.multiplier - self.before.multiplier) * (self.after.direct + self.before.direct) / 2

    @property
    def direct_share(self) -> float | None:
        """None when the parts pull against each other, where shares would mislead."""
        return self.from_direct / self.effect if self.effect and self.from_direct * self.from_multiplier >= 0 else None

    @property
    def generations(self) -> list[tuple[str, float, float]]:
        """Each generation's name, and its views before and after."""
        deepest = len(self.before.generations)
        names = [
            "Direct",
            *(f"Generation {depth}" for depth in range(2, deepest)),
            f"Generation {deepest} and on",
        ]
        return list(zip(names, self.before.generations, self.after.generations, strict=True))


def launches(results: Results) -> dict[str, Launch]:
    """By treatment, where its headline is defined."""
    cascades = results.cascades if results.log else _cascades_of_arms(results)
    return {
        arm: Launch(cascade.estimator, Wheel(cascade.control), Wheel(cascade.treatment))
        for arm, cascade in cascades.items()
    }


def _cascades_of_arms(results: Results) -> dict[str, Cascade]:
    """The first release stored no cascades, but the paper's follow from the arms."""
    finite = {
        label: cascade_of(arm.mean.y_d, [arm.q])
        for label, arm in results.arms.items()
        if arm.multiplier and arm.q is not None
    }
    control = finite.get(results.settings.control)
    treatments = [arm for arm in results.treatments if arm in finite]
    return {arm: Cascade(estimator="flywheel", control=control, treatment=finite[arm]) for arm in treatments if control}


@dataclass(frozen=True)
class Total:
    """One per-user metric in one arm. All figures are per user."""

    shown: Shown
    own_effect: float
    added_views: float
    worth: Interval

    @property
    def through_views(self) -> float:
        return self.added_views * (self.worth.value or 0)

    @property
    def effect(self) -> Interval:
        return self.shown.lead.effect

    @property
    def axis(self) -> Axis:
        return linear_axis([self.own_effect, self.effect.low, self.effect.high])

    @property
    def sentence(self) -> str:
        name, added = self.shown.row.metric, numbers.number(self.added_views, digits=3)
        return (
            f"Each view changes its receiver's {name} by {self.worth.text} ({self.worth.ends}). "
            f"So the own effect of {numbers.change(self.own_effect)}, plus {added} added views "
            f"times that worth, makes a total of {self.effect.text} per user ({self.effect.ends})."
        )


def totals(results: Results, arm: str) -> list[Total]:
    spillover, rows = results.spillover[arm], _spillover_rows(results, arm)
    found = []
    for metric, parts in spillover.breakdowns.items():
        found.append(Total(rows[metric], parts.own_effect, parts.added_views, _interval(spillover.worth[metric])))
    return found


def loop_sentence(results: Results, arm: str) -> str:
    """Empty where there is no estimate of the loop."""
    loop = results.spillover[arm].loop
    if loop is None:
        return ""
    interval, views = _interval(loop), _spillover_rows(results, arm)[SHARE_VIEWS]
    sentence = (
        f"Each view changes the direct views that its receiver sends by {interval.text} ({interval.ends})"
        f"{'' if interval.excludes_zero else ', which may be nothing'}."
    )
    if not views.defined:
        return f"{sentence} {views.row.reason}"
    effect = views.lead.effect
    name = results.settings.called(SHARE_VIEWS)
    return f"{sentence} With that loop, the effect on {name} is {effect.text} per user ({effect.ends})."


def worth_sentences(results: Results, arm: str) -> list[str]:
    """What was measured. The check `spillover` says what could not be."""
    if arm not in results.spillover:
        return []
    sentences = [total.sentence for total in totals(results, arm)]
    return list(filter(None, [*sentences, loop_sentence(results, arm)]))


def _spillover_rows(results: Results, arm: str) -> dict[str, Shown]:
    """By metric."""
    rows = [shown for shown in shown_rows(results) if (shown.row.estimator, shown.row.arm) == (SPILLOVER, arm)]
    return {shown.row.metric: shown for shown in rows}


def _interval(per_view: PerView) -> Interval:
    return Interval(per_view.effect, per_view.ci_low, per_view.ci_high)
