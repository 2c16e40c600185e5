"""The answer for each treatment arm, in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from flywheel_spark.report import numbers, reading
from flywheel_spark.report.reading import SHARE_VIEWS, Document, Reading

LABELS = {
    "up": "Increase",
    "down": "Decrease",
    "unclear": "Inconclusive",
    "undefined": "No estimate",
    "blocked": "Do not act",
}


@dataclass(frozen=True)
class Verdict:
    arm: str
    kind: str
    """A key of LABELS. A failed check makes every verdict `blocked`."""
    finding: str
    action: str
    notes: tuple[str, ...]
    row: Reading | None
    caution: str = ""
    """Which checks failed, if any did."""

    @property
    def sentence(self) -> str:
        return f"{self.caution} {self.finding}".strip()

    @property
    def label(self) -> str:
        return LABELS[self.kind]


def verdicts(document: Document) -> list[Verdict]:
    """One for each treatment arm, from its `share_views` headline."""
    headlines = [row for row in reading.readings(document) if row.headline and row.segment is None]
    return [_verdict(document, arm, headlines) for arm in reading.treatments(document)]


def _verdict(document: Document, arm: str, headlines: Sequence[Reading]) -> Verdict:
    own = [row for row in headlines if row.arm == arm]
    row = next((row for row in own if row.metric == SHARE_VIEWS), None)
    if reading.checks(document, "fail"):
        return _blocked(document, arm, row)
    if row is None or row.direction == "undefined":
        action = "Do not decide from this run: it says nothing for or against this arm."
        return Verdict(arm, "undefined", _undefined(arm, row), action, (), row)
    notes = (*_disagreements(row, headlines), *_other_metrics(own))
    return Verdict(arm, row.direction, _sentence(document, row), _action(document, row, own), notes, row)


def _blocked(document: Document, arm: str, row: Reading | None) -> Verdict:
    names = [reading.check_name(check["name"]) for check in reading.checks(document, "fail")]
    caution = f"Do not act on this result: {numbers.counted(len(names), 'check')} failed ({', '.join(names)})."
    if row is None or row.direction == "undefined":
        finding = _undefined(arm, row)
    else:
        finding = f"The estimate for “{arm}”, which may be wrong, is {_estimate(document, row)}."
    return Verdict(arm, "blocked", finding, "Deal with what failed, then run the analysis again.", (), row, caution)


def _undefined(arm: str, row: Reading | None) -> str:
    reason = row.reason if row and row.reason else ""
    return f"The effect of “{arm}” on share views cannot be estimated. {reason}".strip()


def _sentence(document: Document, row: Reading) -> str:
    if row.direction == "unclear":
        return (
            f"It is not {'yet ' if reading.sequential(document) else ''}clear whether “{row.arm}” changes share views: "
            f"the estimate is {_estimate(document, row)}."
        )
    verb = "raises" if row.direction == "up" else "lowers"
    return f"“{row.arm}” {verb} share views by an estimated {_estimate(document, row).lstrip('+-')}."


def _estimate(document: Document, row: Reading) -> str:
    unit = "" if row.shown.relative else " views per user"
    return f"{row.shown.text}{unit} ({reading.confidence(document)} {row.shown.interval})"


def _action(document: Document, row: Reading, own: Sequence[Reading]) -> str:
    if row.direction == "down":
        action = "Share views argue against launching this arm."
    elif row.direction == "up" and any(other.direction == "down" for other in own):
        action = "Share views support a launch, but another metric falls: weigh the two."
    elif row.direction == "up":
        action = "Share views support a launch, if the low end of the interval is worth its cost."
    elif reading.sequential(document):
        action = "The data do not show that there is no effect. If a change in the interval matters, gather more data."
    else:
        action = "The data do not show that there is no effect. If a change in the interval matters, run a larger test."
    if warnings := len(reading.checks(document, "warn")):
        which = "warning" if warnings == 1 else numbers.counted(warnings, "warning")
        return f"Read the {which} below before you act. {action}"
    return action


def _disagreements(row: Reading, headlines: Sequence[Reading]) -> Iterator[str]:
    """Why a figure nearby may seem to say otherwise."""
    if row.direction == "unclear" and row.lead.effect.excludes_zero:
        family = sum(other.lead.p_holm is not None for other in headlines)
        yield (
            f"The interval leaves out zero, but it is for one comparison and this experiment makes {family}. "
            f"Allowing for all of them, chance is not ruled out (Holm-adjusted {numbers.p_equals(row.lead.p_holm)})."
        )
    if row.lead.relative.bounded and not row.shown.relative:
        yield (
            f"As a percentage it is {row.lead.relative.text} ({row.lead.relative.interval}). That interval is a "
            "rougher approximation and disagrees about zero; the verdict rests on the difference in views."
        )


def _other_metrics(own: Sequence[Reading]) -> Iterator[str]:
    for direction, verb in (("down", "lowers"), ("up", "raises")):
        moved = [row for row in own if row.metric != SHARE_VIEWS and row.direction == direction]
        if moved:
            yield f"This arm {verb} {'; '.join(map(_movement, moved))}."


def _movement(row: Reading) -> str:
    unit = "" if row.shown.relative else " per user"
    return f"{row.metric} by {row.shown.text.lstrip('+-')}{unit} (interval {row.shown.interval})"
