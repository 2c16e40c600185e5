"""Segments whose values the treatment has changed. Within one of those, the arms hold different kinds of user."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from flywheel_spark.checks.selection import SURPRISING, Association, association
from flywheel_spark.pipeline.cohort import Cohort
from flywheel_spark.pipeline.summary import Summary
from flywheel_spark.stats.evidence import Subgroups
from flywheel_spark.stats.moments import Array, arm_of, phase_of


@dataclass(frozen=True)
class Shifted:
    column: str
    labels: list[Hashable]
    """Of all its values."""
    p_value: float
    example: str
    """The value and the arm that are furthest from the others, in words."""


def shifted_segments(summary: Summary, cohort: Cohort) -> list[Shifted]:
    """The split is tested across each column's values, within phases."""
    found = []
    for column, users in zip(cohort.segments, summary.segments, strict=True):
        labels, sizes = _sizes(users, cohort)
        by_phase = [association(phase) for phase in sizes]
        whole = Association(sum(phase.chi_square for phase in by_phase), sum(phase.degrees for phase in by_phase))
        if whole.p_value * len(cohort.segments) < SURPRISING:
            clearest = sizes[np.argmax([phase.chi_square for phase in by_phase])]
            found.append(Shifted(column, labels, whole.p_value, _example(clearest, labels, cohort.arms)))
    return found


def _sizes(users: Subgroups, cohort: Cohort) -> tuple[list[Hashable], Array]:
    """The labels, and the users by phase, label and arm."""
    labels = list(dict.fromkeys(label for label, _ in users.moments()))
    sizes = np.zeros((len(cohort.phase_starts) + 1, len(labels), len(cohort.arms)))
    for (label, group), moments in users.moments().items():
        sizes[phase_of(group), labels.index(label), cohort.arms.index(arm_of(group))] = moments.users
    return labels, sizes


def _example(sizes: Array, labels: list[Hashable], arms: tuple[str, ...]) -> str:
    shares = sizes / np.maximum(sizes.sum(axis=0), 1)
    gaps = np.abs(shares - shares[:, :1]) * sizes.any(axis=0)
    value, arm = np.unravel_index(np.argmax(gaps), gaps.shape)
    return f"{labels[value]} has {shares[value, arm]:.1%} of {arms[arm]}, and {shares[value, 0]:.1%} of {arms[0]}"
