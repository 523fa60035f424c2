"""A simulated study with an Empatica E4: one export per person, and a manifest of its stages."""

from pathlib import Path

import numpy as np
import pandas as pd

from datasets_tfds.corpus import Peripheral
from eegjax.simulation.body_signals import BodySignals
from eegjax.simulation.settings import SimulationSettings

MAX_SUBJECTS = 99
MAX_SESSIONS = 1

CHANNELS = (
    Peripheral("BVP", "ppg", "", 64),
    Peripheral("EDA", "eda", "uS", 4),
    Peripheral("TEMP", "temperature", "degC", 4),
)
CLASSES = ("rest", "stress")
NUM_STAGES = 6
STAGE_SECONDS = 120
_ACC_SFREQ, _ONE_G = 32, 64
_START = 1_700_000_000


def write(folder: Path, settings: SimulationSettings) -> None:
    """Writes folders such as `p01`, and `trials.csv`. The order of the stages is random, and so is the movement."""
    seconds, rows = round(settings.trial_seconds or STAGE_SECONDS), []
    for subject in range(1, settings.subjects + 1):
        (export := folder / f"p{subject:02}").mkdir()
        rng = np.random.default_rng([settings.seed, subject])
        labels = rng.permutation(NUM_STAGES) % len(CLASSES)
        for channel in CHANNELS:
            times = np.arange(seconds * channel.sfreq) / channel.sfreq
            stages = [
                BodySignals(settings, subject=subject, trial=stage, label=label, times=times).of(channel)
                for stage, label in enumerate(labels)
            ]
            _write_signal(export / f"{channel.name}.csv", np.concatenate(stages)[:, None], channel.sfreq)
        restlessness = np.repeat(rng.lognormal(size=NUM_STAGES), seconds * _ACC_SFREQ)[:, None]
        _write_signal(export / "ACC.csv", rng.normal([0, 0, _ONE_G], restlessness).round(), _ACC_SFREQ)
        rows += [
            (export.name, export.name, CLASSES[label], stage * seconds, seconds) for stage, label in enumerate(labels)
        ]
    manifest = pd.DataFrame(rows, columns=["file", "subject", "label", "onset", "duration"])
    manifest.to_csv(folder / "trials.csv", index=False)


def _write_signal(path: Path, samples: np.ndarray, sfreq: float) -> None:
    header = np.broadcast_to([[_START], [sfreq]], (2, samples.shape[1]))
    np.savetxt(path, np.vstack([header, samples]), fmt="%.6f", delimiter=",")
