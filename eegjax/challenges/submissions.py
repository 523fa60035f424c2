"""Writes a run's submission files and reports the official measure, if its corpus belongs to a challenge."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from eegjax.challenges import eeg_music, smile_challenge


class Challenge(NamedTuple):
    """A challenge that takes predictions as files.

    Attributes:
        files: The name of every file that it may ask for.
        write: Writes a submission from the test trials, the folder, the target and the class names. Returns the names
            of the files.
        measure_lines: Formats the official measure, from a run's scores per trial and the name of its protocol.
    """

    files: tuple[str, ...]
    write: Callable[[pd.DataFrame, Path, str, Sequence[str]], list[str]]
    measure_lines: Callable[[dict[str, Any], str], list[str]]


# By corpus. EEGain is absent because it takes no files, and its measure spans several runs.
_CHALLENGES = {
    "eremus": Challenge(eeg_music.FILES, eeg_music.write_submission, eeg_music.measure_lines),
    "smile": Challenge(smile_challenge.FILES, smile_challenge.write_submission, smile_challenge.measure_lines),
}
SUBMISSION_FILES = tuple(name for challenge in _CHALLENGES.values() for name in challenge.files)


def write_submissions(
    trials: pd.DataFrame, folder: Path, *, dataset: str, target: str, class_names: Sequence[str]
) -> list[str]:
    """Writes the files that the corpus's challenge asks for, from one prediction per test trial.

    Returns:
        The files' names. There are none for a corpus without such a challenge.
    """
    challenge = _CHALLENGES.get(dataset)
    return challenge.write(trials, folder, target, class_names) if challenge else []


def measure_lines(trial_scores: dict[str, Any], *, dataset: str, protocol: str) -> list[str]:
    """Returns the lines of a run's summary that give the official measure of the corpus's challenge, if it has one."""
    challenge = _CHALLENGES.get(dataset)
    return challenge.measure_lines(trial_scores, protocol) if challenge else []
