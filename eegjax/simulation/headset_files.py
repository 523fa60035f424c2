"""A simulated study with a Muse headband: a folder per person, with one muse-lsl export per trial."""

from pathlib import Path

import numpy as np
import pandas as pd

from eegjax.simulation.generator import SignalGenerator
from eegjax.simulation.settings import SimulationSettings

MAX_SUBJECTS = 99
MAX_SESSIONS = 1

CH_NAMES = ("TP9", "AF7", "AF8", "TP10")
CLASSES = ("rest", "task")
SFREQ = 256
NUM_TRIALS = 8
TRIAL_SECONDS = 30
_FIRST_STAMP = 1_700_000_000


def write(folder: Path, settings: SimulationSettings) -> None:
    """Writes files such as `p01/3_rest.csv`. Each person does the classes in another random order."""
    generator = SignalGenerator(CH_NAMES, sfreq=SFREQ, effect=settings.effect, seed=settings.seed)
    times = np.arange(round((settings.trial_seconds or TRIAL_SECONDS) * SFREQ)) / SFREQ
    for subject in range(1, settings.subjects + 1):
        (person := folder / f"p{subject:02}").mkdir()
        labels = np.random.default_rng([settings.seed, subject]).permutation(NUM_TRIALS) % len(CLASSES)
        for trial, label in enumerate(labels, start=1):
            signal = generator.trial(subject=subject, session=1, trial=trial, label=label, num_samples=len(times))
            stamps = _FIRST_STAMP + (subject * NUM_TRIALS + trial) * (times[-1] + 60) + times
            table = pd.DataFrame(signal.T, index=stamps, columns=CH_NAMES).assign(**{"Right AUX": 0.0})
            table.to_csv(person / f"{trial}_{CLASSES[label]}.csv", index_label="timestamps", float_format="%.3f")
