"""Cuts recordings into trials that share no sample."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from eegjax.data.breaks import Breaks
from eegjax.data.targets import lost_classes_note
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.cutting.events import Cutting, find_events, require_events, without_frames, without_rejected
from eegjax.readers.cutting.naming import plain_spelling
from eegjax.readers.cutting.recording_timing import Timing, checked_rate, guessed_rate_notes, timing_notes, timing_of
from eegjax.readers.listing.manifest import Entry
from eegjax.readers.recordings.recording import Annotation, Recording

MAX_DRIFT_SECONDS = 0.05
_NO_LENGTH = "Annotations without a duration were left out. data.event_seconds would give them one."


@dataclasses.dataclass(frozen=True)
class Span:
    """The samples of one trial in its recording.

    Attributes:
        onset, duration: What was asked for, in seconds by the recording's clock, with any lead before the event.
        event: What it was cut at, if anything.
    """

    entry: Entry
    timing: Timing
    start: int
    stop: int
    onset: float
    duration: float | None = None
    breaks: Breaks | None = None
    event: Annotation | None = None

    @property
    def sfreq(self) -> float:
        return self.timing.sfreq


class _Lengths(NamedTuple):
    """The length of a trial in seconds, for events without and with a duration. None keeps the event's duration."""

    at_points: float | None = None
    at_intervals: float | None = None


def cut_trials(
    entries: Sequence[Entry], recordings: Mapping[Path, Recording], cutting: Cutting
) -> tuple[list[Span], list[Note]]:
    """Returns the trials, in the order in which they were listed, each with the target as its entry's label."""
    rates = [checked_rate(entry, recordings[entry.path], cutting.sfreq) for entry in entries]
    timing = functools.cache(lambda path, rate: timing_of(recordings[path], rate))
    wholes = [
        Span(entry, timing(entry.path, rate), 0, recordings[entry.path].num_samples, 0)
        for entry, rate in zip(entries, rates, strict=True)
    ]
    events, notes = _chosen_events(wholes, recordings, cutting)
    notes += [note for recording in recordings.values() for note in timing_notes(recording)]
    notes += [note for entry in entries for note in guessed_rate_notes(entry, recordings[entry.path], cutting.sfreq)]
    lengths, length_notes = _event_lengths(wholes, events, recordings, cutting)
    claims, spans = [], []
    for whole, file_events in zip(wholes, events, strict=True):
        entry, recording = whole.entry, recordings[whole.entry.path]
        sound = without_rejected(file_events, recording)
        if count := len(file_events) - len(sound):
            notes.append(Note("skipped", "Events of trials that their file marks as rejected were left out.", count))
        if recording.epochs:
            cut = _epochs(whole, sound, cutting)
        else:
            cut, skipped = _at_events(whole, sound, lengths, cutting)
            notes += skipped
        if cut or recording.epochs or (cutting.asks_for_events and _takes_events(entry, cutting)):
            claims.append(whole)
            spans += cut
            notes += [] if cut else [Note("skipped", "Files with no trial among their events were left out.")]
        else:
            claims.append(_listed(whole, cutting))
            spans.append(claims[-1])
    _refuse_overlaps(claims, recordings, cutting.overlap_hint)
    if not spans:
        among = f" among {', '.join(cutting.events)}" if cutting.events else ""
        raise UserError(
            f"No event{among} has a duration that fits in "
            f"{entries[0].path} or another file. Give the trials' length as data.event_seconds."
        )
    if not any(
        _listed_label(whole.entry, cutting) for whole, file_events in zip(wholes, events, strict=True) if file_events
    ):
        notes += _lost_event_notes([event for file_events in events for event in file_events], spans, cutting)
    spans, unusable_notes = _with_breaks(_at_full_length(spans))
    return spans, [*notes, *length_notes, *unusable_notes]


def _lost_event_notes(events: Sequence[Annotation], spans: Sequence[Span], cutting: Cutting) -> list[Note]:
    marked = {plain_spelling(name): name for event in events if (name := cutting.label_of(event))}
    lost = marked.keys() - {plain_spelling(span.entry.label) for span in spans}
    cause = "none of these events became a trial. Choose among them with data.events, or set data.event_seconds"
    return [lost_classes_note([marked[name] for name in sorted(lost)], cause)] if lost else []


def _listed_label(entry: Entry, cutting: Cutting) -> str:
    return entry.columns.get(cutting.column, "") if cutting.column else entry.label


def _takes_events(entry: Entry, cutting: Cutting) -> bool:
    """Whether a manifest's row is cut into trials at its file's events.

    A row with an onset never is, and one that gives a class only if the settings ask for events.
    """
    has_class = cutting.column in entry.columns if cutting.column else bool(entry.label)
    asked = cutting.asks_for_events if cutting.column else bool(cutting.event_seconds)
    return entry.onset is None and (asked or not has_class)


