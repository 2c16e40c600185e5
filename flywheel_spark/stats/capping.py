"""Capping what single users send, in a way that keeps the cascade's multiplier."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flywheel_spark.stats.columns import MOST_GENERATIONS, Y_D, Y_S, Column, Period, distinct, sent_columns, sent_from
from flywheel_spark.stats.metrics import LogMetric
from flywheel_spark.stats.moments import Array, Histogram
from flywheel_spark.stats.users import Block, Key, Users


@dataclass(frozen=True, eq=False)
class Cap:
    """A user who sent more than `limit` views has all their sent columns multiplied by limit / sent.

    The same is done within the pre-period, so that the heaviest users do not decide CUPED's slopes.
    """

    limit: int
    period: Period
    """The one that the limit was found in."""
    terms: Mapping[Column, Mapping[Column, float]]
    """Each column of `period` then becomes this weighted sum of columns, which restores its sum over the arms."""
    users: int
    views: int
    """The users above the limit, and the views by which they exceed it."""
    others: "Cap | None" = None
    """After a warm-up, the cap of all other periods, which was found in what users sent since their assignment."""

    def applied(self, block: Block, sent: Sequence[Column]) -> dict[str, Array]:
        """The new values of these sent columns."""
        limited: dict[str, Array] = {}
        if self.others:
            limited = self.others.applied(block, [column for column in sent if column.period != self.period])
            sent = [column for column in sent if column.period == self.period]
        kept = {}
        for period in distinct(column.period for column in sent):
            views = block[Y_D.over(period)] + block[Y_S.over(period)]
            kept[period] = self.limit / np.maximum(views, self.limit)
        for column in sent:
            limited[column] = block[column] * kept[column.period]

        restored: dict[str, Array] = {}
        for column, weights in self.terms.items():
            # Not a matrix product, whose rounding could tell two identical users apart.
            terms = [weight * limited[term.over(self.period)] for term, weight in weights.items()]
            restored[column.over(self.period)] = sum(terms[1:], terms[0])
        return limited | restored


def capped(users: Users[Key], caps: Mapping[Key, Cap]) -> Users[Key]:
    """The same users under their groups' caps."""
    sent = sent_columns(users.columns)
    return users.with_columns(lambda group, block: caps[group].applied(block, sent))


def find_cap(
    senders: Iterable[Histogram], period: Period, quantile: float, generations: int, valued: Sequence[LogMetric]
) -> Cap:
    """The cap for these arms together. Their histograms are those of `Users.senders`."""
    senders = list(senders)
    names = senders[0].names if senders else (Y_D, Y_S)
    rows = np.concatenate([np.empty((0, len(names))), *(arm.vectors for arm in senders)])
    whole = Histogram(names, rows, np.concatenate([[], *(arm.copies for arm in senders)]))
    sent = np.rint(whole.column(Y_D) + whole.column(Y_S))
    limit = _quantile(sent[sent > 0], whole.copies[sent > 0], quantile)
    kept = limit / np.maximum(sent, limit)
    before = dict(zip(names, whole.copies @ rows, strict=True))
    after = dict(zip(names, (whole.copies * kept) @ rows, strict=True))

    terms = _view_terms(before, after, generations)
    for metric in valued:
        for outcome, views in ((metric.direct, Y_D), (metric.reshared, Y_S)):
            scale = _scale(before.get(outcome, 0), after.get(outcome, 0))
            # Only outcomes of both signs can leave this range, and then their sum is no guide.
            usable = 1 - 1e-9 <= scale <= (1 + 1e-9) / kept.min(initial=1)
            terms[outcome] = {outcome: scale if usable else _scale(before[views], after[views])}
    excess = np.maximum(sent - limit, 0)
    return Cap(limit, period, terms, users=int(whole.copies @ (excess > 0)), views=int(whole.copies @ excess))


def _quantile(values: np.ndarray, copies: np.ndarray, share: float) -> int:
    """The smallest value that at least this share of the users do not exceed."""
    order = np.argsort(values)
    reached = np.cumsum(copies[order]) >= share * copies.sum() * (1 - 1e-12)
    return int(values[order][reached][0]) if len(values) else 1


def _view_terms(
    before: Mapping[str, float], after: Mapping[str, float], generations: int
) -> dict[Column, dict[Column, float]]:
    """Each generation gets back its own sum. A column that spans several generations is thus a mix of those below."""
    depths = [depth for depth in range(2, MOST_GENERATIONS + 2) if sent_from(depth) in before]

    def at(sums: Mapping[str, float], depth: int) -> float:
        if depth > generations:
            return sums[sent_from(generations + 1)]
        return sums[sent_from(depth)] - sums[sent_from(depth + 1)]

    scales = {depth: _scale(at(before, depth), at(after, depth)) for depth in depths}
    terms = {Y_D: {Y_D: _scale(before[Y_D], after[Y_D])}}
    for depth in depths:
        steps = {sent_from(deeper): scales[deeper] - scales[deeper - 1] for deeper in depths if deeper > depth}
        terms[sent_from(depth)] = {sent_from(depth): scales[depth]} | steps
    return terms


def _scale(before: float, after: float) -> float:
    return float(before / after) if abs(after) > 1e-12 * abs(before) else 1.0
