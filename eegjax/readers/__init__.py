"""Reads EEG into trials, from a user's files, from arrays, or from a published corpus.

- Files: `open_folder` reads the recordings that a manifest, a pattern or a BIDS root lists, and `open_recording` one.
  Each becomes a `Recording`: by `formats` if it has a header, and else by `plain_files`, for which `tables` parses the
  text, `headsets` knows the headsets' layouts and `screening` judges the rest. `spans` cuts out the trials, at the
  `events` and by the `clock`.
  A recording's signals of the body keep their own rates; `side_channels` aligns those that have another clock.
- Features: `feature_table` reads a table with a row for each window, whose features `feature_columns` finds.
- Arrays: `in_memory` checks NumPy arrays and `mne.Epochs`.
- Corpora: `sources` finds a download, `corpora` reads it through `datasets_tfds`, and `joint` combines several.
"""

from eegjax.readers.opening import open_folder, open_recording

__all__ = ["open_folder", "open_recording"]