def _chosen_events(
    wholes: Sequence[Span], recordings: Mapping[Path, Recording], cutting: Cutting
) -> tuple[list[list[Annotation]], list[Note]]:
    found = []
    for whole in wholes:
        recording = recordings[whole.entry.path]
        # Where the row gives the class, an event needs none.
        event_cutting = (
            dataclasses.replace(cutting, target="label") if cutting.column in whole.entry.columns else cutting
        )
        if recording.epochs or not _takes_events(whole.entry, cutting):
            found.append(list(recording.epochs))
        else:
            found.append(find_events(recording, whole.timing.clock, whole.sfreq, event_cutting))
    require_events(cutting.events, [event for file_events in found for event in file_events])
    unrated = _unrated_notes(wholes, found, recordings, cutting)
    if cutting.events or cutting.target == "subject":
        return [list(filter(cutting.takes, file_events)) for file_events in found], unrated
    has_length = bool(cutting.event_seconds) or any(
        whole.entry.duration for whole, file_events in zip(wholes, found, strict=True) if file_events
    )
    found, notes = without_frames(found, points_count=has_length)
    return found, notes + unrated


def _unrated_notes(
    wholes: Sequence[Span], found: Sequence[list[Annotation]], recordings: Mapping[Path, Recording], cutting: Cutting
) -> list[Note]:
    """Counts the events that lack the target's column, although others of their name have it."""
    names = {event.description for file_events in found for event in file_events if cutting.takes(event)}
    count = sum(
        event.description in names and cutting.label_of(event).lower() in ("", "n/a")
        for whole in wholes
        if cutting.column and cutting.column not in whole.entry.columns and _takes_events(whole.entry, cutting)
        for event in recordings[whole.entry.path].annotations
    )
    return [Note("skipped", f"Events with no {cutting.target} were left out.", count)] if count else []


def _is_point(event: Annotation, sfreq: float) -> bool:
    return not event.duration * sfreq > 1.5  # BrainVision gives a point marker the length of one sample.


def _event_lengths(
    wholes: Sequence[Span], events: Sequence[list[Annotation]], recordings: Mapping[Path, Recording], cutting: Cutting
) -> tuple[_Lengths, list[Note]]:
    if not (seconds := cutting.event_seconds):
        return _Lengths(), []
    open_ended = [
        (whole, file_events)
        for whole, file_events in zip(wholes, events, strict=True)
        if whole.entry.duration is None and not recordings[whole.entry.path].epochs
    ]
    if any(
        whole.entry.onset is not None or any(_is_point(event, whole.sfreq) for event in file_events)
        for whole, file_events in open_ended
    ):
        return _Lengths(at_points=seconds), []
    if not any(file_events for _, file_events in open_ended):
        raise UserError(
            "data.event_seconds would be ignored: no file has a marker or an event whose length is open. Unset it."
        )
    return _Lengths(seconds, seconds), [
        Note("repaired", "All events have a duration, which data.event_seconds replaced.")
    ]


def _placed(whole: Span, onset: float, duration: float | None, cutting: Cutting) -> Span:
    """Returns the span of an event, including the lead time before it. It may reach outside the recording."""
    clock = whole.timing.clock
    if cutting.lead_seconds and cutting.stop_seconds is not None:  # End at the crop, to leave room for the next lead.
        duration = min(cutting.stop_seconds, duration or cutting.stop_seconds)
    stop = whole.stop if duration is None else clock.sample_at(onset + duration)
    onset, duration = onset - cutting.lead_seconds, None if duration is None else duration + cutting.lead_seconds
    return dataclasses.replace(whole, start=clock.sample_at(onset), stop=stop, onset=onset, duration=duration)


def _listed(whole: Span, cutting: Cutting) -> Span:
    entry, clock = whole.entry, whole.timing.clock
    span = _placed(
        whole, entry.onset or 0, entry.duration or (None if entry.onset is None else cutting.event_seconds), cutting
    )
    if span.start < 0:
        key, way_out = (
            ("baseline is ", "lower it") if cutting.lead_is_baseline else ("start_seconds is -", "start later")
        )
        raise UserError(
            f"data.{key}{cutting.lead_seconds:g}, but the trial in {entry.origin} begins "
            f"{entry.onset or 0:g} s into {entry.path}. Give it a later onset, or {way_out}."
        )
    in_a_gap = span.start == span.stop < whole.stop and len(clock.stretches) > 1
    # A rounded duration may overshoot by one sample.
    if span.stop > whole.stop + 1 + clock.scatter * span.sfreq or (
        span.start >= min(span.stop, whole.stop) and not in_a_gap
    ):
        end = clock.stretches[-1].end
        raise UserError(
            f"The trial in {entry.origin} runs from {span.onset:g} s to "
            f"{end if span.duration is None else span.onset + span.duration:g} s, but {entry.path} lasts {end:g} s. "
            "Give onset and duration in seconds, and check that the file is complete."
        )
    entry = dataclasses.replace(entry, label=_listed_label(entry, cutting))
    return dataclasses.replace(span, entry=entry, stop=min(span.stop, whole.stop))


