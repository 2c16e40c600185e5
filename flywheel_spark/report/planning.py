"""A plan document as one grid per metric: days down, share of users across."""

from dataclasses import dataclass

from flywheel_spark.documents.pretests import Plan, PlanNeed, PlanRow
from flywheel_spark.report import numbers
from flywheel_spark.report.grouping import grouped


@dataclass(frozen=True)
class Grid:
    metric: str
    days: list[int]
    shares: list[float]
    cells: dict[tuple[int, float], PlanRow]

    @property
    def reasons(self) -> list[str]:
        """Why cells are empty, each reason once."""
        return list(dict.fromkeys(cell.reason for cell in self.cells.values() if cell.reason))


def grids(plan: Plan) -> list[Grid]:
    metrics: dict[str, dict[tuple[int, float], PlanRow]] = {}
    for row in plan.rows:
        metrics.setdefault(row.metric, {})[row.days, row.share] = row
    return [
        Grid(metric, sorted({days for days, _ in cells}), sorted({share for _, share in cells}), cells)
        for metric, cells in metrics.items()
    ]


def meaning(plan: Plan) -> str:
    return (
        f"Each figure is the smallest relative lift that a test finds {numbers.level(plan.power)} of the time, at "
        f"a significance level of {numbers.level(plan.alpha)}. The users in the test are split evenly in two arms."
    )


def needs_by_metric(plan: Plan) -> dict[str, list[PlanNeed]]:
    return grouped(plan.needs, lambda need: need.metric)


def need_cells(need: PlanNeed) -> tuple[str, str]:
    """Its users, and their share of all."""
    too_many = need.share is not None and need.share > 1
    return numbers.count(need.users), "more than all" if too_many else numbers.percent(need.share)


def answer(plan: Plan, metric: str) -> str:
    """The shortest test that finds the plan's lift."""
    goal = f"a lift of {numbers.level(plan.lift or 0)} in {metric}"
    needs = needs_by_metric(plan)[metric]
    known = [need for need in needs if need.share is not None]
    if not known:
        return f"It is not known what it takes to find {goal}. {needs[0].reason}"
    for need in known:
        if (need.share or 0) <= 1:
            days = numbers.plural(need.days, "day")
            return f"To find {goal}, test {need.users:,} users ({numbers.percent(need.share)} of all) for {days}."
    days = numbers.plural(known[-1].days, "day")
    return (
        f"All users are too few to find {goal}: even {days} would take {known[-1].users:,}. Try a longer history, "
        "a cap or a pre-period."
    )
