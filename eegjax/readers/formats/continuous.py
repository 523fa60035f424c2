"""Recordings that MNE reads, with the checks for truncation that it leaves out."""

import functools
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np
from jaxtyping import Float

from datasets_tfds.edf import check_size
from eegjax.data.trials import Note
from eegjax.readers.recording import Annotation, Recording, blaming, damaged, files_digest

_BRAINVISION_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


def open_with_mne(path: Path, *, read_raw: Callable[[], mne.io.BaseRaw] | None = None) -> Recording:
    """Returns a recording. `read_raw` replaces MNE's reader as the source of channel types and annotations."""
    with blaming(path):
        suffix = path.suffix.lower()
        # Extra bytes may lie anywhere, as after a transfer in text mode, and shift all the samples behind them.
        if suffix in (".edf", ".bdf") and (actual := path.stat().st_size) > (promised := check_size(path)):
            raise damaged(path, f"it has {actual:,} bytes, where its header allows only {promised:,}")
        header = _brainvision_header(path) if suffix == ".vhdr" else {}
        with mne.use_log_level("warning"), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            raw = mne.io.read_raw(path) if read_raw is None else read_raw()
        complaints = [str(warning.message) for warning in caught]
        if any("Invalid tag" in complaint for complaint in complaints):
            raise damaged(path, "it ends too early")
        if raw.n_times == 0 or not 0 < raw.info["sfreq"] < np.inf:
            raise damaged(path, f"it has {raw.n_times} samples at {raw.info['sfreq']:g} Hz")
        sample_paths = [Path(name) for name in raw.filenames if name is not None] or [path]
        files = [path, *sample_paths]
        if header:
            marker_path = path.parent / header.get("markerfile", "")
            _check_brainvision(path, header, sample_paths[0], marker_path, num_samples=raw.n_times)
            files += [marker_path] if marker_path.is_file() else []
        raw.get_data(start=raw.n_times - 1, verbose="error")  # Fails if a header promises more than there is.
        key = files_digest(list(dict.fromkeys(files)))

    notes = [Note("warning", f"{path.name}: {text}") for text in complaints if "annotation(s)" in text]
    if raw.info["bads"]:
        notes.append(Note("warning", "Channels that a file marks as bad are not left out. Choose with data.channels."))
    marks = raw.annotations
    return Recording(
        path=path,
        kind=suffix,
        sample_path=sample_paths[0],
        ch_names=tuple(raw.ch_names),
        not_eeg=frozenset(
            name for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True) if kind != "eeg"
        ),
        sfreq=float(raw.info["sfreq"]),
        num_samples=int(raw.n_times),
        key=key,
        read=functools.partial(_read, path, key),
        annotations=tuple(map(Annotation, marks.onset - raw.first_time, marks.duration, map(str, marks.description))),
        notes=tuple(notes),
    )


def _brainvision_header(path: Path) -> dict[str, str]:
    with path.open("rb") as file:
        text = file.read(2**22).decode(errors="replace")
    header = {key.lower(): value.strip() for key, value in re.findall(r"^(\w+)\s*=(.*)$", text, re.MULTILINE)}
    # MNE allocates for the claimed number before it looks at the list.
    if (claimed := int(header.get("numberofchannels", 0))) > len(header):
        raise damaged(path, f"it claims {claimed:,} channels, but lists fewer")
    return header


def _check_brainvision(
    path: Path, header: dict[str, str], sample_path: Path, marker_path: Path, *, num_samples: int
) -> None:
    if header.get("dataformat") == "BINARY":
        frame_bytes = int(header["numberofchannels"]) * _BRAINVISION_BYTES[header["binaryformat"]]
        if sample_path.stat().st_size % frame_bytes:
            raise damaged(path, f"{sample_path.name} ends in the middle of a sample")
    if num_samples < (promised := int(header.get("datapoints") or 0)):
        raise damaged(path, f"{sample_path.name} has {num_samples:,} samples, where the header promises {promised:,}")
    # Most headers state no length, so a marker beyond the end is the only sign of truncation.
    if marker_path.is_file():
        positions = re.findall(rb"^Mk\d+=[^,]*,[^,]*,\s*(\d+)", marker_path.read_bytes(), re.MULTILINE)
        if (last := max(map(int, positions), default=0)) > num_samples + 1:
            raise damaged(path, f"{sample_path.name} has {num_samples:,} samples, but a marker is at sample {last:,}")


@functools.lru_cache(maxsize=1)  # A file's trials are read in turn. The key tells a changed file from the old one.
def _raw(path: Path, key: str) -> mne.io.BaseRaw:
    return mne.io.read_raw(path, verbose="error")


def _read(path: Path, key: str, picks: list[int], start: int, stop: int) -> Float[np.ndarray, "channel time"]:
    with blaming(path):
        volts = _raw(path, key).get_data(picks=picks, start=start, stop=stop, verbose="error")
        return (volts * 1e6).astype(np.float32)
