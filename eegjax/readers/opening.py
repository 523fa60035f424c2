"""Opens a user's recordings as `Trials`, from a manifest, a BIDS root or a single file."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from eegjax.data.body.choice import parse_signals
from eegjax.data.trials import Note, Trials
from eegjax.errors import UserError, require_choice
from eegjax.readers.cutting.assembly import assemble_trials
from eegjax.readers.cutting.channel_matching import require_model_channels
from eegjax.readers.cutting.divisions import divide_files, joints_between_trials
from eegjax.readers.cutting.events import Cutting
from eegjax.readers.formats import open_with_header
from eegjax.readers.formats.empatica import is_export, open_export
from eegjax.readers.formats.sidecars import with_events_beside
from eegjax.readers.in_memory import as_recording, is_recording
from eegjax.readers.listing.bids import is_bids_root, open_bids
from eegjax.readers.listing.column_names import parse_columns, require_one_target, unused_id_notes, with_named_ids
from eegjax.readers.listing.manifest import Entry, find_manifest, holds_samples, read_manifest
from eegjax.readers.listing.name_patterns import match_files
from eegjax.readers.plain.plain_files import PLAIN_SUFFIXES, open_plain
from eegjax.readers.recordings.recording import MICROVOLTS_PER_UNIT, Hints, Recording, damaged
from eegjax.readers.tables.decoding import require_encoding

READER_VERSION = 4  # Raise this whenever a file that could be read before gives other trials.

_WITHOUT_LEGACY_TEXT = (".npy", ".npz", ".fif", ".mat", ".set", ".xdf")


def open_folder(
    source: str | Path,
    *,
    channels: Sequence[str] = (),
    signals: Sequence[str] = (),
    sfreq: float | None = None,
    unit: str | None = None,
    events: Sequence[str] = (),
    encoding: str | None = None,
    pattern: str = "",
    columns: Sequence[str] = (),
    event_seconds: float | None = None,
    target: str = "label",
    threshold: float | None = None,
    as_numbers: bool = False,
    start_seconds: float = 0,
    stop_seconds: float | None = None,
    baseline: float | None = None,
) -> Trials:
    """Returns the raw trials of the user's own recordings, in order of subject, session and trial.

    Args:
        source: A manifest, a folder that holds exactly one, a BIDS root, the folder that `pattern` starts
            from, or one file that holds the whole study.
        channels: If empty, the EEG channels that all files share.
        signals: If empty, the EEG. Without any, it is all signals of the body but movement.
        sfreq: The sampling rate to use where neither a file nor the manifest states one.
        unit: V, mV, uV (the default) or nV, for files that state none.
        events: The annotations or markers that are trials. If empty, all that have a duration.
        encoding: The encoding of text that is not Unicode. If `None`, it is detected.
        pattern: The files' names, in place of a manifest.
        columns: The user's names for our columns, such as "subject=ID".
        event_seconds: The length of a trial whose event has none.
        target: The column from which the trials get their `label`. "subject" leaves it as the manifest has it.
        threshold: With it, labels are ratings, and become "low" or "high".
        as_numbers: Whether labels are ratings that stay numbers.
        start_seconds, stop_seconds: The crop that is applied later. With a negative start, each trial is cut to
            include that much time before its event.
        baseline: The seconds before its event that each trial includes for this purpose.
    """
    if not source:
        raise UserError("data.source is empty. Set it to a manifest, its folder, a BIDS root, or the file of a study.")
    for key, value, measure in (
        ("recorded_sfreq", sfreq, "a rate above 0 Hz"),
        ("event_seconds", event_seconds, "a time above 0 s"),
    ):
        if value is not None and not 0 < value < math.inf:
            raise UserError(f"data.{key} is {value}. Give {measure}, or None.")
    hints, names = _hints(unit, encoding, sfreq), parse_columns(_as_names(columns))
    with _reading(source):
        entries, recordings, notes = _open_source(Path(source).expanduser().absolute(), pattern, hints, names)
    require_one_target(names, target)
    if target == "label" and "label" in names and not any(entry.label for entry in entries):
        target = names["label"]
    _require_unit_applies(hints.unit, list(recordings.values()))
    if sfreq and all(entry.sfreq and entry.sfreq != sfreq for entry in entries):
        raise UserError("data.recorded_sfreq would be ignored, because every row gives another sfreq. Unset it.")
    lead = -start_seconds if -math.inf < start_seconds < 0 else 0
    cutting = Cutting(sfreq, tuple(_as_names(events)), event_seconds, target, lead, stop_seconds, names.get("stimulus"))
    cutting = dataclasses.replace(cutting, lead_seconds=baseline, lead_is_baseline=True) if baseline else cutting
    chosen: dict[str, Any] = {"channels": _as_names(channels), "signals": parse_signals(signals)}
    notes += _misfit_notes(recordings.values(), are_chosen=any(chosen.values()))
    listed = {name for entry in entries for name in entry.columns}
    unlisted = {ours: theirs for ours, theirs in names.items() if theirs not in listed}
    recordings = divide_files(entries, recordings, cutting, unlisted)
    return assemble_trials(entries, recordings, notes, cutting, threshold=threshold, as_numbers=as_numbers, **chosen)


def open_recording(
    file: Any,
    *,
    channels: Sequence[str],
    chosen: bool,
    sfreq: float | None,
    unit: str | None,
    encoding: str | None,
    unit_is_asked: bool = False,
    signals: Sequence[str] = (),
) -> Trials:
    """Returns a whole file, `mne.Raw` or array as one trial, with a trained model's channels. Epochs become its pieces.

    Args:
        chosen: Whether the model's channels were a subset of those in its training files.
        unit_is_asked: Whether the unit was given for this file, so that it is an error if the file states another.
    """
    hints = _hints(unit, encoding, sfreq if sfreq and 0 < sfreq < math.inf else None)
    if in_memory := is_recording(file):
        recording = as_recording(file, ch_names=channels, sfreq=hints.sfreq, unit=hints.unit)
        path = file = recording.path
    else:
        with _reading(file):
            recording = _open_file(path := Path(file).expanduser().absolute(), hints)
    _require_unit_applies(hints.unit if unit_is_asked else None, [recording])
    if recording.epochs:
        joints = tuple(round(epoch.onset * (recording.sfreq or 1)) for epoch in recording.epochs[1:])
        recording = dataclasses.replace(recording, epochs=(), cut_at=(), joints=joints)
    elif between := joints_between_trials(recording):
        recording = dataclasses.replace(recording, joints=tuple(sorted({*recording.joints, *between})))
    if sfreq is None and recording.sfreq is None and not (recording.clock and recording.clock.nominal_rate):
        raise UserError(f"{file} does not state its sampling rate. Give it with --sfreq, or sfreq= in Python.")
    if sfreq is not None and not (0 < sfreq < math.inf and math.isclose(sfreq, recording.sfreq or sfreq, rel_tol=1e-4)):
        way_out = f"{file} states {recording.sfreq:g} Hz. Leave it out" if recording.sfreq else "Give a rate above 0 Hz"
        raise UserError(f"The sfreq is {sfreq:g}. {way_out}.")
    require_model_channels(recording, channels, chosen=chosen or bool(signals))
    entry = Entry("the given sfreq" if sfreq else str(file), path, subject="new", label="unknown", sfreq=sfreq)
    kinds = parse_signals(signals)
    trials = assemble_trials(
        [entry],
        {path: recording},
        _misfit_notes([recording], are_chosen=True),
        Cutting(),
        channels=channels,
        signals=kinds,
        threshold=None,
    )
    return dataclasses.replace(trials, memory_cache={}) if in_memory else trials


def listed_files(source: str | Path, *, pattern: str, encoding: str | None) -> list[Path]:
    """Returns the files and folders that decide what a source holds, without opening a recording."""
    source = Path(source).expanduser().absolute()
    if is_bids_root(source) and not pattern:
        return [*source.glob("*.tsv"), *source.glob("*.json"), *source.glob("sub-*/**/*")]
    if pattern:
        manifests, entries = [], match_files(source, pattern)[0]
    elif _is_a_study(source):
        return [source]
    else:
        manifests = [find_manifest(source, encoding=encoding) if source.is_dir() else source]
        entries = read_manifest(manifests[0], encoding=encoding)[0]
    # A header file's sample and marker files lie beside it, under the same name.
    stems = {(entry.path.parent, entry.path.stem) for entry in entries}
    beside = (path for folder in {folder for folder, _ in stems} for path in folder.iterdir())
    return [*manifests, *(path for path in beside if (path.parent, path.stem) in stems)]


def _is_a_study(source: Path) -> bool:
    return source.is_file() and holds_samples(source)


def _misfit_notes(recordings: Iterable[Recording], *, are_chosen: bool) -> list[Note]:
    """Refuses a table that is not samples by channels. A user who has chosen its channels is only warned."""
    if not (misfit := next((recording.misfit for recording in recordings if recording.misfit), "")):
        return []
    if not are_chosen:
        raise UserError(f"{misfit} If it does have a row for each sample, name its channels in data.channels.")
    return [Note("warning", misfit)]


def _require_unit_applies(unit: str | None, recordings: Sequence[Recording]) -> None:
    """Raises a `UserError` if every file states another unit."""
    stated = {factor for recording in recordings for factor in recording.stated_units}
    if unit and stated and not stated & {None, MICROVOLTS_PER_UNIT[unit]}:
        raise UserError(
            f"The unit {unit} would be ignored, because {recordings[0].path} states another"
            f"{', as do all the other files' * (len(recordings) > 1)}. Leave it out."
        )


@contextlib.contextmanager
def _reading(source: str | Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"Cannot read {source}: {error}. Check the paths and their permissions.") from error


def _hints(unit: str | None, encoding: str | None, sfreq: float | None) -> Hints:
    if unit := (unit or "").replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u"):
        require_choice("unit", unit, MICROVOLTS_PER_UNIT)
    require_encoding(encoding)
    return Hints(unit or None, encoding, sfreq)


def _as_names(names: Sequence[str]) -> list[str]:
    return [str(name) for name in ([names] if isinstance(names, str) else names) if name != ""]


def _open_source(
    source: Path, pattern: str, hints: Hints, names: Mapping[str, str]
) -> tuple[list[Entry], dict[Path, Recording], list[Note]]:
    if not source.exists():
        raise UserError(
            f"There is no {source}. Set data.source to a manifest, its folder, a BIDS root, or the file of a study."
        )
    if pattern:
        entries, notes = match_files(source, pattern)
        if hints.encoding and all(entry.path.suffix.lower() in _WITHOUT_LEGACY_TEXT for entry in entries):
            raise UserError(
                "data.encoding would be ignored, because none of these files has text in a code page. Unset it."
            )
    elif is_bids_root(source):
        entries, recordings = open_bids(source, hints)
        return with_named_ids(entries, names, of_manifest=False), recordings, []
    elif "file" not in names and _is_a_study(source):
        entries, notes = [Entry("data.source", source, subject="")], []
    else:
        manifest = find_manifest(source, encoding=hints.encoding, names=names) if source.is_dir() else source
        entries, notes = read_manifest(manifest, encoding=hints.encoding, names=names)
        notes += unused_id_notes(entries, names)
    entries = with_named_ids(entries, names, of_manifest=not pattern and entries[0].path != source)
    rates = {entry.path: entry.sfreq or hints.sfreq for entry in entries}
    return entries, {path: _open_file(path, hints._replace(sfreq=rate)) for path, rate in rates.items()}, notes


def _open_file(path: Path, hints: Hints) -> Recording:
    if not path.is_dir() and path.stat().st_size == 0:
        raise damaged(path, "it is empty")
    if is_export(path):
        return open_export(path, hints)
    recording = open_plain(path, hints) if path.suffix.lower() in PLAIN_SUFFIXES else open_with_header(path, hints)
    return with_events_beside(recording, hints)
