"""`analyze` beside peers that do the same work, as whole commands: python -m benchmarks.analyze"""

import argparse
import datetime as dt
import json
import sys
import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from benchmarks.commands import Run, compare, effect, flywheel, in_full, medians, require_agreement, timed, write_config
from benchmarks.logs import START, Assignments, Log
from flywheel_spark.limits import MAX_ARMS, MAX_METRICS, MAX_SEGMENT_VALUES

_OPEN_FILES = 256
_YEAR = Log(events=10_220, users=1000, days=365)
_WORTH_IT = "at least 1.05"
_ENGINES = ("sail", "spark")
_PEERS = {"sail": "duckdb", "spark": "textbook"}


@dataclass(frozen=True)
class Case:
    runner: str
    """One of our engines, which get the log's days as a window, or one of `contenders`."""
    log: Log
    share: float = 0.5
    arms: int = 2
    derive_depth: bool = False
    late: float = 0.0
    """The share of the assigned users who come evenly over the window."""
    cuped: bool = False
    """Whether the first half of the log's days are a pre-period."""
    spillover: bool = False
    full: bool = False
    """Whether it has the log's metrics, a cap and a segment."""
    countries: int = 5
    """The values of that segment."""
    without: str = ""
    """Names of `shortcuts` to turn off, with commas between them."""

    @property
    def pre_period_days(self) -> int:
        return self.log.days // 2 if self.cuped else 0

    @property
    def assignments(self) -> Assignments:
        users = Assignments(
            self.log.users, self.share, arms=self.arms, ids=self.log.ids, countries=self.countries * self.full
        )
        if not self.late:
            return users
        return replace(users, late=self.late, first_day=self.pre_period_days, days=self.log.days - self.pre_period_days)

    def __str__(self) -> str:
        words = [self.runner, f"{self.log.events:,} events", f"{self.log.ids} ids", f"{self.share:.0%} assigned"]
        if self.arms > 2:
            words.append(f"{self.arms} arms")
        if self.derive_depth:
            words.append("derive_depth")
        if self.late:
            words.append(f"{self.late:.0%} late")
        if self.cuped:
            words.append("spillover" if self.spillover else "CUPED")
        if self.full:
            words.append(f"{self.log.metrics} metrics, a cap and {self.countries} countries")
        if self.log.top_sender:
            words.append(f"one sender has {self.log.top_sender:.0%}")
        if self.log.files_per_day > 1:
            words.append(f"{self.log.days * self.log.files_per_day:,} files")
        if self.log.in_one_file:
            words.append("one file")
        if self.without:
            words.append(f"without {self.without}")
        return ", ".join(words)


Comparison = tuple[Case, Case, str]
"""The time of the first over that of the second, and its target. Each group makes its own from the plain log."""


def _against_peers(cases: list[Case], targets: dict[str, str]) -> list[Comparison]:
    return [(case, replace(case, runner=_PEERS[case.runner]), targets[case.runner]) for case in cases]


def _smaller(log: Log, times: float) -> Log:
    return replace(log, events=round(log.events / times), users=round(log.users / times))


def _in_full(engine: str, log: Log, metrics: int = 10) -> Case:
    return Case(engine, replace(_smaller(log, 5), metrics=metrics), share=1, late=0.5, cuped=True, full=True)


def _with_uuids(engine: str, log: Log) -> Case:
    return Case(engine, replace(_smaller(log, 2.5), ids="uuid"))


def full_configuration(log: Log) -> list[Comparison]:
    cases = [_in_full(engine, log) for engine in _ENGINES]
    return _against_peers(cases, {"sail": "at most 3, within 4 GB", "spark": "at most 1"})


def bare_configuration(log: Log) -> list[Comparison]:
    """The full configuration's log and late users, with no metric, CUPED, cap or segment."""
    cases = [replace(_in_full(engine, log), cuped=False, full=False) for engine in _ENGINES]
    return [(case, replace(case, late=0), "") for case in cases]


def uuids(log: Log) -> list[Comparison]:
    cases = [_with_uuids(engine, log) for engine in _ENGINES]
    return _against_peers(cases, {"sail": "at most 1.5", "spark": "at most 0.6"})


def integers(log: Log) -> list[Comparison]:
    cases = [Case(engine, log) for engine in _ENGINES]
    return _against_peers(cases, {"sail": "at most 1.18", "spark": "at most 0.48"})


def growth(log: Log) -> list[Comparison]:
    """Ten times the metrics, the arms and the rows, from a tenth of the full configuration."""
    comparisons = []
    for engine in _ENGINES:
        base = _in_full(engine, _smaller(log, 10), metrics=5)
        larger = _in_full(engine, _smaller(log, 10), metrics=50), replace(base, arms=20), _in_full(engine, log, 5)
        comparisons += [(case, base, "at most 10") for case in larger]
    return comparisons


def at_the_limits(log: Log) -> list[Comparison]:
    """For their memory, on a hundredth of the full configuration's log."""
    base = _in_full("sail", _smaller(log, 100), metrics=MAX_METRICS)
    most_values = replace(base, countries=MAX_SEGMENT_VALUES)
    most_arms = replace(_in_full("sail", _smaller(log, 100)), arms=MAX_ARMS, countries=1)
    return [(case, base, "within 2 GB") for case in (most_values, most_arms)]


def with_depths(log: Log) -> list[Comparison]:
    return [(Case("spark", log, derive_depth=True), Case("spark", log), "")]


def with_late_users(log: Log) -> list[Comparison]:
    return [(Case(engine, log, late=1), Case(engine, log), "at most 1.25") for engine in _ENGINES]


