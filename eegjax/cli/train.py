"""Train and evaluate the experiment that a config describes."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds this command's flags."""
    parser.add_argument("--config", required=True, help="a config file, or a shipped config's name such as quickstart")
    parser.add_argument("--workdir", help="where the results go (default: runs/CONFIG-DIGEST, one for each setting)")
    parser.add_argument("--overwrite", action="store_true", help="replace a different run in the work directory")
    parser.epilog = "Change any key with --config.KEY=VALUE, as in --config.data.source=DIR --config.train.epochs=5."


def run(arguments: argparse.Namespace) -> None:
    """Runs the experiment and prints its scores."""
    from eegjax.cli.overrides import apply_overrides
    from eegjax.cli.runtime import set_up_jax
    from eegjax.config import load_config, resolve

    config = load_config(arguments.config)
    apply_overrides(config, arguments.overrides)
    config = resolve(config)
    set_up_jax()

    from rich.console import Console

    from eegjax.data.cache import digest
    from eegjax.experiment import train_and_evaluate
    from eegjax.reporting.summary import summary_view

    workdir = arguments.workdir or Path("runs", f"{Path(arguments.config).stem}-{digest(config.to_dict())[:8]}")
    results = train_and_evaluate(config, workdir, overwrite=arguments.overwrite)
    Console().print(summary_view(results.summary))
    print(f"Finished in {results.summary['seconds']:g} s. The results are in {workdir}")
