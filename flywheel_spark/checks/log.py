"""Checks of the log's rows."""

from flywheel_spark.advice import joined
from flywheel_spark.checks.check import MANY_INVALID, Facts, fail, ok, p_text, warn
from flywheel_spark.checks.measures import REPEATS, SAMPLED_VIEWS, repeats_by_group
from flywheel_spark.checks.selection import SURPRISING
from flywheel_spark.documents.results import Check
from flywheel_spark.errors import quoted
from flywheel_spark.stats import paper
from flywheel_spark.stats.delta import Estimate, contrast
from flywheel_spark.stats.metrics import VIEWS
from flywheel_spark.stats.moments import means_of

_MANY_DROPPED = 0.05
_PLACEHOLDER_SHARE = 0.05
_MANY_COLLISIONS = 0.0001
_RECEIVED, _SENT = 0.01, 0.03
"""Shares of all views. Real senders differ far more than real receivers do."""
_TIMES_THE_NEXT = 5
"""Times the views of the twentieth most frequent user."""
_FEWEST_VIEWS = 30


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
        "Name a column that is unique per view as event_id, or set dedupe = false under [events].",
    )


def outsized_users(facts: Facts) -> Check | None:
    frequent, sentences = facts.measures.frequent, []
    if frequent.views < _FEWEST_VIEWS:
        return None
    for role, users, share in (("receiver", frequent.receivers, _RECEIVED), ("sender", frequent.senders, _SENT)):
        floor = max(share * frequent.views, _TIMES_THE_NEXT * users[-1].views, _FEWEST_VIEWS)
        sentences += [
            f"The {role} {quoted([one.id])} has {one.views / frequent.views:.1%} of all views."
            for one in users[:5]
            if one.views >= floor
        ]
    if not sentences:
        return ok("outsized_users", "No sender or receiver has an outsized share of the views.")
    return warn(
        "outsized_users",
        " ".join([*sentences, "A crawler, a test account or a default id adds views that no person saw or shared."]),
        "If that is what it is, leave it out with where under [events]. If it is a real user, the result stands.",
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
    if placeholders := facts.measures.placeholders:
        return warn(
            "origins",
            f'Views from many senders have the parent_event_id {quoted(placeholders)}. If that means "no parent", '
            "direct views are being counted as reshares.",
            "Add it to no_parent under [events].",
        )
    if odd and config.events.no_sender is None:
        return warn(
            "origins",
            f'The sender {quoted(odd)} has a large part of all views. If that id means "no sender", discovery views '
            "are being counted as shared ones, and q is too low.",
            "Name it in no_sender under [events]; if it is a real user, set no_sender = [].",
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


# MERGED: Checks that the log's rows mean what they seem to.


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
        gap = contrast(paper.ratio(comparison, REPEATS, SAMPLED_VIEWS), comparison, means, design.alpha)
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
