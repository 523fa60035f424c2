"""Build a finished run's report again, with its figures and tables."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds this command's flags."""
    parser.add_argument("workdir", help="the run's work directory; its data are not needed")


def run(arguments: argparse.Namespace) -> None:
    """Writes the files."""
    from eegjax.report.page import write_report
    from eegjax.report.results import load_results

    print(f"Wrote {write_report(load_results(arguments.workdir))}")
