"""DEAP: 32 people watch 40 one-minute music videos and rate each from 1 to 9."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from datasets_tfds import matlab
from datasets_tfds.builder import CorpusBuilder
from datasets_tfds.corpus import Description, Peripheral, Shard, SubjectSplit, Trial, ids
from datasets_tfds.failures import bad_file
from datasets_tfds.notes import Note
from datasets_tfds.pickles import load_pickle
from datasets_tfds.source_files import find_in_one_folder, refuse_originals

SFREQ = 128.0
NUM_CLIPS = 40
NUM_CHANNELS = 40  # EEG, then eight peripheral signals.
BASELINE_SAMPLES = 384
CLIP_SAMPLES = 7680
FOLDERS = {"mat": "data_preprocessed_matlab", "dat": "data_preprocessed_python"}
CH_NAMES = (
    "Fp1", "AF3", "F3", "F7", "FC5", "FC1", "C3", "T7", "CP5", "CP1", "P3", "P7", "PO3", "O1", "Oz", "Pz",
    "Fp2", "AF4", "Fz", "F4", "F8", "FC6", "FC2", "Cz", "C4", "T8", "CP6", "CP2", "P4", "P8", "PO4", "O2",
)  # fmt: skip
# The skin's signal is a resistance, which may have lost its baseline. No source states the other sensors' units.
_UNITS = {"eog": "µV", "emg": "µV", "eda": "relative Ohm"}
BODY = tuple(
    Peripheral(name, kind, _UNITS.get(kind, ""), SFREQ)
    for name, kind in {
        "hEOG": "eog", "vEOG": "eog", "zEMG": "emg", "tEMG": "emg",
        "GSR": "eda", "Respiration": "respiration", "Plethysmograph": "ppg", "Temperature": "temperature",
    }.items()
)  # fmt: skip

# In the original, a third of the trials are above 5 in both valence and arousal. A widely shared copy has those
# ratings flipped, so that hardly any remain.
_MIN_SHARE_HIGH_ON_BOTH = 0.02
_ALTERED_COPY = (
    "This may be the widely shared copy of DEAP with altered valence and arousal. "
    "Compare its labels with participant_ratings.csv, or use the official download."
)


class Deap(CorpusBuilder):
    """Reads the preprocessed `s<NN>.dat` (a Python 2 pickle) or, where that is absent, `s<NN>.mat`."""

    VERSION = tfds.core.Version("1.0.1")
    DESCRIPTION = Description(
        title="DEAP",
        homepage="https://www.eecs.qmul.ac.uk/mmv/datasets/deap/",
        citation=(
            "Koelstra et al., DEAP: a database for emotion analysis using physiological signals, "
            "IEEE Transactions on Affective Computing 3(1):18-31, 2012."
        ),
        how_to_obtain=(
            "Sign the licence at https://www.eecs.qmul.ac.uk/mmv/datasets/deap/ and download "
            f"{FOLDERS['dat']} or {FOLDERS['mat']}."
        ),
        reported_unreachable=True,
        folder_name="DEAP",
        default_threshold=4.5,
        subjects=ids(range(1, 33)),
        fixed_split=SubjectSplit(test=ids([2, 7, 9, 12, 15, 16, 21, 32])),  # EEGain's.
        body=BODY,
    )

    def find_shards(self, source: Path) -> Iterator[Shard]:
        paths = {
            int(path.stem[1:]): path
            for suffix, folder in FOLDERS.items()
            for path in find_in_one_folder(source, re.compile(rf"s\d\d\.{suffix}", re.IGNORECASE), prefer=folder)
        }
        if not paths:
            refuse_originals(source, re.compile(r"s\d\d\.bdf", re.IGNORECASE), wanted=" or ".join(FOLDERS.values()))
        for subject, path in sorted(paths.items()):
            yield Shard(path, str(subject))

    def read_trials(self, shard: Shard) -> Iterator[Trial | Note]:
        data, ratings = _read_arrays(shard.path)
        if data.shape[2] != BASELINE_SAMPLES + CLIP_SAMPLES and not self._simulated:
            yield Note(
                "warning",
                f"Trials have {data.shape[2]} samples, not DEAP's {BASELINE_SAMPLES + CLIP_SAMPLES}. "
                f"The first {BASELINE_SAMPLES} are still taken as the baseline.",
                NUM_CLIPS,
            )
        for clip, (signal, (valence, arousal, dominance, _)) in enumerate(zip(data, ratings, strict=True), start=1):
            yield Trial(
                trial=str(clip),
                signal=signal[len(CH_NAMES) :] if self.body else signal[: len(CH_NAMES)],
                sfreq=SFREQ,
                ch_names=self.stored_channels(CH_NAMES),
                stimulus=str(clip),
                valence=valence,
                arousal=arousal,
                dominance=dominance,
                start=BASELINE_SAMPLES,
            )

    def review(self, trials: Sequence[Mapping[str, Any]]) -> Iterator[Note]:
        ratings = np.array([[trial["valence"], trial["arousal"]] for trial in trials])
        if below_scale := int((ratings < 1).any(axis=1).sum()):
            yield Note("warning", f"Some ratings are below 1, the end of the scale. {_ALTERED_COPY}", below_scale)
        elif (ratings > 5).all(axis=1).mean() < _MIN_SHARE_HIGH_ON_BOTH:
            yield Note("warning", f"Hardly any trial is rated above 5 on both scales. {_ALTERED_COPY}")


def _read_arrays(path: Path) -> tuple[np.ndarray, np.ndarray]:
    names = ("data", "labels")
    is_matlab = path.suffix.lower() == ".mat"
    content = {name: matlab.read_variable(path, name) for name in names} if is_matlab else load_pickle(path)
    data, ratings = (content.get(name) if isinstance(content, dict) else None for name in names)
    if not isinstance(data, np.ndarray) or not isinstance(ratings, np.ndarray):
        raise bad_file(path, "it should hold two arrays, named data and labels")
    if data.shape[:-1] != (NUM_CLIPS, NUM_CHANNELS) or ratings.shape != (NUM_CLIPS, 4):
        raise bad_file(
            path,
            f"its data and labels have the shapes {data.shape} and {ratings.shape}, not (40, 40, 8064) and (40, 4)",
        )
    # From 0, because the altered copy has 9 minus the rating.
    if ratings.dtype.kind not in "fiu" or not ((ratings >= 0) & (ratings <= 9)).all():
        raise bad_file(path, "its labels are not ratings from 1 to 9")
    return data, ratings
