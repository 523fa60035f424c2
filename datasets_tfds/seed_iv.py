"""SEED-IV: 15 people watch 24 film clips in each of three sessions, and every session has its own clips."""

import collections
from collections.abc import Iterator
from pathlib import Path

import tensorflow_datasets as tfds

from datasets_tfds.bands import DE_LDS
from datasets_tfds.corpus import Description, Shard, SubjectSplit, Trial, ids
from datasets_tfds.failures import CorpusError
from datasets_tfds.notes import Note
from datasets_tfds.seed import OPTIONS, SeedBuilder

EEG_FOLDER, FEATURE_FOLDER = "eeg_raw_data", "eeg_feature_smooth"
FEATURE_SECONDS = 4
SESSION_LABELS = {
    "1": (1, 2, 3, 0, 2, 0, 0, 1, 0, 1, 2, 1, 1, 1, 2, 3, 2, 2, 3, 3, 0, 3, 0, 3),
    "2": (2, 1, 3, 0, 0, 2, 0, 2, 3, 3, 2, 3, 2, 0, 1, 1, 2, 1, 0, 3, 0, 1, 3, 1),
    "3": (1, 2, 2, 1, 3, 3, 3, 1, 1, 2, 1, 0, 2, 3, 3, 0, 2, 3, 0, 0, 2, 0, 1, 0),
}


class SeedIv(SeedBuilder):
    """Reads `eeg_raw_data/<session>/<subject>_<date>.mat`, or the same in `eeg_feature_smooth`."""

    VERSION = tfds.core.Version("1.0.0")
    FOLDERS = (EEG_FOLDER, FEATURE_FOLDER)
    DESCRIPTION = Description(
        title="SEED-IV",
        homepage="https://bcmi.sjtu.edu.cn/home/seed/seed-iv.html",
        citation=(
            "Zheng, Liu, Lu, Lu and Cichocki, EmotionMeter: a multimodal framework for recognizing human emotions, "
            "IEEE Transactions on Cybernetics 49(3):1110-1122, 2019."
        ),
        how_to_obtain=(
            "Apply for a licence at https://bcmi.sjtu.edu.cn/home/seed/seed-iv.html and download the folder "
            f"{EEG_FOLDER}, or {FEATURE_FOLDER} for data.variant={DE_LDS}."
        ),
        folder_name="SEED_IV",
        class_names=("neutral", "sad", "fear", "happy"),
        subjects=ids(range(1, 16)),
        fixed_split=SubjectSplit(test=ids([3, 5, 10, 13])),  # The EEGain challenge's.
        in_order=True,
        options=OPTIONS,
    )

    def feature_seconds(self) -> int:
        return FEATURE_SECONDS

    def find_shards(self, source: Path) -> Iterator[Shard | Note]:
        by_subject = collections.defaultdict(list)
        for path in _in_sessions(self.session_files(source), self.folders[0]):
            by_subject[int(path.name.split("_")[0])].append(path)
        for subject, paths in sorted(by_subject.items()):
            if absent := sorted(SESSION_LABELS.keys() - {path.parent.name for path in paths}):
                yield Note("missing", f"Subject {subject} has no file for session {' or '.join(absent)}.", len(absent))
            for path in paths:
                yield Shard(path, str(subject), path.parent.name)

    def read_trials(self, shard: Shard) -> Iterator[Trial]:
        return self.clips(shard, SESSION_LABELS[shard.session], stimuli=f"{shard.session}-{{}}")


def _in_sessions(paths: list[Path], folder: str) -> list[Path]:
    for path in paths:
        if path.parent.name not in SESSION_LABELS:
            raise CorpusError(
                f"Cannot tell the session of {path}, which sets its labels. "
                f"Keep SEED-IV's files in {folder}/1, 2 and 3, as in the download."
            )
    folders = sorted({str(path.parent.parent) for path in paths})
    if len(folders) > 1:
        raise CorpusError(
            f"Several folders hold sessions of SEED-IV: {', '.join(folders)}. Give the one that you mean as the source."
        )
    return paths
