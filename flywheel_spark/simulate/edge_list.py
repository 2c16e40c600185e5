"""A user's own graph: a text file with two ids on each line."""

import hashlib
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flywheel_spark.errors import InputError, quoted
from flywheel_spark.simulate.scenario import MAX_EDGES, MAX_USERS
from flywheel_spark.storage import Folder

_ID = r'[^,;\s"]+'
_SEPARATOR = r"(?:\s*[,;]\s*|\s+)"
_EDGE = rf'^"?(?P<one>{_ID})"?{_SEPARATOR}"?(?P<other>{_ID})"?$'
_PLAIN_INTEGER = r"^(0|[1-9][0-9]{0,17})$"


@dataclass(frozen=True, eq=False)
class EdgeList:
    """`pairs` has one row per edge, of positions in `ids`."""

    ids: pa.Array
    pairs: NDArray[np.int32]

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.pairs.tobytes()).hexdigest()


def read_edge_list(path: str) -> EdgeList:
    lines = _lines(path)
    edges = pc.extract_regex(lines, _EDGE)
    if edges.null_count:
        found = quoted(lines.filter(edges.is_null()).slice(0, 3).to_pylist())
        raise InputError(f"edge_list: {path} has lines that are not two ids: {found}. Write one pair on each line.")
    ends = edges.flatten()
    if len(edges) > 1 and _has_header(ends):
        ends = [end.slice(1) for end in ends]
    encoded = pa.concat_arrays(ends).dictionary_encode()
    ids, pairs = encoded.dictionary, encoded.indices.to_numpy().reshape(2, -1).T
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    if not (10 <= len(ids) <= MAX_USERS and 0 < len(pairs) <= MAX_EDGES):
        raise InputError(
            f"edge_list: {path} has {len(ids):,} users and {len(pairs):,} edges. "
            f"Give 10 to {MAX_USERS:,} users, and 1 to {MAX_EDGES:,} edges."
        )
    integers = pc.all(pc.match_substring_regex(ids, _PLAIN_INTEGER)).as_py()
    return EdgeList(ids.cast(pa.int64() if integers else pa.string()), pairs)


def _lines(path: str) -> pa.Array:
    """The lines that are neither blank nor comments."""
    folder, slash, name = path.rpartition("/")
    try:
        content = Folder.at(folder + slash or ".").read(name)
        if content is None:
            raise InputError(f"edge_list: there is no file {path}. Check the path.")
        text = pa.array([content.decode("utf-8-sig")], pa.large_string())
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"edge_list: cannot read {path}: {error}. Give a plain text file in UTF-8.") from None
    lines = pc.utf8_trim_whitespace(pc.split_pattern(text, "\n").flatten())
    return lines.filter(pc.match_substring_regex(lines, "^[^#%]"))


def _has_header(ends: list[pa.Array]) -> bool:
    """Whether the first line has two words, without digits, that no other line has."""
    first = [end[0].as_py() for end in ends]
    again = any(pc.any(pc.equal(end.slice(1), word)).as_py() for end in ends for word in first)
    numbered = all(pc.all(pc.match_substring_regex(end.slice(1), "^[0-9]+$")).as_py() for end in ends)
    return not again and not any(re.search(r"^\d+$" if numbered else r"\d", word) for word in first)
