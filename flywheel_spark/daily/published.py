"""One experiment's published reports. A digest in the state folder spares reading them all again in each run.

The reports are the truth. The digest has their rows and a stamp of each file, and is mended wherever the two differ.
"""

import datetime as dt
import json
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import fs
from pydantic import ValidationError

from flywheel_spark.daily.basis import digest
from flywheel_spark.documents.results import Results
from flywheel_spark.report.files import SCHEMA, results_table
from flywheel_spark.storage import Folder, parquet_bytes

_DAY = r"\d{4}-\d\d-\d\d"
_RESULTS = re.compile(rf"({_DAY})/results\.json")
_REPORTS_KEY = b"flywheel.reports.v2"
"""Where the digest's footer lists its reports. A digest of another version is made again."""


class Report(NamedTuple):
    day: str
    as_of: str
    """The day of the run that made it."""
    basis: str
    """Reports belong on one chart when they agree in this."""
    size: int = 0
    written: float = math.inf
    """The time of its file, in nanoseconds."""


@dataclass(frozen=True)
class Digest:
    reports: list[Report]
    """In the order of their days."""
    rows: pa.Table
    """Their `results_table`, in that order."""

    def only(self, reports: Iterable[Report]) -> "Digest":
        kept = sorted(reports)
        days = pa.array([dt.date.fromisoformat(report.day) for report in kept], pa.date32())
        return Digest(kept, self.rows.filter(pc.is_in(self.rows["date"], days)))

    def with_reports(self, added: dict[Report, Results]) -> "Digest":
        rows = pa.concat_tables([self.rows, results_table(added.values())])
        return Digest(sorted([*self.reports, *added]), rows.sort_by("date"))

    def current(self) -> list[Report]:
        """The reports up to that of the latest run. Any beyond it date from before the end was moved back."""
        if not self.reports:
            return []
        latest = max(self.reports, key=lambda report: (report.as_of, report.written))
        return [report for report in self.reports if report.day <= latest.day]


@dataclass(frozen=True)
class Published:
    folder: Folder
    """The experiment's own, with a folder for each day."""
    digests: Folder
    name: str

    def read(self, day: str) -> Results | None:
        """None where the day has no report of ours."""
        with suppress(ValidationError):
            results = Results.model_validate_json((self.folder / day).read("results.json") or b"")
            if str(results.end) == day:
                return results
        return None

    def latest(self) -> Results | None:
        current = self.digest().current()
        return self.read(current[-1].day) if current else None

    def digest(self, without: str | None = None) -> Digest:
        """Of the reports as they are now. The day `without` is about to be written again."""
        files = self._files()
        files.pop(without or "", None)
        stored = self._stored_digest()

        unchanged = []
        for report in stored.reports:
            file = files.get(report.day)
            if file and (file.size, file.mtime_ns or 0) == (report.size, report.written):
                unchanged.append(report)
                del files[report.day]

        added = {}
        for day, file in files.items():
            if results := self.read(day):
                added[report_of(results)._replace(size=file.size, written=file.mtime_ns or 0)] = results

        if not added and len(unchanged) == len(stored.reports):
            return stored
        digest = stored.only(unchanged).with_reports(added)
        self._store(digest)
        return digest

    def _files(self) -> dict[str, fs.FileInfo]:
        """Each day's results.json."""
        files: dict[str, fs.FileInfo] = {}
        if not any(re.fullmatch(_DAY, entry.base_name) for entry in self.folder.entries()):
            return files  # a folder of the user's, which may be large
        start = len(self.folder.path) + 1
        for entry in self.folder.entries(recursive=True):
            if found := _RESULTS.fullmatch(entry.path[start:]):
                files[found[1]] = entry
        return files

    def _stored_digest(self) -> Digest:
        content = self.digests.read(f"{self.name}.parquet") or b""
        with suppress(pa.ArrowException, OSError, KeyError, TypeError, ValueError):
            table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
            reports = [Report(*fields) for fields in json.loads(table.schema.metadata[_REPORTS_KEY])]
            if table.schema == SCHEMA:
                return Digest(reports, table.replace_schema_metadata(None))
        return Digest([], SCHEMA.empty_table())

    def _store(self, digest: Digest) -> None:
        table = digest.rows.replace_schema_metadata({_REPORTS_KEY: json.dumps(digest.reports)})
        self.digests.write({f"{self.name}.parquet": parquet_bytes(table)})


def report_of(results: Results) -> Report:
    settings = results.settings
    basis = [
        results.start,
        settings.timezone,
        settings.control,
        settings.events,
        settings.events_where,
        settings.assignments_where,
        settings.traffic,
        settings.cap,
        settings.enrolment or "rollout",
        settings.affects,
    ]
    return Report(str(results.end), str(results.run.as_of or results.end), digest(basis))
