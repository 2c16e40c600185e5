"""Whether the treatment may have been on in the pre-period. CUPED would then take its effect for history."""

from collections.abc import Iterator
from itertools import product

from flywheel_spark.pipeline.cohort import Cohort
from flywheel_spark.pipeline.summary import Summary
from flywheel_spark.pipeline.task import Task
from flywheel_spark.stats import paper
from flywheel_spark.stats.columns import PRE, over
from flywheel_spark.stats.delta import contrast
from flywheel_spark.stats.metrics import Design
from flywheel_spark.stats.moments import means_of

_ASSIGNED_EARLY = 0.01
_UNLIKE = 0.005
"""Less strict than the other tests, since a miss erases the effect and a false alarm only costs precision."""


def signs_of_treatment(task: Task, cohort: Cohort, summary: Summary, design: Design) -> Iterator[str]:
    """A sentence for each sign."""
    if not design.cuped:
        return
    start = task.window.first or 0
    early = sum(users for (day, _), users in cohort.enrolment.items() if day is not None and day < start)
    if early > _ASSIGNED_EARLY * summary.size:
        yield f"By assigned_at, {early / summary.size:.0%} of the users were assigned before {task.experiment.start}."
    means = means_of(summary.users.moments())
    pairs = list(product(design.summed_metrics, design.treatments))
    for metric, arm in pairs:
        comparison = design.comparison(metric, arm)
        sent = paper.total(comparison, *over(PRE, metric.parts))
        gap = contrast(sent, comparison, means, design.alpha)
        if gap.p_value is not None and gap.p_value * len(pairs) < _UNLIKE:
            yield (
                f"In the pre-period, {metric.name} was already {gap.treatment:.4g} per user in {arm} against "
                f"{gap.control:.4g} in {design.control} (p = {gap.p_value:.2g})."
            )
            return
