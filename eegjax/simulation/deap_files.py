"""A simulated DEAP: a Python 2 pickle or a MAT file per person."""

from pathlib import Path

import numpy as np

from datasets_tfds.deap import BASELINE_SAMPLES, BODY, CH_NAMES, CLIP_SAMPLES, FOLDERS, NUM_CLIPS, SFREQ, Deap
from eegjax.simulation.matlab_files import write_mat
from eegjax.simulation.python2_pickle import write_python2_pickle
from eegjax.simulation.rated_trials import RatedTrials
from eegjax.simulation.settings import SimulationSettings

MAX_SUBJECTS = len(Deap.DESCRIPTION.subjects)
MAX_SESSIONS = 1

PERIPHERAL_LEVEL = 1e4


def write(folder: Path, settings: SimulationSettings) -> None:
    """Writes odd subjects as pickles and even ones as MAT files, so that both of DEAP's formats occur."""
    trials = RatedTrials(CH_NAMES, settings, sfreq=SFREQ)
    clips = range(1, NUM_CLIPS + 1)
    for subject in range(1, settings.subjects + 1):
        labels = np.array([[*trials.ratings(subject, clip), 5.0] for clip in clips])
        labels[np.argmax(labels[:, 0] > 5), 0] = 5.0  # One rating is exactly mid-scale, and counts as high.
        arrays = {"labels": labels, "data": np.stack([_recording(trials, subject, clip) for clip in clips])}
        suffix = "dat" if subject % 2 else "mat"
        path = folder / FOLDERS[suffix] / f"s{subject:02}.{suffix}"
        path.parent.mkdir(exist_ok=True)
        if suffix == "dat":
            write_python2_pickle(path, arrays)
        else:
            write_mat(path, arrays.items())


def _recording(trials: RatedTrials, subject: int, clip: int) -> np.ndarray:
    parts = trials.baseline(subject, clip, BASELINE_SAMPLES), trials.stimulus(subject, clip, CLIP_SAMPLES / SFREQ)
    eeg = np.hstack(parts)
    return np.vstack([eeg, trials.body(subject, clip, BODY, eeg.shape[1], blank=PERIPHERAL_LEVEL)], dtype=eeg.dtype)
