"""DREAMER: 23 people watch 18 film clips and rate each from 1 to 5."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from datasets_tfds import matlab
from datasets_tfds.builder import CorpusBuilder
from datasets_tfds.corpus import Description, Peripheral, Shard, SubjectSplit, Trial, ids
from datasets_tfds.epoc import CH_NAMES, SFREQ
from datasets_tfds.failures import bad_file, parsing
from datasets_tfds.source_files import find_one_file

FILE = "DREAMER.mat"
NUM_CLIPS = 18
SCORES = ("ScoreValence", "ScoreArousal", "ScoreDominance")
ECG_SFREQ = 256.0
BODY = (Peripheral("ECG1", "ecg", "", ECG_SFREQ), Peripheral("ECG2", "ecg", "", ECG_SFREQ))


class Dreamer(CorpusBuilder):
    """Reads `DREAMER.mat`. Each trial is its baseline recording followed by its clip."""

    VERSION = tfds.core.Version("1.0.0")
    DESCRIPTION = Description(
        title="DREAMER",
        homepage="https://zenodo.org/record/546113",
        citation=(
            "Katsigiannis and Ramzan, DREAMER: a database for emotion recognition through EEG and ECG signals from "
            "wireless low-cost off-the-shelf devices, IEEE JBHI 22(1):98-107, 2018."
        ),
        how_to_obtain=f"Request access at https://zenodo.org/record/546113 and download {FILE}.",
        folder_name="DREAMER",
        default_threshold=3.0,
        subjects=ids(range(1, 24)),
        fixed_split=SubjectSplit(test=ids([8, 14, 15, 18, 21])),  # The EEGain challenge's, counted from 1.
        body=BODY,
    )

    # Everyone is in one compressed variable, so it is loaded once and kept for the length of a build.
    _people: np.ndarray | None = None

    def find_shards(self, source: Path) -> Iterator[Shard]:
        if path := find_one_file(source, re.compile(re.escape(FILE), re.IGNORECASE)):
            people = matlab.read_header(path, "DREAMER.Data")
            count = math.prod(people.shape)
            if not people.is_container or not 1 <= count <= len(self.DESCRIPTION.subjects):
                raise bad_file(path, f"DREAMER.Data should have a cell per person, but has the size {people.shape}")
            for subject in ids(range(1, count + 1)):
                yield Shard(path, subject)

    def download_and_prepare(self, **kwargs: Any) -> None:
        try:
            super().download_and_prepare(**kwargs)
        finally:
            self._people = None

    def read_trials(self, shard: Shard) -> Iterator[Trial]:
        with parsing(shard.path, "DREAMER"):
            if self._people is None:
                self._people = _read_people(shard.path)
            person = self._people[int(shard.subject) - 1]
            signals = person["ECG" if self.body else "EEG"].item()
            baselines, clips = (signals[field].item().ravel() for field in ("baseline", "stimuli"))
            scores = np.stack([person[field].item().ravel() for field in SCORES], axis=1).astype(float)
            if not len(baselines) == len(clips) == len(scores) == NUM_CLIPS:
                raise bad_file(shard.path, f"subject {shard.subject} lacks {NUM_CLIPS} baselines, clips and scores")
            if not ((scores >= 1) & (scores <= 5)).all():
                raise bad_file(shard.path, f"subject {shard.subject} has scores outside 1 to 5")
            for index, (valence, arousal, dominance) in enumerate(scores):
                yield Trial(
                    trial=str(index + 1),
                    signal=np.concatenate([baselines[index], clips[index]]).T,
                    sfreq=ECG_SFREQ if self.body else SFREQ,
                    ch_names=self.stored_channels(CH_NAMES),
                    stimulus=str(index + 1),
                    valence=valence,
                    arousal=arousal,
                    dominance=dominance,
                    start=len(baselines[index]),
                )


def _read_people(path: Path) -> np.ndarray:
    corpus = matlab.read_variable(path, "DREAMER")
    sfreq = corpus["EEG_SamplingRate"].item().item()
    electrodes = [name.item().strip().upper() for name in corpus["EEG_Electrodes"].item().ravel()]
    if sfreq != SFREQ or tuple(electrodes) != CH_NAMES:
        raise bad_file(path, f"its rate ({sfreq} Hz) or electrodes ({', '.join(electrodes)}) are not DREAMER's")
    return corpus["Data"].item().ravel()
