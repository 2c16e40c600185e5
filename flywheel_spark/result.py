"""The result of one analysis."""

import copy
import math
from collections.abc import Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

SCHEMA_VERSION = 1


class Result:
    """What `analyze` returns. It shows itself as the HTML report in a notebook, and as a table in a terminal."""

    def __init__(self, document: dict[str, Any], trend: Sequence[dict[str, Any]] = ()) -> None:
        self._document = document
        self._trend = list(trend)

    def to_dict(self) -> dict[str, Any]:
        """The content of results.json."""
        return copy.deepcopy(self._document)

    def to_pandas(self) -> "pd.DataFrame":
        """The content of results.parquet: one row per metric, estimator, arm and segment."""
        from flywheel_spark.report.files import results_table

        return results_table([self._document]).to_pandas()

    def to_html(self) -> str:
        """The content of report.html."""
        from flywheel_spark.report.html import report_page

        return report_page(self._document, self._trend)

    def _repr_html_(self) -> str:
        from flywheel_spark.report.html import notebook_display

        return notebook_display(self._document, self._trend)

    def __repr__(self) -> str:
        from flywheel_spark.report.terminal import result_text

        return result_text(self._document)


def plain(value: Any) -> Any:
    """The value in JSON's own types. A number that is not finite, which strict JSON cannot hold, becomes None."""
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value.isoformat() if isinstance(value, date) else value
