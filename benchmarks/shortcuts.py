"""A command with shortcuts turned off: python -m benchmarks.shortcuts NAME[,NAME] ARGUMENTS...

`python -m benchmarks.analyze --only shortcuts` compares each with the ordinary command.
"""

import sys
from contextlib import ExitStack
from unittest.mock import patch

from flywheel_spark.cli import main
from flywheel_spark.inputs.partitions import partition_day
from flywheel_spark.inputs.source_table import Cell
from flywheel_spark.pipeline.dedupe import copy_key
from flywheel_spark.pipeline.lineage import deep_sources


def _day_of_each_row(cell: Cell, zone: str) -> str:
    return partition_day(cell._replace(folder_day=None), zone)


TURNED_OFF = {
    "filter": ("pipeline.per_user._MOST_USERS", 0),
    "by_key": ("engine.frames._FEWEST_ROWS", sys.maxsize),
    "bitmaps": ("pipeline.dedupe._IDS_PER_ROW", 0),
    "heaps": (
        "pipeline.dedupe._window_keys",
        lambda rows: {"copies_of": rows[copy_key(rows)], "heap": rows["compared"]},
    ),
    "slices": ("engine.frames._MOST_SLICES", 1),
    "packed": ("pipeline.users._packed", lambda frame: frame),
    "numbered": ("pipeline.log.is_worth_numbering", lambda *_: False),
    "depth_bitmaps": ("pipeline.totals.deep_sources", lambda views, period, _: deep_sources(views, period, False)),
    "folder_days": ("inputs.events.partition_day", _day_of_each_row),
    "tidy_ids": ("inputs.events._has_tidy_ids", lambda *_: False),
    "checkpoint": ("inputs.request._many_and_small", lambda *_: False),
}

if __name__ == "__main__":
    with ExitStack() as patches:
        for target, replacement in map(TURNED_OFF.__getitem__, sys.argv[1].split(",")):
            patches.enter_context(patch(f"flywheel_spark.{target}", replacement))
        sys.exit(main(sys.argv[2:]))
