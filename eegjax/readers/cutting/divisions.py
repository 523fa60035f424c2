"""Divides a file that holds a whole study, by its columns for the person, session, trial, epoch and stimulus."""

import bisect
import collections
import dataclasses
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.cutting.events import Cutting, as_annotation, chosen_markers, is_a_class, marker_events
from eegjax.readers.cutting.recording_timing import Timing, checked_rate, timing_of
from eegjax.readers.listing.column_names import absent_column
from eegjax.readers.listing.manifest import SPLITS, Entry
from eegjax.readers.recordings.id_names import FILE_ROLES, is_named_like_an_id, role_of
from eegjax.readers.recordings.markers import is_named_as_labels, run_at, runs_of
from eegjax.readers.recordings.recording import Annotation, Column, Marker, Recording

Runs = Mapping[str, Sequence[Marker]]

_FLAGS = {"0": False, "false": False, "1": True, "true": True}


def divide_files(
    entries: Sequence[Entry], recordings: Mapping[Path, Recording], cutting: Cutting, names: Mapping[str, str]
) -> dict[Path, Recording]:
    """Returns the recordings with their `ids`, and with the trials that those mark as their epochs or events.

    Args:
        names: The user's names for our columns, where no manifest has them. An empty one rules a column out.
    """
    rows: dict[Path, list[Entry]] = {}
    for entry in entries:
        rows.setdefault(entry.path, []).append(entry)
    columns = {path: _columns(recordings[path]) for path in rows}
    present = dict.fromkeys(name for runs in columns.values() for name in runs)
    for ours, theirs in names.items():
        if theirs and ours in FILE_ROLES and ours != "stimulus" and theirs not in present:
            choices = list(dict.fromkeys([*(name for entry in entries for name in entry.columns), *present]))
            raise absent_column(ours, theirs, choices)
        if (
            not theirs
            and ours != "stimulus"
            and not any(ours in _identifiers(runs, {}, target="") for runs in columns.values())
        ):
            raise UserError(
                f"data.columns has '{ours}=', but no file has such a column to ignore. Give our name and yours."
            )
    return {path: _divided(recordings[path], rows[path], columns[path], cutting, names) for path in rows}


def joints_between_trials(recording: Recording) -> tuple[int, ...]:
    """Returns where one person, session, trial or epoch follows another, by the columns' usual names."""
    columns = _columns(recording)
    ids = _identifiers(columns, {}, target="")
    return tuple(_edges([columns[name] for role, name in ids.items() if role != "rejected"], recording)[1:-1])


def _columns(recording: Recording) -> Runs:
    """Returns the runs of each column that could divide the file, by its name in lower case."""
    if not recording.epochs:
        return {name.lower(): runs for name, runs in recording.other_codes.items()}
    length, columns = recording.num_samples // len(recording.epochs), {}
    for name in dict.fromkeys(name for epoch in recording.epochs for name in epoch.columns):
        runs = runs_of(np.array([epoch.columns.get(name, "") for epoch in recording.epochs], object))
        columns[name] = [Marker(run.start * length, run.length * length, run.description) for run in runs]
    return columns


def _identifiers(columns: Runs, names: Mapping[str, str], *, target: str) -> dict[str, str]:
    """Returns the name of the column that has each role."""
    ids = {role: name for role, name in names.items() if role in FILE_ROLES and name in columns}
    free = [name for name in columns if name not in names.values()]
    for role in (role for role in FILE_ROLES if role not in names):
        usual = sorted((name for name in free if role_of(name) == role), key=lambda name: name != role)
        usual += ["id"] if role == "subject" and "id" in free and len(columns["id"]) > 1 else []
        if role == "rejected":
            usual = [name for name in usual if name != target and _values(columns[name]) <= _FLAGS.keys()]
        if role == "split":
            usual = [name for name in usual if _values(columns[name]) <= SPLITS.keys()]
        ids |= {role: usual[0]} if usual else {}
    return ids


def _values(runs: Sequence[Marker]) -> set[str]:
    return {run.description.lower() for run in runs}


def _divided(
    recording: Recording, rows: Sequence[Entry], columns: Runs, cutting: Cutting, names: Mapping[str, str]
) -> Recording:
    ids, harmless = _identifiers(columns, names, target=cutting.column), {cutting.column}
    for role in {"trial", "epoch"} & ids.keys() if recording.epochs else ():  # Those are the trials in any case.
        name = ids.pop(role)
        harmless |= {name} if len(columns[name]) == len(recording.epochs) else set()
    notes = [*recording.notes, *_unused_notes(columns, {*ids.values(), *harmless})]
    if "subject" not in names and ids.get("subject") == "id":
        message = "The column 'id' was taken for the person. data.columns can give it another role, as in trial=id."
        notes.append(Note("repaired", message))
    flags = ids.pop("rejected", "")
    rejected = [run for run in columns.get(flags, ()) if _FLAGS.get(run.description.lower(), True)]
    if rejected:
        message = f"What the column {flags!r} marks was left out. To keep it, set data.columns=rejected=."
        notes.append(Note("skipped", message, len(rejected)))
    found = {role: Column(name, columns[name]) for role, name in ids.items()}
    recording = dataclasses.replace(recording, ids=found, notes=tuple(notes))
    divides = not recording.epochs and any(len(column.runs) > 1 for column in found.values())
    if not (divides or rejected):
        return recording
    timing = timing_of(recording, checked_rate(rows[0], recording, cutting.sfreq))
    marks = (as_annotation(run._replace(description="BAD_marked"), flags, timing.clock) for run in rejected)
    recording = dataclasses.replace(recording, annotations=(*recording.annotations, *marks))
    return _with_trials(recording, rows, cutting, timing) if divides else recording


