"""Cuts recordings into trials that share no sample."""

import dataclasses
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from eegjax.data.targets import lost_classes_note
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.manifest import Entry
from eegjax.readers.naming import plain_spelling
from eegjax.readers.recording import Annotation, Recording

_NEVER_A_CLASS = re.compile(r"(bad|edge)([\W_].*)?|(.*[\W_])?boundary|new segment/.*|n/a|", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Span:
    """The samples of one trial in its recording."""

    entry: Entry
    sfreq: float
    start: int
    stop: int


def cut_trials(
    entries: Sequence[Entry], recordings: Mapping[Path, Recording], *, sfreq: float | None, events: Sequence[str]
) -> tuple[list[Span], list[Note]]:
    """Returns the trials, in the order in which they were listed."""
    wanted = set(map(plain_spelling, events))
    _check_events(events, [recordings[entry.path] for entry in entries if _takes_annotations(entry)])
    claims, spans, notes = [], [], []
    marked: dict[str, str] = {}
    for entry in entries:
        recording = recordings[entry.path]
        rate = _rate(entry, recording, sfreq)
        marks = _class_annotations(recording) if _takes_annotations(entry) else []
        marks = [mark for mark in marks if not wanted or plain_spelling(mark.description) in wanted]
        annotated, skipped = _annotated_spans(entry, marks, rate, recording.num_samples)
        notes += skipped
        marked |= {plain_spelling(mark.description): mark.description.strip() for mark in marks}
        if annotated or (wanted and _takes_annotations(entry)):
            claims.append(Span(entry, rate, 0, recording.num_samples))
            spans += annotated
            notes += [] if annotated else [Note("skipped", "Files with no trial among data.events were left out.")]
        else:
            claims.append(_listed_span(entry, recording, rate))
            spans.append(claims[-1])
    _refuse_overlaps(claims, recordings)
    if not spans:
        raise UserError(
            f"No annotation among {', '.join(events)} has a duration that fits in {entries[0].path} or another file. "
            "Give the trials' length in the manifest's duration column, or in the events.tsv of a BIDS root."
        )
    if lost := sorted(marked.keys() - {plain_spelling(span.entry.label) for span in spans}):
        cause = "none of these annotations became a trial. Choose among them with data.events, or give a duration"
        notes.append(lost_classes_note([marked[name] for name in lost], cause))
    return spans, notes


def _takes_annotations(entry: Entry) -> bool:
    return not entry.label and entry.onset is None


def _class_annotations(recording: Recording) -> list[Annotation]:
    return [mark for mark in recording.annotations if not _NEVER_A_CLASS.fullmatch(mark.description.strip())]


def _check_events(events: Sequence[str], recordings: Sequence[Recording]) -> None:
    present = sorted({mark.description for recording in recordings for mark in _class_annotations(recording)})
    if unknown := [event for event in events if plain_spelling(event) not in map(plain_spelling, present)]:
        way_out = f"Choose from: {', '.join(present)}." if present else "Leave data.events empty."
        raise UserError(f"No file listed without a label has the event {unknown[0]!r} of data.events. {way_out}")


def _rate(entry: Entry, recording: Recording, default: float | None) -> float:
    given = entry.sfreq or default
    if (rate := recording.sfreq or given) is None:
        raise UserError(
            f"{entry.path} ({entry.origin}) states no sampling rate. "
            "Give it in the manifest's sfreq column, or as data.recorded_sfreq."
        )
    if given is not None and not math.isclose(given, rate, rel_tol=1e-4):
        setting = entry.origin if entry.sfreq else "data.recorded_sfreq"
        raise UserError(
            f"{entry.path} was recorded at {rate:g} Hz, but {setting} says {given:g} Hz. "
            "Correct or remove that rate. To resample, set data.sfreq."
        )
    return rate


def _sample(seconds: float, sfreq: float) -> int:
    # Rounding twice makes one trial's end and the next one's onset the same sample, despite floating-point error.
    return round(round(min(seconds * sfreq, 2.0**62), 4))


def _listed_span(entry: Entry, recording: Recording, sfreq: float) -> Span:
    onset, length = entry.onset or 0, recording.num_samples
    start = _sample(onset, sfreq)
    stop = length if entry.duration is None else _sample(onset + entry.duration, sfreq)
    if stop > length + 1 or start >= min(stop, length):  # A rounded duration may overshoot by one sample.
        raise UserError(
            f"The trial in {entry.origin} runs from {start / sfreq:g} s to {stop / sfreq:g} s, but {entry.path} "
            f"lasts {length / sfreq:g} s. Give onset and duration in seconds, and check that the file is complete."
        )
    return Span(entry, sfreq, start, min(stop, length))


def _annotated_spans(
    entry: Entry, marks: Sequence[Annotation], sfreq: float, num_samples: int
) -> tuple[list[Span], list[Note]]:
    spans: list[Span] = []
    notes = []
    for mark in sorted(marks):
        duration = entry.duration or mark.duration
        start, stop = _sample(mark.onset, sfreq), _sample(mark.onset + duration, sfreq)
        if not duration * sfreq > 1.5:  # BrainVision gives a point marker the length of one sample.
            notes.append(Note("skipped", "Annotations without a duration were left out."))
        elif start < 0 or stop > num_samples:
            notes.append(Note("skipped", "Annotations that reach outside their recording were left out."))
        elif spans and start < spans[-1].stop:
            notes.append(Note("skipped", "Annotations that overlap an earlier one were left out."))
        else:
            trial = entry.trial and f"{entry.trial}-{len(spans) + 1}"
            spans.append(
                Span(dataclasses.replace(entry, label=mark.description.strip(), trial=trial), sfreq, start, stop)
            )
    return spans, notes


def _refuse_overlaps(spans: Sequence[Span], recordings: Mapping[Path, Recording]) -> None:
    by_file: dict[object, list[Span]] = {}
    for span in spans:
        path = recordings[span.entry.path].sample_path
        status = path.stat()  # Some network drives number no inodes.
        by_file.setdefault((status.st_dev, status.st_ino) if status.st_ino else path.resolve(), []).append(span)
    for group in by_file.values():
        for first, second in itertools.pairwise(sorted(group, key=lambda span: span.start)):
            both = f"Both {first.entry.origin} and {second.entry.origin}"
            if first.sfreq != second.sfreq:
                raise UserError(f"{both} list {first.entry.path}, at different rates. Give it one sfreq.")
            if second.start < first.stop:
                raise UserError(
                    f"{both} take the same samples of {first.entry.path}, which would leak from training to test. "
                    "Remove one, or give them an onset and a duration that do not overlap."
                )
