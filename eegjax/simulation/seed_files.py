"""A simulated SEED: one MAT file per person and session, and the labels."""

import datetime
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from datasets_tfds.seed import CH_NAMES, CLIP_LABELS, EEG_FOLDER, FEATURE_FOLDER, LABEL_FILE, NUM_SESSIONS, SFREQ, Seed
from eegjax.data.entropy import entropies, smooth
from eegjax.simulation.generator import SignalGenerator
from eegjax.simulation.matlab_files import quantize, write_mat
from eegjax.simulation.settings import SimulationSettings

MAX_SUBJECTS = len(Seed.DESCRIPTION.subjects)
MAX_SESSIONS = NUM_SESSIONS

CLIP_SECONDS = (235, 233, 206, 238, 185, 195, 237, 216, 265, 237, 235, 233, 235, 238, 206)

_SMOOTHING_SECONDS = 30


def write(folder: Path, settings: SimulationSettings) -> None:
    """Writes `Preprocessed_EEG` and `ExtractedFeatures` into `folder`."""
    folders = folder / EEG_FOLDER, folder / FEATURE_FOLDER
    for inner in folders[: 1 + settings.features]:
        inner.mkdir()
        write_mat(inner / LABEL_FILE, [("label", np.array([CLIP_LABELS], dtype=np.int16))])
    generator = SignalGenerator(CH_NAMES, sfreq=SFREQ, effect=settings.effect, seed=settings.seed)
    classes = [label + 1 for label in CLIP_LABELS]
    for session in range(1, settings.sessions + 1):
        write_session(*folders, settings, generator, session=session, classes=classes, clip_seconds=CLIP_SECONDS)


def write_session(
    recordings: Path,
    features: Path,
    settings: SimulationSettings,
    generator: SignalGenerator,
    *,
    session: int,
    classes: Sequence[int],
    clip_seconds: Sequence[int],
    feature_seconds: int = 1,
) -> None:
    """Writes everyone's files for one session of SEED or SEED-IV."""

    def variables(subject: int, computed: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
        # Clips are sorted as text, with _eeg10 before _eeg2, so that a reader cannot rely on the variables' order.
        for clip in sorted(range(1, len(classes) + 1), key=str):
            num_samples = round((settings.trial_seconds or clip_seconds[clip - 1]) * SFREQ) + 1
            signal = generator.trial(
                subject=subject, session=session, trial=clip, label=classes[clip - 1], num_samples=num_samples
            )
            if settings.features:
                computed |= {f"{name}{clip}": part for name, part in _features(signal, feature_seconds).items()}
            yield f"sim{subject}_eeg{clip}", quantize(signal)

    for subject in range(1, settings.subjects + 1):
        date = datetime.date(2000, 1, 1) + datetime.timedelta(days=subject, weeks=session)
        name, computed = f"{subject}_{date:%Y%m%d}.mat", dict[str, np.ndarray]()
        write_mat(recordings / name, variables(subject, computed))
        if computed:
            write_mat(features / name, computed.items())


def _features(signal: np.ndarray, seconds: int) -> dict[str, np.ndarray]:
    """Returns entropies of (channel, window, band), and among them what a reader must not take for those."""
    size = min(round(seconds * SFREQ), signal.shape[1])
    plain = entropies(signal[:, : signal.shape[1] // size * size].reshape(len(signal), -1, size), SFREQ)
    times = np.arange(plain.shape[1])
    smoothed = np.stack([smooth(band.T, _SMOOTHING_SECONDS / seconds, times) for band in plain.T], axis=2)
    return {"de_movingAve": plain, "de_LDS": smoothed, "psd_LDS": np.exp(2 * smoothed)}
