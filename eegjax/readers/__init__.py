"""Reads EEG into trials, from a user's files, from arrays, or from a published corpus.

A user's files pass through three stages, which `opening` calls in turn:

1. `listing` finds the files and whose they are, by a manifest, a pattern or a BIDS root.
2. `formats` opens a file that has a header, and `plain` a table or an array. `tables` parses text for all stages.
   Each file becomes a `Recording`, which `recordings` defines.
3. `cutting` divides the recordings into trials, at their ids and events, and matches their channels.

Beside that, `feature_tables` reads a table with a row for each window, `in_memory` checks arrays and `mne.Epochs`,
and `corpora` reads a download through `datasets_tfds`.
"""

from eegjax.readers.opening import open_folder, open_recording

__all__ = ["open_folder", "open_recording"]
