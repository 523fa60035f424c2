"""Print a dataset's subjects, trials, durations, classes, channels, design and warnings."""

import argparse

from eegjax.cli.data_flags import add_data_arguments, data_config

add_arguments = add_data_arguments


def run(arguments: argparse.Namespace) -> None:
    """Prints an overview of the dataset."""
    from rich.console import Console

    from eegjax.experiment.loading import describe_design, open_trials, threshold_of, with_health_notes
    from eegjax.report.inventory import inventory_view

    config = data_config(arguments)
    trials = with_health_notes(open_trials(config))
    Console().print(inventory_view(trials, threshold=threshold_of(config), design=describe_design(config, trials)))
