"""A simulated AMIGOS: one MAT file of cell arrays per person, with data missing as in the real corpus."""

from pathlib import Path

import numpy as np

from datasets_tfds.amigos import BASELINE_SAMPLES, BODY, NUM_ANSWERS, NUM_SHORT_CLIPS, Amigos
from datasets_tfds.epoc import CH_NAMES, SFREQ
from eegjax.simulation.matlab_files import cell_row, write_mat
from eegjax.simulation.rated_trials import RatedTrials
from eegjax.simulation.settings import SimulationSettings

MAX_SUBJECTS = len(Amigos.DESCRIPTION.subjects)
MAX_SESSIONS = 1

# The number of annotated 20 s segments of each video. Exact lengths are not published, so they derive from these.
SEGMENTS = {
    "10": 6, "13": 4, "138": 7, "18": 5, "19": 8, "20": 5, "23": 7, "30": 5, "31": 9, "34": 5,
    "36": 5, "4": 6, "5": 7, "58": 4, "80": 6, "9": 5, "N1": 72, "P1": 58, "B1": 72, "U1": 44,
}  # fmt: skip
PERIPHERAL_LEVEL = 1e3


def write(folder: Path, settings: SimulationSettings) -> None:
    """Writes odd subjects into `folder` and even ones into folders of their own, as both layouts are in use."""
    trials = RatedTrials(CH_NAMES, settings, sfreq=SFREQ)
    for subject in range(1, settings.subjects + 1):
        signals, answers = [], []
        for clip, segments in enumerate(SEGMENTS.values(), start=1):
            parts = (
                trials.baseline(subject, clip, BASELINE_SAMPLES),
                trials.stimulus(subject, clip, 20 * (segments - 1)),
            )
            eeg = np.hstack(parts)
            body = trials.body(subject, clip, BODY, eeg.shape[1], blank=PERIPHERAL_LEVEL)
            signals.append(np.vstack([eeg, body], dtype=eeg.dtype).T)
            valence, arousal, dominance = trials.ratings(subject, clip)
            answers.append(np.pad([[arousal, valence, dominance, 5, 1]], [(0, 0), (0, NUM_ANSWERS - 5)]))
        _make_gaps(subject, signals, answers)
        annotations = (np.pad(np.arange(1.0, count + 1)[:, None], [(0, 0), (0, 2)]) for count in SEGMENTS.values())
        name = f"Data_Preprocessed_P{subject:02}"
        parent = folder if subject % 2 else folder / name
        parent.mkdir(exist_ok=True)
        variables = {
            "VideoIDs": cell_row(SEGMENTS),
            "joined_data": cell_row(signals),
            "labels_ext_annotation": cell_row(annotations),
            "labels_selfassessment": cell_row(answers),
        }
        write_mat(parent / f"{name}.mat", variables.items())


def _make_gaps(subject: int, signals: list[np.ndarray], answers: list[np.ndarray]) -> None:
    """Blanks some signals and ratings of the first two in every ten people, so even two have every kind of gap."""
    if subject % 10 == 1:
        signals[2][:, : len(CH_NAMES)] = np.nan
        answers[5] = np.zeros((1, 0))
        signals[8] = np.zeros((1, 0))
    elif subject % 10 == 2:
        for index in range(NUM_SHORT_CLIPS, len(signals)):
            signals[index], answers[index] = np.zeros((0, 0)), np.zeros((1, 0))
