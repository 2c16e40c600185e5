"""The per-user sums of final days, as a source of the per-user table."""

from collections.abc import Iterable, Mapping

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.aggregate.log_sums import LogSum
from flywheel_spark.aggregate.sources import UserSource
from flywheel_spark.daily.manifest import FinalDays
from flywheel_spark.stats.columns import COUNTS


def stored_source(summed: DataFrame, prefixes: Mapping[str, str], users: int) -> UserSource:
    """Some vectors of the table `totals`, for the users with any view in them. `prefixes` maps new to stored."""
    columns = []
    amounts = {}
    active = F.lit(False)
    for new, old in prefixes.items():
        active |= F.greatest(*(old + name for name in COUNTS)) > 0
        for stored, kind in summed.dtypes:
            if stored.startswith(old):
                name = new + stored.removeprefix(old)
                columns.append(F.col(stored).alias(name))
                # Sail can lose the type of a column that only some of the stacked frames have.
                amounts[name] = f"CAST({name} AS {kind})"
    return UserSource(summed.where(active).select("user_id", *columns), amounts, users)


def stored_sums(summed: DataFrame, final: Iterable[FinalDays]) -> tuple[int, dict[str, LogSum]]:
    """The number of users, and by prefix their sums. The table holds every user, so these are the whole log's."""
    names = [name for name in summed.columns if name != "user_id"]
    users, *totals = summed.agg(F.count("*"), *map(F.sum, names)).collect()[0]
    by_prefix = {}
    for days in final:
        sums = {}
        for name, total in zip(names, totals, strict=True):
            if name.startswith(days.prefix):
                sums[name.removeprefix(days.prefix)] = total or 0
        by_prefix[days.prefix] = LogSum(days.days.last or 0, None, sums)
    return users, by_prefix
