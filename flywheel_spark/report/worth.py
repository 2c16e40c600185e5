"""What a view is worth: the own effect, plus the added views times their worth, is the total."""

from dataclasses import dataclass

from flywheel_spark.documents.results import SHARE_VIEWS, SPILLOVER, PerView, Results
from flywheel_spark.report import axes, numbers
from flywheel_spark.report.axes import Axis
from flywheel_spark.report.rows import Interval, Shown, shown_rows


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
        return axes.linear([self.own_effect, self.effect.low, self.effect.high])

    @property
    def sentence(self) -> str:
        name, added = self.shown.row.metric, numbers.number(self.added_views, digits=3)
        return (
            f"Each view changes its receiver's {name} by {self.worth.text} ({self.worth.ends}). "
            f"So the own effect of {numbers.change(self.own_effect)}, plus {added} added views "
            f"times that worth, makes a total of {self.effect.text} per user ({self.effect.ends})."
        )


def totals(results: Results, arm: str) -> list[Total]:
    spillover, rows = results.spillover[arm], _rows(results, arm)
    found = []
    for metric, parts in spillover.breakdowns.items():
        found.append(Total(rows[metric], parts.own_effect, parts.added_views, _interval(spillover.worth[metric])))
    return found


def loop_sentence(results: Results, arm: str) -> str:
    """Empty where there is no estimate of the loop."""
    loop = results.spillover[arm].loop
    if loop is None:
        return ""
    interval, views = _interval(loop), _rows(results, arm)[SHARE_VIEWS]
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
    """All that was measured. The check `spillover` tells of what was not."""
    if arm not in results.spillover:
        return []
    sentences = [total.sentence for total in totals(results, arm)]
    return list(filter(None, [*sentences, loop_sentence(results, arm)]))


def _rows(results: Results, arm: str) -> dict[str, Shown]:
    """By metric."""
    rows = [shown for shown in shown_rows(results) if (shown.row.estimator, shown.row.arm) == (SPILLOVER, arm)]
    return {shown.row.metric: shown for shown in rows}


def _interval(per_view: PerView) -> Interval:
    return Interval(per_view.effect, per_view.ci_low, per_view.ci_high)
