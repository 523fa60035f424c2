"""A simulated SEED-IV: a folder per session, with one MAT file per person."""

from pathlib import Path

from datasets_tfds.seed import CH_NAMES, SFREQ
from datasets_tfds.seed_iv import EEG_FOLDER, FEATURE_FOLDER, FEATURE_SECONDS, SESSION_LABELS, SeedIv
from eegjax.simulation.generator import SignalGenerator
from eegjax.simulation.seed_files import write_session
from eegjax.simulation.settings import SimulationSettings

MAX_SUBJECTS = len(SeedIv.DESCRIPTION.subjects)
MAX_SESSIONS = len(SESSION_LABELS)

FOUR_SECOND_WINDOWS = {
    "1": (42, 23, 49, 32, 22, 40, 38, 52, 36, 42, 12, 27, 54, 42, 64, 35, 17, 44, 35, 12, 28, 28, 43, 34),
    "2": (55, 25, 34, 36, 53, 27, 34, 46, 34, 20, 60, 12, 36, 27, 44, 15, 46, 49, 45, 10, 37, 44, 24, 19),
    "3": (42, 32, 23, 45, 48, 26, 64, 23, 26, 16, 51, 41, 39, 19, 28, 44, 14, 17, 45, 22, 39, 38, 41, 39),
}


def write(folder: Path, settings: SimulationSettings) -> None:
    """Writes `eeg_raw_data` into `folder`, and beside it the feature files that share the recordings' names."""
    generator = SignalGenerator(CH_NAMES, sfreq=SFREQ, effect=settings.effect, seed=settings.seed)
    for session, classes in list(SESSION_LABELS.items())[: settings.sessions]:
        folders = folder / EEG_FOLDER / session, folder / FEATURE_FOLDER / session
        for inner in folders[: 1 + settings.features]:
            inner.mkdir(parents=True)
        seconds = [FEATURE_SECONDS * windows for windows in FOUR_SECOND_WINDOWS[session]]
        write_session(
            *folders,
            settings,
            generator,
            session=int(session),
            classes=classes,
            clip_seconds=seconds,
            feature_seconds=FEATURE_SECONDS,
        )
