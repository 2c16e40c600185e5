"""The summaries that the statistics ask for, computed in Spark from the per-user table."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Generic, TypeVar

from numpy.typing import ArrayLike
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from flywheel_spark.pipeline import user_sql as sql
from flywheel_spark.pipeline import user_summaries
from flywheel_spark.pipeline.user_summaries import Histograms, exact_histograms, mean_histograms, with_constants
from flywheel_spark.stats.columns import COUNTS, joined
from flywheel_spark.stats.moments import Array, Histogram, Linear, Moments
from flywheel_spark.stats.users import ArrayUsers, Cap, Heavy, Key, Regression, Units, sent_by_period

Value = TypeVar("Value")


class SparkUsers(Generic[Key]):
    """`stats.users.Users` over a DataFrame, whose `arm` column is a position in `groups`.

    Covariances are taken within each of `blocks`, and are NaN across them. Histograms are of `counts`;
    `many_vectors` says that an exact one is known to be too large.
    """

    def __init__(
        self,
        table: DataFrame,
        groups: Sequence[Key],
        blocks: Sequence[Sequence[str]],
        counts: tuple[str, ...] = COUNTS,
        many_vectors: bool = False,
    ) -> None:
        self._table = table
        self._groups = tuple(groups)
        self._blocks = blocks
        self._counts = counts
        self._many_vectors = many_vectors
        self._codes = {group: code for code, group in enumerate(groups)}
        # Not `cached_property`: before Python 3.12 it has one lock for all instances, so threads would take turns.
        self._moments: dict[Key, Moments] | None = None
        self._histograms: Histograms[Key] | None = None

    def by(self, column: str, labels: Sequence[Hashable]) -> "SparkUsers[tuple[Hashable, Key]]":
        """The same users, grouped first by a column whose codes stand for `labels`."""
        code = F.col(column) * len(self._groups) + F.col("arm")
        table = self._table.where(F.col("arm") >= 0).withColumn("arm", code)
        groups = [(label, group) for label in labels for group in self._groups]
        return SparkUsers(table, groups, self._blocks)

    def over(self, prefix: str) -> "SparkUsers[Key]":
        """The same users with the columns of one window alone, under their plain names."""
        blocks = []
        for block in self._blocks:
            if block[0].startswith(prefix):
                blocks.append([name.removeprefix(prefix) for name in block])
        columns = [F.col(prefix + name).alias(name) for name in joined(*blocks)]
        return SparkUsers(self._table.select("user_id", "arm", *columns), self._groups, blocks)

    def moments(self) -> dict[Key, Moments]:
        if self._moments is None:
            self._moments = self._by_group(user_summaries.moments(self._table, self._blocks))
        return self._moments

    def histograms(self) -> dict[Key, Histogram]:
        return self.all_histograms().by_group

    def all_histograms(self) -> Histograms[Key]:
        """The histograms, and what their query tells of the users in no group."""
        if self._histograms is None and not self._many_vectors:
            self._histograms = exact_histograms(self._table, self._groups, self._counts)
        if self._histograms is None:
            sends = F.col("y_d") + F.col("y_s") > 0  # so that idle users keep a row of their own
            self._histograms = mean_histograms(self._table, self._groups, self._counts, F.rint("w_s"), sends)
        return self._histograms

    def moments_without(self, shares: Mapping[Key, Linear], floor: float) -> dict[Key, Moments]:
        square = sql.squared(self._by_code(shares))
        light = self._table.where(f"coalesce({square} <= {sql.double(floor)}, true)")
        return self._by_group(user_summaries.moments(light, self._blocks))

    def hc3(self, fits: Mapping[Key, Regression]) -> dict[Key, Array]:
        if not fits:
            return {}
        return self._by_group(user_summaries.hc3(self._table, self._by_code(fits)))

    def heavy(self, shares: Mapping[str, Mapping[Key, Linear]], floor: float) -> dict[str, dict[Key, Heavy]]:
        if not shares:
            return {}
        terms = []
        for forms in shares.values():
            square = sql.squared(self._by_code(forms))
            is_heavy = f"{square} > {sql.double(floor)}"
            terms.append(f"CASE WHEN {is_heavy} THEN 1 ELSE 0 END")
            terms.append(f"CASE WHEN {is_heavy} THEN {square} ELSE 0 END")
        sums = self._by_group(sql.sums_by_arm(self._table, terms))

        found: dict[str, dict[Key, Heavy]] = {}
        for at, (metric, forms) in enumerate(shares.items()):
            found[metric] = {}
            for group in forms:
                users, share = sums[group][2 * at : 2 * at + 2]
                found[metric][group] = Heavy(int(users), share)
        return found

    def units(self, group: Key, shares: Mapping[str, Linear]) -> dict[str, Units]:
        """Counts collapse to their histogram. For other columns, all but the heaviest users are hashed into buckets."""
        histogram = self.histograms()[group]
        of_counts, others = {}, {}
        for metric, form in shares.items():
            if histogram.exact and set(form.names) <= set(histogram.names):
                of_counts[metric] = form
            else:
                others[metric] = form

        found = ArrayUsers.of_histograms({group: histogram}).units(group, of_counts)
        if others:
            found.update(user_summaries.buckets(self._table, self._codes[group], others))
        return found

    def senders(self, names: tuple[str, ...], prefix: str) -> dict[Key, Histogram]:
        table = self._table.select("arm", *(F.col(prefix + name).alias(name) for name in names))
        return mean_histograms(table, self._groups, names, F.rint(F.col("y_d") + F.col("y_s"))).by_group

    def regrouped(self, into: Mapping[Key, Key]) -> "SparkUsers[Key]":
        wholes = {whole: code for code, whole in enumerate(dict.fromkeys(into.values()))}
        # A group that `into` leaves out has no users.
        codes = [str(wholes[into[group]] if group in into else 0) for group in self._groups]
        code = F.expr(f"element_at(array({', '.join(codes)}), CAST(greatest(arm, 0) + 1 AS INT))")
        table = self._table.where(F.col("arm") >= 0).withColumn("arm", code)
        return SparkUsers(table, list(wholes), self._blocks, self._counts, self._many_vectors)

    def capped(self, caps: Mapping[Key, Cap]) -> "SparkUsers[Key]":
        numbers: dict[int, dict[str, ArrayLike]] = {}
        for code, cap in self._by_code(caps).items():
            numbers[code] = {"limit": cap.limit}
            for name, weights in cap.terms.items():
                numbers[code][name] = list(weights.values())
        table, own = with_constants(self._table, numbers)

        limit = own["limit"]
        limited = {}
        for prefix, names in sent_by_period(joined(*self._blocks)).items():
            for name in names:
                limited[name] = f"({name} * {limit} / greatest({prefix}y_d + {prefix}y_s, {limit}))"

        replaced = dict(limited)
        for name, weights in next(iter(caps.values())).terms.items():
            replaced[name] = sql.dot(own[name], [limited[term] for term in weights])

        columns = [f"{replaced.get(name, name)} AS {name}" for name in self._table.columns]
        return SparkUsers(table.selectExpr(*columns), self._groups, self._blocks, self._counts)

    def _by_code(self, by_group: Mapping[Key, Value]) -> dict[int, Value]:
        return {self._codes[group]: value for group, value in by_group.items()}

    def _by_group(self, by_code: Mapping[int, Value]) -> dict[Key, Value]:
        return {self._groups[code]: value for code, value in by_code.items()}
