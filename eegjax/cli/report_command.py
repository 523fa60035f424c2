"""Build a finished run's report again, or print an unfinished run's scores so far."""

import argparse
from pathlib import Path

from eegjax.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds this command's flags."""
    parser.add_argument("workdir", help="the run's work directory; its data are not needed")


def run(arguments: argparse.Namespace) -> None:
    """Writes the files, or prints the provisional scores."""
    from rich.console import Console

    from eegjax.report.page import write_report
    from eegjax.report.provisional import provisional_view
    from eegjax.report.results import load_results

    folder = Path(arguments.workdir).expanduser()
    if (folder / "run.json").exists() and not (folder / "results.json").exists():
        try:
            view = provisional_view(folder)
        except UserError:
            if not (folder / "results.json").exists():  # A run that finishes meanwhile removes its provisional files.
                raise
        else:
            Console().print(view)
            return
    print(f"Wrote {write_report(load_results(folder))}")
