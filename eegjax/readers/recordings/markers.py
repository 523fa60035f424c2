"""Events from a marker column or a trigger channel, which hold a code for each sample."""

import collections
import re

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from eegjax.readers.recordings.recording import Marker

_HELD_SECONDS = 0.5  # A trigger pulse is far shorter. A code that is held this long marks a whole trial.
_MAX_CODES = 1000
_SHORTEST_MEAN_RUN = 8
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

    It must have few distinct values and, unless `always`, keep each for several samples on average.
    """
    if cells.nunique() > _MAX_CODES or not len(cells):
        return []
    codes = cells.to_numpy(float) if pd.api.types.is_numeric_dtype(cells) else cells.to_numpy(object)
    changes = np.count_nonzero(np.diff(pd.factorize(codes)[0]))
    return runs_of(codes) if always or changes * _SHORTEST_MEAN_RUN < len(codes) else []


def as_events(runs: list[Marker], sfreq: float, *, holds_labels: bool = False) -> list[Marker]:
    """Returns the runs that are events, without those of the idle code. Short pulses become points, of length 0.

    Args:
        holds_labels: Whether the column is known to hold classes. If each is held for a while, 0 is then one of them.
    """
    coded = [run for run in runs if run.description != "0"]
    idle = "0" if holds_labels else _idle_code(runs)
    for pulses in ([run for run in coded if run.description != idle], coded):
        if pulses and np.median([run.length for run in pulses]) < _HELD_SECONDS * sfreq:
            return [run._replace(length=0) for run in pulses]
    return runs if holds_labels else coded


def _idle_code(runs: list[Marker]) -> str:
    """Returns the code that fills a column between its pulses. It is usually 0, but may be -1, NA or None."""
    lengths: collections.Counter[str] = collections.Counter()
    for run in runs:
        lengths[run.description] += run.length
    extent = runs[-1].start + runs[-1].length if runs else 0
    return next((code for code, length in lengths.items() if length > extent / 2), "0")
