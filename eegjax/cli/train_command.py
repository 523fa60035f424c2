"""Train and evaluate the experiment that a config describes."""

import argparse
import shlex
import time
from pathlib import Path

from eegjax.challenges import eegain_flags as eegain
from eegjax.cli import cluster, runtime
from eegjax.cli.download_flags import add_download_arguments, download_if_asked
from eegjax.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds this command's flags."""
    parser.add_argument("--config", help="a config file, or a shipped config's name such as quickstart")
    parser.add_argument("--workdir", help="where the results go (default: runs/CONFIG-DIGEST, one for each setting)")
    parser.add_argument(
        "--overwrite", action="store_true", help="discard the run in the work directory and start again"
    )
    parser.add_argument("--dry-run", action="store_true", help="print the folds, memory and estimated time, and stop")
    add_download_arguments(parser)
    cluster.add_host_arguments(parser)
    eegain.add_arguments(parser)
    parser.usage = "%(prog)s --config CONFIG [--workdir DIR] [--config.KEY=VALUE ...]"
    parser.epilog = "Change any key with --config.KEY=VALUE, as in --config.data.source=DIR --config.train.epochs=5."


def run(arguments: argparse.Namespace) -> None:
    """Runs the experiment and prints its scores."""
    from eegjax.cli.overrides import config_from_flags
    from eegjax.progress import working

    started, foreign = time.perf_counter(), eegain.given_flags(arguments)
    if foreign and arguments.config:
        raise UserError(
            f"{foreign[0]} is one of EEGain's flags, which replace --config. Use --config.KEY=VALUE with it."
        )
    if not (foreign or arguments.config):
        raise UserError("Say what to run, as in --config quickstart. --help lists the flags.")
    name, flags = eegain.translate(arguments) if foreign else (arguments.config, [])
    config = config_from_flags(name, [*flags, *arguments.overrides])
    command = ["eegjax", "train", "--config", name, *flags, *arguments.overrides]
    download_if_asked(arguments, config)
    runtime.set_up_jax()

    with cluster.joined_hosts(arguments) as leading:
        with working("Starting"):
            from rich.console import Console

            from eegjax.experiment.loading import open_labelled
            from eegjax.experiment.run import dry_run, train_and_evaluate
            from eegjax.experiment.workdir import default_workdir
            from eegjax.report.summary import summary_text, summary_view

        console = Console(quiet=not leading)
        if foreign:
            console.out(f"These flags are the config: {shlex.join(command)}", highlight=False)
            eegain.logs_predictions(arguments)  # Refuses a bad value before the corpus is opened, which can be slow.
            eegain.check(arguments, open_labelled(config))
        if arguments.dry_run:
            console.print(dry_run(config))
            return
        workdir = arguments.workdir or default_workdir(name, config)
        results = train_and_evaluate(config, workdir, overwrite=arguments.overwrite)
        console.print(summary_view(results.summary))
        console.out(
            f"Finished in {time.perf_counter() - started:.0f} s. The report is {Path(workdir, 'report.html')}",
            highlight=False,
        )
        if foreign and leading:
            eegain.write_logs(
                arguments,
                command=command,
                summary=summary_text(results.summary),
                workdir=Path(workdir).expanduser().absolute(),
            )
