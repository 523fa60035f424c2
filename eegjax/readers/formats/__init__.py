"""Opens recordings in the formats that have a header, such as EDF, BrainVision, FIF and XDF.

- Formats: `edf_recordings` (with `edf_annotations`, `edf_samples` and `datasets_tfds.edf_header`), `continuous`
  (whatever else MNE reads, with `brainvision`, `cnt` and `gdf`), `epochs`, `matlab_arrays`, `xdf` (with `xdf_chunks`),
  `wfdb_records` and `empatica`.
- Events in another file: `sidecars` and `event_tables`.
- What they share: `library_warnings`, `isolation` (with `other_process`), `triggers`, `voltage`,
  `legacy_text` and `channel_table`.
"""

from pathlib import Path

from eegjax.errors import UserError
from eegjax.readers.formats.channel_table import ChannelTable
from eegjax.readers.formats.continuous import KINDS, open_continuous
from eegjax.readers.formats.edf_recordings import open_edf
from eegjax.readers.formats.epochs import open_eeglab_epochs, open_fif_epochs
from eegjax.readers.formats.matlab_arrays import open_matlab
from eegjax.readers.formats.wfdb_records import open_wfdb
from eegjax.readers.formats.xdf import open_xdf
from eegjax.readers.recordings.recording import Hints, Recording, blaming

_OPENED_THROUGH = {".vmrk": ".vhdr", ".eeg": ".vhdr", ".fdt": ".set", ".dat": ".hea", ".atr": ".hea"}


def open_with_header(path: Path, hints: Hints, *, channel_table: ChannelTable | None = None) -> Recording:
    """Returns the recording in a file of any format but text and NumPy.

    Args:
        channel_table: What a BIDS root says about the file's channels.
    """
    name, suffix, table = path.name.lower(), path.suffix.lower(), channel_table or ChannelTable()
    if suffix in _OPENED_THROUGH:
        header = path.with_suffix(_OPENED_THROUGH[suffix])
        header = path.with_suffix(".lay") if suffix == ".dat" and path.with_suffix(".lay").exists() else header
        if suffix not in (".eeg", ".dat") or header.exists():  # Nihon Kohden's and Curry's recordings end so too.
            raise UserError(f"{path} is only a part of a recording. Name {header.name} instead, and keep both.")
    with blaming(path):
        if suffix in (".edf", ".bdf"):
            return open_edf(path, hints, table)
        if suffix == ".xdf":
            return open_xdf(path, hints)
        if suffix == ".hea":
            return open_wfdb(path)
        if suffix == ".mat":
            return open_matlab(path, hints)
        if kind := next((kind for ending, kind in KINDS.items() if name.endswith(ending)), None):
            if recording := open_continuous(path, kind, hints, table):
                return recording
            return open_eeglab_epochs(path, table) if suffix == ".set" else open_fif_epochs(path, table)
    way_out = "Unpack it" if suffix in (".gz", ".xdfz") else "Export it as one of them, or correct its name"
    raise UserError(
        f"The name of {path} ends in no known format. The formats are .edf, .bdf, .xdf, .mat, .hea, "
        f"{', '.join(KINDS)}, an Empatica E4's folder, and without a header .csv, .tsv, .txt, .easy, .zip, .npy and "
        f".npz. {way_out}."
    )
