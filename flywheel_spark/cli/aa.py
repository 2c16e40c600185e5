"""flywheel aa"""

import argparse

from flywheel_spark import limits
from flywheel_spark.cli import arguments
from flywheel_spark.cli.console import CHECK_FAILED, DONE, say, show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_inputs(parser)
    parser.add_argument("--out", required=True, metavar="DIR", help="for aa.json and aa.html")
    replicates = arguments.whole_number(1, limits.MAX_REPLICATES)
    parser.add_argument("--replicates", type=replicates, default=2000, metavar="N", help="splits (default: 2000)")
    parser.add_argument("--seed", type=arguments.whole_number(0), default=0, metavar="S", help="default: 0")
    parser.add_argument("--cap", type=float, metavar="X", help="test the capped estimator, as with the key cap")
    arguments.add_strict(parser)


def run(args: argparse.Namespace) -> int:
    from flywheel_spark.analysis import aa
    from flywheel_spark.pipeline.task import Task
    from flywheel_spark.report.html import aa_page
    from flywheel_spark.report.terminal import aa_text
    from flywheel_spark.storage import Folder

    task, out = Task(*arguments.settings(args, need_assignments=False, cap=args.cap)), Folder.at(args.out)
    out.require_writable()
    document = arguments.on_engine(
        args, task.config, lambda host: aa.run(host.session(), task, args.replicates, args.seed)
    )
    out.write({"aa.html": aa_page(document).encode(), "aa.json": document.to_json()})
    show(aa_text(document))
    say(f"The report is {out / 'aa.html'}")
    failed = any(test.status == "fail" for test in document.tests.values())
    return CHECK_FAILED if args.strict and failed else DONE
