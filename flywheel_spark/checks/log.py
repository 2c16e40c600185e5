"""Checks of the log's rows: that they can be read, and that they mean what they seem to."""

from contextlib import ExitStack
from typing import NamedTuple

from pyspark.sql import functions as F

from flywheel_spark.advice import Message, Setting, Under, joined
from flywheel_spark.checks.check import MANY_INVALID, SURPRISING, Facts, InputFacts, fail, ok, p_text, warn
from flywheel_spark.documents.results import Check
from flywheel_spark.errors import quoted
from flywheel_spark.inputs import EventLog
from flywheel_spark.pipeline.cohort import Cohort, agreed_group, agreed_team
from flywheel_spark.pipeline.counting import deduplicates
from flywheel_spark.pipeline.log import has_parents
from flywheel_spark.pipeline.numbered import numbered_like, spelling
from flywheel_spark.pipeline.per_user import same_ids
from flywheel_spark.pipeline.sample import MOST_FREQUENT, ViewSample
from flywheel_spark.pipeline.users import UserTable, users_of
from flywheel_spark.stats import paper
from flywheel_spark.stats.columns import Amount, Column
from flywheel_spark.stats.delta import Estimate, contrast
from flywheel_spark.stats.metrics import VIEWS
from flywheel_spark.stats.moments import Group, Moments, means_of

_MANY_DROPPED = 0.05
_PLACEHOLDER_SHARE = 0.05
_MANY_COLLISIONS = 0.0001
_RECEIVED, _SENT = 0.01, 0.03
"""Shares of all views. Real senders differ far more than real receivers do."""
_TIMES_THE_NEXT = 5
"""Times the views of the twentieth most frequent user."""
_SURELY_RESHARED = 1000
"""A log of so many views has a reshare, unless something has lost them."""
_FEWEST_VIEWS = 30
_SOME_REPEATS, _MANY_REPEATS = 0.02, 0.05
"""Gaps between two arms' shares of repeats. A few accounts can make the second, so it takes less evidence."""
_SOME_UPSTREAM, _MOSTLY_UPSTREAM = 0.02, 0.2
_FEWEST_UPSTREAM = 10
_MANY_DISTANT = 0.001
_VIEWS, _REPEATS = Column(Amount("views")), Column(Amount("repeats"))


def input_files(facts: Facts) -> Check:
    source, table = facts.log.source, facts.table
    notes = [*source.notes, *table.notes, *table.warnings_for(facts.task.experiment)]
    remarks = [*source.remarks, *table.remarks]
    for counted in facts.totals.metric_tables:
        notes += counted.table.notes
        remarks += counted.table.remarks
    if notes:
        return warn("input_files", joined(notes), "Correct the tables, or make sure that this is what you intend.")
    return ok("input_files", joined(["The tables were read as they are written.", *remarks]))


def dropped_rows(facts: Facts) -> Check:
    """Rows without a sender are expected in a log of all views, unless they claim to be reshares."""
    counts, cohort = facts.counts, facts.cohort
    reasons = ", ".join(f"{rows:,} {reason}" for reason, rows in counts.dropped.items() if rows)
    found = f"Dropped from {counts.read:,} rows of the log: {reasons or 'none'}."
    if counts.invalid.by_column:
        found += f" The invalid rows cannot be read in {quoted(sorted(counts.invalid.by_column))}."
    if counts.orphans:
        found += f" {counts.orphans:,} of the rows without a sender claim to be reshares."
    if cohort.invalid_rows:
        found += f" {cohort.invalid_rows:,} invalid rows of the assignments were dropped."
    broken = counts.dropped["invalid"] + counts.orphans
    lost = broken + counts.dropped["duplicate"] + counts.dropped["self_share"]
    rows = counts.used + lost
    if (
        lost <= _MANY_DROPPED * rows
        and broken <= MANY_INVALID * rows
        and cohort.invalid_rows <= MANY_INVALID * cohort.rows
    ):
        return ok("dropped_rows", found)
    return warn(
        "dropped_rows",
        f"{found} Losses that differ between the arms bias the effect.",
        "Ask the log's owner why.",
    )


