"""All that the estimators may use of one population of users."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from flywheel_spark.stats.delta import Means
from flywheel_spark.stats.moments import Group, Moments, means_of
from flywheel_spark.stats.reactivation import Exposure
from flywheel_spark.stats.statistics import Design, Others
from flywheel_spark.stats.users import Cap, Users


@dataclass(frozen=True)
class ColumnBlock:
    """Columns whose covariances are needed together, and those of the pre-period that adjust them."""

    names: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    with_contacts: tuple[str, ...] = ()
    """Those that the estimator `spillover` needs together. They are not adjusted."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """Of all users in arms, of one segment's, or of those up to one day."""

    design: Design
    moments: Mapping[Group, Moments]
    adjusted: Mapping[str, Means] = field(default_factory=dict)
    """By metric, the means after CUPED."""
    users: Users[Group] | None = None
    """The table itself; not for a segment or a day."""
    exposures: Mapping[str, Exposure] = field(default_factory=dict)
    whole: "Evidence | None" = None
    """For a segment, the evidence of all segments together."""
    cap: Cap | None = None
    capped: "Evidence | None" = None
    """The same users under `cap`."""
    pooled: "Evidence | None" = None
    """Where the groups are phases of arms, the same users by arm alone."""

    @property
    def by_arm(self) -> "Evidence":
        return self.pooled or self

    @property
    def table(self) -> Users[Group]:
        assert self.users is not None
        return self.users

    def means(self, metric: str, adjusted: bool) -> Means:
        return self.adjusted[metric] if adjusted else means_of(self.moments)

    def others(self, metric: str, adjusted: bool) -> dict[Group, Others] | None:
        """For a segment, the users in arms who are not in it."""
        if self.whole is None:
            return None
        own = {arm: (one.users, one.users * one.mean) for arm, one in self.means(metric, adjusted).items()}
        found = {}
        for arm, one in self.whole.means(metric, adjusted).items():
            users, sums = own.get(arm, (0, 0))
            found[arm] = Others(one.users - users, dict(zip(one.names, one.users * one.mean - sums, strict=True)))
        return found
