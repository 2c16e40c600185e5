"""The columns of the per-user table.

Spark (`pipeline.per_user`) and NumPy (`stats.counting`) both count a column from its declaration here.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, Protocol, TypeVar

MOST_GENERATIONS = 5
FEWEST_DEEP_VIEWS = 1000
"""A generation is told apart only if the window has this many views below it."""

Name = TypeVar("Name", bound=Hashable)


@dataclass(frozen=True)
class Period:
    """The time that a column sums over."""

    prefix: str
    """How the column's name begins."""
    days: int | None = None
    """For a period that begins anew for each user, how many days after their assignment it does."""
    in_window: bool = False
    """Whether those days count from the window's start for a user who was assigned before it."""


MAIN = Period("")
"""The experiment's whole window."""
PRE = Period("pre_")
SINCE = Period("since_", 0)
"""The window from each user's own assignment on."""


def after_warm_up(days: int) -> Period:
    return Period(f"after{days}_", days)


def from_day(days: int) -> Period:
    """The window without each user's first days in it."""
    return Period(f"day{days}_", days, in_window=True)


@dataclass(frozen=True)
class Amount:
    """What a column sums: most often the views that a user sent, or received, within a range of depths."""

    name: str
    end: Literal["sender", "receiver"] | None = None
    """Which user of a view it is credited to. None if it is not summed straight from the views."""
    shallowest: int = 1
    deepest: int | None = None
    counts_views: bool = True
    """False for an outcome, such as the seconds watched."""
    terms: "tuple[Column, ...]" = ()
    """If it is not counted but derived: the columns that add up to it, over the same period."""
    among: "tuple[Column, ...]" = ()
    """It is then 0 unless all of these columns are 1."""

    def covers(self, depth: int) -> bool:
        return self.shallowest <= depth <= (self.deepest or depth)


class Column(str):
    """An amount of one metric over one period. As text it is its name in tables and files, such as since_o_d_3."""

    amount: Amount
    metric: int | None
    """The position of its metric among the valued ones, or among the per-user ones. None for a count of views."""
    period: Period

    def __new__(cls, amount: Amount, metric: int | None = None, period: Period = MAIN) -> "Column":
        suffix = "" if metric is None else f"_{metric}"
        column = super().__new__(cls, f"{period.prefix}{amount.name}{suffix}")
        column.amount = amount
        column.metric = metric
        column.period = period
        return column

    def __reduce__(self) -> tuple[type, tuple[Amount, int | None, Period]]:
        return Column, (self.amount, self.metric, self.period)

    def over(self, period: Period) -> "Column":
        return Column(self.amount, self.metric, period)

    def of_contacts(self) -> "Column":
        """The sum, over a user's contacts, of what the pre-period leaves unexplained of this column."""
        return Column(Amount(f"c_{self.amount.name}", counts_views=False), self.metric)

    @property
    def is_sent(self) -> bool:
        return self.amount.end == "sender"

    @property
    def goes_by_share_time(self) -> bool:
        """Whether a view is in its period by when the link was shared, where the log says so."""
        return self.is_sent and self.amount != OPENED.amount


Y_D = Column(Amount("y_d", "sender", 1, 1))
Y_S = Column(Amount("y_s", "sender", 2))
W_S = Column(Amount("w_s", "receiver"))
SENT = (Y_D, Y_S)
COUNTS = (Y_D, Y_S, W_S)

U_D = Column(Amount("u_d", "receiver", 1, 1))
"""The direct views that a user received."""
EARLY = Column(Amount("early"))
"""The window's views that a user sent before being assigned."""
EARLY_DIRECT = Column(Amount("early_d"))
EARLY_PARTS = {EARLY: SENT, EARLY_DIRECT: (Y_D,)}
"""Each is the sum of these columns over the window, less that since assignment."""
Y = Column(Amount("y", "sender"))
"""All that a user sent, in one column."""
OPENED = Column(Amount("opened", "sender"))
"""The same, by when each view happened and not by when its link was shared."""
FIRST_ORDER = Column(Amount("y_fo"))
"""The views that a user's receivers caused in their turn. DM-FO adds them."""

DIRECT_OUTCOME = Amount("o_d", "sender", 1, 1, counts_views=False)
RESHARED_OUTCOME = Amount("o_s", "sender", 2, counts_views=False)
RECEIVED_OUTCOME = Amount("o_u", "receiver", counts_views=False)
OWN = Amount("own", counts_views=False)
"""A user's own value of a per-user metric."""
COUNTED = Amount("counted", counts_views=False)
"""1 for a user who counts for a metric with a window of its own, and otherwise 0."""


def sent_from(depth: int) -> Column:
    """The views sent at this depth or deeper, from 2 on."""
    return Y_S if depth == 2 else Column(Amount(f"y_{depth}plus", "sender", depth))


def received_from(depth: int) -> Column:
    return W_S if depth == 1 else Column(Amount(f"w_{depth}plus", "receiver", depth))


def generation_columns(generations: int) -> tuple[Column, ...]:
    """What tells this many generations apart, beyond COUNTS.

    Each sums a depth and all deeper ones, so that the columns for fewer generations are among those for more.
    """
    columns: list[Column] = []
    for depth in range(2, generations + 1):
        columns += [sent_from(depth + 1), received_from(depth)]
    return tuple(columns)


def vector(metrics: int, generations: int = 1) -> tuple[Column, ...]:
    """The columns that are always needed, for this many valued metrics and generations."""
    outcomes: list[Column] = []
    for position in range(metrics):
        outcomes += [Column(DIRECT_OUTCOME, position), Column(RESHARED_OUTCOME, position)]
    return (*COUNTS, *outcomes, *generation_columns(generations))


def receiver_columns(metrics: int) -> tuple[Column, ...]:
    """What shows an effect on receivers, beyond the `vector`."""
    return (U_D, *(Column(RECEIVED_OUTCOME, position) for position in range(metrics)))


def view_columns(metrics: int) -> tuple[Column, ...]:
    """Every column that is summed straight from the views."""
    return (*vector(metrics, MOST_GENERATIONS), *receiver_columns(metrics))


def sent_columns(columns: Iterable[Column]) -> tuple[Column, ...]:
    """Those that split what a user sent by generation, and their outcomes."""
    return tuple(column for column in columns if column.is_sent and column.over(MAIN) not in (Y, OPENED))


def over(period: Period, columns: Iterable[Column]) -> tuple[Column, ...]:
    return tuple(column.over(period) for column in columns)


def distinct(*lists: Iterable[Name]) -> tuple[Name, ...]:
    """The items of these lists in order, each once."""
    found: dict[Name, None] = {}
    for names in lists:
        found.update(dict.fromkeys(names))
    return tuple(found)


class Sums(Protocol):
    def __getitem__(self, name: str, /) -> Any: ...


def sent_by_generation(sums: Sums, generations: int) -> list[Any]:
    """y_1 to y_K, and then y_(K+1), which has all deeper views."""
    return [sums[Y_D], *_taken_apart([sums[sent_from(depth)] for depth in range(2, generations + 2)])]


def received_by_generation(sums: Sums, generations: int) -> list[Any]:
    """w_1 to w_K, of which the last has all deeper views too."""
    return _taken_apart([sums[received_from(depth)] for depth in range(1, generations + 1)])


def _taken_apart(tails: list[Any]) -> list[Any]:
    return [*(tail - deeper for tail, deeper in pairwise(tails)), tails[-1]]
