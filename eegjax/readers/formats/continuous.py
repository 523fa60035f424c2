"""Continuous recordings in the formats that MNE reads with little help."""

import functools
import glob
import importlib
import re
from pathlib import Path

import mne
import numpy as np
from jaxtyping import Float
from mne.io.constants import FIFF

from eegjax.data.body.sensors import CELSIUS, MICROVOLTS, BodyChannel, kind_of_channel
from eegjax.data.cache import digest
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.formats import brainvision, cnt, gdf
from eegjax.readers.formats.channel_table import BAD_CHANNELS, ChannelTable
from eegjax.readers.formats.edf_samples import mne_gains
from eegjax.readers.formats.isolation import raw_copy
from eegjax.readers.formats.library_warnings import noting_warnings, refusing_warnings
from eegjax.readers.formats.matlab_arrays import require_sound
from eegjax.readers.formats.triggers import is_named_as_trigger, trigger_runs
from eegjax.readers.formats.voltage import assume_microvolts
from eegjax.readers.recordings.annotations import cut_to_recording, split_joints
from eegjax.readers.recordings.channel_names import eeg_names
from eegjax.readers.recordings.clock import Clock
from eegjax.readers.recordings.recording import (
    Annotation,
    Hints,
    Marker,
    Recording,
    blaming,
    damaged,
    files_digest,
    start_of,
)

# The file endings that `mne.io.read_raw` knows, except those that another module here reads.
KINDS = {
    ending: kind
    for kind, endings in {
        "BrainVision": ".vhdr .ahdr",
        "EEGLAB": ".set",
        "FIF": ".fif .fif.gz",
        "GDF": ".gdf",
        cnt.NEUROSCAN: ".cnt",
        "EGI": ".mff",
        "Nihon Kohden": ".eeg",
        "Curry": ".dat .cdt .dap .rs3 .cdt.dpa .cef",
        "Neuroelectrics": ".nedf",
        "Nicolet": ".data",
        "Persyst": ".lay",
        "eXimia": ".nxe",
        "MEF": ".mefd",
        "Blackrock": ".ns3",
        "CTF": ".ds",
        "KIT": ".sqd .con",
        "Artemis or FIL": ".bin",
        "fNIRS": ".snirf .hdr",
        "EyeLink": ".asc",
    }.items()
    for ending in endings.split()
}
_COMPILED = {".snirf": "h5py", ".mefd": "pymef", ".hdr": "scipy.io"}  # These libraries parse them in C.
_CURRY_HEADERS = (".dap", ".cdt.dpa", ".cdt.dpo")
_NEDF_BLOCK = 5
_HOLDS_EPOCHS = re.compile(r"No raw data in|The number of trials is")
_SAMPLES_FOR_PEAK = 10_000
_UNITS = {FIFF.FIFF_UNIT_V: MICROVOLTS, FIFF.FIFF_UNIT_S: "S", FIFF.FIFF_UNIT_CEL: CELSIUS}


