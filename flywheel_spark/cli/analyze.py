"""flywheel analyze"""

import argparse
from typing import TYPE_CHECKING

from flywheel_spark.cli import arguments
from flywheel_spark.cli.console import CHECK_FAILED, DONE, say, show

if TYPE_CHECKING:
    from flywheel_spark.documents.results import Results
    from flywheel_spark.pipeline.task import Task


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_inputs(parser)
    parser.add_argument("--out", required=True, metavar="DIR", help="for the report, its summary and the results")
    parser.add_argument("--baselines", action="store_true", help="add the paper's DM-FO, EW and HEW")
    parser.add_argument(
        "--trend",
        action=argparse.BooleanOptionalAction,
        help="chart the effect over the days, in one more pass (default: up to 2 million views)",
    )
    arguments.add_strict(parser)


def run(args: argparse.Namespace) -> int:
    from flywheel_spark.pipeline.task import Task
    from flywheel_spark.report.terminal import result_text
    from flywheel_spark.storage import Folder

    results = analyze_to(args, Task(*arguments.settings(args), args.baselines), args.trend)
    show(result_text(results))
    say(f"The report is {Folder.at(args.out) / 'report.html'}")
    return CHECK_FAILED if args.strict and results.checks_with("fail") else DONE


def analyze_to(args: argparse.Namespace, task: "Task", with_trend: bool | None = None) -> "Results":
    """Analyse, and write the files to --out."""
    from flywheel_spark.analysis.run import analyze_task
    from flywheel_spark.report.files import result_files
    from flywheel_spark.storage import Folder

    out = Folder.at(args.out)
    out.require_writable()
    results, trend = arguments.on_engine(
        args, task.config, lambda host: analyze_task(host.session(), task, with_trend=with_trend)
    )
    out.write(result_files(results, trend))
    return results
