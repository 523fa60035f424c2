"""SEED: 15 people watch the same 15 emotional film clips in each of three sessions."""

import collections
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import tensorflow_datasets as tfds

from datasets_tfds import matlab
from datasets_tfds.builder import CorpusBuilder
from datasets_tfds.corpus import Description, Shard, SubjectSplit, Trial, ids
from datasets_tfds.failures import CorpusError, bad_file
from datasets_tfds.notes import Note
from datasets_tfds.source_files import find_files, find_in_one_folder

SFREQ = 200.0
NUM_SESSIONS = 3
EEG_FOLDER = "Preprocessed_EEG"
LABEL_FILE = "label.mat"
CLIP_LABELS = (1, 0, -1, -1, 0, 1, -1, 0, 1, 1, 0, -1, 0, 1, -1)
CH_NAMES = (
    "FP1", "FPZ", "FP2", "AF3", "AF4",
    "F7", "F5", "F3", "F1", "FZ", "F2", "F4", "F6", "F8",
    "FT7", "FC5", "FC3", "FC1", "FCZ", "FC2", "FC4", "FC6", "FT8",
    "T7", "C5", "C3", "C1", "CZ", "C2", "C4", "C6", "T8",
    "TP7", "CP5", "CP3", "CP1", "CPZ", "CP2", "CP4", "CP6", "TP8",
    "P7", "P5", "P3", "P1", "PZ", "P2", "P4", "P6", "P8",
    "PO7", "PO5", "PO3", "POZ", "PO4", "PO6", "PO8",
    "CB1", "O1", "OZ", "O2", "CB2",
)  # fmt: skip

FILE_NAME = re.compile(r"\d+_\d{8}\.mat", re.IGNORECASE)
_TRIAL_VARIABLE = re.compile(r"_eeg(\d+)$")
_CORPUS_BY_CLIPS = {15: "seed", 24: "seed_iv"}


class Seed(CorpusBuilder):
    """Reads `Preprocessed_EEG/<subject>_<date>.mat`."""

    VERSION = tfds.core.Version("1.0.0")
    DESCRIPTION = Description(
        title="SEED",
        homepage="https://bcmi.sjtu.edu.cn/home/seed/",
        citation=(
            "Zheng and Lu, Investigating critical frequency bands and channels for EEG-based emotion recognition "
            "with deep neural networks, IEEE TAMD 7(3):162-175, 2015."
        ),
        how_to_obtain=(
            f"Apply for a licence at https://bcmi.sjtu.edu.cn/home/seed/ and download the folder {EEG_FOLDER}."
        ),
        folder_name="SEED",
        class_names=("negative", "neutral", "positive"),
        subjects=ids(range(1, 16)),
        fixed_split=SubjectSplit(test=ids([4, 7, 11, 15])),  # The EEGain challenge's.
    )

    def find_shards(self, source: Path) -> Iterator[Shard | Note]:
        refuse_wrong_folder(source, find_files(source, FILE_NAME), corpus="seed", eeg_folder=EEG_FOLDER)
        # The download's feature folders repeat the file names of the recordings.
        paths = find_in_one_folder(source, FILE_NAME, prefer=EEG_FOLDER)
        if not paths:
            return
        label_file = paths[0].with_name(LABEL_FILE)
        companions = (label_file,) if label_file.exists() else ()
        if not companions:
            yield Note("repaired", f"{LABEL_FILE} is absent, so SEED's published labels are used.")
        by_subject = collections.defaultdict(list)
        for path in paths:  # As text, one person's file names are in order of date.
            by_subject[int(path.name.split("_")[0])].append(path)
        for subject, files in sorted(by_subject.items()):
            yield from _notes_on_sessions(subject, len(files))
            for session, path in enumerate(files, start=1):
                yield Shard(path, str(subject), str(session), companions)

    def read_trials(self, shard: Shard) -> Iterator[Trial]:
        labels = _read_labels(shard.companions[0]) if shard.companions else CLIP_LABELS
        for clip, signal in read_clips(shard.path, count=len(labels), folder=f"SEED's {EEG_FOLDER}"):
            yield Trial(
                trial=str(clip),
                signal=signal,
                sfreq=SFREQ,
                ch_names=CH_NAMES,
                stimulus=str(clip),
                label=labels[clip - 1] + 1,
            )


def read_clips(path: Path, *, count: int, folder: str) -> Iterator[tuple[int, np.ndarray]]:
    """Yields the number and signal of each clip in a session of SEED or SEED-IV, in order of number."""
    variables = sorted(
        (int(match[1]), name) for name in matlab.list_variables(path) if (match := _TRIAL_VARIABLE.search(name))
    )
    if [clip for clip, _ in variables] != list(range(1, count + 1)):
        raise bad_file(
            path,
            f"a recording in {folder} has the variables <name>_eeg1 to <name>_eeg{count}, "
            f"but this file has {', '.join(name for _, name in variables) or 'none of them'}",
        )
    for clip, name in variables:
        yield clip, matlab.read_variable(path, name)


def refuse_wrong_folder(source: Path, paths: Sequence[Path], *, corpus: str, eeg_folder: str) -> None:
    """Raises `CorpusError` if a source holds only feature files, or SEED in place of SEED-IV or the reverse.

    All of these have the same file names.
    """
    if not paths or any(eeg_folder in path.parts[-3:-1] for path in paths):
        return
    try:
        samples = [matlab.list_variables(path) for path in {path.parent: path for path in paths}.values()]
    except CorpusError:
        return  # The damaged file is reported when it is read.
    clips = {sum(bool(_TRIAL_VARIABLE.search(name)) for name in names) for names in samples}
    if clips == {0} and all(any(name[-1:].isdigit() for name in names) for names in samples):
        raise CorpusError(
            f"{source} is the wrong folder: its files hold features ({', '.join(samples[0][:3])} and so on), not EEG. "
            f"Give the download's folder {eeg_folder} as the source."
        )
    if len(clips) == 1 and (other := _CORPUS_BY_CLIPS.get(count := clips.pop(), corpus)) != corpus:
        raise CorpusError(
            f"{source} is the wrong folder for {corpus}: its sessions have {count} clips, as those of {other} do. "
            f"Choose the dataset {other}, or give the folder {eeg_folder} as the source."
        )


def _notes_on_sessions(subject: int, num_files: int) -> Iterator[Note]:
    if num_files != NUM_SESSIONS:
        message = (
            f"Subject {subject} has {num_files} session files, not {NUM_SESSIONS}. Sessions are numbered by the "
            "order of their dates, so the numbers may differ from those in a complete download."
        )
        yield Note("missing" if num_files < NUM_SESSIONS else "warning", message, abs(NUM_SESSIONS - num_files))


def _read_labels(path: Path) -> tuple[int, ...]:
    if "label" in matlab.list_variables(path):
        labels = matlab.read_variable(path, "label").ravel()
        if labels.dtype.kind in "fi" and len(labels) == len(CLIP_LABELS) and set(labels) <= {-1, 0, 1}:
            return tuple(int(label) for label in labels)
    raise bad_file(path, f"it should have a variable named label, with {len(CLIP_LABELS)} values of -1, 0 or 1")
