"""PhysioNet's EEG During Mental Arithmetic Tasks: 36 people, once at rest and once subtracting."""

import collections
import re
from collections.abc import Iterator
from pathlib import Path

import tensorflow_datasets as tfds

from datasets_tfds import edf
from datasets_tfds.builder import CorpusBuilder
from datasets_tfds.corpus import Description, Shard, SubjectSplit, Trial, ids
from datasets_tfds.notes import Note
from datasets_tfds.source_files import find_in_one_folder

# The files also hold the difference between the ears and an ECG, which a model must not see.
CH_NAMES = (
    "EEG Fp1", "EEG Fp2", "EEG F3", "EEG F4", "EEG F7", "EEG F8", "EEG T3", "EEG T4", "EEG C3", "EEG C4",
    "EEG T5", "EEG T6", "EEG P3", "EEG P4", "EEG O1", "EEG O2", "EEG Fz", "EEG Cz", "EEG Pz",
)  # fmt: skip

_FILE_NAME = re.compile(r"Subject\d\d_[12]\.edf", re.IGNORECASE)


class Eegmat(CorpusBuilder):
    """Reads `Subject<NN>_1.edf` (rest) and `Subject<NN>_2.edf` (arithmetic)."""

    VERSION = tfds.core.Version("1.0.0")
    DESCRIPTION = Description(
        title="EEG During Mental Arithmetic Tasks",
        homepage="https://physionet.org/files/eegmat/1.0.0/",
        citation=(
            "Zyma, Tukaev, Seleznov, Kiyono, Popov, Chernykh and Shpenkov, Data 4(1):14, 2019, "
            "doi:10.3390/data4010014. PhysioNet: Goldberger et al., Circulation 101(23), 2000."
        ),
        how_to_obtain=(
            "Download it from https://physionet.org/files/eegmat/1.0.0/ (open, ODC-By 1.0), or add --download to "
            "`eegjax train`."
        ),
        folder_name="eegmat",
        class_names=("rest", "arithmetic"),
        subjects=ids(range(36)),
        fixed_split=SubjectSplit(test=ids(range(3, 36, 4))),  # Ours: the corpus publishes none.
        in_order=True,
    )

    def find_shards(self, source: Path) -> Iterator[Shard | Note]:
        by_subject = collections.defaultdict(list)
        for path in find_in_one_folder(source, _FILE_NAME):
            by_subject[int(path.stem[-4:-2])].append(path)
        for subject, paths in sorted(by_subject.items()):
            if len(paths) == 1:
                yield Note("missing", f"Subject {subject} has only one of two recordings, {paths[0].name}.")
            for path in paths:
                yield Shard(path, str(subject))

    def read_trials(self, shard: Shard) -> Iterator[Trial]:
        trial = shard.path.stem[-1]
        signal, sfreq = edf.read_microvolts(shard.path, CH_NAMES)
        yield Trial(trial=trial, signal=signal, sfreq=sfreq, ch_names=CH_NAMES, label=int(trial) - 1)
