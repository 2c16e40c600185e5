"""flywheel demo"""

import argparse
import os

from flywheel_spark.cli import arguments
from flywheel_spark.cli.analyze import analyze_to
from flywheel_spark.cli.console import DONE, show
from flywheel_spark.watchers import announced


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", default="demo-output", metavar="DIR", help="default: demo-output")
    parser.add_argument("--seed", type=arguments.whole_number(0), default=0, metavar="S", help="default: 0")
    arguments.add_engine(parser)


def run(args: argparse.Namespace) -> int:
    with announced("Simulating an experiment"):
        from flywheel_spark.config_file import load
        from flywheel_spark.pipeline.task import Task
        from flywheel_spark.report.demo import demo_text
        from flywheel_spark.simulate.demo import DEMO
        from flywheel_spark.simulate.log import write_log

        truth = write_log(DEMO, args.seed, args.out)
    config = load(os.path.join(args.out, "flywheel.toml"))
    results = analyze_to(args, Task(config, config.experiment(None)), with_trend=False)
    show(f"{demo_text(results, truth['gte'])}\n\nThe report is {os.path.join(args.out, 'report.html')}")
    return DONE
