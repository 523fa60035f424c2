"""Score predictions or a submission against true labels, with a challenge's measure."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds this command's flags."""
    parser.add_argument("challenge", choices=("eegain", "eremus_emotion", "eremus_identity", "smile"))
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="submission files, predictions.csv or a work directory"
    )
    parser.add_argument(
        "--truth", required=True, help="a table of id and label; for eegain, of subject, session, trial and label"
    )


def run(arguments: argparse.Namespace) -> None:
    """Prints one line for each score."""
    from eegjax.challenges.scoring import score_files

    files = [Path(file).expanduser() for file in arguments.files]
    for name, value in score_files(arguments.challenge, files, Path(arguments.truth).expanduser()).items():
        print(f"{name}: {value:.4f}")
