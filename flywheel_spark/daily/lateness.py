"""What the log has gained for days that are final, and that the stored totals therefore lack."""

from collections import Counter
from collections.abc import Iterable

from flywheel_spark.aggregate.row_counts import RowCount, on_days
from flywheel_spark.daily.manifest import FinalDays
from flywheel_spark.window import Window


def late_rows(final: FinalDays, fresh: Iterable[RowCount]) -> list[tuple[int, int, int]]:
    """The (partition, day, rows) that came after the day was final: those known before, and those just read."""
    counted, seen = _by_cell(final.row_counts, final.days), _by_cell(fresh, final.days)
    late = Counter({(partition, day): rows for partition, day, rows in final.late}) | (seen - counted)
    return sorted((partition, day, rows) for (partition, day), rows in late.items())


def _by_cell(row_counts: Iterable[RowCount], days: Window) -> Counter[tuple[int, int]]:
    cells: Counter[tuple[int, int]] = Counter()
    for count in on_days(row_counts, days):
        if count.partition is not None and count.day is not None:
            cells[count.partition, count.day] += count.rows
    return cells
