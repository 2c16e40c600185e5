"""plan.json."""

from pydantic import Field

from flywheel_spark.documents.model import Advising, Document, Model, Number


class PlanRow(Model):
    metric: str
    days: int
    share: float
    users: int
    detectable: Number
    reason: str | None


class PlanNeed(Model):
    """What it takes to find the plan's `lift` in this many days."""

    metric: str
    days: int
    users: int | None
    share: Number
    """Of all users who can be assigned. It is over 1 when they are too few."""
    reason: str | None


class Plan(Document):
    alpha: float
    power: float
    population: str
    notes: list[Advising]
    rows: list[PlanRow]
    estimator: str = "flywheel"
    lift: float | None = None
    needs: list[PlanNeed] = Field(default_factory=list)
