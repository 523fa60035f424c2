"""Adds to MNE's BrainVision reader the checks for truncation, and finds files that were renamed together."""

import re
from pathlib import Path

import mne

from eegjax.readers.recordings.recording import damaged, start_of

_BYTES_PER_VALUE = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


def read_header(path: Path) -> dict[str, str]:
    """Returns the settings in a .vhdr file, by their names in lower case."""
    text = start_of(path, 2**22).decode(errors="replace")
    header = {key.lower(): value.strip() for key, value in re.findall(r"^(\w+)\s*=(.*)$", text, re.MULTILINE)}
    # MNE allocates for the claimed number before it looks at the list.
    if (claimed := int(header.get("numberofchannels", 0))) > len(header):
        raise damaged(path, f"it claims {claimed:,} channels, but lists fewer")
    return header


def companions(path: Path, header: dict[str, str]) -> dict[str, Path]:
    """Returns the files of samples and of markers: those that the header names, or else those of its own name."""
    found = {}
    for key, field in (("data_fname", "datafile"), ("marker_fname", "markerfile")):
        named = path.parent / header.get(field, "")
        renamed = path.with_suffix(named.suffix)
        found[key] = renamed if header.get(field) and not named.exists() and renamed.is_file() else named
    return found


def read_raw(path: Path) -> mne.io.BaseRaw:
    """Returns the recording, even if its three files were renamed and the header still has the old names."""
    files = companions(path, read_header(path)).items()
    return mne.io.read_raw_brainvision(path, overrides={key: file for key, file in files if file.is_file()})


def check_length(path: Path, header: dict[str, str], sample_path: Path, marker_path: Path, *, num_samples: int) -> None:
    """Raises a `UserError` if the file of samples was cut short."""
    if header.get("dataformat") == "BINARY":
        frame_bytes = int(header["numberofchannels"]) * _BYTES_PER_VALUE[header["binaryformat"]]
        if sample_path.stat().st_size % frame_bytes:  # A header with the wrong number of channels looks the same.
            raise damaged(path, f"{sample_path.name} ends in the middle of a sample")
    if num_samples < (promised := int(header.get("datapoints") or 0)):
        raise damaged(path, f"{sample_path.name} has {num_samples:,} samples, where the header promises {promised:,}")
    # Most headers state no length, so a marker beyond the end is the only sign of truncation.
    if marker_path.is_file():
        positions = re.findall(rb"^Mk\d+=[^,]*,[^,]*,\s*(\d+)", marker_path.read_bytes(), re.MULTILINE)
        if (last := max(map(int, positions), default=0)) > num_samples + 1:
            raise damaged(path, f"{sample_path.name} has {num_samples:,} samples, but a marker is at sample {last:,}")