def open_continuous(path: Path, kind: str, hints: Hints, table: ChannelTable) -> Recording | None:
    """Returns the recording, or None if the file holds epochs."""
    header = brainvision.read_header(path) if path.suffix.lower() == ".vhdr" else {}
    units = gdf.read_units(path) if kind == "GDF" else []
    handled = (r"annotation\(s\)", "Unsupported physical dimension") if kind == "GDF" else ()
    kind = _checked_kind(path, kind)
    with noting_warnings(path, handled=handled) as notes:
        try:
            raw = _read_raw(path)
        except (ValueError, TypeError) as error:
            if _HOLDS_EPOCHS.search(str(error)):
                return None
            raise
    sfreq, num_samples = float(raw.info["sfreq"]), int(raw.n_times)
    if num_samples <= 0 or not 0 < sfreq < np.inf:
        raise damaged(path, f"it has {num_samples} samples at {sfreq:g} Hz")
    sample_paths = [Path(name) for name in raw.filenames if name is not None] or [path]
    files = [path, *sample_paths]
    if header:
        marker_path = brainvision.companions(path, header)["marker_fname"]
        brainvision.check_length(path, header, sample_paths[0], marker_path, num_samples=num_samples)
        files += [marker_path] if marker_path.is_file() else []
    notes += [] if kind == "GDF" else _check_end(path, raw)
    key = files_digest(list(dict.fromkeys(files)))

    ch_names = tuple(raw.ch_names)
    types = table.types(ch_names, raw.get_channel_types())
    not_eeg = frozenset(name for name, ch_type in zip(ch_names, types, strict=True) if ch_type != "eeg")
    triggers = [index for index, name in enumerate(ch_names) if types[index] == "stim" or is_named_as_trigger(name)]
    clock, marks = Clock.steady(num_samples, sfreq), raw.annotations
    onsets, descriptions = (marks.onset - raw.first_time).tolist(), map(str, marks.description)
    events, joints = split_joints(map(Annotation, onsets, marks.duration.tolist(), descriptions), clock)
    scales, stated = np.full(len(ch_names), 1e6), frozenset[float | None]({1.0})
    if kind == "GDF":
        eeg = [ch_names.index(name) for name in eeg_names(ch_names, not_eeg)]
        scales, unit_notes = _gdf_scales(path, raw, units, eeg, hints.unit)
        stated = frozenset(units[index] for index in eeg) or stated
        events, joints = split_joints(gdf.read_events(raw), clock)
        events, event_notes = cut_to_recording(path, events, clock)
        notes += [*unit_notes, *event_notes]
        if mixed := gdf.has_mixed_rates(raw):
            notes.append(Note("warning", f"The slower channels of GDF files are resampled to {sfreq:g} Hz."))
        key = digest(key, scales.tolist()) if mixed or (scales != 1e6).any() else key
    notes += [*table.notes(ch_names), *([BAD_CHANNELS] if raw.info["bads"] else [])]
    body = []
    for index, (name, unit) in enumerate(zip(ch_names, units_of(raw), strict=True)):
        read = functools.partial(_read_channel, path, key, scales[index] if unit == MICROVOLTS else 1, index)
        body.append(BodyChannel(name, kind_of_channel(types[index], name), unit, sfreq, num_samples, key, read))
    return Recording(
        path=path,
        kind=kind,
        sample_path=sample_paths[0],
        ch_names=ch_names,
        not_eeg=not_eeg,
        sfreq=sfreq,
        num_samples=num_samples,
        key=key,
        read=functools.partial(_read, path, key, scales),
        joints=joints,
        annotations=events,
        read_markers=functools.partial(_read_markers, path, key, triggers),
        stated_units=stated,
        notes=tuple(dict.fromkeys(notes)),
        body=tuple(channel for index, channel in enumerate(body) if index not in triggers),
    )


def units_of(raw: mne.io.BaseRaw) -> list[str]:
    """Returns each channel's unit, with microvolts for MNE's volts. BrainVision's siemens lose their prefix in MNE."""
    stated = ((raw._orig_units or {}).get(name, "") for name in raw.ch_names)
    known = (_UNITS.get(channel["unit"]) for channel in raw.info["chs"])
    return [unit or ("S" if re.fullmatch(".?S", given) else given) for unit, given in zip(known, stated, strict=True)]


def _checked_kind(path: Path, kind: str) -> str:
    """Returns the format by the file's content, and refuses what no package would read or would crash on."""
    suffix = path.suffix.lower()
    if suffix == ".set":
        require_sound(path)
    elif suffix == ".dat" and b"HeaderLen=" in start_of(path, 64):
        raise UserError(
            f"{path} is in BCI2000's format, which is not read. Convert it to BrainVision or GDF with BCI2000's "
            "FileConverter, or load it in EEGLAB and save it as a .set file."
        )
    elif suffix in (".dat", ".cdt") and not any(path.with_suffix(ending).exists() for ending in _CURRY_HEADERS):
        raise UserError(
            f"{path} has no header beside it: neither Curry's ({', '.join(_CURRY_HEADERS)}), WFDB's (.hea) nor "
            "Persyst's (.lay). Put that beside it. If it is a table of text, rename it to end in .txt."
        )
    return cnt.kind_of(path) if suffix == ".cnt" else kind


