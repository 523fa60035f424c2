"""Builds `Trials` from opened recordings: cuts the trials, matches the channels, and assigns ids and classes."""

import collections
import dataclasses
import functools
import re
from collections.abc import Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from datasets_tfds.corpus import MAX_VALUES_PER_TRIAL
from datasets_tfds.notes import add_up
from datasets_tfds.source_files import is_simulated
from eegjax.data.body.choice import Signals, body_kinds, offers_of, with_body
from eegjax.data.body.sensors import EEG, BodyChannel
from eegjax.data.cache import digest
from eegjax.data.targets import QUADRANT, RATINGS, natural_order
from eegjax.data.trials import Note, SignalReader, Trials
from eegjax.errors import UserError, require_choice
from eegjax.readers.cutting.channel_matching import match_channels
from eegjax.readers.cutting.events import Cutting, target_columns
from eegjax.readers.cutting.file_ids import with_file_ids
from eegjax.readers.cutting.naming import (
    raw_numbers,
    read_labels,
    unify_spellings,
    without_missing,
)
from eegjax.readers.cutting.spans import Span, cut_trials
from eegjax.readers.cutting.timelines import with_timelines
from eegjax.readers.listing.column_names import stimulus_column
from eegjax.readers.listing.manifest import Entry
from eegjax.readers.recordings.channel_names import eeg_names
from eegjax.readers.recordings.markers import run_at
from eegjax.readers.recordings.recording import Annotation, Recording

_NO_TARGETS = ("file", "subject", "label", "trial", "onset", "duration", "sfreq", "split", "participant_id")
_NO_RATINGS = (*_NO_TARGETS, "session", "stimulus", "sample", "run")


def assemble_trials(
    entries: list[Entry],
    recordings: dict[Path, Recording],
    listing_notes: list[Note],
    cutting: Cutting,
    *,
    channels: Sequence[str],
    threshold: float | None,
    as_numbers: bool = False,
    signals: Signals = MappingProxyType({}),
) -> Trials:
    """Returns the trials of these entries, in order of subject, session and trial."""
    columns = [
        name for name in dict.fromkeys(name for entry in entries for name in entry.columns) if name not in _NO_TARGETS
    ]
    by_quadrant = False
    if cutting.column and not any(cutting.column in entry.columns for entry in entries):
        targets = [name.lower() for name in dict.fromkeys(["label", "subject", *_targets(columns, recordings)])]
        if by_quadrant := cutting.column == QUADRANT and QUADRANT not in targets:
            cutting = dataclasses.replace(cutting, target="valence")
            if not {"valence", "arousal"} <= set(targets):
                raise UserError(
                    "data.target=quadrant needs the columns valence and arousal. Add them, or choose from: "
                    f"{', '.join(targets)}."
                )
        require_choice("data.target", cutting.column, targets)
    spans, span_notes = cut_trials(entries, recordings, cutting)
    spans, file_id_notes = with_file_ids(spans, recordings)
    used = {span.entry.path: recordings[span.entry.path] for span in spans}
    ch_names, indices, channel_notes = _eeg(list(used.values()), channels, signals)
    picks = dict(zip(used, indices, strict=True))
    ids, id_notes = _identify(spans)
    target = QUADRANT if by_quadrant else cutting.target if cutting.column else "label"
    labels, class_names, label_notes = read_labels(
        lambda name: [span.entry.label for span in spans] if name == target else _cells(spans, name),
        [span.entry.origin for span in spans],
        column=target,
        threshold=threshold,
        as_numbers=as_numbers,
        by_quadrant=by_quadrant,
        is_target=cutting.target != "subject",
    )

    rows = []
    readers: list[SignalReader] = []
    for span, (subject, session, trial), label in zip(spans, ids, labels, strict=True):
        recording, part = used[span.entry.path], (picks[span.entry.path], span.start, span.stop)
        if (span.stop - span.start) * len(ch_names) > MAX_VALUES_PER_TRIAL:
            raise UserError(
                f"A trial of {recording.path} has more than {MAX_VALUES_PER_TRIAL:,} values. "
                "Divide it with the manifest's onset and duration columns."
            )
        readers.append(functools.partial(recording.read, *part))
        key = digest(recording.key_of(part[0]), float(span.sfreq), *part, *(span.breaks.pieces if span.breaks else ()))
        who = {"dataset": "folder", "subject": subject, "session": session, "trial": trial, "label": label}
        rows.append(who | _row(span, cutting) | {"key": key, "recording": _recording_of(span, recording)})
    events = [span.event or Annotation(0, 0, "") for span in spans]
    table, stimulus_notes = _with_stimuli(
        pd.DataFrame(rows).assign(**_raw_numbers(spans, cutting)), entries, events, cutting
    )
    if any(recording.cut_at for recording in used.values()):
        table = with_timelines(table, [_cut_at(span, used[span.entry.path]) for span in spans])
    has_target = class_names or as_numbers or cutting.target == "subject"
    file_notes = [note for recording in used.values() for note in recording.notes]
    file_notes += [Note("warning", one.unread_events) for one in used.values() if one.unread_events]
    trials = Trials(
        table if table["breaks"].any() else table.drop(columns="breaks"),
        readers,
        ch_names=ch_names,
        class_names=class_names,
        notes=add_up(
            [
                *listing_notes,
                *file_notes,
                *span_notes,
                *file_id_notes,
                *channel_notes,
                *id_notes,
                *label_notes,
                *stimulus_notes,
            ]
        ),
        other_targets=tuple(columns if has_target else _targets(columns, recordings)),
        formats=tuple(collections.Counter(recording.kind for recording in used.values()).items()),
        simulated=is_simulated(used),
    )
    # One trial of each file and person shows what the file has.
    files = {(span.entry.path, ids[row][0]): row for row, span in enumerate(spans)}
    bodies = [
        _body(spans[row], [channel for channel in used[path].body if channel.kind]) for (path, _), row in files.items()
    ]
    trials = dataclasses.replace(trials, offers=offers_of(bodies, [ids[row][0] for row in files.values()]))
    if body_kinds(signals) or not ch_names:
        trials = with_body(trials, [_body(span, used[span.entry.path].body) for span in spans], signals)
    return trials.select(sorted(range(len(ids)), key=lambda row: [natural_order(part) for part in ids[row]]))


