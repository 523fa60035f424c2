"""Build a corpus's cache ahead of training."""

import argparse

from eegjax.cli.data_flags import add_data_arguments, data_config
from eegjax.cli.download_flags import add_download_arguments, download_if_asked


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds this command's flags."""
    add_data_arguments(parser)
    add_download_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    """Builds the corpus and prints what it holds."""
    from eegjax.console import show_notes
    from eegjax.experiment.loading import open_trials
    from eegjax.report.inventory import headline

    config = data_config(arguments)
    download_if_asked(arguments, config)
    trials = open_trials(config)
    show_notes(trials.notes)
    print(f"Ready: {headline(trials)}")
