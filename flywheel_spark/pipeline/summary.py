"""Totalling per user, and summarising that table in as few passes as it allows."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.engine.frames import reused
from flywheel_spark.engine.stages import stage
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.pipeline.cohort import Cohort
from flywheel_spark.pipeline.contacts import per_user_with_contacts
from flywheel_spark.pipeline.per_user import everyone, per_user
from flywheel_spark.pipeline.task import MAIN, Task
from flywheel_spark.pipeline.totals import Totals
from flywheel_spark.pipeline.user_summaries import FEW_COLUMNS, exact_histograms
from flywheel_spark.pipeline.users import SparkUsers
from flywheel_spark.stats.columns import COUNTS, DIRECT_RECEIVED, FIRST_ORDER, PRE, counts_views, joined, valued_metrics
from flywheel_spark.stats.contacts import Regulars
from flywheel_spark.stats.estimators import blocks_of
from flywheel_spark.stats.evidence import Evidence
from flywheel_spark.stats.gathering import Subgroups, segment_evidence
from flywheel_spark.stats.moments import Group, arm_of
from flywheel_spark.stats.statistics import Design, Rollout
from flywheel_spark.stats.users import ArrayUsers, Users

EVERYONE = "everyone"
"""The one arm of a summary without a cohort."""


@dataclass(frozen=True)
class Summary:
    users: Users[Group]
    conflicts: int
    """Users who are listed in two arms."""
    segments: Sequence[Subgroups]
    """One for each segment column, by labels such as country=de."""
    regulars: Regulars | None = None

    @property
    def sizes(self) -> dict[str, int]:
        """By arm."""
        sizes: Counter[str] = Counter()
        for group, moments in self.users.moments().items():
            sizes[arm_of(group)] += moments.users
        return dict(sizes)

    @property
    def size(self) -> int:
        return sum(self.sizes.values())

    @property
    def active(self) -> int:
        """Users in arms who sent or received a view."""
        users = 0
        for histogram in self.users.histograms().values():
            users += int(histogram.copies @ histogram.columns(COUNTS).any(axis=1))
        return users

    def segment_evidence(self, whole: Evidence) -> dict[Hashable, Evidence]:
        found: dict[Hashable, Evidence] = {}
        for users in self.segments:
            found.update(segment_evidence(users, whole))
        return found

    def require_users(self, arms: Sequence[str]) -> None:
        if empty := [arm for arm in arms if arm not in self.sizes]:
            raise InputError(
                f"Every user of the arm {quoted(empty)} is also listed in another arm, and so belongs to neither. If "
                "the table holds several experiments, name their column as experiment_id under [assignments] columns."
            )
        if self.active == 0:
            raise InputError(
                "No user_id of the experiment's arms appears in the log as a sender_id or a receiver_id. "
                "Check that both tables use the same kind of id, written the same way."
            )


def design_of(task: Task, totals: Totals, cohort: Cohort | None, prefix: str = MAIN) -> Design:
    """For the window with this prefix."""
    experiment = task.experiment
    if experiment.affects == "both" and totals.log.stored.lack_receivers:
        raise InputError(
            'affects = "both" needs what each user received, which an earlier release did not store, and the log no '
            "longer has all the final days. Restore them, or remove affects."
        )
    rollout = Rollout(
        late=cohort is not None and cohort.late_users is not None,
        on_exposure=experiment.enrolment == "exposure",
        receivers=experiment.affects == "both",
    )
    control, *treatments = cohort.arms if cohort else [EVERYONE]
    return Design(
        control=control,
        treatments=tuple(treatments),
        anchor=replace(totals.anchor(prefix, len(task.config.valued_metrics), experiment.traffic), rollout=rollout),
        valued=tuple(task.config.valued_metrics),
        per_user=tuple(task.config.user_metrics),
        reactivation=task.config.reactivation,
        alpha=task.config.alpha,
        cuped=PRE in task.windows,
        baselines=task.baselines,
        headline=task.headline,
        cap=experiment.cap,
        spillover=task.spillover,
    )


@dataclass(frozen=True)
class Layout:
    """The columns of a per-user table."""

    blocks: list[tuple[str, ...]]
    counts: tuple[str, ...]
    """Those that the estimators need, and that count views of the main window."""

    @classmethod
    def of(cls, totals: Totals, design: Design) -> "Layout":
        """As the design's estimators need them."""
        blocks = []
        for prefix in totals.windows:
            if prefix == PRE:
                continue
            for block in blocks_of(design).values():
                own = [prefix + name for name in block.names if name != FIRST_ORDER or totals.has(name)]
                blocks.append(joined(own, block.covariates))
                if block.with_contacts:
                    blocks.append(block.with_contacts)
        return cls(blocks, tuple(filter(counts_views, joined(*blocks))))

    def with_receivers(self, design: Design) -> "Layout":
        """With the columns that show whether a treatment acts on receivers."""
        since = design.anchor.rollout.prefix
        blocks: list[tuple[str, ...]] = [(since + DIRECT_RECEIVED.name,)]
        for metric in valued_metrics(design.valued):
            blocks.append((since + metric.received, f"{since}w_s"))
        return replace(self, blocks=self.blocks + blocks)

    @property
    def names(self) -> tuple[str, ...]:
        return joined(*self.blocks)


@contextmanager
def summarised(totals: Totals, cohort: Cohort | None, design: Design) -> Iterator[Summary]:
    """The cohort's users, or without one all users of the log."""
    layout = Layout.of(totals, design)
    if design.treatments and not totals.log.stored.lack_receivers:
        layout = layout.with_receivers(design)
    with ExitStack() as caches:
        with stage(totals.log.views.sparkSession, "Totalling each user's views"):
            if cohort is None:
                table = everyone(totals.sources, layout.names).withColumn("arm", F.lit(0))
                summary = _summary(table, layout, [EVERYONE], {}, caches)
            elif design.spillover:
                table, regulars = per_user_with_contacts(totals, layout.names, cohort, design, caches)
                summary = replace(_summary(table, layout, cohort.groups, cohort.segments, caches), regulars=regulars)
            else:
                table = per_user(totals.sources, layout.names, cohort)
                summary = _summary(table, layout, cohort.groups, cohort.segments, caches)
        yield summary


def _summary(
    table: DataFrame, layout: Layout, groups: list[Group], segments: Mapping[str, Sequence[str]], caches: ExitStack
) -> Summary:
    """With counts alone, one histogram says everything. Otherwise the table is cached and asked several times."""
    only_counts = all(map(counts_views, layout.names)) and not segments
    # With more columns there are often too many vectors, and a table that is not kept would be computed again.
    one_query = only_counts and len(layout.names) <= FEW_COLUMNS
    if not one_query:
        table = caches.enter_context(reused(table))
    if only_counts and (exact := exact_histograms(table, groups, layout.names)):
        return Summary(ArrayUsers.of_histograms(exact.by_group), exact.conflicts, ())
    if one_query:
        table = caches.enter_context(reused(table))

    users = SparkUsers(table, groups, layout.blocks, layout.counts, many_vectors=only_counts)
    by_segment = []
    for index, (name, values) in enumerate(segments.items()):
        by_segment.append(users.by(f"segment_{index}", [f"{name}={value}" for value in values]))
    conflicts = users.all_histograms().conflicts if layout.counts else 0
    return Summary(users, conflicts, by_segment)
