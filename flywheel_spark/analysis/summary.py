"""Summaries of the per-user table, in as few passes as it allows."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from pyspark.sql import DataFrame

from flywheel_spark.aggregate.users import SparkUsers, exact_histograms, from_histograms
from flywheel_spark.engine.frames import reused
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.stats.moments import COUNTS, Moments
from flywheel_spark.stats.users import Users


@dataclass(frozen=True)
class Summary:
    users: Users
    conflicts: int
    """Users who are listed in two arms."""
    segments: dict[str, dict[str, Moments]]

    @property
    def active(self) -> int:
        """Users in arms who sent or received a view."""
        return int(sum(one.copies @ one.vectors.any(axis=1) for one in self.users.histograms().values()))

    def require_users(self, arms: Sequence[str]) -> None:
        if empty := [arm for arm in arms if arm not in self.users.moments()]:
            raise InputError(
                f"Every user of the arm {quoted(empty)} is also listed in another arm, and so belongs to neither. If "
                "the table holds several experiments, name their column as experiment_id under [assignments] columns."
            )
        if self.active == 0:
            raise InputError(
                "No user_id of the experiment's arms appears in the log as a sender_id or a receiver_id. "
                "Check that both tables use the same kind of id, written the same way."
            )


@contextmanager
def summarised(
    table: DataFrame, arms: Sequence[str], blocks: Sequence[Sequence[str]], segments: Mapping[str, Sequence[str]]
) -> Iterator[Summary]:
    """With counts alone, one histogram says everything. Otherwise the table is cached and asked several times."""
    if list(blocks) == [COUNTS] and not segments and (exact := exact_histograms(table, arms)):
        yield Summary(from_histograms(exact[0]), exact[1], {})
        return
    with reused(table) as kept:
        users = SparkUsers(kept, arms, blocks)
        by_segment = {
            f"{name}={values[code]}": moments
            for index, (name, values) in enumerate(segments.items())
            for code, moments in users.moments_by(f"segment_{index}").items()
        }
        yield Summary(users, users.conflicts, by_segment)