def event_ids(facts: Facts) -> Check | None:
    counts = facts.counts
    if not facts.task.config.events.dedupe or "event_id" not in facts.log.source.columns:
        return None
    if counts.collisions == 0:
        return ok("event_ids", "No two different views share an event_id.")
    found = (
        f"{counts.collisions:,} rows ({counts.collisions / counts.read:.2%}) have the event_id of a view with another "
        "sender, receiver or content. They are no copies, but were dropped as duplicates."
    )
    if counts.collisions <= _MANY_COLLISIONS * counts.read:
        return ok("event_ids", found)
    return warn(
        "event_ids",
        f"{found} Views per user are too low, and parents may be mistaken.",
        Message("Name a column that is unique per view as event_id, or set ", Setting("events", "dedupe", False), "."),
    )


def outsized_users(facts: Facts) -> Check | None:
    frequent, sentences = facts.sample.frequent, []
    if frequent.views < _FEWEST_VIEWS:
        return None
    for role, users, share in (("receiver", frequent.receivers, _RECEIVED), ("sender", frequent.senders, _SENT)):
        # The list ends early where a few ids have all the views. On a platform of any size, the next then has none.
        ends_early = len(users) < MOST_FREQUENT
        are_few = len(users) == 1 or (ends_early and facts.cohort.rows >= MOST_FREQUENT * _TIMES_THE_NEXT)
        floor = max(share * frequent.views, 0 if are_few else _TIMES_THE_NEXT * users[-1].views, _FEWEST_VIEWS)
        for user in users[:5]:
            if user.views >= floor:
                named = quoted([spelling(facts.log.source, f"{role}_id", user.id)])
                sentences.append(f"The {role} {named} has {user.views / frequent.views:.1%} of all views.")
    if not sentences:
        return ok("outsized_users", "No sender or receiver has an outsized share of the views.")
    return warn(
        "outsized_users",
        " ".join([*sentences, "A crawler, a test account or a default id adds views that no person saw or shared."]),
        Message(
            "If that is what it is, leave it out with where ",
            Under("events"),
            ". If it is a real user, the result stands.",
        ),
    )


def origins(facts: Facts) -> Check:
    config, log, counts = facts.task.config, facts.log.source, facts.counts
    odd = [sender for sender, rows in sorted(counts.odd_senders.items()) if rows > _PLACEHOLDER_SHARE * counts.used]
    if log.origin != "inferred" and counts.direct == 0 and not facts.log.all_views:
        return fail(
            "origins",
            f"By the {log.origin} column every view is a reshare, so no cascade has a beginning.",
            'If a value stands for "no parent", name it in no_parent; if discovery views are parents, include them '
            "in the log, with their event_id.",
        )
    if placeholders := facts.sample.placeholders:
        return warn(
            "origins",
            f'Views from many senders have the parent_event_id {quoted(placeholders)}. If that means "no parent", '
            "direct views are being counted as reshares.",
            Message("Add it to no_parent ", Under("events"), "."),
        )
    if odd and config.events.no_sender is None:
        return warn(
            "origins",
            f'The sender {quoted(odd)} has a large part of all views. If that id means "no sender", discovery views '
            "are being counted as shared ones, and q is too low.",
            Message(
                "Name it in no_sender ",
                Under("events"),
                "; if it is a real user, set ",
                Setting("events", "no_sender", [], "unsaid"),
                ".",
            ),
        )
    if counts.used >= _SURELY_RESHARED and not facts.design.anchor.totals["y_s"]:
        cause = "Check the ids and times" if log.origin == "inferred" else f"Check that {log.origin} is filled in"
        return warn(
            "origins",
            f"None of the {counts.used:,} views is a reshare, so the estimate is that of an ordinary A/B test.",
            f"{cause}: a query or a cast can lose it. If nothing can be reshared here, the result stands.",
        )
    if log.origin == "inferred":
        return warn(
            "origins",
            "Origins are inferred from earlier receipts of the same content. A sender who received it and also found "
            "it alone counts as a resharer; one who received it at the very same time, or before the log begins, "
            "does not.",
            "Log sender_origin or parent_event_id if you can, and times to the second or finer.",
        )
    return ok("origins", f"Origins come from the {log.origin} column.")


