"""What the Python functions return. Imports wait until they are needed, so that `import flywheel_spark` stays quick."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from flywheel_spark.advice import Call

if TYPE_CHECKING:
    import pandas as pd

    from flywheel_spark.documents.pretests import Pretest
    from flywheel_spark.documents.results import Results, TrendPoint


class Result:
    """What `analyze` returns. It shows itself as the HTML report in a notebook, and as a table in a terminal.

    What it shows gives advice in the keywords of the call. Its methods give the files as the command writes them.

    Args:
        document: The content of a results.json, which opens a stored result again.
        trend: The points of the chart over the days, which only `analyze` has.

    Example, on the tables that `flywheel simulate --out sim` writes:
        >>> import flywheel_spark
        >>> result = flywheel_spark.analyze("sim/events", "sim/assignments", trend=False)
        >>> stored = result.to_dict()
        >>> flywheel_spark.Result(stored).to_markdown() == result.to_markdown()
        True
    """

    def __init__(self, document: "Results | Mapping[str, Any]", trend: "Sequence[TrendPoint]" = ()) -> None:
        from flywheel_spark.documents.results import Results

        self._results = Results.model_validate(document)
        self._call: Call | None = None
        self._trend = list(trend)

    def to_dict(self) -> dict[str, Any]:
        """The content of results.json."""
        return self._results.model_dump(mode="json")

    def to_pandas(self) -> "pd.DataFrame":
        """The content of results.parquet: one row per metric, estimator, arm and segment."""
        from flywheel_spark.report.files import results_table

        return results_table([self._results]).to_pandas()

    def to_html(self) -> str:
        """The content of report.html."""
        from flywheel_spark.report.html import report_page

        return report_page(self._results, self._trend)

    def to_markdown(self) -> str:
        """The content of summary.md: the decision in a few lines, to paste into a chat or a pull request."""
        from flywheel_spark.report.files import summary_markdown

        return summary_markdown(self._results)

    def _repr_html_(self) -> str:
        from flywheel_spark.report.html import notebook_display

        return notebook_display(self._results.worded_for(self._call), self._trend)

    def __repr__(self) -> str:
        from flywheel_spark.report.terminal import result_text

        return result_text(self._results.worded_for(self._call))


class Report:
    """What `aa`, `plan` and `backtest` return. It shows itself as a `Result` does.

    Args:
        document: What one of those functions has found. Call them, and not this class.

    Example, on the tables that `flywheel simulate --out sim` writes:
        >>> import flywheel_spark
        >>> report = flywheel_spark.plan("sim/events", days=[7], shares=[0.5])
        >>> report.to_pandas()[["metric", "days", "share"]]
                metric  days  share
        0  share_views     7    0.5
    """

    def __init__(self, document: "Pretest") -> None:
        from flywheel_spark.documents.pretests import AAResults, AATest, Plan

        self._document = document
        self._call: Call | None = None
        if isinstance(document, AAResults):
            tests = document.tests.items()
            fields = AATest.model_fields.keys() - {"p_values"}
            self._rows = [{"metric": metric} | test.model_dump(include=fields) for metric, test in tests]
        elif isinstance(document, Plan):
            self._rows = [row.model_dump() for row in document.rows]
        else:
            self._rows = [score.model_dump() for score in document.results]

    def to_dict(self) -> dict[str, Any]:
        """The content of aa.json, plan.json or backtest.json."""
        return self._document.model_dump(mode="json")

    def to_pandas(self) -> "pd.DataFrame":
        """One row per metric of an A/A test, per metric, length and share of a plan, or per estimator of a backtest."""
        import pandas as pd

        return pd.DataFrame(self._rows)

    def to_html(self) -> str:
        """The content of aa.html, plan.html or backtest.html."""
        from flywheel_spark.report.html import pretest_page

        return pretest_page(self._document)

    def _repr_html_(self) -> str:
        from flywheel_spark.report.html import framed, pretest_page

        return framed(pretest_page(self._document.worded_for(self._call)))

    def __repr__(self) -> str:
        from flywheel_spark.report.terminal import pretest_text

        return pretest_text(self._document.worded_for(self._call))


Returned = TypeVar("Returned", Result, Report)


def advising(call: Call, returned: Returned) -> Returned:
    """Make it show its advice in the call's keywords. Its files stay as the command writes them."""
    returned._call = call
    return returned
