"""Gives trials the person, session, trial and stimulus that their file's own columns state."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from eegjax.data.trials import Note
from eegjax.errors import UserError, first_few
from eegjax.readers.cutting.naming import plain_spelling
from eegjax.readers.cutting.spans import MAX_DRIFT_SECONDS, Span
from eegjax.readers.listing.manifest import SPLITS
from eegjax.readers.recordings.markers import run_at
from eegjax.readers.recordings.recording import Annotation, Recording

_GROUPS = ("subject", "session")  # No trial can belong to two of these.


def with_file_ids(spans: Sequence[Span], recordings: Mapping[Path, Recording]) -> tuple[list[Span], list[Note]]:
    """Returns the trials with these ids, unless their manifest tells the same people or sessions apart already."""
    if not any(recording.ids for recording in recordings.values()):
        return list(spans), []
    found = [(span, cells) for span in spans if (cells := _cells(span, recordings[span.entry.path])) is not None]
    if not found:
        raise UserError(f"Every trial of {spans[0].entry.path} reaches into another person or session. Shorten them.")
    message = "Trials that reach into another person's or session's rows were left out."
    notes = [Note("skipped", message, len(spans) - len(found))] * (len(found) < len(spans))
    for role in _GROUPS:
        notes += _settle(role, found, recordings)
    notes += _settle_trials(found)
    changed = []
    for span, cells in found:
        event, ids = span.event or Annotation(0, 0, ""), recordings[span.entry.path].ids
        shown = {ids["stimulus"].name: cells.pop("stimulus")} if "stimulus" in cells else {}
        split = span.entry.split or SPLITS.get(cells.pop("split", "").lower(), "")
        given = {role: cells[role] for role in (*_GROUPS, "trial") if role in cells}
        entry = dataclasses.replace(span.entry, split=split, **given)  # type: ignore[arg-type]
        changed.append(dataclasses.replace(span, entry=entry, event=event._replace(columns={**event.columns, **shown})))
    return changed, notes


def _cells(span: Span, recording: Recording) -> dict[str, str] | None:
    """Returns a trial's ids, or None if it is an event's and has several."""
    cells, slack = {}, MAX_DRIFT_SECONDS * span.sfreq
    for role, column in recording.ids.items():
        if run := run_at(column.runs, (span.start + span.stop) // 2):
            cells[role] = run.description
        if role not in _GROUPS or (
            run and run.start <= span.start + slack and span.stop <= run.start + run.length + slack
        ):
            continue
        if not run:
            raise UserError(
                f"{recording.path} has no {column.name} at sample {(span.start + span.stop) // 2 + 1:,}. Fill it in "
                f"on every row, or set data.columns={role}= if it is not the {role}."
            )
        if span.event is None:
            raise UserError(
                f"The trial in {span.entry.origin} has several values of {column.name!r}, which is taken for the "
                f"{role}. Give it an onset and a duration within one, or set data.columns={role}= to ignore the column."
            )
        return None
    return cells


def _settle(
    role: str, found: Sequence[tuple[Span, dict[str, str]]], recordings: Mapping[Path, Recording]
) -> list[Note]:
    """Removes this id from the cells wherever the listed one stands."""
    held: dict[tuple[Path, str], set[str]] = collections.defaultdict(set)
    for span, cells in found:
        held[span.entry.path, getattr(span.entry, role)] |= {cells[role]} if role in cells else set()
    overruled = {path for (path, listed), values in held.items() if len(values) > bool(listed)}
    merged: dict[str, set[str]] = collections.defaultdict(set)
    for span, cells in found:
        if span.entry.path not in overruled and role in cells:
            merged[getattr(span.entry, role)].add(cells.pop(role))
    notes = []
    if replaced := [path for path, listed in held if path in overruled and listed]:
        name = recordings[replaced[0]].ids[role].name
        message = f"The column {name!r} replaced the listed {role}. Equal ids in different files are one {role}."
        notes.append(Note("repaired", message, len(set(replaced))))
    if role == "subject" and (mixed := [listed for listed, values in merged.items() if len(values) > 1]):
        message = f"The files of one listed subject name different people in a column. Check {first_few(mixed, 3)}."
        notes.append(Note("warning", message, len(mixed)))
    return notes


def _settle_trials(found: Sequence[tuple[Span, dict[str, str]]]) -> list[Note]:
    """Keeps the files' own trial ids only if each trial has one that is unique in its session."""
    sessions = [
        tuple(plain_spelling(cells.get(role, getattr(span.entry, role))) for role in _GROUPS) for span, cells in found
    ]
    stated = [
        (span.entry.path, *session, cells["trial"])
        for (span, cells), session in zip(found, sessions, strict=True)
        if "trial" in cells
    ]
    trials = ["" if span.entry.trial else cells.pop("trial", cells.get("epoch", "")) for span, cells in found]
    is_unique = all(trials) and len(set(zip(sessions, trials, strict=True))) == len(trials)
    for (span, cells), trial in zip(found, trials, strict=True):
        cells["trial"] = trial if is_unique else span.entry.trial
    message = (
        "Stretches of one session have the same trial id, and count as separate trials. If the ids begin anew with "
        "each run, name its column with data.columns=session=NAME. If the stretches are one trial, sort the rows."
    )
    return [Note("warning", message, repeats)] if (repeats := len(stated) - len(set(stated))) else []
