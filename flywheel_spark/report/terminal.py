"""Results as plain text, at most 100 columns wide."""

import re
from collections.abc import Iterable, Iterator, Sequence

from rich.cells import cell_len, chop_cells, set_cell_size

from flywheel_spark.errors import printable
from flywheel_spark.report import calibration, numbers, planning, reading
from flywheel_spark.report.reading import Document, Reading
from flywheel_spark.report.verdict import Verdict, verdicts

_WIDTH = 100
_LONGEST_LABEL = 22
_LONGEST_BAR = 50
_BINS = 10
_SHARES_ACROSS = 7
_NUMERIC = re.compile(rf"[-+<]? ?\.?\d|{numbers.MISSING}$|-?$")
_QUOTES = str.maketrans("“”", '""')


def table_text(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """An aligned table. Columns of numbers, but for the first, are aligned right."""
    lines = [[_cell(value) for value in row] for row in (header, *rows)]
    columns = []
    for at in range(len(header)):
        cells = [line[at] if at < len(line) else "" for line in lines]
        width = max(map(cell_len, cells))
        right = at > 0 and all(_NUMERIC.match(cell) for cell in cells[1:])
        cells.insert(1, "-" * width)
        gaps = [" " * (width - cell_len(cell)) for cell in cells]
        columns.append([gap + cell if right else cell + gap for cell, gap in zip(cells, gaps, strict=True)])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def result_text(document: Document) -> str:
    rows = reading.readings(document)
    overall = [row for row in rows if row.segment is None]
    return _blocks(
        _wrap(f"{document.get('experiment') or 'Experiment'}: {reading.window(document)}"),
        *map(_verdict, verdicts(document)),
        *_findings(document),
        *(_estimates(document, arm, overall) for arm in reading.treatments(document)),
        _wrap("* The headline estimate. Effects are per user, and count as real only on the Holm-adjusted p-value."),
        _arms(document),
        _segments(document, [row for row in rows if row.segment is not None and row.headline]),
        _events(document["events"]),
    )


def aa_text(aa: Document) -> str:
    title = f"A/A tests on {numbers.counted(aa['users'], 'user')}, {reading.window(aa)}. {aa['population']}"
    return _blocks(_wrap(title), *(_aa_test(name, test, aa["alpha"]) for name, test in calibration.tests(aa)))


def plan_text(plan: Document) -> str:
    return _blocks(
        _wrap(f"Detectable lift, from {reading.window(plan)}. {planning.meaning(plan)} {plan['population']}"),
        *map(_plan_grid, planning.grids(plan)),
        "\n".join(_wrap(note, "- ") for note in plan["notes"]),
    )


def _verdict(verdict: Verdict) -> str:
    rest = [_wrap(text, "  ") for text in (verdict.action, *verdict.notes)]
    return "\n".join([_wrap(verdict.sentence), *rest])


def _findings(document: Document) -> Iterator[str]:
    for status, label in (("fail", "FAILED"), ("warn", "Warning")):
        for check in reading.checks(document, status):
            yield _wrap(f"{label} ({check['name']}): {check['message']} {check.get('advice') or ''}", hang="  ")


def _estimates(document: Document, arm: str, overall: Sequence[Reading]) -> str:
    rows = [row for row in overall if row.arm == arm]
    lines: list[list[str]] = []
    for metric in dict.fromkeys(row.metric for row in rows):
        lines += [[_clip(metric)], *(_estimate(row) for row in rows if row.metric == metric)]
    header = [_clip(arm), "effect", reading.confidence(document), "relative", "p", "Holm p"]
    reasons = dict.fromkeys(row.reason for row in rows if not row.defined and row.reason)
    return "\n".join([table_text(header, lines), *(_wrap(reason, "n/a: ") for reason in reasons)])


def _estimate(row: Reading) -> list[str]:
    name, lead = f"{'*' if row.headline else ' '} {row.estimator}", row.lead
    holm = numbers.p_value(lead.p_holm) if row.headline else ""
    return [name, lead.effect.text, lead.effect.interval, lead.relative.text, numbers.p_value(lead.p_value), holm]


def _arms(document: Document) -> str:
    rows = [
        [
            _clip(label),
            numbers.count(arm["users"]),
            *map(numbers.number, (arm["mean"]["y_d"], arm["q"], arm["multiplier"])),
        ]
        for label, arm in document["arms"].items()
    ]
    return table_text(["arm", "users", "direct views per user", "reshare rate q", "multiplier"], rows)


def _segments(document: Document, headlines: Sequence[Reading]) -> str:
    if not headlines:
        return ""
    text = f"Segments: {len({row.segment for row in headlines}):,}, shown in the report."
    if not reading.checks(document, "fail"):
        ways = [row.direction for row in headlines]
        text += (
            f" Of {numbers.counted(len(ways), 'comparison')} within them, {ways.count('up')} up, "
            f"{ways.count('down')} down, {ways.count('unclear')} inconclusive, {ways.count('undefined')} undefined."
        )
    return _wrap(text)


def _events(events: Document) -> str:
    dropped = ", ".join(f"{numbers.count(rows)} {reason}" for reason, rows in events["dropped"].items() if rows)
    read, used = numbers.count(events["read"]), numbers.count(events["used"])
    return _wrap(f"Events: {read} read, {used} used. Dropped: {dropped or 'none'}.")


def _aa_test(metric: str, test: Document, alpha: float) -> str:
    lines = [
        _wrap(f"{metric} ({test['status']}): {test['message']}", hang="  "),
        f"  Splits: {numbers.count(test['replicates'])}, of which {numbers.count(test['undefined'])} undefined",
    ]
    if len(test["p_values"]):
        lines.append(f"  False alarms: {calibration.rate(test)}; {numbers.level(alpha)} expected")
        lines.append(f"  Uniformity: {calibration.uniformity(test)}")
        lines += ["  p-values (the bars should be about equally long):", *_bars(test["p_values"])]
    return "\n".join(lines)


def _bars(p_values: Sequence[float]) -> Iterator[str]:
    counts = calibration.histogram(p_values, _BINS)
    for at, splits in enumerate(counts):
        bar = "#" * round(_LONGEST_BAR * splits / max(counts))
        yield f"    {at / _BINS:.1f}-{(at + 1) / _BINS:.1f}  {bar:<{_LONGEST_BAR}}  {splits:,}"


def _plan_grid(grid: planning.Grid) -> str:
    lines = [_wrap(f"{grid.metric}, by share of users in the test")]
    for first in range(0, len(grid.shares), _SHARES_ACROSS):
        shares = grid.shares[first : first + _SHARES_ACROSS]
        rows = [[days, *(numbers.percent(grid.cell(days, one)["detectable"]) for one in shares)] for days in grid.days]
        lines.append(table_text(["days", *map(numbers.level, shares)], rows))
    return "\n".join([*lines, *(_wrap(reason, "n/a: ") for reason in grid.reasons)])


def _cell(value: object) -> str:
    if value is None or isinstance(value, float):
        return numbers.number(value)
    return printable(str(value))


def _clip(label: str) -> str:
    """The label in a table's first column. Its end is kept, since that is where labels tend to differ."""
    text = printable(label)
    if cell_len(text) <= _LONGEST_LABEL:
        return text
    end = text[-5:]
    return f"{set_cell_size(text, _LONGEST_LABEL - 3 - cell_len(end))}...{end}"


def _wrap(text: str, first: str = "", hang: str | None = None) -> str:
    """Wrapped by the cells that characters take on a terminal, which `textwrap` does not know."""
    hang = " " * len(first) if hang is None else hang
    room = _WIDTH - max(len(first), len(hang))
    lines: list[str] = []
    for word in printable(text.translate(_QUOTES)).split():
        if lines and cell_len(f"{lines[-1]} {word}") <= room:
            lines[-1] += f" {word}"
        else:
            lines += chop_cells(word, room)
    return first + f"\n{hang}".join(lines)


def _blocks(*blocks: str) -> str:
    return "\n\n".join(block for block in blocks if block)
