"""flywheel backtest"""

import argparse

from flywheel_spark import limits
from flywheel_spark.cli import arguments
from flywheel_spark.cli.console import DONE, say, show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_inputs(parser)
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="for backtest.json and backtest.html")
    add(
        "--keep",
        type=float,
        default=0.9,
        metavar="X",
        help="the chance that an untreated user keeps a share; 1 gives A/A tests (default: 0.9)",
    )
    add("--on", choices=("all", "direct", "reshares"), default="all", help="which shares are thinned (default: all)")
    add("--unit", choices=("share", "view"), default="share", help="what is lost at a time (default: share)")
    add("--traffic", type=float, metavar="X", help="the share of eligible users in arms (default: as configured, or 1)")
    add("--cap", type=float, metavar="X", help="for anchored_capped (default: as configured, or 0.99)")
    add(
        "--replicates",
        type=arguments.whole_number(2, limits.MAX_REPLICATES),
        default=200,
        metavar="N",
        help="default: 200",
    )
    add("--seed", type=arguments.whole_number(0), default=0, metavar="S", help="default: 0")
    add(
        "--max-views",
        type=arguments.whole_number(100, limits.MAX_BACKTEST_VIEWS),
        default=2_000_000,
        metavar="N",
        help="a larger log is sampled by whole cascades (default: 2000000)",
    )


def run(args: argparse.Namespace) -> int:
    from flywheel_spark.backtesting import job
    from flywheel_spark.pipeline.task import Task
    from flywheel_spark.report.html import backtest_page
    from flywheel_spark.report.terminal import backtest_text
    from flywheel_spark.storage import Folder

    task = Task(*arguments.settings(args, need_assignments=False, traffic=args.traffic, cap=args.cap))
    options = job.BacktestOptions.checked(
        task, args.keep, args.on, args.unit, args.replicates, args.seed, args.max_views
    )
    out = Folder.at(args.out)
    out.require_writable()
    backtest = arguments.on_engine(args, task.config, lambda host: job.run(host.session(), task, options))
    out.write({"backtest.html": backtest_page(backtest).encode(), "backtest.json": backtest.to_json()})
    show(backtest_text(backtest))
    say(f"The report is {out / 'backtest.html'}")
    return DONE
