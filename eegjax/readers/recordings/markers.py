"""Events from a marker column or a trigger channel, which hold a code for each sample."""

import bisect
import collections
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from eegjax.readers.recordings.recording import REJECTED, Annotation, Marker

_HELD_SECONDS = 0.5  # A trigger pulse is far shorter. A code that is held this long marks a whole trial.
_MAX_CODES = 1000
_SHORTEST_MEAN_RUN, _LONG_RUN = 8, 32
_JOINED = re.compile(r"-?\d+(\s*[:;|]\s*-?\d+)+")
_GDF_TRIAL, _GDF_REJECTED, _GDF_RESTART = "768", "1023", "32766"
_LABELS = re.compile(r"label|class|condition|target|state|task", re.IGNORECASE)
_MARKERS = re.compile(r"(?<!re)mark|trig|(?<!pr)event|(?<!e)stim|annot|^sti\b|^trg$", re.IGNORECASE)


def is_named_as_labels(name: str) -> bool:
    """Whether a column's name says that it holds each sample's class."""
    return bool(_LABELS.search(name)) and not _MARKERS.search(name)


def is_named_as_markers(name: str) -> bool:
    """Whether a column's name says that it holds markers or classes."""
    return bool(_LABELS.search(name) or _MARKERS.search(name))


def code_name(code: object) -> str:
    """Returns a code as text: 2.0 is "2", and NaN is empty."""
    if isinstance(code, str):
        return code
    number = float(code)  # type: ignore[arg-type]
    return "" if not np.isfinite(number) else str(int(number)) if number.is_integer() else repr(number)


def runs_of(codes: Shaped[np.ndarray, " sample"]) -> list[Marker]:
    """Returns each run of equal codes, with its length. Runs of empty cells are left out."""
    changes = (codes[1:] != codes[:-1]) & ((codes[1:] == codes[1:]) | (codes[:-1] == codes[:-1]))  # NaN is not NaN.
    starts = [0, *(np.flatnonzero(changes) + 1).tolist()] if len(codes) else []
    runs = zip(starts, [*starts[1:], len(codes)], strict=False)
    return [Marker(start, stop - start, name) for start, stop in runs if (name := code_name(codes[start]))]


def few_runs(cells: pd.Series, *, always: bool) -> list[Marker]:
    """Returns a column's runs of equal values if it could hold classes or markers, and otherwise none.

    Unless `always`, it must keep each value for several samples on average. It must have few values, or keep them
    for long, as the numbers of trials are kept.
    """
    is_numeric = pd.api.types.is_numeric_dtype(cells)
    codes = cells.to_numpy(float) if is_numeric else cells.to_numpy(object)
    numbers, values = pd.factorize(codes)
    mean_run = len(codes) / (np.count_nonzero(np.diff(numbers)) or 1)
    if len(values) > _MAX_CODES and (
        mean_run <= _SHORTEST_MEAN_RUN or (not always and is_numeric and (mean_run < _LONG_RUN or (values % 1).any()))
    ):
        return []
    if not (always or mean_run > _SHORTEST_MEAN_RUN):
        return []
    runs: list[Marker] = []
    for run in runs_of(codes):  # A cell in another letter case ends no run.
        last = runs[-1] if runs and runs[-1].start + runs[-1].length == run.start else None
        if last and last.description.casefold() == run.description.casefold():
            run = max(runs.pop(), run, key=lambda part: part.length)._replace(
                start=last.start, length=last.length + run.length
            )
        runs.append(run)
    return runs


def run_at(runs: Sequence[Marker], sample: int) -> Marker | None:
    """Returns the run that holds a sample, if any does."""
    index = bisect.bisect_right(runs, sample, key=lambda run: run.start) - 1
    return runs[index] if index >= 0 and sample < runs[index].start + runs[index].length else None


def with_gdf_marks(events: Sequence[Annotation], end: float) -> list[Annotation]:
    """Returns events in GDF's codes, which BioSig and OpenViBE share, with its rejections and restarts in our words.

    Args:
        end: That of the recording.
    """
    starts = [*sorted(event.onset for event in events if event.description == _GDF_TRIAL), end]
    marked = []
    for event in events:
        if event.description == _GDF_REJECTED:  # Without a duration, it holds until the next trial begins.
            until = starts[bisect.bisect_right(starts, event.onset, hi=len(starts) - 1)]
            event = event._replace(description=REJECTED, duration=event.duration or max(until - event.onset, 0))
        marked.append(event._replace(description="boundary") if event.description == _GDF_RESTART else event)
    return marked


def as_events(runs: list[Marker], sfreq: float, *, holds_labels: bool = False) -> list[Marker]:
    """Returns the runs that are events, without those of the idle code. Short pulses become points, of length 0.

    Args:
        holds_labels: Whether the column is known to hold classes. If each is held for a while, 0 is then one of them.
    """
    coded = [run for run in runs if run.description != "0"]
    idle = "0" if holds_labels else _idle_code(runs)
    for pulses in ([run for run in coded if run.description != idle], coded):
        if pulses and np.median([run.length for run in pulses]) < _HELD_SECONDS * sfreq:
            return [Marker(run.start, 0, code) for run in pulses for code in _apart(run.description)]
    return runs if holds_labels else coded


def _apart(code: str) -> list[str]:
    """A cell such as "770:781" holds two events at one time."""
    return re.findall(r"-?\d+", code) if _JOINED.fullmatch(code) else [code]


def _idle_code(runs: list[Marker]) -> str:
    """Returns the code that fills a column between its pulses. It is usually 0, but may be -1, NA or None."""
    lengths: collections.Counter[str] = collections.Counter()
    for run in runs:
        lengths[run.description] += run.length
    extent = runs[-1].start + runs[-1].length if runs else 0
    return next((code for code, length in lengths.items() if length > extent / 2), "0")
