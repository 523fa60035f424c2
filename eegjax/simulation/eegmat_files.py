"""A simulated EEG During Mental Arithmetic Tasks: two EDF files per person."""

import math
from pathlib import Path

import edfio
import numpy as np

from datasets_tfds.eegmat import CH_NAMES, Eegmat
from eegjax.simulation.generator import SignalGenerator
from eegjax.simulation.settings import SimulationSettings

MAX_SUBJECTS = len(Eegmat.DESCRIPTION.subjects)
MAX_SESSIONS = 1

SFREQ = 500
TRIAL_SECONDS = {1: 182, 2: 62}


def write(folder: Path, settings: SimulationSettings) -> None:
    """Writes the recordings into `folder`. Their lengths are rounded up to EDF's records of one second."""
    generator = SignalGenerator((*CH_NAMES, "A1", "A2"), sfreq=SFREQ, effect=settings.effect, seed=settings.seed)
    for subject in range(settings.subjects):
        for trial, real_seconds in TRIAL_SECONDS.items():
            num_samples = math.ceil(settings.trial_seconds or real_seconds) * SFREQ
            *scalp, left_ear, right_ear = generator.trial(
                subject=subject, session=1, trial=trial, label=trial - 1, num_samples=num_samples
            ).astype(float)
            signals = [
                edfio.EdfSignal(samples, SFREQ, label=name, physical_dimension="uV")
                for name, samples in zip((*CH_NAMES, "EEG A2-A1"), (*scalp, right_ear - left_ear), strict=True)
            ]
            signals.append(edfio.EdfSignal(_heartbeats(num_samples), SFREQ, label="ECG ECG", physical_dimension="mV"))
            edfio.Edf(signals, annotations=()).write(folder / f"Subject{subject:02}_{trial}.edf")


def _heartbeats(num_samples: int) -> np.ndarray:
    seconds_from_beat = np.arange(num_samples) / SFREQ % 0.8 - 0.4
    return 0.7 * np.exp(-0.5 * (seconds_from_beat / 0.01) ** 2) - 0.1
