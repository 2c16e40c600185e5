"""Large logs: heavy-tailed, with scattered 64-bit ids, cascades in time, and a few repeated rows."""

import datetime as dt
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

START = dt.date(2026, 11, 1)
DAYS = 28

_GENERATIONS = (0.7, 0.21, 0.063, 0.027)
"""The share of views at each depth, so q is 0.3."""
_REPEATED = 0.001
_MICROSECONDS_AN_HOUR = 3600 * 10**6


@dataclass(frozen=True)
class Log:
    events: int
    users: int
    top_sender: float = 0.0
    """The share of all events that one further sender has."""

    def path(self, data: Path) -> Path:
        """The log's folder, written on first use."""
        folder = data / f"events-{self.events}-{self.users}-{self.top_sender:g}"
        if not (folder / "_SUCCESS").exists():
            for day in range(DAYS):
                (folder / partition(day)).mkdir(parents=True, exist_ok=True)
                pq.write_table(self._day(day), folder / partition(day) / "part.parquet", use_dictionary=False)
            (folder / "_SUCCESS").touch()
        return folder

    def _day(self, day: int) -> pa.Table:
        rng, size = np.random.default_rng(day), self.events // DAYS
        receiver = (self.users * rng.random(size) ** 1.5).astype(np.int64) * 7919 % self.users
        sender = (self.users * rng.random(size) ** 3).astype(np.int64)
        hours, parent = rng.uniform(0, 24, size), np.full(size, -1)
        bounds = np.round(size * np.cumsum([0, *_GENERATIONS])).astype(int)
        for first, middle, last in zip(bounds, bounds[1:], bounds[2:], strict=False):
            chosen = parent[middle:last] = rng.integers(first, middle, last - middle)
            sender[middle:last] = receiver[chosen]
            hours[middle:last] = np.minimum(hours[chosen] + rng.exponential(1, last - middle), 23.999)
        sender[: round(self.top_sender * size)] = 1
        midnight = (START - dt.date(1970, 1, 1)).days + day
        table = pa.table(
            {
                "event_id": scattered(day * size + np.arange(size)),
                "parent_event_id": pa.array(scattered(day * size + parent), mask=parent < 0),
                "sender_id": scattered(sender),
                "receiver_id": scattered(receiver),
                "event_time": pa.array(
                    ((24 * midnight + hours) * _MICROSECONDS_AN_HOUR).astype(np.int64), pa.timestamp("us", "UTC")
                ),
            }
        )
        rows = np.concatenate([np.arange(size), rng.integers(0, size, round(_REPEATED * size))])
        return table.take(rows[np.argsort(hours[rows])])


def partition(day: int) -> str:
    return f"dt={START + dt.timedelta(day)}"


def assignments(data: Path, users: int, share: float, experiments: int = 1) -> Path:
    """Each experiment has its own draw of `share` of the users. User 1, the top sender of a skewed log, is in all."""
    folder = data / f"assignments-{users}-{share:g}-{experiments}"
    for number in range(experiments):
        file = folder / f"experiment_id=e{number}" / "part.parquet" if experiments > 1 else folder / "part.parquet"
        if not file.exists():
            rng = np.random.default_rng(1000 + number)
            chosen = np.union1d(rng.permutation(users)[: round(share * users)], [1])
            arm = pa.array(["control", "treatment"]).take(rng.integers(0, 2, len(chosen)))
            file.parent.mkdir(parents=True, exist_ok=True)
            pq.write_table(pa.table({"user_id": scattered(chosen), "arm": arm}), file)
    return folder


def scattered(numbers: NDArray[np.int64]) -> NDArray[np.int64]:
    """A one-to-one map onto all 64 bits, so that ids neither compress nor sort."""
    mixed = (numbers + 2).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed ^ (mixed >> np.uint64(29))).view(np.int64)
