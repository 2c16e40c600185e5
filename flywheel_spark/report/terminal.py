"""Results as plain text, at most 100 columns wide."""

from collections.abc import Iterator, Sequence

from flywheel_spark.documents.pretests import AAResults, AATest, Backtest, Plan, Pretest
from flywheel_spark.documents.results import SHARE_VIEWS, SPILLOVER, Events, Results
from flywheel_spark.errors import printable
from flywheel_spark.report import backtest as words
from flywheel_spark.report import calibration, numbers, planning, wording
from flywheel_spark.report.flywheel import Wheel, launches
from flywheel_spark.report.layout import blocks, clipped, paragraph, table_text
from flywheel_spark.report.rows import Shown, shown_rows
from flywheel_spark.report.verdict import Verdict, verdicts
from flywheel_spark.report.worth import worth_sentences
from flywheel_spark.stats.estimators import BY_NAME

_LONGEST_BAR = 50
_BINS = 10
_NEGLIGIBLE = 1e-5
_SHARES_ACROSS = 7
_BESIDE = (SPILLOVER, "flywheel", "dm")


def result_text(results: Results) -> str:
    rows, found = shown_rows(results), verdicts(results)
    return blocks(
        paragraph(f"{results.experiment or 'Experiment'}: {wording.window(results)}"),
        *map(_verdict, found),
        *_findings(results),
        *(_estimates(verdict, rows) for verdict in found),
        paragraph(_legend(results)),
        *(_worth(results, arm) for arm in results.spillover),
        _cascades(results),
        _arms(results),
        _segments(results, [shown for shown in rows if shown.row.segment is not None and shown.row.headline]),
        _events(results.events),
    )


def decisions_text(results: Results) -> str:
    """For one line of the daily job's table."""
    sentences = []
    for verdict in verdicts(results):
        words = verdict.label if len(results.treatments) == 1 else f"{verdict.arm}: {verdict.label.lower()}"
        if (primary := verdict.primary) and primary.shown.defined and verdict.tone != "blocked":
            words += f" ({primary.name} {primary.estimate})"
        sentences.append(f"{words}.")
    return " ".join(sentences)


def pretest_text(pretest: Pretest) -> str:
    if isinstance(pretest, AAResults):
        return aa_text(pretest)
    return plan_text(pretest) if isinstance(pretest, Plan) else backtest_text(pretest)


def aa_text(aa: AAResults) -> str:
    users = numbers.plural(aa.users, "user")
    title = f"A/A tests of {aa.estimator} on {users}, {wording.window(aa)}. {aa.population}"
    return blocks(paragraph(title), *(_aa_test(name, test, aa.alpha) for name, test in aa.tests.items()))


def plan_text(plan: Plan) -> str:
    title = f"Detectable lift by {plan.estimator}, from {wording.window(plan)}."
    return blocks(
        paragraph(f"{title} {planning.meaning(plan)} {plan.population}"),
        *(_plan_needs(plan, metric) for metric in planning.needs_by_metric(plan)),
        *map(_plan_grid, planning.grids(plan)),
        "\n".join(paragraph(str(note), "- ") for note in plan.notes),
    )


def backtest_text(backtest: Backtest) -> str:
    rows = [
        [
            f"{'*' if one.estimator == backtest.trusted else ' '} {one.estimator}",
            words.bias(one, backtest),
            words.error(one),
            words.rate(one.coverage, one.coverage_se),
            words.rate(one.power, one.power_se),
            one.undefined,
        ]
        for one in backtest.results
    ]
    return blocks(
        paragraph(f"Backtest, {numbers.plural(backtest.replicates, 'replicate')}. {words.planted(backtest)}"),
        "\n".join([paragraph(words.finding(backtest)), *(paragraph(text, "  ") for text in words.reasons(backtest))]),
        table_text(["estimator", "bias", "MSE", "coverage", "power", "undefined"], rows),
        "\n".join(
            paragraph(f"{one.estimator}: {one.objection}", hang="  ") for one in backtest.results if one.objection
        ),
        *map(paragraph, words.cautions(backtest)),
    )


def _verdict(verdict: Verdict) -> str:
    first = paragraph(f"{verdict.label.upper()}: “{verdict.arm}”. {verdict.decision.reason}", hang="  ")
    rest = [paragraph(text, "  ") for text in (*verdict.findings, verdict.action, *verdict.notes) if text]
    return "\n".join([first, *rest])


def _findings(results: Results) -> Iterator[str]:
    for checks, label in ((results.checks_with("fail"), "FAILED"), (results.checks_with("warn"), "Warning")):
        for check in checks:
            advice, lines = wording.advice_parts(check)
            text = paragraph(f"{label} ({check.name}): {check.message!s} {advice}", hang="  ")
            yield "\n".join([text, *(f"    {printable(line)}" for line in lines)])


def _estimates(verdict: Verdict, rows: Sequence[Shown]) -> str:
    """Each metric's headline. Under share views stand the estimates `_BESIDE` it."""
    lines, reasons = [], []
    for reading in verdict.readings:
        row = reading.shown.row
        if reading.criterion is None and _is_negligible(reading.shown):
            continue
        text = f"{reading.label}. {reading.demand}" if reading.demand else reading.label
        lines.append([clipped(row.metric), *_figures(reading.shown), text])
        reasons.append(None if reading.shown.defined else row.reason)
        for shown in rows:
            if (shown.row.metric, shown.row.arm, shown.row.segment) == (row.metric, row.arm, None) and _is_listed(
                shown
            ):
                lines.append([f"  {clipped(shown.row.estimator)}", *_figures(shown), ""])
                reasons.append(None if shown.defined else shown.row.reason)
    header = [clipped(verdict.arm), "lift", wording.confidence(verdict.results), "per user", "p", ""]
    explained = [paragraph(reason, "n/a: ") for reason in dict.fromkeys(reasons) if reason]
    return "\n".join([table_text(header, lines), *explained])


