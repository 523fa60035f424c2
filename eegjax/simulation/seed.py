"""A simulated SEED: one MAT file per person and session, and the labels."""

import datetime
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from datasets_tfds.seed import CH_NAMES, CLIP_LABELS, EEG_FOLDER, LABEL_FILE, NUM_SESSIONS, SFREQ, Seed
from eegjax.simulation.matlab import write_mat
from eegjax.simulation.settings import Settings
from eegjax.simulation.signals import SignalGenerator

MAX_SUBJECTS = len(Seed.DESCRIPTION.subjects)
MAX_SESSIONS = NUM_SESSIONS

CLIP_SECONDS = (235, 233, 206, 238, 185, 195, 237, 216, 265, 237, 235, 233, 235, 238, 206)

# An amplifier's resolution. Without one the files would barely compress.
STEPS_PER_MICROVOLT = 32


def write(folder: Path, settings: Settings) -> None:
    """Writes `Preprocessed_EEG` into `folder`."""
    inner = folder / EEG_FOLDER
    inner.mkdir()
    write_mat(inner / LABEL_FILE, [("label", np.array([CLIP_LABELS], dtype=np.int16))])
    generator = SignalGenerator(CH_NAMES, sfreq=SFREQ, effect=settings.effect, seed=settings.seed)

    def variables(subject: int, session: int) -> Iterator[tuple[str, np.ndarray]]:
        # As text, like a careless export: _eeg10 comes before _eeg2, so a reader cannot rely on the order.
        for clip in sorted(range(1, len(CLIP_LABELS) + 1), key=str):
            num_samples = round((settings.trial_seconds or CLIP_SECONDS[clip - 1]) * SFREQ) + 1
            signal = generator.trial(
                subject=subject, session=session, trial=clip, label=CLIP_LABELS[clip - 1] + 1, num_samples=num_samples
            )
            yield f"sim{subject}_eeg{clip}", np.round(signal * STEPS_PER_MICROVOLT).astype(float) / STEPS_PER_MICROVOLT

    for subject in range(1, settings.subjects + 1):
        for session in range(1, settings.sessions + 1):
            date = datetime.date(2000, 1, 1) + datetime.timedelta(days=subject, weeks=session)
            write_mat(inner / f"{subject}_{date:%Y%m%d}.mat", variables(subject, session))
