"""Phrases that the terminal and the pages share."""

from flywheel_spark.documents.model import Document
from flywheel_spark.documents.results import SPILLOVER, Check, Results
from flywheel_spark.report import numbers

_SPELLINGS = {"aa": "A/A", "cuped": "CUPED"}


def confidence(results: Results) -> str:
    """The name of the leading interval, such as "95% sequential interval"."""
    return f"{numbers.level(1 - results.settings.alpha)} {'sequential ' if results.sequential else ''}interval"


def window(document: Document) -> str:
    start, end = document.start, document.end
    if start and end:
        return str(start) if start == end else f"{start} to {end}"
    if start or end:
        return f"from {start}" if start else f"up to {end}"
    return "the whole log"


def advice_parts(check: Check) -> tuple[str, list[str]]:
    """The advice's sentences, and the lines of configuration that follow them."""
    sentences, *lines = str(check.advice).split("\n")
    return sentences, lines


def check_name(name: str) -> str:
    """A check's identifier as a heading."""
    first, *rest = [_SPELLINGS.get(word, word) for word in name.split("_")]
    return " ".join([first[:1].upper() + first[1:], *rest])


def views(results: Results) -> str:
    """What the views are called, where it is plain that they are shared ones."""
    return results.settings.view_name or "views"


def user_effects(results: Results) -> str:
    """What the figures of per-user metrics take in. Empty without any."""
    own: dict[str, list[str]] = {}
    total: dict[str, list[str]] = {}
    for row in results.results:
        if row.headline and row.segment is None and row.metric in results.settings.user_metrics:
            (total if row.estimator == SPILLOVER else own).setdefault(row.metric, []).append(row.arm)

    def listed(arms_by_metric: dict[str, list[str]]) -> str:
        names = []
        for metric, arms in arms_by_metric.items():
            names.append(metric if len(arms) == len(results.treatments) else f"{metric} in {' and '.join(arms)}")
        return ", ".join(names)

    sentences = []
    if own:
        sentences.append(
            f"For {listed(own)}, the figure is the own effect: what the feature does to the users who have it. "
            "It leaves out what their shares do to others."
        )
    if total:
        sentences.append(
            f"For {listed(total)}, the figure is the total effect: on the users who have the feature, and on those "
            "whom their shares reach."
        )
    return " ".join(sentences)
