"""The `flywheel` command: arguments, messages and exit codes.

A command's module has `add_arguments(parser)` and `run(args) -> int`. It imports heavy libraries inside `run`,
so that `--help` answers at once.
"""

import argparse
import importlib
import logging
import sys
import traceback
from collections.abc import Sequence

from flywheel_spark import __version__
from flywheel_spark.cli.console import BAD_INPUT, FAILURE, INTERRUPTED, say
from flywheel_spark.cli.watching import watching
from flywheel_spark.errors import InputError
from flywheel_spark.interrupts import interruptible, is_interruption

__all__ = ["main", "run_job"]

_COMMANDS = {
    "demo": "simulate an experiment, analyse it, and show the estimates beside the truth",
    "init": "look at your two tables, and draft a configuration for them",
    "analyze": "estimate what launching one experiment's treatments would do",
    "daily": "report on every running experiment, reading only the latest days of the log",
    "validate": "try a configuration on the log's first rows",
    "aa": "test the method on your own log, by splitting users at random",
    "backtest": "plant a known effect in your own log, and see which estimator finds it",
    "plan": "find the detectable effect by traffic share and days",
    "simulate": "write a synthetic log with a known true effect",
    "study": "compare the estimators over many simulated experiments",
    "sql": "print the estimator as one portable query, or the tables' definitions",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command in this process and return its exit code. A Spark session stays alive.

    Args:
        argv: The words after `flywheel`. By default they are the process's own arguments.

    Example:
        >>> from flywheel_spark.cli import main
        >>> main(["sql", "tables"])  # doctest: +ELLIPSIS
        -- ...
        0
    """
    return _run(argv, as_job=False)


def run_job(command: str) -> None:
    """All that a script in `jobs/` does: run this command with the process's arguments.

    It starts spark-submit's session first. Success is a plain return, since Databricks counts even `sys.exit(0)` as
    a failed task.

    Args:
        command: Such as "daily". Its flags are taken from `sys.argv`.

    Example, as if the script had been given the argument `tables`:
        >>> from unittest import mock
        >>> from flywheel_spark.cli import run_job
        >>> with mock.patch("sys.argv", ["job.py", "tables"]):  # doctest: +ELLIPSIS
        ...     run_job("sql")
        -- ...
    """
    if code := _run([command, *sys.argv[1:]], as_job=True):
        sys.exit(code)


def _run(argv: Sequence[str] | None, as_job: bool) -> int:
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        args.own_process = argv is None
        if args.own_process:
            logging.getLogger().addFilter(_is_worth_logging)
        with interruptible(), watching():
            if as_job:
                _join_cluster()
            return int(args.run(args))
    except InputError as error:
        say(f"flywheel: {error!s}")
        return BAD_INPUT
    except KeyboardInterrupt:
        say("flywheel: interrupted.")
        return INTERRUPTED
    except Exception:
        say(f"{traceback.format_exc()}flywheel: unexpected failure.")
        return FAILURE
    finally:
        sys.stdout.flush()


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Py4J logs a traceback for each call that Ctrl-C breaks."""
    error = record.exc_info[1] if record.exc_info else None
    return error is None or not is_interruption(error)


def _join_cluster() -> None:
    """Start spark-submit's session at once. YARN fails a driver that starts none, even one with nothing to compute."""
    from flywheel_spark import engine

    if engine.submitted():
        engine.session()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="flywheel",
        description="A/B tests of sharing features, corrected for resharing. Start with: flywheel demo",
        epilog="Exit codes: 0 done; 1 unexpected failure; 2 bad usage or input; 3 a check failed under --strict.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"flywheel {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        module = importlib.import_module(f"{__name__}.{name}")
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
