"""summary.md: a result in a few lines, to paste into a chat or a pull request. It has no table, which chats lack."""

import re

from flywheel_spark.documents.results import Results
from flywheel_spark.errors import printable
from flywheel_spark.report import numbers, wording
from flywheel_spark.report.readings import Reading
from flywheel_spark.report.verdict import Verdict, verdicts
from flywheel_spark.report.worth import worth_sentences

_MARKUP = re.compile(r"[\\`*\[\]<>&|~#$@]|(?<![^\W_])_|_(?![^\W_])|:(?=//|\w+:)|(?<=www)\.")


def summary_markdown(results: Results) -> str:
    users = numbers.plural(sum(arm.users for arm in results.arms.values()), "user")
    facts = f"{wording.window(results).capitalize()}, {users}, {wording.confidence(results)}s."
    blocks = [f"## {_text(results.experiment or 'Sharing experiment')}", facts]
    for verdict in verdicts(results):
        blocks += _verdict(verdict)

    findings = []
    for checks, label in ((results.checks_with("fail"), "Failed"), (results.checks_with("warn"), "Warning")):
        for check in checks:
            findings.append(f"- **{label}** ({_text(check.name)}): {_text(str(check.message))}")
    blocks.append("\n".join(findings) or f"All {numbers.plural(len(results.checks), 'check')} passed.")
    return "\n\n".join(blocks) + "\n"


def _verdict(verdict: Verdict) -> list[str]:
    blocks = [f"**{_text(verdict.arm)}: {verdict.label}.** {_text(verdict.decision.reason)}"]
    blocks.append(_text(" ".join([*verdict.findings, verdict.action, *verdict.notes])))
    if verdict.tone != "blocked":
        blocks.append("\n".join(map(_metric, verdict.readings)))
        if worth := worth_sentences(verdict.results, verdict.arm):
            blocks.append(_text(" ".join(worth)))
    return blocks


def _metric(reading: Reading) -> str:
    name = f"**{_text(reading.name)}**" + (f", {reading.scope}" if reading.scope else "")
    if not reading.shown.defined:
        return f"- {name}: no estimate."
    demand = f" {reading.demand}." if reading.demand else ""
    return f"- {name}: {reading.estimate} ({reading.figure.ends}).{demand} {reading.label}."


def _text(text: str) -> str:
    """On one line, and with nothing that would be read as markup or as a link."""
    return _MARKUP.sub(lambda found: f"\\{found[0]}", " ".join(printable(text).split()))
