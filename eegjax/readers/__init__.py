"""Reads EEG into trials, from a user's files, from arrays, or from a published corpus.

- Files: `open_folder` reads the recordings that a manifest lists or a BIDS root holds, and `open_recording` reads one.
  `mne_files` and `plain_files` open the formats, `tables` parses CSV and xlsx, and `spans` cuts out the trials.
- Arrays: `in_memory` checks NumPy arrays and `mne.Epochs`.
- Corpora: `sources` finds a download, `corpora` reads it through `datasets_tfds`, and `joint` combines several.
"""

from eegjax.readers.opening import open_folder, open_recording

__all__ = ["open_folder", "open_recording"]
