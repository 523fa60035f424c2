"""Opens a user's recordings as `Trials`, from a manifest, a BIDS root or a single file."""

import collections
import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from datasets_tfds.corpus import MAX_VALUES_PER_TRIAL
from datasets_tfds.notes import add_up
from eegjax.data.cache import digest
from eegjax.data.targets import RATINGS, natural_order
from eegjax.data.trials import Note, SignalReader, Trials
from eegjax.errors import UserError, require_choice
from eegjax.readers.bids import is_bids_root, open_bids
from eegjax.readers.eeg_channels import match_channels, require_model_channels
from eegjax.readers.manifest import Entry, find_manifest, read_manifest
from eegjax.readers.mne_files import open_with_mne
from eegjax.readers.naming import number_classes, unify_spellings
from eegjax.readers.plain_files import MICROVOLTS_PER_UNIT, PLAIN_SUFFIXES, open_plain
from eegjax.readers.recording import Recording, damaged
from eegjax.readers.spans import Span, cut_trials


def open_folder(
    source: str | Path,
    *,
    channels: Sequence[str] = (),
    sfreq: float | None = None,
    unit: str | None = None,
    events: Sequence[str] = (),
    encoding: str | None = None,
) -> Trials:
    """Returns the raw trials of the user's own recordings, in order of subject, session and trial.

    Args:
        source: A manifest, a folder that holds exactly one, or a BIDS root.
        channels: If empty, the EEG channels that all files share.
        sfreq: The sampling rate to use where neither a file nor the manifest states one.
        unit: V, mV or uV (the default), for signal tables and arrays that state none.
        events: The annotations that are trials. If empty, all that have a duration.
        encoding: Of the manifest and the signal tables. If `None`, it is detected.
    """
    if not source:
        raise UserError("data.source is empty. Set it to a manifest, its folder, or a BIDS root.")
    with _reading(source):
        entries, recordings, notes = _open_source(Path(source).expanduser().absolute(), _plain_unit(unit), encoding)
    return _as_trials(entries, recordings, notes, channels=channels, sfreq=sfreq, events=events)


def open_recording(
    file: str | Path,
    *,
    channels: Sequence[str],
    chosen: bool,
    sfreq: float | None,
    unit: str | None,
    encoding: str | None,
) -> Trials:
    """Returns one whole file as one trial, with the channels that a trained model reads.

    Args:
        chosen: Whether the model's channels were a subset of those in its training files.
    """
    path = Path(file).expanduser().absolute()
    with _reading(file):
        recording = _open_file(path, _plain_unit(unit), encoding)
    if sfreq is None and recording.sfreq is None:
        raise UserError(f"{file} does not state its sampling rate. Give it with --sfreq, or sfreq= in Python.")
    if sfreq is not None and not (0 < sfreq < math.inf and math.isclose(sfreq, recording.sfreq or sfreq, rel_tol=1e-4)):
        way_out = f"{file} states {recording.sfreq:g} Hz. Leave it out" if recording.sfreq else "Give a rate above 0 Hz"
        raise UserError(f"The sfreq is {sfreq:g}. {way_out}.")
    require_model_channels(recording, channels, chosen=chosen)
    entry = Entry(str(file), path, subject="new", label="unknown")
    return _as_trials([entry], {path: recording}, [], channels=channels, sfreq=sfreq, events=())


@contextlib.contextmanager
def _reading(source: str | Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"Cannot read {source}: {error}. Check the paths and their permissions.") from error


def _plain_unit(unit: str | None) -> str:
    unit = (unit or "uV").replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    require_choice("unit", unit, MICROVOLTS_PER_UNIT)
    return unit


