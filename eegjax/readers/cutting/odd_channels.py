"""Decides by their samples whether the channels whose names do not tell are EEG."""

from collections.abc import Sequence

import numpy as np

from eegjax.readers.recordings.channel_names import is_electrode_name, may_be_a_site, usual_and_odd_names
from eegjax.readers.recordings.recording import Recording
from eegjax.readers.recordings.screening import counts_up, typical_step

_EXAMINED_FILES, _EXAMINED_SAMPLES = 8, 2048
_OF_A_CAP = 8  # So many odd names with signals like EEG are a way of naming electrodes.
_OTHER_SCALE = 3  # Beyond the calmest and the liveliest of the usual channels, but for a tenth at each end.


def judge_channels(recordings: Sequence[Recording]) -> tuple[list[str], list[str]]:
    """Returns the EEG of recordings that have the same channels, and those channels of which it is in doubt.

    A counter is no EEG, nor is an oddly named channel of quite another scale, such as an unused input. One of the same
    scale is EEG if its name could be an electrode's, and otherwise in doubt: it could as well record the eyes.
    """
    first = recordings[0]
    usual, odd = usual_and_odd_names(first.ch_names, first.not_eeg)
    odd = [name for name in odd if name not in first.faults]
    if not odd and all(map(is_electrode_name, usual)):
        return usual, []
    names = [name for name in (*usual, *odd) if name not in first.faults]
    samples = [_middle(recording, names) for recording in recordings[:: -(-len(recordings) // _EXAMINED_FILES)]]
    counters = {name for name in names if not is_electrode_name(name) and all(counts_up(x[name]) for x in samples)}
    usual = [name for name in usual if name not in counters]
    steps = {name: np.median([typical_step(x[name]) for x in samples]) for name in names}
    low, high = np.quantile([steps[name] for name in usual if steps.get(name)] or [0], [0.1, 0.9])
    alike = [name for name in odd if name not in counters and low / _OTHER_SCALE < steps[name] < high * _OTHER_SCALE]
    kept = {*usual, *alike}
    doubtful = [name for name in alike if not may_be_a_site(name)]
    return [name for name in first.ch_names if name in kept], doubtful if len(doubtful) < _OF_A_CAP else []


def _middle(recording: Recording, names: Sequence[str]) -> dict[str, np.ndarray]:
    places = {name: index for index, name in enumerate(recording.ch_names)}
    start = max(recording.num_samples - _EXAMINED_SAMPLES, 0) // 2
    stop = min(start + _EXAMINED_SAMPLES, recording.num_samples)
    return dict(zip(names, recording.read([places[name] for name in names], start, stop), strict=True)) if names else {}
