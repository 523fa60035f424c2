"""PhysioNet's WFDB records, by their header. Each channel keeps its own rate."""

import functools
import glob
import re
import statistics
from pathlib import Path
from typing import Any

import numpy as np

from datasets_tfds.corpus import MAX_VALUES_PER_TRIAL
from eegjax.data.body.sensors import BodyChannel, kind_of_channel
from eegjax.errors import UserError
from eegjax.readers.formats.library_warnings import refusing_warnings
from eegjax.readers.formats.voltage import stated_microvolts
from eegjax.readers.recordings.channel_names import is_electrode_name
from eegjax.readers.recordings.recording import Annotation, Recording, blaming, files_digest

_ECG_LEAD = re.compile(r"(ml)?i{1,3}|av[rlf]|v[1-6]?|mcl\d", re.IGNORECASE)


def open_wfdb(path: Path) -> Recording:
    """Returns the record, at the rate of its EEG if it has any. The notes of its `.atr` file are its events."""
    import wfdb

    header = wfdb.read_header(path)
    if (header.n_frames or 0) * header.n_signals > MAX_VALUES_PER_TRIAL:
        raise UserError(f"{path} claims more than {MAX_VALUES_PER_TRIAL:,} values. Check it, or save it in parts.")
    stems = [path.stem, *(segment.name for segment in getattr(header, "segments", ()))]
    files = [file for stem in stems for file in sorted(path.parent.glob(f"{glob.escape(stem)}.*"))]
    files += [path.parent / signal.file_name for signal in getattr(header, "signals", ())]
    record = _record(path, key := files_digest(list(dict.fromkeys(files))))
    about, body, eeg = record.metadata, [], []
    for index, (signal, per_frame) in enumerate(zip(about.signals, record.signals.samples_per_frame, strict=True)):
        name, unit = signal.name or f"ch{index + 1}", signal.units or ""
        kind = "ecg" if _ECG_LEAD.fullmatch(name) else kind_of_channel(name)
        read, count = functools.partial(_read_channel, path, key, index), about.n_frames * per_frame
        body.append(BodyChannel(name, kind, unit, float(about.fs * per_frame), count, key, read))
        if not kind and stated_microvolts(unit) and ("EEG" in name.upper() or is_electrode_name(name)):
            eeg.append(body[-1])
    sfreq = statistics.mode(channel.sfreq for channel in eeg) if eeg else max(channel.sfreq for channel in body)
    if odd := [channel.name for channel in eeg if channel.sfreq != sfreq]:
        raise UserError(f"{path} has EEG at several rates, as in {odd[0]}. Convert it to EDF, with wfdb's tools.")
    seconds = about.n_frames / about.fs
    return Recording(
        path=path,
        kind="WFDB",
        sample_path=path,
        ch_names=tuple(channel.name for channel in eeg),
        not_eeg=frozenset(),
        sfreq=sfreq,
        num_samples=round(seconds * sfreq),
        key=key,
        read=functools.partial(_read_eeg, tuple(eeg)),
        annotations=_events(path, about.fs, seconds),
        stated_units=frozenset(stated_microvolts(channel.unit) for channel in eeg or body),
        body=tuple(body),
    )


def _events(path: Path, frames_per_second: float, seconds: float) -> tuple[Annotation, ...]:
    """A note, such as a stage or a rhythm, lasts until the next. Marks of single beats have none."""
    import wfdb

    if not path.with_suffix(".atr").exists():
        return ()
    marks = wfdb.read_annotations(path.with_suffix(".atr"))
    each = zip(marks.sample / (marks.fs or frames_per_second), marks.aux_note, strict=True)
    notes = [(float(onset), text) for onset, note in each if (text := note.strip("\0 ("))]
    ends = [*(onset for onset, _ in notes[1:]), seconds]
    return tuple(Annotation(onset, end - onset, text) for (onset, text), end in zip(notes, ends, strict=False))


@functools.lru_cache(maxsize=1)  # A record's trials are read in turn. The key tells a changed file from the old one.
def _record(path: Path, key: str) -> Any:
    import wfdb

    with blaming(path), refusing_warnings(path):
        return wfdb.read_record(path, layout="expanded")


def _read_channel(path: Path, key: str, index: int, start: int, stop: int) -> np.ndarray:
    return _record(path, key).signals.values[index][start:stop]


def _read_eeg(channels: tuple[BodyChannel, ...], picks: list[int], start: int, stop: int) -> np.ndarray:
    rows = [channels[pick].read(start, stop) * stated_microvolts(channels[pick].unit) for pick in picks]
    return np.array(rows, np.float32).reshape(len(picks), stop - start)