def with_spillover(log: Log) -> list[Comparison]:
    cases = [Case(engine, replace(log, contacts=5), cuped=True) for engine in _ENGINES]
    return [(replace(case, spillover=True), case, "at most 2") for case in cases]


def with_many_contacts(log: Log) -> list[Comparison]:
    """The top sender reaches millions of people."""
    cases = [Case(engine, replace(log, contacts=5), cuped=True, spillover=True) for engine in _ENGINES]
    return [(replace(case, log=replace(case.log, top_sender=0.3)), case, "") for case in cases]


def skewed(log: Log) -> list[Comparison]:
    return [(Case("spark", replace(log, top_sender=0.3)), Case("spark", log), "at most 1.3")]


def small_files(log: Log) -> list[Comparison]:
    many = _in_small_files(log)
    return [(Case("auto", many), Case("auto", replace(many, files_per_day=1)), "at most 3")]


def a_year(log: Log) -> list[Comparison]:
    return [(Case("sail", _YEAR), Case("sail", replace(_YEAR, in_one_file=True)), "at most 2")]


def _in_small_files(log: Log) -> Log:
    """Few rows are the harder case: opening the files is then nearly all of the work."""
    return replace(_smaller(log, 25), days=20, files_per_day=1000)


def shortcuts(log: Log) -> list[Comparison]:
    """Each on a command that it is there for."""
    cases = [
        ("filter", Case("spark", log)),
        ("filter", Case("spark", log, share=0.02)),
        ("filter", Case("sail", log, share=0.02)),
        ("by_key", Case("sail", log)),
        ("bitmaps", Case("sail", log)),
        ("heaps", _in_full("sail", log)),
        ("packed", _in_full("spark", log)),
        ("numbered", _with_uuids("sail", log)),
        ("numbered", _with_uuids("spark", log)),
        ("folder_days", Case("sail", log)),
        ("depth_bitmaps", Case("sail", log, derive_depth=True)),
        ("numbered,tidy_ids", replace(_with_uuids("sail", log), without="numbered")),
        ("checkpoint", Case("auto", _in_small_files(log))),
        ("checkpoint", Case("sail", _YEAR)),
    ]
    quicker = [(replace(case, without=name), case, _WORTH_IT) for name, case in cases]
    in_slices = _in_full("sail", log)
    return [*quicker, (replace(in_slices, without="slices"), in_slices, f"{_WORTH_IT} in memory")]


GROUPS = {
    "full": full_configuration,
    "uuids": uuids,
    "year": a_year,
    "growth": growth,
    "limits": at_the_limits,
    "integers": integers,
    "bare": bare_configuration,
    "depths": with_depths,
    "late": with_late_users,
    "spillover": with_spillover,
    "contacts": with_many_contacts,
    "skew": skewed,
    "files": small_files,
    "shortcuts": shortcuts,
}
_MAIN_GROUPS = ["full", "uuids", "year", "growth", "integers"]


def run_case(case: Case, data: Path, answers: dict[tuple[Log, Assignments, bool], list[float]]) -> Run:
    """Every run must give the answer of the first on the same rows."""
    tables = case.log.path(data), case.assignments.path(data)
    if case.runner in _PEERS.values():
        run = timed(str(case), _peer_command(case, *tables))
        found = json.loads(run.last_line)
    else:
        with tempfile.TemporaryDirectory() as folder:
            run = timed(str(case), _our_command(case, Path(folder), *tables))
            found = effect(Path(folder, "results.json"))
    rows = replace(case.log, files_per_day=1, in_one_file=False)
    require_agreement(found, answers.setdefault((rows, case.assignments, case.cuped), found))
    return run


def _peer_command(case: Case, events: Path, users: Path) -> list[object]:
    command: list[object] = [sys.executable, "-m", "benchmarks.contenders", case.runner, events, users]
    if case.full:
        command += [START + dt.timedelta(case.pre_period_days), case.log.metrics]
    return command


def _our_command(case: Case, folder: Path, events: Path, users: Path) -> list[object]:
    keys = f"derive_depth = {json.dumps(case.derive_depth)}"
    first, last = (START + dt.timedelta(day) for day in (case.pre_period_days, case.log.days - 1))
    window = f"[[experiments]]\nid = 'e'\nstart = {first}\nend = {last}\npre_period_days = {case.pre_period_days}\n"
    if case.spillover:
        window += "spillover = true\n"
    if case.full:
        window += "".join(in_full(case.log.metrics))
    config = write_config(folder / "flywheel.toml", events, users, keys, window)
    arguments = ["analyze", "--config", config, "--out", folder, "--engine", case.runner, "--no-trend"]
    command = flywheel(*arguments)
    if case.without:
        command = [sys.executable, "-m", "benchmarks.shortcuts", case.without, *arguments]
    if case.runner == "auto":
        command = ["sh", "-c", f'ulimit -n {_OPEN_FILES} && exec "$@"', "sh", *command]
    return command


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=50_000_000, help="of the plain log; the others are in proportion")
    parser.add_argument("--data", type=Path, default=Path("benchmark-data"), help="where the logs are kept")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=_MAIN_GROUPS)
    parser.add_argument("--engines", nargs="+", choices=_ENGINES, default=_ENGINES)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    log = Log(args.events, args.events // 10)
    run = partial(run_case, data=args.data.resolve(), answers={})
    for group in args.only:
        comparisons = [pair for pair in GROUPS[group](log) if pair[0].runner in ("auto", *args.engines)]
        costs = medians({case: partial(run, case) for pair in comparisons for case in pair[:2]}, args.rounds)
        for first, second, target in comparisons:
            compare(f"{first} / {second}", costs[first], costs[second], target)


if __name__ == "__main__":
    main()