def _read_raw(path: Path) -> mne.io.BaseRaw:
    if library := _COMPILED.get(path.suffix.lower()):
        importlib.import_module(library)  # If it is missing, the error names it.
        return raw_copy(path, mne.io.read_raw, beside=sorted(path.parent.glob(f"{glob.escape(path.stem)}*")))
    readers = {".gdf": gdf.read_raw, ".cnt": cnt.read_raw, ".vhdr": brainvision.read_raw, ".dat": mne.io.read_raw_curry}
    return readers.get(path.suffix.lower(), mne.io.read_raw)(path)


def _check_end(path: Path, raw: mne.io.BaseRaw) -> list[Note]:
    """Raises a `UserError` if the header promises more samples than there are."""
    with noting_warnings(path) as notes:
        try:
            raw.get_data(start=raw.n_times - 1)
        except (ValueError, RuntimeError) as error:
            raise damaged(path, f"its last sample cannot be read ({error})") from error
    return notes


def _gdf_scales(
    path: Path, raw: mne.io.BaseRaw, units: list[float | None], eeg: list[int], hint: str | None
) -> tuple[Float[np.ndarray, " channel"], list[Note]]:
    """Returns the factors from what MNE reads to microvolts."""
    assumed, notes = 1.0, list[Note]()
    if unknown := [index for index in eeg if units[index] is None]:
        with noting_warnings(path, handled=["mixed sampling frequencies"]) as read_notes:
            values = raw.get_data(unknown, stop=_SAMPLES_FOR_PEAK)
        assumed, notes = assume_microvolts(hint, peak=float(np.median(np.abs(np.nan_to_num(values)).max(axis=1))))
        notes += read_notes
    scales = np.array([unit or assumed for unit in units]) / mne_gains(raw)
    return np.where(np.isclose(scales, 1e6) | (np.array(raw.get_channel_types()) == "stim"), 1e6, scales), notes


@functools.lru_cache(maxsize=1)  # A file's trials are read in turn. The key tells a changed file from the old one.
def _raw(path: Path, key: str) -> mne.io.BaseRaw:
    with noting_warnings(path):  # The same ones became notes when the file was first opened.
        raw = _read_raw(path)
    if path.suffix.lower() == ".gdf" and gdf.has_mixed_rates(raw):
        with refusing_warnings(path):
            raw.load_data()
    return raw


def _read(
    path: Path, key: str, scales: Float[np.ndarray, " channel"], picks: list[int], start: int, stop: int
) -> Float[np.ndarray, "channel time"]:
    with blaming(path), np.errstate(over="ignore"):  # Preprocessing refuses infinite samples, naming the channel.
        raw = _raw(path, key)
        lead = start % _NEDF_BLOCK if path.suffix.lower() == ".nedf" else 0  # MNE reads it only from a block's start.
        with refusing_warnings(path):
            return (raw.get_data(picks, start - lead, stop)[:, lead:] * scales[picks, None]).astype(np.float32)


def _read_channel(path: Path, key: str, scale: float, index: int, start: int, stop: int) -> Float[np.ndarray, " time"]:
    return _read(path, key, np.full(index + 1, scale), [index], start, stop)[0]


def _read_markers(path: Path, key: str, triggers: list[int]) -> dict[str, list[Marker]]:
    markers = {}
    for index in triggers:
        with blaming(path):
            raw = _raw(path, key)
            with refusing_warnings(path):
                values = raw.get_data([index])[0]
        # Codes that were saved as microvolts come back as volts.
        in_volts = raw.info["chs"][index]["unit"] == FIFF.FIFF_UNIT_V or path.suffix.lower() == ".set"
        codes = values * 1e6 if in_volts and (np.nan_to_num(values) % 1).any() and np.ptp(values) < 0.5 else values
        name = raw.ch_names[index]
        markers[name] = trigger_runs(codes, raw.info["sfreq"], biosemi=name.lower() == "status")
    return markers