def _is_negligible(shown: Shown) -> bool:
    """As reactivation is, where every user receives a view anyway."""
    lift = shown.lead.relative
    return lift.low is not None and lift.high is not None and max(abs(lift.low), abs(lift.high)) < _NEGLIGIBLE


def _is_listed(shown: Shown) -> bool:
    """Baselines are computed only on request, so they are wanted."""
    row = shown.row
    is_baseline = row.estimator in BY_NAME and BY_NAME[row.estimator].baseline
    return not row.headline and (is_baseline or (row.metric == SHARE_VIEWS and row.estimator in _BESIDE))


def _figures(shown: Shown) -> list[str]:
    lead = shown.lead
    ends = lead.relative.ends if lead.relative.bounded else lead.effect.ends
    return [lead.relative.text, ends, lead.effect.text, numbers.p_value(lead.p_value)]


def _legend(results: Results) -> str:
    settings = results.settings
    sentences = ["flywheel is the paper's estimator, and dm an ordinary A/B test."]
    if settings.phases:
        sentences.append("Those two are not valid across phases.")
    sentences.append("Each p tests for no effect; Better and Worse also allow for the number of metrics.")
    if settings.user_metrics:
        sentences.append(wording.user_effects(results))
    return " ".join(sentences)


def _worth(results: Results, arm: str) -> str:
    sentences = worth_sentences(results, arm)
    return paragraph(f"{arm}: {' '.join(sentences)}", hang="  ") if sentences else ""


def _cascades(results: Results) -> str:
    """Today is shown once, unless the treatments' headlines are by different estimators."""
    wheels: dict[str, tuple[str, Wheel]] = {}
    for arm, launch in launches(results).items():
        wheels.setdefault(f"before {launch.estimator}", ("today", launch.before))
        wheels[f"after {arm}"] = f"{clipped(arm)} launched", launch.after
    rows = [[name, *map(numbers.number, (one.direct, one.multiplier, one.total))] for name, one in wheels.values()]
    return (
        table_text([f"{clipped(wording.views(results))} per user", "direct", "multiplier", "total"], rows)
        if rows
        else ""
    )


def _arms(results: Results) -> str:
    return paragraph(
        f"Users: {', '.join(f'{arm.users:,} in {clipped(label)}' for label, arm in results.arms.items())}."
    )


def _segments(results: Results, headlines: Sequence[Shown]) -> str:
    if not headlines:
        return ""
    text = f"Segments: {len({shown.row.segment for shown in headlines}):,}, shown in the report."
    if not results.checks_with("fail"):
        ways = [shown.tone for shown in headlines]
        text += (
            f" Of {numbers.plural(len(ways), 'comparison')} within them, {ways.count('good')} better, "
            f"{ways.count('bad')} worse, {ways.count('unclear')} inconclusive, {ways.count('undefined')} undefined."
        )
    return paragraph(text)


def _events(events: Events) -> str:
    dropped = ", ".join(f"{numbers.count(rows)} {reason}" for reason, rows in events.dropped if rows)
    read, used = numbers.count(events.read), numbers.count(events.used)
    return paragraph(f"Events: {read} read, {used} used. Dropped: {dropped or 'none'}.")


def _aa_test(metric: str, test: AATest, alpha: float) -> str:
    lines = [
        paragraph(f"{metric} ({test.status}): {test.message!s}", hang="  "),
        f"  Splits: {numbers.count(test.replicates)}, of which {numbers.count(test.undefined)} undefined",
        f"  False alarms: {calibration.rate(test)}; {numbers.level(alpha)} expected",
        f"  Uniformity: {calibration.uniformity(test)}",
        "  p-values (the bars should be about equally long):",
        *_bars(test.p_values),
    ]
    return "\n".join(lines)


def _bars(p_values: Sequence[float]) -> Iterator[str]:
    counts = calibration.histogram(p_values, _BINS)
    for at, splits in enumerate(counts):
        bar = "#" * round(_LONGEST_BAR * splits / max(counts))
        yield f"    {at / _BINS:.1f}-{(at + 1) / _BINS:.1f}  {bar:<{_LONGEST_BAR}}  {splits:,}"


def _plan_grid(grid: planning.Grid) -> str:
    lines = [paragraph(f"{grid.metric}, by share of users in the test")]
    for first in range(0, len(grid.shares), _SHARES_ACROSS):
        shares = grid.shares[first : first + _SHARES_ACROSS]
        rows = [[days, *(numbers.percent(grid.cells[days, one].detectable) for one in shares)] for days in grid.days]
        lines.append(table_text(["days", *map(numbers.level, shares)], rows))
    return "\n".join([*lines, *(paragraph(reason, "n/a: ") for reason in grid.reasons)])


def _plan_needs(plan: Plan, metric: str) -> str:
    rows = [[need.days, *planning.need_cells(need)] for need in planning.needs_by_metric(plan)[metric]]
    return f"{paragraph(planning.answer(plan, metric))}\n{table_text(['days', 'users needed', 'share of all'], rows)}"