def _eeg(
    recordings: Sequence[Recording], channels: Sequence[str], signals: Signals
) -> tuple[tuple[str, ...], list[list[int]], list[Note]]:
    """As `match_channels`, unless only the body is asked for, or there is nothing else."""
    has_body = any(channel.kind for recording in recordings for channel in recording.body)
    has_eeg = any(eeg_names(recording.ch_names, recording.not_eeg) for recording in recordings)
    if channels and (EEG not in signals if signals else not any(recording.ch_names for recording in recordings)):
        raise UserError("data.channels chooses among the EEG, and none is used. Choose with data.signals instead.")
    if EEG not in signals and (signals or (has_body and not has_eeg and not channels)):
        return (), [[] for _ in recordings], []
    if not body_kinds(signals):
        return match_channels(recordings, channels)
    named = {name.casefold() for names in signals.values() for name in names}
    apart = []
    for recording in recordings:
        body = {one.name for one in recording.body if one.kind in signals or one.name.casefold() in named}
        apart.append(dataclasses.replace(recording, not_eeg=recording.not_eeg | body))
    return match_channels(apart, channels, others_are_used=True)


def _body(span: Span, channels: Sequence[BodyChannel]) -> list[BodyChannel]:
    """Returns a recording's channels as those of one of its trials."""
    start = span.start / span.sfreq
    return [dataclasses.replace(one, sfreq=one.sfreq or span.sfreq, onset=one.onset - start) for one in channels]


def _cut_at(span: Span, recording: Recording) -> float:
    if not recording.cut_at:
        return np.nan
    return recording.cut_at[span.start * len(recording.epochs) // recording.num_samples]


def _recording_of(span: Span, recording: Recording) -> str:
    """A file of several people or sessions holds as many recordings."""
    columns = (recording.ids[role] for role in ("subject", "session") if role in recording.ids)
    runs = [run_at(column.runs, (span.start + span.stop) // 2) for column in columns if len(column.runs) > 1]
    return digest(recording.key, [run and run.description for run in runs]) if runs else recording.key


def _with_stimuli(
    table: pd.DataFrame, entries: Sequence[Entry], events: Sequence[Annotation], cutting: Cutting
) -> tuple[pd.DataFrame, list[Note]]:
    """An event's stimulus counts only where its file is listed without one."""
    listed = table["stimulus"]
    column, notes = stimulus_column(cutting.stimulus, entries, events) if (listed == "").any() else ("", [])
    # Where a column has gaps, pandas writes its whole numbers as 1.0, and perhaps only in some people's tables.
    cells = [re.sub(r"^(\d+)[.,]0+$", r"\1", event.columns.get(column, "")) for event in events]
    shown, spelling_notes = unify_spellings(without_missing(cells), what="stimulus")
    return table.assign(listed_stimulus=listed, stimulus=listed.where(listed != "", shown)), notes + spelling_notes


def _targets(columns: list[str], recordings: dict[Path, Recording]) -> list[str]:
    in_files = (name for recording in recordings.values() for name in target_columns(recording))
    return list(dict.fromkeys([*columns, *in_files]))


def _row(span: Span, cutting: Cutting) -> dict[str, Any]:
    length = span.stop - span.start
    return (
        {"stimulus": span.entry.stimulus, **dict.fromkeys(RATINGS, np.nan), "split": span.entry.split, "subset": ""}
        | {"sfreq": float(span.sfreq), "num_samples": length, "start": round(cutting.lead_seconds * span.sfreq)}
        | {"stop": length, "onset": span.start / span.sfreq, "breaks": span.breaks}
    )


def _cells(spans: Sequence[Span], column: str) -> list[str]:
    """Returns each trial's cell in a column of its row, or else of its event."""
    return [
        span.entry.columns.get(column) or (span.event.columns.get(column, "") if span.event else "") for span in spans
    ]


def _raw_numbers(spans: Sequence[Span], cutting: Cutting) -> dict[str, np.ndarray]:
    """Returns the columns that hold only numbers, such as ratings. Numbers under `label` are called `rating`."""
    sources = (part.columns for span in spans for part in (span.entry, span.event) if part)
    names = dict.fromkeys(name for columns in sources for name in columns if name not in _NO_RATINGS)
    cells = {name: _cells(spans, name) for name in names}
    return raw_numbers({cutting.column or "rating": [span.entry.label for span in spans]} | cells)


def _identify(spans: Sequence[Span]) -> tuple[list[tuple[str, str, str]], list[Note]]:
    subjects, subject_notes = unify_spellings([span.entry.subject or "1" for span in spans], what="subject")
    if not all(span.entry.subject for span in spans):
        message = (
            "Neither a column nor a {subject} in data.pattern names the people, so all trials count as one person's."
        )
        subject_notes.append(Note("warning", message))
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