def _as_trials(
    entries: list[Entry],
    recordings: dict[Path, Recording],
    listing_notes: list[Note],
    *,
    channels: Sequence[str],
    sfreq: float | None,
    events: Sequence[str],
) -> Trials:
    if sfreq is not None and not 0 < sfreq < math.inf:
        raise UserError(f"data.recorded_sfreq is {sfreq}. Give a rate above 0 Hz, or None.")
    spans, span_notes = cut_trials(entries, recordings, sfreq=sfreq, events=_as_names(events))
    used = {span.entry.path: recordings[span.entry.path] for span in spans}
    ch_names, indices, channel_notes = match_channels(list(used.values()), _as_names(channels))
    picks = dict(zip(used, indices, strict=True))
    ids, id_notes = _identify(spans)
    labels, class_names, label_notes = number_classes([span.entry.label for span in spans])

    rows = []
    readers: list[SignalReader] = []
    for span, (subject, session, trial), label in zip(spans, ids, labels, strict=True):
        entry, length = span.entry, span.stop - span.start
        if length * len(ch_names) > MAX_VALUES_PER_TRIAL:
            raise UserError(
                f"A trial of {entry.path} has more than {MAX_VALUES_PER_TRIAL:,} values. "
                "Divide it with the manifest's onset and duration columns."
            )
        part = (picks[entry.path], span.start, span.stop)
        readers.append(functools.partial(used[entry.path].read, *part))
        rows.append(
            {"dataset": "folder", "subject": subject, "session": session, "trial": trial, "stimulus": entry.stimulus}
            | {"label": label, **dict.fromkeys(RATINGS, np.nan), "split": entry.split, "subset": ""}
            | {"sfreq": float(span.sfreq), "num_samples": length, "start": 0, "stop": length}
            | {"key": digest(used[entry.path].key, float(span.sfreq), *part)}
            | {"recording": used[entry.path].key, "onset": span.start / span.sfreq}
        )
    file_notes = [note for recording in used.values() for note in recording.notes]
    notes = add_up([*listing_notes, *file_notes, *span_notes, *channel_notes, *id_notes, *label_notes])
    trials = Trials(pd.DataFrame(rows), readers, ch_names=ch_names, class_names=class_names, notes=notes)
    return trials.select(sorted(range(len(ids)), key=lambda row: [natural_order(part) for part in ids[row]]))


def _as_names(names: Sequence[str]) -> list[str]:
    return [str(name) for name in ([names] if isinstance(names, str) else names) if name != ""]


def _open_source(
    source: Path, unit: str, encoding: str | None
) -> tuple[list[Entry], dict[Path, Recording], list[Note]]:
    if not source.exists():
        raise UserError(f"There is no {source}. Set data.source to a manifest, its folder, or a BIDS root.")
    if is_bids_root(source):
        return *open_bids(source), []
    manifest = find_manifest(source, encoding=encoding) if source.is_dir() else source
    entries, notes = read_manifest(manifest, encoding=encoding)
    paths = dict.fromkeys(entry.path for entry in entries)
    return entries, {path: _open_file(path, unit, encoding) for path in paths}, notes


def _open_file(path: Path, unit: str, encoding: str | None) -> Recording:
    if not path.is_dir() and path.stat().st_size == 0:
        raise damaged(path, "it is empty")
    if path.suffix.lower() in PLAIN_SUFFIXES:
        return open_plain(path, unit=unit, encoding=encoding)
    return open_with_mne(path)


def _identify(spans: Sequence[Span]) -> tuple[list[tuple[str, str, str]], list[Note]]:
    subjects, subject_notes = unify_spellings([span.entry.subject for span in spans], what="subject")
    sessions, session_notes = unify_spellings([span.entry.session or "1" for span in spans], what="session")
    counts: collections.Counter[tuple[str, str]] = collections.Counter()
    origins: dict[tuple[str, str, str], str] = {}
    for span, subject, session in zip(spans, subjects, sessions, strict=True):
        counts[subject, session] += 1
        trial = span.entry.trial or str(counts[subject, session])
        if (subject, session, trial) in origins:
            raise UserError(
                f"Both {origins[subject, session, trial]} and {span.entry.origin} are subject {subject}, "
                f"session {session}, trial {trial}. Give them different sessions or trials."
            )
        origins[subject, session, trial] = span.entry.origin
    return list(origins), subject_notes + session_notes
