"""Opens FIF and EEGLAB files of epochs. The epochs are concatenated into one signal."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from jaxtyping import Float

from eegjax.data.trials import Note
from eegjax.readers.formats.channel_table import BAD_CHANNELS, ChannelTable
from eegjax.readers.formats.library_warnings import noting_warnings, refusing_warnings
from eegjax.readers.formats.matlab_arrays import read_variables
from eegjax.readers.recordings.markers import code_name
from eegjax.readers.recordings.recording import (
    OVERLAPPING_EPOCHS,
    REJECTED,
    Annotation,
    Recording,
    blaming,
    damaged,
    files_digest,
)

Row = Mapping[str, Any]

_EEGLAB_BOOKKEEPING = ("latency", "duration", "epoch", "urevent")
_EEGLAB_REJECTIONS = ("rejmanual", "rejglobal")
_FLOAT32_BYTES = 4


def open_fif_epochs(path: Path, table: ChannelTable) -> Recording:
    """Returns the epochs that MNE saved, with their metadata."""
    with noting_warnings(path) as notes:
        epochs = _load(path, None)
        if len(epochs):
            epochs.get_data(item=len(epochs) - 1)  # Fails if a header promises more than there is.
    names: dict[int, list[str]] = {}
    for name, code in epochs.event_id.items():
        names.setdefault(code, []).append(name)
    descriptions = ["/".join(names.get(code, [str(code)])) for code in epochs.events[:, 2]]
    rows = [{}] * len(epochs) if epochs.metadata is None else epochs.metadata.to_dict("records")
    starts = epochs.events[:, 0]
    # Epochs made from an array have running numbers as event times. Other times are in samples at the original rate.
    is_timed = len(starts) > 1 and np.median(np.abs(np.diff(starts))) > 2
    times = starts / np.ravel(epochs._raw_sfreq)[0] * (1 if is_timed else np.nan)
    # A split FIF file has further parts, which its first one names.
    files = list(dict.fromkeys([path, *(Path(part.fid.name) for part in epochs._raw)]))
    key = files_digest(files)
    return _recording(path, "FIF epochs", path, key, epochs, None, descriptions, rows, times, table, notes)


def open_eeglab_epochs(path: Path, table: ChannelTable) -> Recording:
    """Returns the epochs of a .set file. Each is named after its event at time 0, and has that event's fields."""
    with noting_warnings(path) as notes:
        variables = read_variables(path)
    dataset = variables.get("EEG", variables)
    count, length, sample_path = int(dataset["trials"]), int(dataset["pnts"]), path
    if isinstance(name := dataset["data"], str):
        sample_path = path.parent / name if (path.parent / name).exists() else path.with_suffix(".fdt")
        promised = count * length * int(dataset["nbchan"]) * _FLOAT32_BYTES
        if (actual := sample_path.stat().st_size) != promised:
            raise damaged(path, f"{sample_path.name} has {actual:,} bytes, where the header promises {promised:,}")
    elif np.size(name) != count * length * int(dataset["nbchan"]):
        raise damaged(path, f"it claims {count:,} epochs of {length:,} samples, and has {np.size(name):,} values")
    with noting_warnings(path) as more_notes:
        epochs = _load(path, count)

    locking = _locking_events(_structs(dataset.get("event")), count, length, -dataset["xmin"] * dataset["srate"])
    descriptions = ["/".join(dict.fromkeys(_cell(event.get("type")) for event in events)) for events in locking]
    firsts = [events[0] if events else {} for events in locking]
    rows = [{name: value for name, value in event.items() if name not in _EEGLAB_BOOKKEEPING} for event in firsts]
    # Latencies count through the joined epochs. Only the original events tell where each was cut.
    originals = {str(number): event for number, event in enumerate(_structs(dataset.get("urevent")), start=1)}
    latencies = [_number(originals.get(_cell(event.get("urevent")), {}).get("latency")) for event in firsts]
    notes, times = [*notes, *more_notes], np.array(latencies) / epochs.info["sfreq"]
    key = files_digest(list(dict.fromkeys([path, sample_path])))
    kind = "EEGLAB epochs"
    recording = _recording(path, kind, sample_path, key, epochs, count, descriptions, rows, times, table, notes)
    # EEGLAB keeps the epochs that were marked for rejection until they are removed in a second step.
    marks = dataset.get("reject") if isinstance(dataset.get("reject"), dict) else {}
    flags = [np.ravel(marks[name]) for name in _EEGLAB_REJECTIONS if np.size(marks.get(name, ())) == count]
    rejected = itertools.compress(recording.epochs, np.any(np.equal(flags, 1), axis=0) if flags else ())
    return dataclasses.replace(recording, annotations=tuple(Annotation(*epoch[:2], REJECTED) for epoch in rejected))


