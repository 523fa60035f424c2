"""Opens the files that have a header."""

from pathlib import Path

from eegjax.readers.formats.continuous import open_with_mne
from eegjax.readers.recording import Hints, Recording


def open_with_header(path: Path, hints: Hints) -> Recording:
    """Returns the recording in a file of any format but text and NumPy."""
    return open_with_mne(path)
