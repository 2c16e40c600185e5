"""How much memory a local engine may use, and how Sail says that it has run out."""

import os
import re
from contextlib import suppress
from pathlib import Path

from flywheel_spark.errors import EngineLimit, InputError, quoted
from flywheel_spark.storage import is_disk_full

_ASSUMED_BYTES = 6 * 2**30
_EXHAUSTED = r"(?i)(resources|memory) exhausted|failed to allocate additional|allocation failed|not enough memory"
"""The class and the first words of the error depend on which of the query's partitions fails first."""


class OutOfMemory(EngineLimit):
    def __init__(self) -> None:
        super().__init__(
            f"The embedded engine ran out of memory: it may use half of {memory_bytes() >> 20:,} MB. "
            "Use the engine spark, which spills to disk, or a machine with more memory."
        )


def is_exhausted(error: BaseException) -> bool:
    of_engine = type(error).__module__.startswith("pyspark")
    return of_engine and bool(re.search(_EXHAUSTED, str(error))) and not is_disk_full(error)


def memory_bytes() -> int:
    """Bytes of memory: the machine's, or where they are lower, a container's limit or FLYWHEEL_MEMORY_MB."""
    sizes = []
    if given := os.environ.get("FLYWHEEL_MEMORY_MB"):
        if not given.isdecimal() or not int(given):
            raise InputError(
                f"FLYWHEEL_MEMORY_MB is {quoted([given])}; give a whole number of megabytes, such as 4000."
            )
        sizes.append(int(given) * 2**20)
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes, default=_ASSUMED_BYTES)
