"""Converts a channel's stated unit to microvolts, and guesses the unit where a header states none."""

import re

from eegjax.data.trials import Note
from eegjax.data.units import microvolts_in
from eegjax.readers.recordings.recording import MICROVOLTS_PER_UNIT

# Every code page has other bytes for the micro sign, and micro is the only prefix that is not ASCII.
_MICRO = re.compile(r"^([^\x00-\x7f]+|\xa3g|\?+)(?=v)", re.IGNORECASE)
_NO_UNIT = ("", "-", "?", "n/a", "na", "none", "unknown")
_MOST_VOLTS = 1.0  # No EEG reaches one volt, and all of it exceeds one microvolt.


def stated_microvolts(unit: str) -> float | None:
    """Returns the factor from this unit to microvolts, or None if it is not a voltage."""
    return microvolts_in(_MICRO.sub("u", unit.strip(" ")))


def is_blank(unit: str) -> bool:
    """Whether a unit field says nothing, as opposed to naming something other than a voltage."""
    return unit.strip().lower() in _NO_UNIT


def assume_microvolts(hint: str | None, *, peak: float) -> tuple[float, list[Note]]:
    """Returns the factor to microvolts for channels without a unit, whose values reach `peak`."""
    if hint:
        return MICROVOLTS_PER_UNIT[hint], []
    unit = "V" if 0 < peak < _MOST_VOLTS else "uV"
    message = f"Channels that state no unit were taken to be in {unit}, by the size of their values. "
    return MICROVOLTS_PER_UNIT[unit], [Note("warning", message + "Set data.unit to V, mV, uV or nV to be sure.")]
