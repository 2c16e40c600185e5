"""Result rows as every output reads them: which interval leads, and whether an effect counts as real."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from flywheel_spark.report import numbers

Document = Mapping[str, Any]

SHARE_VIEWS = "share_views"
REACTIVATION = "reactivation"
CUPED = "flywheel_cuped"

ESTIMATORS = {
    CUPED: ("Flywheel + CUPED", "The whole cascade, with less noise"),
    "flywheel": ("Flywheel", "The whole cascade"),
    "dm_fo": ("First order (DM-FO)", "Follows one round of resharing only"),
    "dm": ("Difference in means", "An ordinary A/B test: ignores what receivers pass on"),
    "rescaled": ("Rescaled", "Scales each user's own rate of shared views"),
    "poisson": ("Poisson", "The paper's formula: treats all users as alike"),
    "ew": ("Exposure-weighted (EW)", "A baseline over all users"),
    "hew": ("Holdout-weighted (HEW)", "A baseline over the holdout"),
}
"""Name and meaning, in the order shown."""

_SPELLINGS = {"aa": "A/A", "cuped": "CUPED"}


@dataclass(frozen=True)
class Span:
    """An estimate and its interval, either in the metric's units or as a fraction of the control."""

    value: float | None = None
    low: float | None = None
    high: float | None = None
    relative: bool = False

    @property
    def bounded(self) -> bool:
        return all(map(numbers.known, (self.value, self.low, self.high)))

    @property
    def excludes_zero(self) -> bool:
        return self.low is not None and self.high is not None and (self.low > 0 or self.high < 0)

    @property
    def text(self) -> str:
        return self._show(self.value)

    @property
    def interval(self) -> str:
        return f"{self._show(self.low)} to {self._show(self.high)}" if self.bounded else numbers.MISSING

    def _show(self, value: float | None) -> str:
        return numbers.lift(value) if self.relative else numbers.change(value)


@dataclass(frozen=True)
class Inference:
    """A row under one kind of inference: fixed-horizon or sequential."""

    effect: Span
    relative: Span
    p_value: float | None
    p_holm: float | None


@dataclass(frozen=True)
class Reading:
    """One result row. `lead` is the inference that the run calls for, and `beside` is the other."""

    metric: str
    estimator: str
    arm: str
    segment: str | None
    headline: bool
    defined: bool
    reason: str | None
    control: float | None
    treatment: float | None
    lead: Inference
    beside: Inference
    alpha: float

    @property
    def direction(self) -> str:
        """`up` or `down` on the Holm-adjusted p-value alone; otherwise `unclear`, or `undefined`."""
        if not self.defined or not numbers.known(self.lead.effect.value):
            return "undefined"
        if self.lead.p_holm is None or not self.lead.p_holm < self.alpha:
            return "unclear"
        return "up" if self.lead.effect.value > 0 else "down"

    @property
    def shown(self) -> Span:
        """The percentage, unless it is missing or disagrees about zero with the difference, which is what is tested."""
        effect, relative = self.lead.effect, self.lead.relative
        return relative if relative.bounded and relative.excludes_zero == effect.excludes_zero else effect

    @property
    def name(self) -> str:
        return ESTIMATORS.get(self.estimator, (self.estimator, ""))[0]

    @property
    def meaning(self) -> str:
        return ESTIMATORS.get(self.estimator, ("", ""))[1]


def readings(document: Document) -> list[Reading]:
    """Every row: metrics and arms in the document's order, and within them the headline, then the baselines."""
    rows = [_reading(row, sequential(document), alpha(document)) for row in document["results"]]
    groups = {key: at for at, key in enumerate(dict.fromkeys((row.segment, row.metric, row.arm) for row in rows))}
    rank = {name: at for at, name in enumerate(ESTIMATORS)}
    return sorted(
        rows,
        key=lambda row: (
            groups[row.segment, row.metric, row.arm],
            not row.headline,
            rank.get(row.estimator, len(rank)),
        ),
    )


def sequential(document: Document) -> bool:
    return bool(document.get("run", {}).get("inference") == "sequential")


def alpha(document: Document) -> float:
    return float(document.get("settings", {}).get("alpha", 0.05))


def confidence(document: Document) -> str:
    """The name of the leading interval, such as "95% sequential interval"."""
    return f"{numbers.level(1 - alpha(document))} {'sequential ' if sequential(document) else ''}interval"


def treatments(document: Document) -> list[str]:
    return [label for label, arm in document["arms"].items() if arm["role"] == "treatment"]


def checks(document: Document, status: str) -> list[Document]:
    return [check for check in document.get("checks", ()) if check["status"] == status]


def window(document: Document) -> str:
    start, end = document.get("start"), document.get("end")
    if start and end:
        return str(start) if start == end else f"{start} to {end}"
    if start or end:
        return f"from {start}" if start else f"up to {end}"
    return "the whole log"


def stale(document: Document, as_of: str) -> bool:
    """Whether the document is from a run before that day's."""
    return (document.get("run", {}).get("as_of") or document.get("end") or "") < as_of


def check_name(name: str) -> str:
    """A check's identifier as a heading. The reshare rate q keeps its case."""
    first, *rest = [_SPELLINGS.get(word, word) for word in name.split("_")]
    return " ".join([first if first == "q" else first[:1].upper() + first[1:], *rest])


def _reading(row: Document, is_sequential: bool, level: float) -> Reading:
    fixed, anytime = _inference(row, ""), _inference(row, "sequential_")
    return Reading(
        metric=row["metric"],
        estimator=row["estimator"],
        arm=row["arm"],
        segment=row.get("segment"),
        headline=bool(row.get("headline")),
        defined=row["status"] == "ok",
        reason=row.get("reason"),
        control=row.get("control"),
        treatment=row.get("treatment"),
        lead=anytime if is_sequential else fixed,
        beside=fixed if is_sequential else anytime,
        alpha=level,
    )


def _inference(row: Document, prefix: str) -> Inference:
    effect = Span(row.get("effect"), row.get(f"{prefix}ci_low"), row.get(f"{prefix}ci_high"))
    relative = Span(
        row.get("relative"), row.get(f"{prefix}relative_ci_low"), row.get(f"{prefix}relative_ci_high"), True
    )
    if (row.get("control") or 0) < 0:
        relative = Span(relative=True)  # against a negative control, a rise would read as a negative percentage
    return Inference(effect, relative, row.get(f"{prefix}p_value"), row.get(f"{prefix}p_holm"))
