"""Arguments that several commands share."""

import argparse
import datetime as dt
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from flywheel_spark.errors import InputError

if TYPE_CHECKING:
    from flywheel_spark.config import Config, Experiment
    from flywheel_spark.engine.choice import Host

Value = TypeVar("Value")


def day(text: str) -> dt.date:
    try:
        return dt.date.fromisoformat(text.strip())
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a day; write it as 2026-11-01") from None


def whole_number(lowest: int, highest: int | None = None) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.replace("_", "").isdecimal() or int(text) < lowest or int(text) > (highest or int(text)):
            bounds = f"from {lowest} to {highest:,}" if highest else f"of at least {lowest}"
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number {bounds}")
        return int(text)

    return parse


def add_engine(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--engine",
        choices=("auto", "spark", "sail"),
        default="auto",
        help="the local engine (default: auto, which is FLYWHEEL_ENGINE if set, else the embedded Sail where it "
        "suits, else Spark); an existing session or spark-submit's master wins",
    )


def on_engine(args: argparse.Namespace, config: "Config | None", work: "Callable[[Host], Value]") -> Value:
    """Do the work on the engine that the arguments and the configuration's tables call for."""
    from flywheel_spark.engine.choice import run_on

    tables = config.sources if config else ()
    return run_on(args.engine, tables, work, own_process=args.own_process)


def add_strict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--strict", action="store_true", help="exit with 3 when a check fails")


def add_log(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="a TOML configuration; flags override it")
    parser.add_argument("--events", metavar="PATH", help="the attribution log: a file, folder or glob")
    parser.add_argument("--start", type=day, metavar="DAY", help="the window's first day")
    parser.add_argument("--end", type=day, metavar="DAY", help="the window's last day, included")
    add_engine(parser)


def add_inputs(parser: argparse.ArgumentParser) -> None:
    add_log(parser)
    parser.add_argument("--assignments", metavar="PATH", help="the table of users and their arms")
    parser.add_argument("--experiment", metavar="ID", help="which experiment, when there are several")


def configuration(args: argparse.Namespace, *needed: str) -> "Config":
    """The configuration with the tables' flags laid over it. The `needed` tables must be in one or the other."""
    from flywheel_spark.config import Config, revised
    from flywheel_spark.config_file import absolute, load

    config = load(args.config) if args.config else Config()
    for name in ("events", "assignments"):
        if path := getattr(args, name, None):
            config = revised(
                config, **{name: revised(getattr(config, name), path=absolute(path), table=None, query=None)}
            )
        if name in needed and not getattr(config, name).located:
            flag = f", or pass --{name}" if hasattr(args, name) else ""
            raise InputError(
                f"There is no {name} table. Set path, table or query under [{name}] in a configuration{flag}."
            )
    return config


def settings(
    args: argparse.Namespace, *, need_assignments: bool = True, **overrides: object
) -> "tuple[Config, Experiment]":
    """The configuration and its experiment, from the flags of `add_inputs`."""
    config = configuration(args, "events", *["assignments"] * need_assignments)
    return config, config.experiment(args.experiment, start=args.start, end=args.end, **overrides)
