"""A simulated EREMUS: raw and pruned FIF files, each task's split file, and the hidden test labels."""

import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from datasets_tfds.eremus import CH_NAMES, CLASS_NAMES, NUM_NAMED_SUBJECTS, SIDES, SPLIT_FILES
from eegjax.simulation.generator import SignalGenerator
from eegjax.simulation.settings import TRUE_LABELS_FILE, SimulationSettings

MAX_SUBJECTS = NUM_NAMED_SUBJECTS
MAX_SESSIONS = 1

SFREQ = 128
TRIAL_SECONDS = (80, 90, 85)
NUM_HELD_OUT_SUBJECTS = 8
# The subset of each of a person's trials in the identity task. The emotion task leaves out the last trial.
SUBSETS: tuple[str, ...] = ("train",) * 8 + ("val_trial",) * 2 + ("test_trial",) * 5
HELD_OUT_SUBSETS = ("test_subject",) * 8
EMOTIONS = ("Joy", "Relief", "Sadness", "Anger")
RAW_NAMES = (
    *("TIME_STAMP_s", "TIME_STAMP_ms", "COUNTER", "INTERPOLATED"),
    *CH_NAMES,
    *(f"CQ_{name}" for name in CH_NAMES),
    *(f"MARKER_{number}" for number in range(1, 11)),
)
RAW_OFFSET_VOLTS = 4e-3


@dataclasses.dataclass(frozen=True)
class _Song:
    id: int
    subject: int
    number: int
    label: int
    subset: str


def write(folder: Path, settings: SimulationSettings) -> None:
    """Writes the download into `folder`. Held-out people come on top of `subjects`, in the real proportion."""
    songs = sorted(_songs(settings), key=lambda song: song.id)
    _write_recordings(folder, songs, settings)
    # The emotion task validates on two whole people, or one in a small copy, and always keeps one to train on.
    validated = {5, 24} if settings.subjects > 24 else {settings.subjects - 1} - {0}
    for task, name in SPLIT_FILES.items():
        splits: dict[str, list[dict[str, Any]]] = {subset: [] for subset in SIDES}
        hidden = []
        for song in songs:
            if subset := _subset(song, task, validated):
                splits[subset].append(_record(song))
                if SIDES[subset] == "test":
                    hidden.append((song.id, subset, song.subject if task == "identity" else song.label))
        (folder / name).write_text(json.dumps(splits, indent=4))
        truth = pd.DataFrame(hidden, columns=["id", "subset", "label"])
        truth.to_csv(folder / f"{task}_{TRUE_LABELS_FILE}", index=False)


def _songs(settings: SimulationSettings) -> Iterator[_Song]:
    num_held_out = max(1, round(settings.subjects * NUM_HELD_OUT_SUBJECTS / NUM_NAMED_SUBJECTS))
    people = dict.fromkeys(range(settings.subjects), SUBSETS)
    people |= dict.fromkeys(range(NUM_NAMED_SUBJECTS, NUM_NAMED_SUBJECTS + num_held_out), HELD_OUT_SUBSETS)
    rng = np.random.default_rng(settings.seed)
    ids = iter(10**9 + rng.choice(9 * 10**9, sum(map(len, people.values())), replace=False))
    for subject, subsets in people.items():
        for number, subset in enumerate(subsets):
            yield _Song(int(next(ids)), subject, number, (number + 2 * subject) % len(CLASS_NAMES), subset)


def _subset(song: _Song, task: str, validated: set[int]) -> str | None:
    if task == "identity":
        return None if song.subset == "test_subject" else song.subset
    if song.subject in validated:
        return None if song.subset == "test_trial" else "val_subject"
    return None if song.number == len(SUBSETS) - 1 else song.subset


def _record(song: _Song) -> dict[str, Any]:
    known = song.number != len(SUBSETS) - 1
    record = {
        "spotify_track_id": f"track{song.subject:02}{song.number:02}" if known else None,
        "song_title": f"Canzone n\u00b0 {song.number}" if known else None,
        "label": song.label,
        "emotion": EMOTIONS[song.label],
        "session_type": "personal" if song.number % 2 else "other",
        "subject_id": song.subject,
        "id": song.id,
        "song_author": ["Nessuno"] if known else None,
    }
    hidden = ("label", "emotion", "subject_id") if SIDES[song.subset] == "test" else ()
    return {key: value for key, value in record.items() if key not in hidden}


def _write_recordings(folder: Path, songs: list[_Song], settings: SimulationSettings) -> None:
    generator = SignalGenerator(CH_NAMES, sfreq=SFREQ, effect=settings.effect, seed=settings.seed)
    infos = {
        "pruned": mne.create_info(list(CH_NAMES), SFREQ, "eeg").set_montage("colin27_1005"),
        "raw": mne.create_info(list(RAW_NAMES), SFREQ, "eeg"),
    }
    for song in songs:
        num_samples = round(SFREQ * (settings.trial_seconds or TRIAL_SECONDS[song.number % len(TRIAL_SECONDS)]))
        pruned = 1e-6 * generator.trial(
            subject=song.subject, session=1, trial=song.number, label=song.label, num_samples=num_samples
        )
        raw = np.tile(np.arange(num_samples) % SFREQ * 1.0, (len(RAW_NAMES), 1))
        raw[np.isin(RAW_NAMES, CH_NAMES)] = pruned + RAW_OFFSET_VOLTS
        if song.number == 0:
            pruned[0, 0] = pruned[1, 10:12] = np.nan
            pruned[2, 20] = -1e30
        inner = song.subset if SIDES[song.subset] == "test" else "train"
        for variant, volts in (("pruned", pruned), ("raw", raw)):
            path = folder / variant / inner / f"{song.id}_eeg.fif"
            path.parent.mkdir(parents=True, exist_ok=True)
            mne.io.RawArray(volts, infos[variant], verbose="error").save(path, verbose="error")
