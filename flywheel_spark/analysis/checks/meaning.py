"""Checks that the log's rows mean what they seem to."""

from flywheel_spark.aggregate.repeats import repeats_by_group
from flywheel_spark.analysis.checks.check import Facts, fail, ok, p_text, warn
from flywheel_spark.documents.results import Check
from flywheel_spark.errors import quoted
from flywheel_spark.stats import paper
from flywheel_spark.stats.columns import VIEWS
from flywheel_spark.stats.delta import Estimate, contrast
from flywheel_spark.stats.moments import means_of
from flywheel_spark.stats.selection import SURPRISING

_SOME_REPEATS, _MANY_REPEATS = 0.02, 0.05
"""Gaps between two arms' shares of repeats. A few accounts can make the second, so it takes less evidence."""
_SOME_UPSTREAM, _MOSTLY_UPSTREAM = 0.02, 0.2
_FEWEST_UPSTREAM = 10
_MANY_DISTANT = 0.001


def repeated_views(facts: Facts) -> Check | None:
    columns, design = facts.log.source.columns, facts.design
    if "content_id" not in columns or "weight" in columns or facts.task.config.events.unique_views:
        return None
    means = means_of(repeats_by_group(facts.measures.sample, facts.cohort))
    for arm in design.treatments:
        comparison = design.comparison(VIEWS, arm)
        gap = contrast(paper.ratio(comparison, "repeats", "views"), comparison, means, design.alpha)
        if _repeats_differ(gap, len(design.treatments)):
            return warn(
                "repeated_views",
                f"Of the views sent by {arm}, {gap.treatment:.1%} repeat the sender, receiver and content of another, "
                f"against {gap.control:.1%} in {design.control} ({p_text(gap.p_value or 0)}). One arm may log views "
                "twice, its links may be reopened more, or some accounts may open each other's. All count as views.",
                "Unless such repeats are what you want more of, set unique_views = true under [events].",
            )
    return ok("repeated_views", "No arm clearly has more views that repeat a sender, receiver and content.")


def _repeats_differ(gap: Estimate, tests: int) -> bool:
    if gap.effect is None or gap.p_value is None:
        return False
    size, p_value = abs(gap.effect), gap.p_value * tests
    return (size > _SOME_REPEATS and p_value < SURPRISING) or (size > _MANY_REPEATS and p_value < 0.01)


def resharers(facts: Facts) -> Check | None:
    found = facts.measures.resharers
    if found is None or not found.reshares:
        return None
    share = found.upstream / found.reshares
    if share > _SOME_UPSTREAM and found.upstream >= _FEWEST_UPSTREAM:
        return (fail if share > _MOSTLY_UPSTREAM else warn)(
            "resharers",
            f"{share:.0%} of reshares name the sender of their parent as their own, and not its receiver, as retweet "
            "data do. An earlier sharer is then credited with what others passed on, which overstates the effect.",
            "Make the parent's receiver the sender. docs/recipes.md has the query.",
        )
    if not found.renamed:
        return ok("resharers", "Reshares are sent by those who received their parents.")
    return ok(
        "resharers",
        f"{found.renamed / found.reshares:.1%} of reshares are sent under another id than the one that received their "
        "parent, as when a visitor logs in. That is harmless while it is alike in all arms.",
    )


def distant_copies(facts: Facts) -> Check | None:
    found = facts.measures.distant_copies
    if found is None or found.share <= _MANY_DISTANT:
        return None
    return warn(
        "distant_copies",
        f"About {found.share:.1%} of the views are copies that came after the first one's day was final, up to "
        f"{found.days} days later. They count twice, and the first can no longer take their outcomes.",
        f"Raise late_days to {found.days} or more; the next run counts the window again.",
    )


def currencies(facts: Facts) -> Check | None:
    mixed = dict(facts.measures.currencies)
    for counted in facts.totals.metric_tables:
        mixed |= counted.currencies
    if not mixed:
        return None
    sentences = [
        f"{metric} adds up rows in several currencies, such as {quoted(pair)}." for metric, pair in mixed.items()
    ]
    return warn(
        "currencies",
        " ".join(sentences),
        "Convert the amounts by a query, or keep one currency with the metric's where. If they are in one unit "
        "already, let the column's name say so, as amount_usd does.",
    )
