"""flywheel init"""

import argparse
import os
from pathlib import Path

from flywheel_spark.cli import arguments
from flywheel_spark.cli.console import DONE, show
from flywheel_spark.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--events", required=True, metavar="PATH", help="the attribution log: a file, folder or glob")
    add("--assignments", required=True, metavar="PATH", help="the table of users and their arms")
    add("--out", default="flywheel.toml", metavar="FILE", help="a file that does not exist (default: flywheel.toml)")
    arguments.add_engine(parser)
    parser.set_defaults(config=None)


def run(args: argparse.Namespace) -> int:
    import shlex

    from flywheel_spark.drafting.guessing import draft_configuration
    from flywheel_spark.report.layout import blocks, paragraph

    if os.path.lexists(args.out):
        raise InputError(f"{args.out} exists, and is not overwritten. Remove it, or choose another --out.")
    config, folder = arguments.configuration(args, "events", "assignments"), os.path.dirname(os.path.abspath(args.out))
    paths = _seen_from(folder, str(config.events.path)), _seen_from(folder, str(config.assignments.path))
    draft = arguments.on_engine(args, config, lambda host: draft_configuration(host.session(), config, paths))
    try:
        os.makedirs(folder, exist_ok=True)
        _write_new(args.out, draft.text)
    except OSError as error:
        raise InputError(f"Cannot write {args.out}: {error.strerror}. Choose another --out.") from None

    def listed(title: str, items: list[str]) -> str:
        return "\n".join([title, *(paragraph(item, "  ", "    ") for item in dict.fromkeys(items))]) if items else ""

    show(
        blocks(
            f"Wrote {args.out}.",
            listed("Guessed, so please check:", draft.guesses),
            listed("To settle in the file, where it says TO DO:", draft.questions),
            f"Then run: flywheel validate --config {shlex.quote(args.out)}",
        )
    )
    return DONE


def _write_new(path: str, text: str) -> None:
    """On a full disk no part of the file stays, since it would stop the next try."""
    Path(path).touch(exist_ok=False)
    try:
        Path(path).write_text(text, encoding="utf-8")
    except OSError:
        os.remove(path)
        raise


def _seen_from(folder: str, path: str) -> str:
    """Relative where the table lies under the configuration's folder, so that the two can move together."""
    return path.removeprefix(os.path.join(folder, "")) if ":" not in path[2:] and "/~" not in path else path
