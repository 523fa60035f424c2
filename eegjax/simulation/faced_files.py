"""A simulated FACED in BIDS: for each person, one long BDF recording and a table of its events."""

import math
from collections.abc import Sequence
from pathlib import Path

import edfio
import numpy as np
import pandas as pd

from datasets_tfds.faced import (
    BASELINE_SECONDS,
    CH_NAMES,
    CLIP_EMOTIONS,
    HIGHEST_RATING,
    NEUTRAL_MARK,
    OLD_NAMES,
    POLARITIES,
    SCALES,
    STEM,
    Clip,
    Faced,
)
from eegjax.simulation.generator import SignalGenerator
from eegjax.simulation.settings import SimulationSettings

MAX_SUBJECTS = len(Faced.DESCRIPTION.subjects)
MAX_SESSIONS = 1

CLIP_SECONDS = (
    81, 64, 73, 79, 69, 91, 56, 60, 106, 45, 60, 82, 35, 44, 39, 43, 56, 70, 73, 129, 77, 76, 34, 37, 68, 63, 54, 78,
)  # fmt: skip
_OLD_MONTAGE = (*(OLD_NAMES.get(name, name) for name in CH_NAMES[:16]), "A1", "A2")
_OLD_MONTAGE += tuple(OLD_NAMES.get(name, name) for name in CH_NAMES[16:])
# People take turns at the download's kinds of recording, so that a small copy has them all: channels, rate and unit.
KINDS = (
    (_OLD_MONTAGE, 250, "?V"),
    ((*CH_NAMES, "HEOR", "HEOL"), 1000, "uV"),
    (_OLD_MONTAGE, 250, "uV"),
    (_OLD_MONTAGE, 1000, "uV"),
)

_PAUSE_SECONDS = 96  # The mean time between two real clips.
_BLOCK = 4
_RANGE, _OFFSET_MICROVOLTS = (-375_000, 375_000), 3000
_SITES = {"HEOR": "A2", "HEOL": "A1"}


def write(folder: Path, settings: SimulationSettings) -> None:
    """Writes each person's folder into `folder`."""
    for subject in range(settings.subjects):
        clips, (ch_names, sfreq, unit) = _clips(subject, settings), KINDS[subject % len(KINDS)]
        stem = folder / f"sub-{subject:03}" / "eeg" / STEM.format(subject)
        stem.parent.mkdir(parents=True)
        _events(clips).to_csv(f"{stem}_events.tsv", sep="\t", index=False, na_rep="n/a", encoding="utf-8-sig")
        path, end = Path(f"{stem}_eeg.bdf"), clips[-1].onset + clips[-1].duration
        write_recording(path, clips, settings, subject=subject, ch_names=ch_names, sfreq=sfreq, unit=unit, seconds=end)


def write_recording(
    path: Path,
    clips: Sequence[Clip],
    settings: SimulationSettings,
    *,
    subject: int,
    ch_names: Sequence[str],
    sfreq: int,
    unit: str,
    seconds: float,
) -> None:
    """Writes microvolts on offsets. Only the clips and their baselines have EEG, as nothing else is read."""
    sites = [_SITES.get(name, name) for name in ch_names]
    shown, blank = (
        SignalGenerator(sites, sfreq=sfreq, effect=size, seed=settings.seed) for size in (settings.effect, 0)
    )
    offsets = np.random.default_rng([settings.seed, subject]).normal(0, _OFFSET_MICROVOLTS, (len(sites), 1))
    signal = offsets.astype(np.float32).repeat(math.ceil(seconds) * sfreq, axis=1)
    for clip in clips:
        start, stop = round(clip.onset * sfreq), round((clip.onset + clip.duration) * sfreq)
        first, label = start - BASELINE_SECONDS * sfreq, list(POLARITIES).index(CLIP_EMOTIONS[clip.number - 1])
        who = {"subject": subject, "trial": clip.number, "label": label}
        signal[:, first:start] += blank.trial(**who, session=0, num_samples=start - first)
        signal[:, start:stop] += shown.trial(**who, session=1, num_samples=stop - start)
    signals = [
        edfio.BdfSignal(samples.astype(float), sfreq, label=name, physical_dimension=unit, physical_range=_RANGE)
        for name, samples in zip(ch_names, signal, strict=True)
    ]
    edfio.Bdf(signals).write(path)


def _clips(subject: int, settings: SimulationSettings) -> list[Clip]:
    """Returns blocks of four clips of one polarity, in a random order. A clip's own scales get the higher ratings."""
    generator, numbers = np.random.default_rng([settings.seed, subject]), np.arange(1, len(CLIP_EMOTIONS) + 1)
    polarities = np.array([POLARITIES[emotion] for emotion in CLIP_EMOTIONS])
    alike = [generator.permutation(numbers[polarities == polarity]) for polarity in dict.fromkeys(POLARITIES.values())]
    clips, time = [], 0.0
    for number in generator.permutation(np.concatenate(alike).reshape(-1, _BLOCK)).ravel().tolist():
        emotion, polarity = CLIP_EMOTIONS[number - 1], polarities[number - 1]
        high = {emotion.capitalize(), *["Arousal"] * (polarity != "neutral"), *["Valence"] * (polarity == "positive")}
        ratings = (generator.uniform(0, 0.5, len(SCALES)) + 0.5 * np.isin(SCALES, list(high))) * HIGHEST_RATING
        onset = time + (BASELINE_SECONDS if settings.trial_seconds else _PAUSE_SECONDS)
        clips.append(Clip(number, onset, settings.trial_seconds or CLIP_SECONDS[number - 1], tuple(ratings.round(3))))
        time = math.ceil(onset + clips[-1].duration)
    return clips


def _events(clips: Sequence[Clip]) -> pd.DataFrame:
    rows: list[dict[str, object]] = [{"onset": 0.0, "duration": 0.0, "trial_type": "Experiment start"}]
    for number, onset, duration, ratings in clips:
        emotion = CLIP_EMOTIONS[number - 1]
        rows.append(
            {"onset": onset, "duration": duration, "trial_type": f"Film {number}"}
            | {"emotion_label": NEUTRAL_MARK if emotion == "neutral" else emotion.capitalize()}
            | {"binary_label": POLARITIES[emotion], "video_index": str(number)}
            | dict(zip(SCALES, ratings, strict=True))
        )
    return pd.DataFrame(rows)