def _with_trials(recording: Recording, rows: Sequence[Entry], cutting: Cutting, timing: Timing) -> Recording:
    ids = recording.ids
    if "trial" in ids and "epoch" in ids:
        within = {*_edges([ids["epoch"].runs], recording)} - {*_edges([ids["trial"].runs], recording)}
        recording = dataclasses.replace(recording, joints=tuple(sorted({*recording.joints, *within})))
    if not (trials := _trials(recording, rows, cutting, timing.sfreq)):
        unused = (ids[role].name for role in ("trial", "epoch") if role in ids)
        messages = (
            f"The column {name!r} does not give the trials, since onsets or events place them." for name in unused
        )
        return dataclasses.replace(recording, notes=(*recording.notes, *(Note("skipped", text) for text in messages)))
    columns = {name.lower(): runs for name, runs in {**recording.other_codes, **recording.read_markers()}.items()}
    events = [as_annotation(trial, "", timing.clock)._replace(columns=_cells(columns, trial)) for trial in trials]
    # As events, they can be given another length or a lead. Epochs have nothing around them.
    is_recut = (_has_length(rows, cutting) or cutting.lead_seconds) and "epoch" not in ids
    if is_recut and any(map(cutting.label_of, events)) and (cutting.event_seconds or not rows[0].label):
        return dataclasses.replace(recording, annotations=(*recording.annotations, *events))
    return dataclasses.replace(recording, epochs=tuple(events))


def _trials(recording: Recording, rows: Sequence[Entry], cutting: Cutting, sfreq: float) -> list[Marker]:
    """Returns the stretches in which neither an id nor the class changes, or none if something else places trials."""
    if any(row.onset is not None for row in rows) or any(map(is_a_class, recording.annotations)):
        return []
    is_listed = cutting.column in rows[0].columns if cutting.column else rows[0].label or cutting.target == "subject"
    held, pulses = _classes(recording, cutting, sfreq) if cutting.asks_for_events or not is_listed else ([], [])
    if pulses and _has_length(rows, cutting):
        return []
    ids = {role: column.runs for role, column in recording.ids.items()}
    if "trial" in ids:  # Epochs that were cut from one trial stay together, or they could be on both sides of a fold.
        ids.pop("epoch", None)
    edges, numbers = _edges([held, *ids.values()], recording), ids.get("trial") or ids.get("epoch")
    cues: dict[int, dict[str, None]] = collections.defaultdict(dict)
    for pulse in pulses if numbers else ():
        if cutting.takes(Annotation(0, 0, pulse.description)):
            cues[edges[bisect.bisect_right(edges, pulse.start) - 1]][pulse.description] = None
    trials = []
    for start, stop in itertools.pairwise(edges):
        name = run.description if (run := run_at(held, start)) else "/".join(cues[start])
        # Rows without a class, or without a number, lie between the trials.
        if name or not (held or (numbers and not run_at(numbers, start))):
            trials.append(Marker(start, stop - start, name))
    return trials


def _classes(recording: Recording, cutting: Cutting, sfreq: float) -> tuple[list[Marker], list[Marker]]:
    """Returns the runs of a column that holds each sample's class, and the pulses of those that hold cues."""
    numbers = [recording.ids[role].runs for role in ("trial", "epoch") if role in recording.ids]
    held: list[Marker] = []
    pulses: list[Marker] = []
    for name, runs in chosen_markers(recording, sfreq, cutting).items():
        # Short trials would pass for pulses, but their classes change with their numbers, or fill the column.
        is_filled = 2 * sum(run.length for run in runs if run.description != "0") > recording.num_samples
        is_held = {*_edges([runs], recording)} <= {*_edges(numbers, recording)} or (
            is_filled and is_named_as_labels(name)
        )
        events = runs if numbers and is_held else marker_events(recording, name, runs, sfreq)
        held = held or [event for event in events if event.length]
        pulses += [event for event in events if not event.length]
    return held, pulses


def _has_length(rows: Sequence[Entry], cutting: Cutting) -> bool:
    return bool(cutting.event_seconds) or any(row.duration for row in rows)


def _edges(columns: Iterable[Sequence[Marker]], recording: Recording) -> list[int]:
    ends = (edge for runs in columns for run in runs for edge in (run.start, run.start + run.length))
    return sorted({0, recording.num_samples, *ends})


def _cells(columns: Runs, trial: Marker) -> dict[str, str]:
    """Returns the value of each column that does not change within a trial."""
    runs = {name: run_at(column, trial.start) for name, column in columns.items()}
    stop = trial.start + trial.length
    return {name: run.description for name, run in runs.items() if run and run.start + run.length >= stop}


def _unused_notes(columns: Runs, used: Collection[str]) -> Iterator[Note]:
    for name, runs in columns.items():
        values = list(dict.fromkeys(run.description for run in runs))
        # Whatever it is called, a column that goes through "S1", "S2" and "S3" once is an identifier.
        counts_up = len(values) == len(runs) > 2 and all(re.fullmatch(r"[^\W\d][\w -]*\d", value) for value in values)
        if name not in used and len(values) > 1 and (is_named_like_an_id(name) or counts_up):
            yield Note(
                "warning",
                f"The column {name!r} looks like an identifier, and is not used. If it tells people, sessions, trials "
                f"or stimuli apart, say which, as in data.columns=session={name}.",
            )
