"""Recognises trigger channels, and extracts their event codes."""

import re

import numpy as np
from jaxtyping import Float

from datasets_tfds.edf import TRIGGER_BITS
from eegjax.readers.recordings.markers import runs_of
from eegjax.readers.recordings.recording import Marker

_NAME = re.compile(
    r"(status|trig(gers?)?|trg|stim?|markers?|events?|event[ _]?marker|markervalueint|marker_hardware)[\s_-]*\d*",
    re.IGNORECASE,
)
_PULSE_SECONDS = 0.5
_FULL_PORT = 255
_MOST_CHANGES = 0.15  # Of all samples. A speller that flashes 8 times a second, recorded at 128 Hz, stays below.
_FEW_EVENTS = 50


def is_named_as_trigger(name: str) -> bool:
    """Whether a name is one that recorders give a channel of event codes."""
    return bool(_NAME.fullmatch(name.strip()))


def trigger_runs(values: Float[np.ndarray, " time"], sfreq: float, *, biosemi: bool = False) -> list[Marker]:
    """Returns the runs of equal codes, with the channel's idle level as code 0. A channel of noise gives none.

    Args:
        biosemi: Whether the upper bits are flags about the device.
    """
    # Codes that were stored like voltages come back slightly off.
    codes = np.rint(np.nan_to_num(values, posinf=0, neginf=0).clip(-(2.0**62), 2.0**62)).astype(np.int64)
    if biosemi:
        codes &= TRIGGER_BITS
    # An open analogue input can bear a trigger's name. Its noise would be thousands of events.
    if np.count_nonzero(np.diff(codes)) > _MOST_CHANGES * len(codes) + _FEW_EVENTS and np.mean(codes == 0) < 0.5:
        return []
    # The unconnected lines of a port stay high, whatever is sent on the others.
    if (always := np.bitwise_and.reduce(codes)) > _FULL_PORT and (codes == always).any():
        codes -= always
    levels, counts = np.unique(codes, return_counts=True)
    if idle := int(levels[counts.argmax()]):
        others = [run.length for run in runs_of(codes) if run.description not in ("0", str(idle))]
        all_high = idle == -1 or (idle >= _FULL_PORT and idle & (idle + 1) == 0)
        # Where codes are held for whole trials, the commonest is just the largest class.
        if all_high or len(levels) == 1 or (others and np.median(others) < _PULSE_SECONDS * sfreq):
            codes[codes == idle] = 0
    return runs_of(codes)
