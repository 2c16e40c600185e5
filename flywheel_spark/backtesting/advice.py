"""What a team must change for its analyses to lead with the estimator that a backtest trusts."""

from flywheel_spark.pipeline.log import Depths
from flywheel_spark.pipeline.task import Task

_GENERATIONS = "It was scored with generations: set derive_depth = true under [events], or log a depth column."


def how_to_adopt(trusted: str | None, task: Task, cap: float, depths: Depths) -> str:
    """Only what is not yet set. Empty for a baseline, which cannot be the headline."""
    if trusted == "flywheel":
        return _sentence([] if task.headline == "flywheel" else ['set headline = "flywheel"'])
    if trusted not in ("anchored", "anchored_capped"):
        return ""
    changes = []
    if task.headline == "flywheel":
        changes.append('set headline = "anchored"')
    if trusted == "anchored" and task.experiment.cap:
        changes.append("remove cap")
    if trusted == "anchored_capped" and not task.experiment.cap:
        changes.append(f"set cap = {cap:g} under [[experiments]]")
    if depths == "absent":
        return f"{_sentence(changes)} {_GENERATIONS}"
    return _sentence(changes)


def _sentence(changes: list[str]) -> str:
    if not changes:
        return "With these settings it is the headline."
    return f"To make it an analysis's headline, {' and '.join(changes)}."
