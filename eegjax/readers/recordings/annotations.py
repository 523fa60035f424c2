"""Crops annotations to their recording, and separates events from joints: the boundaries between joined parts."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from eegjax.data.trials import Note
from eegjax.readers.recordings.clock import Clock
from eegjax.readers.recordings.recording import Annotation

# EEGLAB's, MNE's and BrainVision's. A BIDS description may have a value after a slash.
_JOINT = re.compile(r"((bad|edge)[ _])?boundary(/.*)?|new segment(/.*)?", re.IGNORECASE)


def split_joints(marks: Iterable[Annotation], clock: Clock) -> tuple[tuple[Annotation, ...], tuple[int, ...]]:
    """Returns the events in order of time, and the first sample after each joint.

    The duration of a boundary is that of what was cut out, so it covers no samples.
    """
    events, joints = [], set()
    for mark in sorted(marks, key=lambda mark: (mark.onset, mark.duration)):
        if _JOINT.fullmatch(mark.description.strip()):
            # EEGLAB puts a boundary halfway between two samples, which must not be rounded down.
            joints.add(clock.sample_at(mark.onset + clock.stretches[0].period / 4))
        else:
            events.append(mark if math.isfinite(mark.duration) else mark._replace(duration=0.0))
    inside = {joint for joint in joints if 0 < joint < clock.stretches[-1].stop}
    return tuple(events), tuple(sorted(inside - {stretch.start for stretch in clock.stretches}))


def cut_to_recording(
    path: Path, marks: Iterable[Annotation], clock: Clock
) -> tuple[tuple[Annotation, ...], list[Note]]:
    """Returns the annotations without the parts that stick out of the recording, as MNE does for other formats."""
    last, fitted, count = clock.stretches[-1], [], 0
    for mark in marks:
        start, stop = max(mark.onset, 0.0), min(mark.onset + mark.duration, last.end)
        if start < stop and (start, stop) != (mark.onset, mark.onset + mark.duration):
            count += mark.duration - (stop - start) > last.period
            mark = mark._replace(onset=start, duration=stop - start)
        fitted.append(mark)
    note = Note("warning", f"{path.name}: {count} annotation(s) reach outside the recording, and were shortened.")
    return tuple(fitted), [note] if count else []
