"""Chooses the events that become trials: a file's epochs, annotations or markers."""

import bisect
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence

from eegjax.data.trials import Note
from eegjax.errors import UserError, first_few
from eegjax.readers.cutting.naming import plain_spelling
from eegjax.readers.recordings.clock import Clock
from eegjax.readers.recordings.markers import as_events, is_named_as_labels, is_named_as_markers
from eegjax.readers.recordings.recording import REJECTED, Annotation, Marker, Recording

_ARTEFACT = r"bad([\W_].*)?"
_BOUNDARY = r"edge([\W_].*)?|(.*[\W_])?boundary|new segment/.*"
_NEVER_A_CLASS = re.compile(f"{_ARTEFACT}|{_BOUNDARY}", re.IGNORECASE)
_ROUNDING = 1e-6
_POINT = 0.02  # Seconds. Some formats give a point in time the length of one sample.


@dataclasses.dataclass(frozen=True)
class Cutting:
    """The settings for cutting recordings into trials. Most fields are arguments of `open_folder`."""

    sfreq: float | None = None
    events: tuple[str, ...] = ()
    event_seconds: float | None = None
    target: str = "label"
    lead_seconds: float = 0.0
    stop_seconds: float | None = None
    stimulus: str | None = None  # The column that `data.columns` names for it.
    lead_is_baseline: bool = False

    @property
    def column(self) -> str:
        """The column that gives the classes, or "" if the target is the label or the subject."""
        return "" if self.target in ("label", "subject") else self.target.lower()

    @property
    def overlap_hint(self) -> str:
        return " A trial includes its data.baseline." * self.lead_is_baseline

    @property
    def asks_for_events(self) -> bool:
        return bool(self.events or self.event_seconds)

    def label_of(self, event: Annotation) -> str:
        return event.columns.get(self.column, "") if self.column else event.description.strip()

    def takes(self, event: Annotation) -> bool:
        return not self.events or plain_spelling(event.description) in map(plain_spelling, self.events)


def artefacts(recording: Recording) -> list[Annotation]:
    """Returns the annotations that mark a part of the recording as bad, apart from boundaries."""
    marked = (
        mark for mark in recording.annotations if re.fullmatch(_ARTEFACT, mark.description.strip(), re.IGNORECASE)
    )
    return [mark for mark in marked if not re.fullmatch(_BOUNDARY, mark.description.strip(), re.IGNORECASE)]


def is_a_class(event: Annotation) -> bool:
    """Whether an annotation is neither an artefact nor a boundary."""
    return not _NEVER_A_CLASS.fullmatch(event.description.strip())


def find_events(recording: Recording, clock: Clock, sfreq: float, cutting: Cutting) -> list[Annotation]:
    """Returns the events that could be trials, in order of time.

    Markers are added only if there is no usable annotation, or none for one of the events that were asked for.
    """
    events = [
        event
        for event in recording.annotations
        if is_a_class(event) and cutting.label_of(event).lower() not in ("", "n/a")
    ]
    named = {plain_spelling(event.description) for event in events}
    lacking = not events or not named >= set(map(plain_spelling, cutting.events))
    # To identify people, the whole recording serves, whatever was going on.
    if lacking and (cutting.target != "subject" or cutting.asks_for_events):
        for name, runs in chosen_markers(recording, sfreq, cutting).items():
            events += [as_annotation(marker, name, clock) for marker in marker_events(recording, name, runs, sfreq)]
        if not events and recording.unread_events:
            raise UserError(recording.unread_events)
    return sorted(events, key=lambda event: event[:3])


def without_rejected(events: Sequence[Annotation], recording: Recording) -> list[Annotation]:
    """Returns the events, which are in order of time, without those of the trials that the file marks as rejected."""
    rejected = set(map(id, _within(events, [mark for mark in recording.annotations if mark.description == REJECTED])))
    return [event for event in events if id(event) not in rejected]


def target_columns(recording: Recording) -> list[str]:
    """Returns the names of a file's event columns and marker channels, which `data.target` can choose from."""
    columns = (name for event in (*recording.annotations, *recording.epochs) for name in event.columns)
    names = [*dict.fromkeys(columns), *recording.read_markers(), *recording.other_codes]
    return [name for name in names if name not in ("onset", "duration", "sample")]


