"""What was dropped and how the run was configured, in words."""

from flywheel_spark.report import numbers, reading
from flywheel_spark.report.reading import Document

DROPPED = {
    "duplicate": ("Duplicates", "A repeated event id; one copy is kept"),
    "self_share": ("Self-shares", "Sender and receiver are the same user"),
    "no_sender": ("No sender", "A view that no share caused"),
    "invalid": ("Invalid", "No receiver, or an unreadable time, origin or value"),
}

_ORIGINS = {
    "sender_origin": "Read from sender_origin",
    "parent_event_id": "From parent_event_id",
    "depth": "From depth",
    "inferred": "Inferred from earlier views of the same content",
}


def settings(document: Document) -> list[tuple[str, str]]:
    """Name and value of each setting that has one."""
    given, run = document.get("settings", {}), document.get("run", {})
    split, metrics = given.get("split") or {}, given.get("metrics") or {}
    pre_period, days, users = (given.get(key) for key in ("pre_period_days", "planned_days", "planned_users"))
    found = {
        "Window": reading.window(document),
        "Time zone": given.get("timezone"),
        "Inference": "Sequential: valid under daily looks"
        if reading.sequential(document)
        else "Fixed horizon: one look",
        "Significance level": numbers.level(reading.alpha(document)),
        "Control": given.get("control"),
        "Holdout": given.get("holdout"),
        "Intended split": ", ".join(f"{arm}: {share:g}" for arm, share in split.items()) or "Equal",
        "Population": given.get("population") and numbers.counted(given["population"], "user"),
        "Planned length": days and numbers.counted(days, "day"),
        "Planned size": users and numbers.counted(users, "user"),
        "CUPED pre-period": numbers.counted(pre_period, "day") if pre_period else "Off",
        "Segments": ", ".join(given.get("segments") or ()),
        "Valued metrics": ", ".join(f"{name} (column {column})" for name, column in metrics.items()),
        "Sender's origin": _ORIGINS.get(given.get("origin"), given.get("origin")),
        "De-duplication": "On" if given.get("dedupe") else "Off",
        "Events": given.get("events"),
        "Assignments": given.get("assignments"),
        "Command": run.get("command") and f"flywheel {run['command']}",
        "As of": run.get("as_of"),
    }
    return [(name, str(value)) for name, value in found.items() if value]
