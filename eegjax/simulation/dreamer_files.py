"""A simulated DREAMER: everyone in one nested MATLAB struct."""

from pathlib import Path

import numpy as np

from datasets_tfds.dreamer import BODY, FILE, NUM_CLIPS, SCORES, Dreamer
from datasets_tfds.epoc import CH_NAMES, SFREQ
from eegjax.simulation.matlab_files import cell_row, quantize, write_mat
from eegjax.simulation.rated_trials import RatedTrials
from eegjax.simulation.settings import SimulationSettings

MAX_SUBJECTS = len(Dreamer.DESCRIPTION.subjects)
MAX_SESSIONS = 1

CLIP_SECONDS = (199, 131, 348, 166, 136, 190, 192, 394, 145, 67, 96, 181, 368, 170, 308, 195, 256, 186)
BASELINE_SECONDS = 61
OFFSET_MICROVOLTS = 4200
MAINS_HZ, MAINS_MICROVOLTS = 50, 5


def write(folder: Path, settings: SimulationSettings) -> None:
    """Writes `DREAMER.mat` into `folder`. Baselines are no longer than `trial_seconds`."""
    trials = RatedTrials(CH_NAMES, settings, sfreq=SFREQ, low=(1, 3), high=(4, 5))
    baseline_samples = round(min(BASELINE_SECONDS, settings.trial_seconds or BASELINE_SECONDS) * SFREQ)
    corpus = {
        "Data": cell_row(_person(trials, subject, baseline_samples) for subject in range(1, settings.subjects + 1)),
        "EEG_SamplingRate": SFREQ,
        "ECG_SamplingRate": 2 * SFREQ,
        "EEG_Electrodes": cell_row(CH_NAMES),
        "noOfSubjects": settings.subjects,
        "noOfVideoSequences": NUM_CLIPS,
        **dict.fromkeys(("Disclaimer", "Provider", "Version", "Acknowledgement"), "Simulated"),
    }
    write_mat(folder / FILE, [("DREAMER", corpus)])


def _person(trials: RatedTrials, subject: int, baseline_samples: int) -> dict[str, object]:
    clips = range(1, NUM_CLIPS + 1)
    eeg = {
        "baseline": [_unfiltered(trials.baseline(subject, clip, baseline_samples)) for clip in clips],
        "stimuli": [_unfiltered(trials.stimulus(subject, clip, CLIP_SECONDS[clip - 1])) for clip in clips],
    }
    ecg: dict[str, list[np.ndarray]] = {"baseline": [], "stimuli": []}
    for clip, before, during in zip(clips, *eeg.values(), strict=True):
        leads = trials.body(subject, clip, BODY, 2 * (len(before) + len(during)), blank=0.0).T
        ecg["baseline"].append(leads[: 2 * len(before)])
        ecg["stimuli"].append(leads[2 * len(before) :])
    scores = np.round([trials.ratings(subject, clip) for clip in clips]).astype(np.uint8)
    return {
        "Age": "25",
        "Gender": "female" if subject % 2 else "male",
        "EEG": {part: cell_row(signals).T for part, signals in eeg.items()},
        "ECG": {part: cell_row(signals).T for part, signals in ecg.items()},
        **{name: scores[:, [column]] for column, name in enumerate(SCORES)},
    }


def _unfiltered(signal: np.ndarray) -> np.ndarray:
    """Returns the signal as (time, channel), with the headset's DC offset and mains hum added."""
    hum = MAINS_MICROVOLTS * np.sin(2 * np.pi * MAINS_HZ * np.arange(signal.shape[1]) / SFREQ)
    return quantize(signal + hum + OFFSET_MICROVOLTS).T
