"""The commands that read no log of the user's. Each imports what it needs, since `sql` and `simulate` need no Spark."""

import os
from argparse import Namespace
from typing import TYPE_CHECKING

from flywheel_spark import queries
from flywheel_spark.cli.console import DONE, say, show
from flywheel_spark.errors import InputError, quoted
from flywheel_spark.watchers import announced

if TYPE_CHECKING:
    from flywheel_spark.simulate.scenario import Scenario

_NOTABLE_LATE_SHARE = 0.02


def demo(args: Namespace) -> int:
    with announced("Simulating an experiment"):
        from flywheel_spark.cli.log_commands import analyze_to_files
        from flywheel_spark.config_file import load
        from flywheel_spark.pipeline.task import Task
        from flywheel_spark.report.terminal import demo_text
        from flywheel_spark.simulate.log import write_log
        from flywheel_spark.simulate.scenario import DEMO

        truth = write_log(DEMO, args.seed, args.out)
    config = load(os.path.join(args.out, "flywheel.toml"))
    results = analyze_to_files(args, Task(config, config.experiment(None)), with_trend=False)
    show(f"{demo_text(results, truth['gte'])}\n\nThe report is {os.path.join(args.out, 'report.html')}")
    return DONE


def simulate(args: Namespace) -> int:
    from flywheel_spark.simulate.log import write_log

    scenario = _scenario(args)
    truth = write_log(scenario, args.seed, args.out)
    unit = "user" if truth["eligible_users"] == truth["users"] else f"eligible user ({truth['eligible_users']:,})"
    show(
        f"Wrote {truth['events']:,} share views among {truth['users']:,} users to {args.out}.\n"
        f"True share views per {unit}: control {truth['is_control']:.4g}, treatment {truth['is_treatment']:.4g}, "
        f"effect {truth['gte']:.4g}."
    )
    if "minutes_gte" in truth:
        show(f"True effect on minutes: own {truth['minutes_own_effect']:.4g}, total {truth['minutes_gte']:.4g}.")
    if "first_window_gte" in truth:
        show(f"That is the lasting effect. With the novelty, the first window's is {truth['first_window_gte']:.4g}.")
    allowed_for = scenario.write_shared_at and scenario.pre_period_days
    if truth["late_share"] > _NOTABLE_LATE_SHARE and not allowed_for:
        say(f"The log lacks the last {truth['late_share']:.0%} of the true views, so estimates run low.")
    return DONE


def _scenario(args: Namespace) -> "Scenario":
    from flywheel_spark.config import validated
    from flywheel_spark.config_file import read_toml
    from flywheel_spark.simulate.scenario import Scenario, located

    file = read_toml(args.settings) if args.settings else {}
    version, given = file.pop("version", 1), file.pop("scenario", {})
    if version != 1:
        raise InputError(f"{args.settings}: version is {quoted([version])}; this release reads version 1.")
    if file or not isinstance(given, dict):
        found = quoted(file or ["scenario"])
        raise InputError(f"{args.settings}: unexpected {found}. The file holds version and one [scenario] table.")
    flags = {key: value for key, value in vars(args).items() if key in Scenario.model_fields and value is not None}
    return validated(Scenario, located(given, args.settings or "") | flags)


def study(args: Namespace) -> int:
    if args.name == "random":
        return _random_platforms(args)
    from flywheel_spark.config import revised
    from flywheel_spark.engine.choice import run_on
    from flywheel_spark.simulate.studies.definition import find_studies
    from flywheel_spark.simulate.studies.figures import table
    from flywheel_spark.simulate.studies.run import run_studies

    studies = [revised(study, replicates=args.replicates or study.replicates) for study in find_studies(args.name)]
    cells = run_on(
        args.engine,
        (),
        lambda host: run_studies(studies, args.seed, args.out, host.session),
        own_process=args.own_process,
    )
    show("\n\n".join(table(study, cells[study.name]) for study in studies))
    say(f"Figures and plots are in {args.out}.")
    return DONE


def _random_platforms(args: Namespace) -> int:
    from flywheel_spark.engine.choice import run_on
    from flywheel_spark.simulate.studies.platforms import PLATFORMS, run_platforms, tally_text

    count = args.replicates or PLATFORMS
    outcomes = run_on(
        args.engine,
        (),
        lambda host: run_platforms(count, args.seed, args.out, host.session),
        own_process=args.own_process,
    )
    show(tally_text(outcomes))
    say(f"Each platform's settings and headline are in {os.path.join(args.out, 'random.json')}.")
    return DONE


def sql(args: Namespace) -> int:
    show(queries.query(args.name).rstrip())
    return DONE
