"""The output folder: each experiment's reports by day, the result history and the index page."""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from flywheel_spark.analysis.trend import points
from flywheel_spark.report.files import result_files, results_table
from flywheel_spark.report.html import index_page
from flywheel_spark.result import SCHEMA_VERSION
from flywheel_spark.storage import Folder, parquet_bytes

_INDEX, _HISTORY = "index.html", "history.parquet"
_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_LONGEST_NAME = 240

Document = dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    """What became of one experiment in one run."""

    experiment: str
    status: str
    """reported, not_started, no_data, ended or failed."""
    message: str
    document: Document | None = None
    trace: str = ""
    """The traceback of a failure that is not the input's fault."""


def folder_name(experiment: str) -> str:
    """The id as one path segment that Spark does not hide, and that no other id and none of our own files has."""
    unsafe = r"[^\w.\-]|^[._]|\.$" if experiment.lower() not in (_INDEX, _HISTORY) else r"\."
    name = re.sub(unsafe, lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), experiment)
    if len(name.encode()) > _LONGEST_NAME:
        return f"{name[:50]}~{hashlib.sha256(experiment.encode()).hexdigest()[:16]}"
    return name


class Output:
    def __init__(self, uri: str) -> None:
        self.folder = Folder.at(uri)

    def latest(self, experiment: str) -> Document | None:
        return next(self._documents(folder_name(experiment)), None)

    def reported_by(self, experiment: str, day: str) -> bool:
        return any(document["end"] <= day for document in self._documents(folder_name(experiment)))

    def publish(self, document: Document) -> None:
        """Write one day's report, then that experiment's part of the history."""
        name, day = folder_name(document["experiment"]), document["end"]
        others = [other for other in self._documents(name) if other["end"] != day]
        history = sorted([*others, document], key=lambda one: one["end"])
        same_window = [one for one in history if one["end"] <= day and _basis(one) == _basis(document)]
        trend = [point for one in same_window for point in points(one["end"], one["results"])]
        (self.folder / name).write_folder(day, result_files(document, trend))
        (self.folder / _HISTORY).write({f"{name}.parquet": parquet_bytes(results_table(history))})
        for folder in (self.folder / name, self.folder / name / day, self.folder / _HISTORY):
            folder.remove_leftovers()

    def write_index(self, outcomes: Sequence[Outcome], as_of: str) -> None:
        """Every experiment with its latest report, whichever day this run was for."""
        by_folder = {folder_name(outcome.experiment): outcome for outcome in outcomes}
        others = [entry.base_name for entry in self.folder.entries() if not entry.is_file]
        entries, days = [], [as_of]
        for name in dict.fromkeys([*by_folder, *others]):
            outcome, document = by_folder.get(name), next(self._documents(name), None)
            if document and (outcome is None or document["end"] > as_of):
                status = ("reported", "") if outcome else ("ended", "It is no longer in the configuration.")
                outcome = Outcome(document["experiment"], *status)
                days.append(document["end"])
            if outcome:
                link = f"{quote(name)}/{document['end']}/report.html" if document else None
                message = "" if outcome.status == "reported" else outcome.message
                entries.append(
                    {
                        "experiment": outcome.experiment,
                        "status": outcome.status,
                        "message": message,
                        "link": link,
                        "document": document,
                    }
                )
        self.folder.write({_INDEX: index_page(entries, max(days)).encode()})
        self.folder.remove_leftovers()

    def _documents(self, name: str) -> Iterator[Document]:
        """An experiment's published results, the latest first. Files that are not ours are passed over."""
        for entry in reversed((self.folder / name).entries()):
            if _DAY.fullmatch(entry.base_name):
                try:
                    document = json.loads((self.folder / name / entry.base_name).read("results.json") or b"")
                except ValueError:
                    continue
                if isinstance(document, dict) and (document.get("schema_version"), document.get("end")) == (
                    SCHEMA_VERSION,
                    entry.base_name,
                ):
                    yield document


def _basis(document: Document) -> tuple[Any, ...]:
    """Results belong on one chart when they agree in these."""
    return document["start"], *(document["settings"][key] for key in ("timezone", "control", "events"))
