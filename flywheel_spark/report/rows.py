"""Result rows as every output shows them: which interval leads, and whether an effect counts as real."""

from dataclasses import dataclass

from flywheel_spark.documents.results import Better, Results, Row
from flywheel_spark.report import numbers
from flywheel_spark.stats.estimators import BY_NAME


@dataclass(frozen=True)
class Interval:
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
    def ends(self) -> str:
        return f"{self._show(self.low)} to {self._show(self.high)}" if self.bounded else numbers.MISSING

    def _show(self, value: float | None) -> str:
        return numbers.lift(value) if self.relative else numbers.change(value)


@dataclass(frozen=True)
class Inference:
    """A row under one kind of inference: fixed-horizon or sequential."""

    effect: Interval
    relative: Interval
    p_value: float | None
    p_holm: float | None


@dataclass(frozen=True)
class Shown:
    """A row in one run. `lead` is the inference that the run calls for, and `beside` is the other."""

    row: Row
    sequential: bool
    alpha: float
    better: Better = "higher"

    @property
    def lead(self) -> Inference:
        return inference(self.row, self.sequential)

    @property
    def beside(self) -> Inference:
        return inference(self.row, not self.sequential)

    @property
    def defined(self) -> bool:
        return self.row.status == "ok"

    @property
    def direction(self) -> str:
        """`up` or `down` on the Holm-adjusted p-value alone; otherwise `unclear`, or `undefined`."""
        if not self.defined or not numbers.known(self.lead.effect.value):
            return "undefined"
        if self.lead.p_holm is None or not self.lead.p_holm < self.alpha:
            return "unclear"
        return "up" if self.lead.effect.value > 0 else "down"

    @property
    def tone(self) -> str:
        """The `direction`, as `good` or `bad` where it is clear."""
        if self.direction not in ("up", "down"):
            return self.direction
        return "good" if (self.direction == "up") == (self.better == "higher") else "bad"

    @property
    def figure(self) -> Interval:
        """The percentage, unless it is missing or disagrees about zero with the difference, which is what is tested."""
        effect, relative = self.lead.effect, self.lead.relative
        return relative if relative.bounded and relative.excludes_zero == effect.excludes_zero else effect

    @property
    def name(self) -> str:
        """A later release's results may have an estimator that this one does not know."""
        return BY_NAME[self.row.estimator].label if self.row.estimator in BY_NAME else self.row.estimator

    @property
    def meaning(self) -> str:
        return BY_NAME[self.row.estimator].meaning if self.row.estimator in BY_NAME else ""


def shown_rows(results: Results) -> list[Shown]:
    """Every row: metrics and arms in the results' order, and within them the headline, then the others by rank."""
    places = {key: at for at, key in enumerate(dict.fromkeys((r.segment, r.metric, r.arm) for r in results.results))}

    def place(row: Row) -> tuple[int, bool, float]:
        rank = BY_NAME[row.estimator].rank if row.estimator in BY_NAME else float("inf")
        return places[row.segment, row.metric, row.arm], not row.headline, rank

    settings = results.settings
    rows = sorted(results.results, key=place)
    return [Shown(row, results.sequential, settings.alpha, settings.better(row.metric)) for row in rows]


def inference(row: Row, sequential: bool) -> Inference:
    if sequential:
        effect = Interval(row.effect, row.sequential_ci_low, row.sequential_ci_high)
        relative = Interval(
            row.relative, row.sequential_relative_ci_low, row.sequential_relative_ci_high, relative=True
        )
        p_values = row.sequential_p_value, row.sequential_p_holm
    else:
        effect = Interval(row.effect, row.ci_low, row.ci_high)
        relative = Interval(row.relative, row.relative_ci_low, row.relative_ci_high, relative=True)
        p_values = row.p_value, row.p_holm
    if (row.control or 0) < 0:
        relative = Interval(relative=True)  # against a negative control, a rise would read as a negative percentage
    return Inference(effect, relative, *p_values)
