"""Large logs: heavy-tailed, with scattered 64-bit user ids, cascades in time, and a few repeated rows."""

import datetime as dt
from dataclasses import astuple, dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from numpy.typing import NDArray

START = dt.date(2026, 11, 1)

_GENERATIONS = (0.7, 0.21, 0.063, 0.027)
"""The share of views at each depth, so q is 0.3."""
_REPEATED = 0.001
_TO_CONTACTS = 0.7
_MICROSECONDS_AN_HOUR = 3600 * 10**6


@dataclass(frozen=True)
class Log:
    events: int
    users: int
    days: int = 14
    ids: str = "sequential"
    """Either "sequential", for integers with event ids from a counter, or "uuid", for users and events alike."""
    top_sender: float = 0.0
    """The share of all events that one further sender has."""
    files_per_day: int = 1
    in_one_file: bool = False
    """Whether the day is a column, and not a folder."""
    contacts: int = 0
    """If set, most of a sender's views go to this many people."""
    metrics: int = 0
    """If set, the log has a `depth` column, and this many outcomes: outcome_0, outcome_1, ..."""

    def path(self, data: Path) -> Path:
        """The log's folder or file, written on first use."""
        if self.in_one_file:
            days = replace(self, in_one_file=False).path(data)
            file = days.with_name(f"{days.name}.parquet")
            if not file.exists():
                pq.write_table(ds.dataset(days, partitioning="hive").to_table(), file)
            return file
        folder = data / f"events-{self.events}-{self.users}-{self.days}-{self.ids}-{self.top_sender:g}"
        if self.files_per_day > 1:
            folder = folder.with_name(f"{folder.name}-{self.files_per_day}")
        if self.contacts:
            folder = folder.with_name(f"{folder.name}-contacts-{self.contacts}")
        if self.metrics:
            folder = folder.with_name(f"{folder.name}-metrics-{self.metrics}")
        if not (folder / "_SUCCESS").exists():
            for day in range(self.days):
                self._write(self._day(day), folder / partition(day))
            (folder / "_SUCCESS").touch()
        return folder

    def _write(self, table: pa.Table, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        bounds = np.linspace(0, len(table), self.files_per_day + 1).astype(int)
        for number, (first, last) in enumerate(pairwise(bounds)):
            name = f"part-{number}.parquet" if number else "part.parquet"
            pq.write_table(table[first:last], folder / name, use_dictionary=False)

    def _day(self, day: int) -> pa.Table:
        rng, size = np.random.default_rng(day), self.events // self.days
        receiver = (self.users * rng.random(size) ** 1.5).astype(np.int64) * 7919 % self.users
        sender = (self.users * rng.random(size) ** 3).astype(np.int64)
        hours, parent = rng.uniform(0, 24, size), np.full(size, -1)
        bounds = np.round(size * np.cumsum([0, *_GENERATIONS])).astype(int)
        self._send_to_contacts(sender[: bounds[1]], receiver[: bounds[1]], rng)
        for first, middle, last in zip(bounds, bounds[1:], bounds[2:], strict=False):
            chosen = parent[middle:last] = rng.integers(first, middle, last - middle)
            sender[middle:last] = receiver[chosen]
            self._send_to_contacts(sender[middle:last], receiver[middle:last], rng)
            hours[middle:last] = np.minimum(hours[chosen] + rng.exponential(1, last - middle), 23.999)
        sender[: round(self.top_sender * size)] = 1
        order = np.argsort(hours, kind="stable")
        numbers = np.empty(size, np.int64)
        numbers[order] = day * size + np.arange(size) + 1
        ids = _uuids(numbers) if self.ids == "uuid" else pa.array(numbers)
        table = pa.table(
            {
                "event_id": ids,
                "parent_event_id": ids.take(pa.array(parent, mask=parent < 0)),
                "sender_id": user_ids(sender, self.ids),
                "receiver_id": user_ids(receiver, self.ids),
                "event_time": _times(day, hours),
            }
        )
        if self.metrics:
            depth = np.searchsorted(bounds, np.arange(size), side="right")
            table = table.append_column("depth", pa.array(depth))
        for position in range(self.metrics):
            table = table.append_column(f"outcome_{position}", pa.array(rng.exponential(30, size).round(1)))
        copies = 1 + np.bincount(rng.integers(0, size, round(_REPEATED * size)), minlength=size)
        return table.take(np.repeat(order, copies))

    def _send_to_contacts(
        self, sender: NDArray[np.int64], receiver: NDArray[np.int64], rng: np.random.Generator
    ) -> None:
        if self.contacts:
            contact = scattered(sender * self.contacts + rng.integers(0, self.contacts, len(sender))) % self.users
            np.copyto(receiver, contact, where=rng.random(len(sender)) < _TO_CONTACTS)


def _times(day: int, hours: NDArray[np.float64]) -> pa.Array:
    midnight = (START - dt.date(1970, 1, 1)).days + day
    return pa.array(((24 * midnight + hours) * _MICROSECONDS_AN_HOUR).astype(np.int64), pa.timestamp("us", "UTC"))


def partition(day: int) -> str:
    return f"dt={START + dt.timedelta(day)}"


@dataclass(frozen=True)
class Assignments:
    users: int
    share: float = 0.5
    """Of the users, in each experiment. User 1, the top sender of a skewed log, is in all."""
    experiments: int = 1
    arms: int = 2
    ids: str = "sequential"
    first_day: int = 0
    late: float = 0.0
    """The share who come evenly over `days` days, and not as `first_day` begins. With none, no time is given."""
    days: int = 0
    countries: int = 0
    """If set, each user has one of this many."""

    def path(self, data: Path) -> Path:
        """The table's folder, written on first use."""
        folder = data / "-".join(map(str, ("assignments", *astuple(self))))
        for number in range(self.experiments):
            file = (folder / f"experiment_id=e{number}" if self.experiments > 1 else folder) / "part.parquet"
            if not file.exists():
                file.parent.mkdir(parents=True, exist_ok=True)
                pq.write_table(self._draw(number), file)
        return folder

    def _draw(self, number: int) -> pa.Table:
        rng = np.random.default_rng(1000 + number)
        chosen = np.union1d(rng.permutation(self.users)[: round(self.share * self.users)], [1])
        size = len(chosen)
        arms = ["control", "treatment", *(f"variant_{position}" for position in range(2, self.arms))]
        columns = {"user_id": user_ids(chosen, self.ids), "arm": pa.array(arms).take(rng.integers(0, self.arms, size))}
        if self.late:
            hours = rng.uniform(0, 24 * self.days, size) * (rng.random(size) < self.late)
            columns["assigned_at"] = _times(self.first_day, hours)
        if self.countries:
            columns["country"] = pa.array([f"c{code}" for code in range(self.countries)]).take(
                rng.integers(0, self.countries, size)
            )
        return pa.table(columns)


def user_ids(numbers: NDArray[np.int64], ids: str) -> pa.Array:
    return _uuids(numbers + 2**40) if ids == "uuid" else pa.array(scattered(numbers))


def scattered(numbers: NDArray[np.int64]) -> NDArray[np.int64]:
    """A one-to-one map onto all 64 bits, so that ids neither compress nor sort."""
    mixed = (numbers + 2).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed ^ (mixed >> np.uint64(29))).view(np.int64)


def _uuids(numbers: NDArray[np.int64]) -> pa.Array:
    halves = np.column_stack([scattered(numbers), scattered(~numbers)])
    digits = np.frombuffer(halves.tobytes().hex().encode(), np.uint8).reshape(-1, 32)
    text = np.ascontiguousarray(np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1))
    return pa.FixedSizeBinaryArray.from_buffers(pa.binary(36), len(text), [None, pa.py_buffer(text)]).cast(pa.string())
