"""The entry point: runs a command, and turns a `UserError` into a short message and exit status 2."""

import argparse
import sys
from collections.abc import Sequence

from eegjax.cli import (
    cache_command,
    compare_command,
    datasets_command,
    fit_command,
    inspect_command,
    models_command,
    predict_command,
    prepare_command,
    report_command,
    score_command,
    simulate_command,
    sweep_command,
    track_command,
    train_command,
)
from eegjax.cli.interrupts import reliable_interrupts
from eegjax.cli.pipes import output_fit_for_pipes
from eegjax.cli.quiet import without_abandoned_writes
from eegjax.errors import UserError

# Each module imports what is slow inside its `run`, so that `--help` answers at once.
_COMMANDS = {
    "train": train_command,
    "sweep": sweep_command,
    "compare": compare_command,
    "report": report_command,
    "fit": fit_command,
    "predict": predict_command,
    "track": track_command,
    "score": score_command,
    "datasets": datasets_command,
    "prepare": prepare_command,
    "inspect": inspect_command,
    "simulate": simulate_command,
    "models": models_command,
    "cache": cache_command,
}


def build_parser() -> argparse.ArgumentParser:
    """Returns the parser of all commands. It does not know the `--config.KEY` flags, which `overrides` parses."""
    parser = argparse.ArgumentParser(prog="eegjax", description="Fast, leak-free cross-validation of EEG models.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        summary = (module.__doc__ or "").splitlines()[0]
        module.add_arguments(commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Runs an `eegjax` command in this process, and returns its exit status.

    Examples:
        >>> from eegjax.cli import main
        >>> main(["simulate", "headset", "exports", "--subjects=1", "--trial-seconds=2"])
        Wrote a SIMULATED copy of headset to exports
        0
    """
    parser = build_parser()
    arguments, rest = parser.parse_known_args((sys.argv[1:] if argv is None else argv) or ["--help"])
    if rest and "config" not in arguments:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    arguments.overrides = rest
    try:
        with output_fit_for_pipes(), without_abandoned_writes(), reliable_interrupts():
            _COMMANDS[arguments.command].run(arguments)
    except UserError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        resumable = arguments.command in ("train", "sweep", "track", "fit")
        print(f"Interrupted.{' The same command goes on from the last checkpoint.' * resumable}", file=sys.stderr)
        return 130
    return 0