def require_events(wanted: Sequence[str], present: Sequence[Annotation]) -> None:
    """Raises a `UserError` unless each of `data.events` occurs."""
    names = sorted({event.description for event in present})
    if unknown := [event for event in wanted if plain_spelling(event) not in map(plain_spelling, names)]:
        way_out = f"Choose from: {first_few(names, 50)}." if names else "Leave data.events empty."
        raise UserError(f"No file listed without a label has the event {unknown[0]!r} of data.events. {way_out}")


def without_frames(
    events: Sequence[list[Annotation]], *, points_count: bool
) -> tuple[list[list[Annotation]], list[Note]]:
    """Returns each file's events without the frames: events such as "trial" that only enclose those with the classes.

    The outermost events are frames if they all have one name, and hold events of several others.

    Args:
        points_count: Whether events without a duration can become trials.
    """
    outermost = [_outermost(file_events) for file_events in events]
    names = {plain_spelling(event.description): event.description.strip() for frames in outermost for event in frames}
    inner = [
        [event for event in file_events if plain_spelling(event.description) not in names] for file_events in events
    ]
    if len(names) != 1:
        return list(events), []
    held = (
        event for file_events, frames in zip(inner, outermost, strict=True) for event in _within(file_events, frames)
    )
    if len({plain_spelling(event.description) for event in held if points_count or event.duration > _POINT}) < 2:
        return list(events), []
    message = f"The annotation {names.popitem()[1]!r} only frames others, which became the trials."
    inner, notes = without_frames(inner, points_count=points_count)
    return inner, [Note("skipped", message, sum(map(len, outermost))), *notes]


def _within(events: Sequence[Annotation], frames: list[Annotation]) -> Iterator[Annotation]:
    """Yields the events that begin within one of the frames, which are in order of time."""
    for event in events:
        index = bisect.bisect_right(frames, event.onset + _ROUNDING, key=lambda frame: frame.onset) - 1
        if index >= 0 and event.onset < frames[index].onset + frames[index].duration - _ROUNDING:
            yield event


def _outermost(events: list[Annotation]) -> list[Annotation]:
    """Returns the events with a duration that begin within no other."""
    kept: list[Annotation] = []
    for event in sorted(events, key=lambda event: (event.onset, -event.duration)):
        if event.duration > 0 and (not kept or event.onset >= kept[-1].onset + kept[-1].duration - _ROUNDING):
            kept.append(event)
    return kept


def chosen_markers(recording: Recording, sfreq: float, cutting: Cutting) -> Mapping[str, list[Marker]]:
    """Returns the runs of the column, channel or stream that gives the classes, or of those that `data.events` may."""
    channels = recording.read_markers()
    for name, runs in {**recording.other_codes, **channels}.items():
        if name.lower() == cutting.target.lower():
            return {name: runs}
    if cutting.column:
        return {}
    found = {name: tuple(marker_events(recording, name, runs, sfreq)) for name, runs in channels.items()}
    distinct = {events: name for name, events in found.items() if events}
    if len(distinct) > 1 and not cutting.events:
        raise UserError(
            f"{recording.path} has different markers in {' and '.join(name for name in found if found[name])}. "
            "Choose one with data.target, or their codes with data.events."
        )
    return {name: channels[name] for name in distinct.values()}


def marker_events(recording: Recording, name: str, runs: list[Marker], sfreq: float) -> list[Marker]:
    """Returns the events among the runs of one of `chosen_markers`."""
    holds_labels = is_named_as_labels(name) or (name in recording.other_codes and not is_named_as_markers(name))
    return as_events(runs, sfreq, holds_labels=holds_labels)


def as_annotation(marker: Marker, channel: str, clock: Clock) -> Annotation:
    """Returns a marker of this channel in seconds."""
    onset, last = clock.seconds_at(marker.start), marker.start + marker.length - 1
    duration = clock.seconds_at(last) + clock.stretch_of(last).period - onset if marker.length else 0
    return Annotation(onset, duration, marker.description, {channel.lower(): marker.description})
