"""Writes a run's submission files and reports the official measure, if its corpus belongs to a challenge."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from eegjax.challenges import eeg_music, eegain_tracks, smile_challenge
from eegjax.evaluation.verdict import scored_part


class Challenge(NamedTuple):
    """A challenge that takes predictions as files.

    Attributes:
        files: The name of every file that it may ask for.
        write: Writes a submission from the test trials, the folder, the target and the class names. Returns the names
            of the files.
        measure_lines: Formats the official measure, from a run's scores and the name of its protocol.
    """

    files: tuple[str, ...]
    write: Callable[[pd.DataFrame, Path, str, Sequence[str]], list[str]]
    measure_lines: Callable[[dict[str, Any], str], list[str]]


# By corpus. EEGain is absent because it takes no files.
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


def measure_lines(summary: dict[str, Any]) -> list[str]:
    """Returns the lines that give the official measure of the corpus's challenge, if the run has one."""
    (data, protocol), scored = (summary["config"][key] for key in ("data", "protocol")), scored_part(summary)
    if scored is None or protocol["test_subjects"] or not summary["class_names"]:  # Every challenge has classes.
        return []
    if (data["dataset"], data["target"]) in eegain_tracks.ROWS:
        lines = eegain_tracks.measure_lines(scored["scores"], protocol["name"])
    else:
        challenge = _CHALLENGES.get(data["dataset"])
        lines = challenge.measure_lines(scored["scores"], protocol["name"]) if challenge else []
    if scored is not summary:
        return [f"{line} That is on validation data." for line in lines]
    if lines and summary.get("design", {}).get("confound") == "stimulus" and summary["statistics"]["confounded"]:
        lines.append(
            "Its protocol trains and tests on the same clips. That is so for every entry, so the scores can be "
            "compared, but they may come from recognising the clips."
        )
    return lines