def _labelled(span: Span, event: Annotation, number: int, cutting: Cutting) -> Span:
    entry = span.entry
    label, trial = _listed_label(entry, cutting) or cutting.label_of(event), entry.trial and f"{entry.trial}-{number}"
    return dataclasses.replace(span, entry=dataclasses.replace(entry, label=label, trial=trial), event=event)


def _epochs(whole: Span, epochs: Sequence[Annotation], cutting: Cutting) -> list[Span]:
    if cutting.lead_is_baseline:
        raise UserError(f"{whole.entry.path} holds epochs, and nothing from before them. Unset data.baseline.")
    if whole.entry.onset is not None or whole.entry.duration or cutting.lead_seconds:
        raise UserError(
            f"{whole.entry.path} ({whole.entry.origin}) holds epochs, which are the trials. Give it no onset or "
            "duration. data.start_seconds and data.stop_seconds crop them, counting from an epoch's first sample."
        )
    return [
        _labelled(_placed(whole, epoch.onset, epoch.duration, cutting), epoch, number, cutting)
        for number, epoch in enumerate(epochs, start=1)
    ]


def _at_events(
    whole: Span, events: Sequence[Annotation], lengths: _Lengths, cutting: Cutting
) -> tuple[list[Span], list[Note]]:
    spans: list[Span] = []
    notes = []
    for event in events:
        length = lengths.at_points if _is_point(event, whole.sfreq) else lengths.at_intervals
        duration = whole.entry.duration or length or event.duration
        span = _placed(whole, event.onset, duration, cutting)
        if not duration * whole.sfreq > 1.5:
            notes.append(Note("skipped", _NO_LENGTH))
        elif span.start < 0 or span.stop > whole.stop:
            notes.append(Note("skipped", "Annotations that reach outside their recording were left out."))
        elif spans and span.start < spans[-1].stop:
            notes.append(
                Note("skipped", f"Annotations that overlap an earlier one were left out.{cutting.overlap_hint}")
            )
        else:
            spans.append(_labelled(span, event, len(spans) + 1, cutting))
    return spans, notes


def _at_full_length(spans: Sequence[Span]) -> list[Span]:
    """Extends trials that a slow clock left slightly short, if the samples after them are in no other trial.

    Otherwise a trial of two seconds could hold one sample too few for a window of two seconds.
    """
    result = list(spans)
    order = sorted(range(len(spans)), key=lambda index: (spans[index].entry.path, spans[index].start))
    for index, following in itertools.zip_longest(order, order[1:]):
        span, stretch = spans[index], spans[index].timing.clock.stretch_of(spans[index].start)
        stop = span.start + round((span.duration or 0) * span.sfreq)
        if stretch.period != 1 / span.sfreq and 0 < stop - span.stop <= MAX_DRIFT_SECONDS * span.sfreq:
            same_file = following is not None and spans[following].entry.path == span.entry.path
            free = min(stretch.stop, spans[following].start if same_file else stop)
            result[index] = dataclasses.replace(span, stop=max(span.stop, min(stop, free)))
    return result


def _with_breaks(spans: Sequence[Span]) -> tuple[list[Span], list[Note]]:
    """Returns the trials with their `breaks` filled in, without those that have no usable sample."""
    broken = [dataclasses.replace(span, breaks=span.timing.breaks(span.start, span.stop, span.onset)) for span in spans]
    kept = [span for span in broken if span.stop > span.start and (span.breaks is None or span.breaks.pieces)]
    if len(kept) == len(spans):
        return kept, []
    cause = "lie wholly in a gap or a BAD_ stretch"
    if not kept:
        raise UserError(f"All trials {cause}, such as that of {spans[0].entry.origin}. Check their onsets.")
    notes = [Note("skipped", f"Trials that {cause} were left out.", len(spans) - len(kept))]
    if lost := sorted({span.entry.label for span in spans} - {"", *(span.entry.label for span in kept)}):
        notes.append(lost_classes_note(lost, f"all their trials {cause}"))
    return kept, notes


def _refuse_overlaps(spans: Sequence[Span], recordings: Mapping[Path, Recording], hint: str) -> None:
    by_file: dict[object, list[Span]] = {}
    for span in spans if len(spans) > 1 else ():  # A single one may be of a recording in memory.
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
                    f"Remove one, or give them an onset and a duration that do not overlap.{hint}"
                )
