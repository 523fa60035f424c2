"""Checks a recording's rate against the user's settings, and finds the gaps, joints and bad parts in a trial."""

import bisect
import dataclasses
import itertools
import math

from eegjax.data.breaks import Breaks, Piece
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.cutting.events import artefacts
from eegjax.readers.listing.manifest import Entry
from eegjax.readers.recordings.clock import Clock
from eegjax.readers.recordings.recording import Annotation, Recording

_COARSE_SECONDS = 0.75


@dataclasses.dataclass(frozen=True)
class Timing:
    """A recording's rate, its clock, and the ranges of samples that are marked as bad, in order and apart.

    The clock's stretches end at joints as well as at gaps.
    """

    sfreq: float
    clock: Clock
    bad: tuple[tuple[int, int], ...]

    def breaks(self, start: int, stop: int, onset: float) -> Breaks | None:
        """Returns the gaps, joints and bad parts in these samples, or None. `onset` is the trial's requested start."""
        stretches = self.clock.stretches
        first = bisect.bisect_right(stretches, start, key=lambda stretch: stretch.stop)
        recorded: list[Piece] = []
        time = 0
        for stretch in stretches[first : bisect.bisect_left(stretches, stop, key=lambda stretch: stretch.start)]:
            if recorded or (stretch.start == start and stretch.onset - onset > stretch.period):
                time = max(time, round((stretch.onset - onset) * self.sfreq))
            piece = Piece(max(stretch.start, start) - start, min(stretch.stop, stop) - start, time, time)
            recorded.append(piece)
            time += piece.stop - piece.start
        near = self.bad[
            bisect.bisect_left(self.bad, start, key=lambda bad: bad[1]) : bisect.bisect_left(self.bad, (stop,))
        ]
        breaks = Breaks.around(recorded, [(first - start, last - start) for first, last in near])
        return None if breaks.pieces == (Piece(0, stop - start, 0, 0),) else breaks


def timing_of(recording: Recording, sfreq: float) -> Timing:
    """Returns the timing of a recording at its checked rate."""
    clock = recording.clock_or_steady(sfreq).at_rate(sfreq)
    edges = sorted({*(stretch.start for stretch in clock.stretches), *recording.joints, recording.num_samples})
    stretches = (
        clock.stretch_of(start)._replace(start=start, stop=stop, onset=clock.seconds_at(start))
        for start, stop in itertools.pairwise(edge for edge in edges if 0 <= edge <= recording.num_samples)
    )
    bad: list[tuple[int, int]] = []
    for start, stop in sorted(_touched(clock, mark) for mark in artefacts(recording)):
        first, last = bad.pop() if bad and start <= bad[-1][1] else (start, stop)
        bad.append((first, max(last, stop)))
    return Timing(sfreq, dataclasses.replace(clock, stretches=tuple(stretches)), tuple(bad))


def _touched(clock: Clock, mark: Annotation) -> tuple[int, int]:
    """Returns the samples that an annotation covers even in part, since programs round its ends either way."""
    if not mark.duration:
        return clock.sample_at(mark.onset), clock.sample_at(mark.onset)
    end, period = mark.onset + mark.duration, clock.stretch_of(clock.sample_at(mark.onset)).period
    # FIF keeps times in single precision, so that a whole sample's may be a little off.
    outwards = max(0.499 * period - abs(end) * 2**-23, 0)
    return clock.sample_at(mark.onset - outwards), clock.sample_at(end + outwards)


def checked_rate(entry: Entry, recording: Recording, default: float | None) -> float:
    """Returns the rate that the file, the user or the clock gives, unless they disagree."""
    given, clock = entry.sfreq or default, recording.clock
    setting = entry.origin if entry.sfreq else "data.recorded_sfreq"
    if (rate := recording.sfreq or given or (clock.nominal_rate if clock else None)) is None:
        raise UserError(
            f"{entry.path} ({entry.origin}) states no sampling rate. "
            "Give it in the manifest's sfreq column, or as data.recorded_sfreq."
        )
    if given is not None and not math.isclose(given, rate, rel_tol=1e-4):
        raise UserError(
            f"{entry.path} was recorded at {rate:g} Hz, but {setting} says {given:g} Hz. "
            "Correct or remove that rate. To resample, set data.sfreq."
        )
    if clock and not clock.agrees_with(rate):
        claim = f"it states {rate:g} Hz" if recording.sfreq else f"{setting} says {rate:g} Hz"
        way_out = "Samples may be lost all through it" if recording.sfreq else "Correct or remove that rate"
        raise UserError(
            f"By its time stamps, {entry.path} has {clock.rate:.4g} samples a second, but {claim}. {way_out}. "
            "If the stamps are wrong, save the samples without them."
        )
    return rate


def guessed_rate_notes(entry: Entry, recording: Recording, default: float | None) -> list[Note]:
    """Returns a warning if the rate comes only from coarse stamps, where lost samples look like a lower rate."""
    if recording.sfreq or entry.sfreq or default or not (clock := recording.clock) or clock.scatter < _COARSE_SECONDS:
        return []
    message = (
        f"The rate, {clock.nominal_rate:g} Hz, comes from coarse time stamps. Confirm it with data.recorded_sfreq."
    )
    return [Note("warning", message)]


def timing_notes(recording: Recording) -> list[Note]:
    """Returns notes on a recording's gaps and joints."""
    notes, name, clock = [], recording.path.name, recording.clock
    # Time is expected to jump from one person or trial to the next.
    expected = {run.start for column in recording.ids.values() for run in column.runs}
    pairs = [pair for pair in itertools.pairwise(clock.stretches if clock else ()) if pair[1].start not in expected]
    restarts = min(
        clock.restarts if clock else 0, sum(after.onset - before.end < before.period for before, after in pairs)
    )
    if gaps := len(pairs) - restarts:
        lost = sum(after.onset - before.end for before, after in pairs)
        message = (
            f"The recording was split at gaps in its clock, so that no filter or window crosses one: {name} lacks "
            f"{lost:.3g} s, first at {pairs[0][0].end:.4g} s. Onsets follow the clock."
        )
        notes.append(Note("warning", message, gaps))
    if restarts:
        message = f"The recording was split where its clock goes back, and onsets count on from there: {name}."
        notes.append(Note("warning", message, restarts))
    if recording.joints:
        message = "Recordings were split where parts had been joined, so that no filter or window crosses a joint."
        notes.append(Note("repaired", message, len(recording.joints)))
    return notes