def _recording(
    path: Path,
    kind: str,
    sample_path: Path,
    key: str,
    epochs: mne.BaseEpochs,
    eeglab_count: int | None,
    descriptions: Sequence[str],
    rows: Sequence[Row],
    times: Float[np.ndarray, " epoch"],
    table: ChannelTable,
    notes: list[Note],
) -> Recording:
    sfreq, length, ch_names = float(epochs.info["sfreq"]), len(epochs.times), tuple(epochs.ch_names)
    types = table.types(ch_names, epochs.get_channel_types())
    columns = [{str(name).lower(): _cell(value) for name, value in row.items()} for row in rows]
    notes += [*_overlap_notes(times, epochs), *table.notes(ch_names), *([BAD_CHANNELS] if epochs.info["bads"] else [])]
    return Recording(
        path=path,
        kind=kind,
        sample_path=sample_path,
        ch_names=ch_names,
        not_eeg=frozenset(name for name, ch_type in zip(ch_names, types, strict=True) if ch_type != "eeg"),
        sfreq=sfreq,
        num_samples=len(epochs) * length,
        key=key,
        read=functools.partial(_read, path, key, eeglab_count),
        epochs=tuple(
            Annotation(index * length / sfreq, length / sfreq, description, cells)
            for index, (description, cells) in enumerate(zip(descriptions, columns, strict=True))
        ),
        cut_at=tuple(times.tolist()),
        notes=tuple(dict.fromkeys(notes)),
    )


def _structs(array: Any) -> list[Row]:
    """Returns the elements of a MATLAB struct array, of which pymatreader gives one list per field."""
    if not isinstance(array, dict):
        return [element for element in (array if isinstance(array, list) else []) if isinstance(element, dict)]
    if not isinstance(latency := array.get("latency", 0), list) and np.ndim(latency) == 0:
        return [array]
    return [dict(zip(array, values, strict=True)) for values in zip(*array.values(), strict=True)]


def _locking_events(events: Sequence[Row], count: int, length: int, zero: float) -> list[list[Row]]:
    """Returns each epoch's time-locking events, those at its sample `zero`, or all its events if it has none there."""
    inside: list[list[Row]] = [[] for _ in range(count)]
    distances: list[list[float]] = [[] for _ in range(count)]
    for event in events:
        sample = _number(event.get("latency")) - 1
        number = _number(event.get("epoch"))
        if 0 <= (index := sample // length if np.isnan(number) else number - 1) < count:
            inside[int(index)].append(event)
            distances[int(index)].append(abs(sample - index * length - zero))
    locking = []
    for epoch_events, offsets in zip(inside, distances, strict=True):
        nearest = min((offset for offset in offsets if offset <= 1), default=np.nan)  # Resampling shifts them a bit.
        at_zero = [event for event, offset in zip(epoch_events, offsets, strict=True) if offset <= nearest + 1e-3]
        locking.append(at_zero or epoch_events)
    return locking


def _number(value: Any) -> float:
    return float(np.ravel(value)[0]) if value is not None and np.size(value) == 1 else np.nan


def _cell(value: Any) -> str:
    if isinstance(value, list | np.ndarray):
        return " ".join(map(_cell, value if isinstance(value, list) else value.ravel()))
    if pd.isna(value):
        return ""
    return code_name(value) if isinstance(value, float | np.floating) else str(value).strip()


def _overlap_notes(onsets: Float[np.ndarray, " epoch"], epochs: mne.BaseEpochs) -> list[Note]:
    # Epochs that include both ends share one sample with the next, which is too little to count as a leak.
    steps = np.diff(np.sort(onsets[np.isfinite(onsets)]))
    if count := int((steps * epochs.info["sfreq"] < len(epochs.times) - 1.5).sum()):
        return [Note("warning", OVERLAPPING_EPOCHS, count)]
    return []


def _load(path: Path, eeglab_count: int | None) -> mne.BaseEpochs:
    if eeglab_count is None:
        return mne.read_epochs(
            path, proj=False, preload=False
        )  # A continuous file's projectors are not applied either.
    # MNE fails on epochs without an event or with a shared one, so it is given stand-ins.
    events = np.column_stack([np.arange(eeglab_count), np.zeros(eeglab_count, int), np.ones(eeglab_count, int)])
    return mne.read_epochs_eeglab(path, events=events, event_id={"epoch": 1})


@functools.lru_cache(maxsize=1)  # A file's trials are read in turn. The key tells a changed file from the old one.
def _epochs(path: Path, key: str, eeglab_count: int | None) -> mne.BaseEpochs:
    with noting_warnings(path):  # The same ones became notes when the file was first opened.
        return _load(path, eeglab_count)


def _read(
    path: Path, key: str, eeglab_count: int | None, picks: list[int], start: int, stop: int
) -> Float[np.ndarray, "channel time"]:
    with blaming(path), np.errstate(over="ignore"):  # Preprocessing refuses infinite samples, naming the channel.
        epochs = _epochs(path, key, eeglab_count)
        length = len(epochs.times)
        with refusing_warnings(path):
            volts = epochs.get_data(picks, item=slice(start // length, -(-stop // length)))
        return (np.hstack(volts)[:, start % length :][:, : stop - start] * 1e6).astype(np.float32)
