"""Train one final model on all the data."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds this command's flags."""
    parser.add_argument("workdir", help="gets model.npz; it may hold a run, whose config is then the default")
    parser.add_argument("--config", help="a config file, or a shipped config's name")
    parser.add_argument(
        "--overwrite", action="store_true", help="discard the run in the work directory and start again"
    )
    parser.epilog = "Change any key with --config.KEY=VALUE, as for train."


def run(arguments: argparse.Namespace) -> None:
    """Trains and saves the model."""
    from eegjax.cli.overrides import apply_overrides
    from eegjax.cli.runtime import set_up_jax
    from eegjax.config import load_config

    set_up_jax()
    from eegjax.experiment.run import fit_final
    from eegjax.experiment.workdir import stored_config

    config = load_config(arguments.config) if arguments.config else stored_config(arguments.workdir)
    apply_overrides(config, arguments.overrides)
    print(f"Saved {fit_final(config, arguments.workdir, overwrite=arguments.overwrite)} in {arguments.workdir}")
