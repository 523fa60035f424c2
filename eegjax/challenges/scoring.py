"""Scoring files of answers against a table of true labels, with the measure of a challenge chosen by name."""

from collections.abc import Sequence
from pathlib import Path

from eegjax.challenges import eeg_music_scoring, eegain_tracks, smile_challenge

_SCORERS = {
    "eegain": eegain_tracks.score_windows,
    "eremus_emotion": eeg_music_scoring.score_emotion,
    "eremus_identity": eeg_music_scoring.score_identity,
    "smile": smile_challenge.score_stress,
}


def score_files(challenge: str, paths: Sequence[Path], truth: Path) -> dict[str, float]:
    """Returns the challenge's scores by name.

    Raises:
        UserError: For an id that is missing, repeated or unknown, or a value that is no class.
    """
    return _SCORERS[challenge](paths, truth)
