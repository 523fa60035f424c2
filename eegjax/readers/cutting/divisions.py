"""Divides a file that holds a whole study, by its columns for the person, session, trial, epoch and stimulus."""

import bisect
import dataclasses
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.cutting.events import Cutting, as_annotation, chosen_markers, is_a_class, marker_events
from eegjax.readers.cutting.recording_timing import checked_rate, timing_of
from eegjax.readers.listing.column_names import absent_column
from eegjax.readers.listing.manifest import SPLITS, Entry
from eegjax.readers.recordings.id_names import FILE_ROLES, is_named_like_an_id, role_of
from eegjax.readers.recordings.markers import run_at, runs_of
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
    if not columns:
        return recording
    ids = _identifiers(columns, names, target=cutting.column)
    if recording.epochs:  # These are the trials, whatever else their metadata number.
        ids = {role: name for role, name in ids.items() if role not in ("trial", "epoch")}
    numbering = [
        name
        for name, runs in columns.items()
        if len(runs) == len(recording.epochs) and role_of(name) in ("trial", "epoch")
    ]
    notes = list(_unused_notes(columns, {*ids.values(), *numbering, cutting.column}))
    if "subject" not in names and ids.get("subject") == "id":
        message = "The column 'id' was taken for the person. data.columns can give it another role, as in trial=id."
        notes.append(Note("repaired", message))
    if not ids:
        return dataclasses.replace(recording, notes=(*recording.notes, *notes))

    sfreq = checked_rate(rows[0], recording, cutting.sfreq)
    clock, marks = timing_of(recording, sfreq).clock, list(recording.annotations)
    if flags := ids.pop("rejected", ""):
        rejected = [run for run in columns[flags] if _FLAGS.get(run.description.lower(), True)]
        marks += [as_annotation(run._replace(description="BAD_marked"), flags, clock) for run in rejected]
        message = f"What the column {flags!r} marks was left out. To keep it, set data.columns=rejected=."
        notes += [Note("skipped", message, len(rejected))] * bool(rejected)
    recording = dataclasses.replace(
        recording, annotations=tuple(marks), ids={role: Column(name, columns[name]) for role, name in ids.items()}
    )
    if not recording.epochs and any(len(column.runs) > 1 for column in recording.ids.values()):
        has_length = bool(cutting.event_seconds) or any(row.duration for row in rows)
        if trials := _trials(recording, rows, cutting, sfreq, has_length=has_length):
            cells = {**columns, **{name.lower(): runs for name, runs in recording.read_markers().items()}}
            events = tuple(as_annotation(trial, "", clock)._replace(columns=_cells(cells, trial)) for trial in trials)
            # As events, they can be given another length or a lead. Epochs have nothing around them.
            is_recut = (has_length or cutting.lead_seconds) and "epoch" not in ids and not rows[0].label
            if is_recut and any(map(cutting.label_of, events)):
                recording = dataclasses.replace(recording, annotations=(*marks, *events))
            else:
                recording = dataclasses.replace(recording, epochs=events)
        elif unused := [ids[role] for role in ("trial", "epoch") if role in ids]:
            message = f"The column {unused[0]!r} does not give the trials, since onsets or events place them."
            notes.append(Note("skipped", message))
    joints = set(recording.joints)
    if {"trial", "epoch"} <= ids.keys():
        joints |= {*_edges([columns[ids["epoch"]]], recording)} - {*_edges([columns[ids["trial"]]], recording)}
    return dataclasses.replace(recording, joints=tuple(sorted(joints)), notes=(*recording.notes, *notes))


def _trials(
    recording: Recording, rows: Sequence[Entry], cutting: Cutting, sfreq: float, *, has_length: bool
) -> list[Marker]:
    """Returns the stretches in which neither an id nor the class changes, or none if something else places trials."""
    if any(row.onset is not None for row in rows) or any(map(is_a_class, recording.annotations)):
        return []
    ids = {role: column.runs for role, column in recording.ids.items()}
    edges = _edges(ids.values(), recording)
    is_listed = cutting.column in rows[0].columns if cutting.column else rows[0].label or cutting.target == "subject"
    held: list[Marker] = []
    pulses: list[Marker] = []
    for name, runs in (
        chosen_markers(recording, sfreq, cutting).items() if cutting.asks_for_events or not is_listed else ()
    ):
        is_of_trials = {"trial", "epoch"} & ids.keys() and {*_edges([runs], recording)} <= {*edges}
        events = runs if is_of_trials else marker_events(recording, name, runs, sfreq)
        held, pulses = (
            held or [event for event in events if event.length],
            [*pulses, *(event for event in events if not event.length)],
        )
    if pulses and has_length:
        return []
    # Epochs that were cut from one trial stay together, so that they are never on both sides of a fold.
    nested = "trial" in ids and "epoch" in ids
    edges = _edges([held, *(runs for role, runs in ids.items() if not (nested and role == "epoch"))], recording)
    codes: dict[int, dict[str, None]] = {}
    for pulse in pulses if {"trial", "epoch"} & ids.keys() else ():
        if cutting.takes(Annotation(0, 0, pulse.description)):
            codes.setdefault(edges[bisect.bisect_right(edges, pulse.start) - 1], {})[pulse.description] = None
    trials = []
    for start, stop in itertools.pairwise(edges):
        name = run.description if (run := run_at(held, start)) else "/".join(codes.get(start, ()))
        # Rows without a class, or without a trial, lie between the trials.
        if name or (not held and all(run_at(ids[role], start) for role in {"trial", "epoch"} & ids.keys())):
            trials.append(Marker(start, stop - start, name))
    return trials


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
