"""Events that lie in a file beside their recording: a table, Emotiv's markers, or Neuracle's `evt.bdf`."""

import dataclasses
import datetime
import functools
import json
import os
import re
from collections.abc import Callable
from pathlib import Path

from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.formats.edf_annotations import annotations_in
from eegjax.readers.formats.event_tables import annotations_of
from eegjax.readers.recordings.annotations import split_joints
from eegjax.readers.recordings.clock import Clock
from eegjax.readers.recordings.markers import as_events
from eegjax.readers.recordings.recording import Annotation, Hints, Recording, blaming, start_of
from eegjax.readers.tables import read_table

_ENDING = re.compile(
    r"[_.-]?(intervalmarker|cortex\.marker)\.\w+$|[_.-](events?|eve|markers?|annot(ations)?|triggers?)\.\w+$|\.json$"
)
_OF_A_RECORDING = re.compile(r"(\.(md|mc|pm|fe|bp|edf))+$|[_-](eeg|data|raw)$")  # Its sidecar's name lacks these.
_DESCRIBING = ("trial_type", "description", "label", "class", "condition", "event", "marker", "type", "value", "code")
_NEURACLE, _NEURACLE_DATA = "evt.bdf", re.compile(r"data(\.\d+)?\.bdf")

_Events = tuple[list[Annotation], list[Note]]


def is_sidecar(path: Path) -> bool:
    """Whether a file holds the events of another one in its folder."""
    if (name := path.name.lower()) == _NEURACLE:
        return True
    return (ending := _ENDING.search(name)) is not None and name[: ending.start()] in _listing(path.parent)[1]


def with_events_beside(recording: Recording, hints: Hints) -> Recording:
    """Returns the recording with the events of a file beside it, if that has more of them than the recording."""
    sfreq = recording.sfreq or hints.sfreq or (recording.clock and recording.clock.nominal_rate)
    if recording.epochs or not sfreq or not (paths := _beside(recording.path)):
        return recording
    clock = recording.clock_or_steady(sfreq).at_rate(sfreq)
    found: list[_Events] = [([], [])]
    unread = recording.unread_events
    for path in paths:
        try:
            with blaming(path):
                found.append(_READERS.get(path.suffix.lower(), _unknown)(path, clock, hints))
        except UserError as error:  # The manifest may give the classes, and then nothing needs these.
            unread = f"Events beside a recording were not read. {error}"
    events, notes = max(found, key=lambda listed: len(listed[0]))
    if not events:
        return dataclasses.replace(recording, unread_events=unread)
    markers = (as_events(runs, sfreq) for runs in recording.read_markers().values())
    if len(events) <= max([len(recording.annotations), *map(len, markers)]):
        note = Note("skipped", "Files of events were left out, as their recordings hold as many events.")
        return dataclasses.replace(recording, notes=(*recording.notes, note))
    marks, joints = split_joints({mark[:3]: mark for mark in (*recording.annotations, *events)}.values(), clock)
    joints, notes = (*recording.joints, *joints), [*recording.notes, *notes]
    return dataclasses.replace(recording, annotations=marks, joints=joints, notes=tuple(notes))


def _beside(path: Path) -> list[Path]:
    sidecars, _ = _listing(path.parent)
    stems = [*_stems(path.name), *[""] * bool(_NEURACLE_DATA.fullmatch(path.name.lower()))]
    return [path.with_name(name) for stem in stems for name in sidecars.get(stem, ()) if name != path.name]


def _stems(name: str) -> list[str]:
    stem = name.lower().rpartition(".")[0]
    return list(dict.fromkeys([stem, _OF_A_RECORDING.sub("", stem)])) if stem else []


def _listing(folder: Path) -> tuple[dict[str, list[str]], set[str]]:
    return _listing_at(folder, folder.stat().st_mtime_ns)


@functools.lru_cache(maxsize=8)  # A folder may hold thousands of recordings. The time tells when it has changed.
def _listing_at(folder: Path, changed: int) -> tuple[dict[str, list[str]], set[str]]:
    """Returns the names of a folder's sidecars by their stems, and the stems of its other files."""
    sidecars: dict[str, list[str]] = {}
    stems: set[str] = set()
    for name in sorted(os.listdir(folder)):  # noqa: PTH208  # Making a `Path` of each takes ten times as long.
        if (ending := _ENDING.search(name.lower())) and ending.start():
            sidecars.setdefault(name.lower()[: ending.start()], []).append(name)
        elif name.lower() == _NEURACLE:
            sidecars[""] = [name]
        else:
            stems.update(_stems(name))
    return sidecars, stems


def _of_table(path: Path, clock: Clock, hints: Hints) -> _Events:
    if len(start_of(path, 2**16).strip().splitlines()) == 1:  # EmotivPRO writes the header even without markers.
        return [], []
    onset = "latency" if path.stem.lower().endswith("intervalmarker") else "onset"
    table = read_table(path, required=[onset], encoding=hints.encoding)
    table = dataclasses.replace(table, frame=table.frame.replace("n/a", ""))
    if not (names := [name for name in _DESCRIBING if name in table.frame and table.frame[name].any()]):
        raise UserError(f"{path} does not name its events. Add a column trial_type.")
    times = {
        ours: table.numbers(name).map(repr)
        for ours, name in (("onset", onset), ("duration", "duration"))
        if name in table.frame
    }
    return annotations_of(path, table.frame.assign(trial_type=table.frame[names[0]], **times).to_dict("records"))


def _of_emotiv(path: Path, clock: Clock, hints: Hints) -> _Events:
    """Any other JSON file of the same name is none of our business."""
    if b'"Markers"' not in (content := path.read_bytes()) or not (markers := json.loads(content)["Markers"]):
        return [], []
    if not clock.zero:
        raise UserError(f"{path} gives dates, and its recording has no time stamps. Export it as CSV.")
    events = []
    for marker in markers:
        start, end = (marker.get(key) or marker["startDatetime"] for key in ("startDatetime", "endDatetime"))
        start, end = (datetime.datetime.fromisoformat(date).timestamp() for date in (start, end))
        value = str(marker.get("value", ""))
        name = value if value.isdigit() else str(marker.get("label") or value)  # The CSV file has the numbers.
        events.append(Annotation(start - clock.zero, max(end - start, 0), name, {"label": str(marker.get("label"))}))
    return events, []


def _unknown(path: Path, clock: Clock, hints: Hints) -> _Events:
    raise UserError(f"Save those of {path} as NAME_events.tsv, with onset and duration in seconds, and trial_type.")


_READERS: dict[str, Callable[[Path, Clock, Hints], _Events]] = {
    **dict.fromkeys((".tsv", ".csv", ".txt"), _of_table),
    **dict.fromkeys((".bdf", ".edf"), lambda path, clock, hints: (annotations_in(path, hints.encoding), [])),
    ".json": _of_emotiv,
}