def repeated_views(facts: Facts) -> Check | None:
    columns, design = facts.log.source.columns, facts.design
    if "content_id" not in columns or "weight" in columns or facts.task.config.events.unique_views:
        return None
    means = means_of(_repeats_by_group(facts.sample, facts.cohort, facts.log.source))
    for arm in design.treatments:
        comparison = design.comparison(VIEWS, arm)
        gap = contrast(paper.ratio(comparison, _REPEATS, _VIEWS), comparison, means, design.alpha)
        if _repeats_differ(gap, len(design.treatments)):
            return warn(
                "repeated_views",
                f"Of the views sent by {arm}, {gap.treatment:.1%} repeat the sender, receiver and content of another, "
                f"against {gap.control:.1%} in {design.control} ({p_text(gap.p_value or 0)}). One arm may log views "
                "twice, its links may be reopened more, or some accounts may open each other's. All count as views.",
                Message(
                    "Unless such repeats are what you want more of, set ", Setting("events", "unique_views", True), "."
                ),
            )
    return ok("repeated_views", "No arm clearly has more views that repeat a sender, receiver and content.")


def _repeats_by_group(sample: ViewSample, cohort: Cohort, source: EventLog) -> dict[Group, Moments]:
    """Over each group's sampled senders: their `views`, and the `repeats` of a receiver and content among those."""
    triples = sample.triples.groupBy(F.col("sender_id").alias("user_id"), "triple").count()
    senders = triples.groupBy("user_id").agg(F.sum("count").alias("views"), F.count("*").alias("triples"))
    members = numbered_like(source, cohort.frame)
    listed = F.broadcast(same_ids(senders, members)).join(members, "user_id", "inner")
    figures = F.max("views").alias("views"), F.max(F.col("views") - F.col("triples")).alias("repeats")
    table = listed.groupBy("user_id").agg(agreed_group(cohort), *agreed_team(cohort), *figures)
    with ExitStack() as caches:
        users, _ = users_of(UserTable([table], cohort.groups, (_VIEWS, _REPEATS), cohort.rows), caches)
        return users.moments()


def _repeats_differ(gap: Estimate, tests: int) -> bool:
    if gap.effect is None or gap.p_value is None:
        return False
    size, p_value = abs(gap.effect), gap.p_value * tests
    return (size > _SOME_REPEATS and p_value < SURPRISING) or (size > _MANY_REPEATS and p_value < 0.01)


class Resharers(NamedTuple):
    """Counts of the reshares whose parent is in the sample."""

    reshares: int
    upstream: int
    """Those that name their parent's sender as their own."""
    renamed: int
    """Those that name neither end of their parent, as when its receiver has since logged in."""


def resharers(facts: InputFacts) -> Check | None:
    found = count_resharers(facts)
    if not found.reshares:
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


def count_resharers(facts: InputFacts) -> Resharers:
    """Whether each reshare's sender is the one who received its parent."""
    if not has_parents(facts.log.source):
        return Resharers(0, 0, 0)
    rows = facts.sample.families
    ends = F.max("sender_id").alias("sharer"), F.max("receiver_id").alias("viewer")
    parents = rows.where("NOT as_child").groupBy("family").agg(*ends).where("viewer IS NOT NULL")
    children = rows.where("as_child AND generation > 1").join(parents, "family", "inner")
    upstream = "count(CASE WHEN sender_id != viewer AND sender_id = sharer THEN 1 END)"
    renamed = "count(CASE WHEN sender_id != viewer AND sender_id != sharer THEN 1 END)"
    counts = children.selectExpr("count(*) AS reshares", f"{upstream} AS upstream", f"{renamed} AS renamed")
    return Resharers(*counts.collect()[0])


def distant_copies(facts: InputFacts) -> Check | None:
    """Copies that count as views in a daily run, because the first one's day was final when they came."""
    config, sample = facts.task.config, facts.sample
    if not facts.task.as_of or not deduplicates(facts.log.source, config):
        return None
    alike = sample.triples.groupBy("triple") if config.events.unique_views else sample.views.groupBy("key")
    spans = alike.agg(F.count("*").alias("copies"), (F.max("day") - F.min("day")).alias("days"))
    figures = "sum(copies)", "sum(CASE WHEN days > 0 THEN copies - 1 ELSE 0 END)", "max(days)"
    views, distant, days = spans.selectExpr(*figures).collect()[0]
    if not distant or distant / views <= _MANY_DISTANT:
        return None
    return warn(
        "distant_copies",
        f"About {distant / views:.1%} of the views are copies that came after the first one's day was final, up to "
        f"{days} days later. They count twice, and the first can no longer take their outcomes.",
        f"Raise late_days to {days} or more; the next run counts the window again.",
    )
