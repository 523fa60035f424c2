"""The EEG recordings of a BIDS root, with its channel types and events."""

import functools
from pathlib import Path

from eegjax.data.targets import natural_order
from eegjax.errors import UserError
from eegjax.readers.manifest import Entry
from eegjax.readers.formats.continuous import open_with_mne
from eegjax.readers.recording import Hints, Recording, damaged


def is_bids_root(folder: Path) -> bool:
    """Whether the folder has the file that BIDS requires at its top."""
    return (folder / "dataset_description.json").is_file()


def open_bids(root: Path, hints: Hints) -> tuple[list[Entry], dict[Path, Recording]]:
    """Returns an entry for each recording, and the recordings by path."""
    import mne_bids  # Slow to import, and most sources do not need it.

    found = mne_bids.find_matching_paths(
        root, datatypes="eeg", suffixes="eeg", extensions=[".edf", ".bdf", ".vhdr", ".set"], ignore_nosub=True
    )
    if not found:
        raise UserError(f"The BIDS root {root} has no sub-*/eeg/*_eeg file in EDF, BDF, BrainVision or EEGLAB format.")
    entries, recordings = [], {}
    for bids_path in sorted(found, key=lambda bids_path: natural_order(bids_path.basename)):
        path = Path(bids_path.fpath)
        if not path.exists():
            raise damaged(path, "it is a link to content that has not been downloaded")
        recordings[path] = open_with_mne(path, read_raw=functools.partial(mne_bids.read_raw_bids, bids_path))
        entries.append(Entry(origin=str(path), path=path, subject=bids_path.subject, session=bids_path.session or ""))
    return entries, recordings
