"""SEED: 15 people watch the same 15 emotional film clips in each of three sessions."""

import abc
import collections
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

import tensorflow_datasets as tfds

from datasets_tfds import matlab
from datasets_tfds.bands import BANDS, DE_LDS, entropy_names
from datasets_tfds.builder import CorpusBuilder
from datasets_tfds.corpus import Description, Shard, SubjectSplit, Trial, ids
from datasets_tfds.failures import CorpusError, bad_file
from datasets_tfds.notes import Note
from datasets_tfds.source_files import find_files, require_one_folder

SFREQ = 200.0
NUM_SESSIONS = 3
EEG_FOLDER, FEATURE_FOLDER = "Preprocessed_EEG", "ExtractedFeatures"
LABEL_FILE = "label.mat"
CLIP_LABELS = (1, 0, -1, -1, 0, 1, -1, 0, 1, 1, 0, -1, 0, 1, -1)
CH_NAMES: tuple[str, ...] = (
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
OPTIONS = {"variant": ("default", DE_LDS)}

_VARIABLES = {"default": (re.compile(r"_eeg(\d+)$"), "<name>_eeg"), DE_LDS: (re.compile(r"^de_LDS(\d+)$"), "de_LDS")}
_CORPUS_BY_CLIPS = {15: "seed", 24: "seed_iv"}


class SeedBuilder(CorpusBuilder):
    """What SEED and SEED-IV share: a file for each session, with recordings in one folder and features in another.

    Attributes:
        FOLDERS: That of the recordings, and then the names that the features' may have, the best first.
    """

    FOLDERS: ClassVar[tuple[str, ...]]

    @property
    def reads_features(self) -> bool:
        return self.options["variant"] == DE_LDS

    @property
    def folders(self) -> tuple[str, ...]:
        return self.FOLDERS[1:] if self.reads_features else self.FOLDERS[:1]

    @abc.abstractmethod
    def feature_seconds(self) -> int:
        """Returns the length of the windows from which the features were computed."""

    def keyed_options(self) -> dict[str, Any]:
        # The recordings' key has no option, so that caches and runs that name no variant stay valid.
        return self.options | {"seconds": self.feature_seconds()} if self.reads_features else {}

    def session_files(self, source: Path) -> list[Path]:
        """Returns the variant's files. Recordings and features, of SEED and of SEED-IV, all have the same names."""
        paths = find_files(source, FILE_NAME)
        for folder in self.folders:
            if inside := [path for path in paths if folder in path.parts[-3:-1]]:
                return inside
        self._refuse_wrong_folder(source, paths)
        return paths

    def clips(self, shard: Shard, labels: Sequence[int], *, stimuli: str = "{}") -> Iterator[Trial]:
        """Yields a session's trials in order. `stimuli` is the format of a clip's name, given its number."""
        pattern, shown = _VARIABLES[self.options["variant"]]
        found = ((pattern.search(name), name) for name in matlab.list_variables(shard.path))
        variables = sorted((int(match[1]), name) for match, name in found if match)
        if [clip for clip, _ in variables] != list(range(1, len(labels) + 1)):
            raise bad_file(
                shard.path,
                f"a {'file' if self.reads_features else 'recording'} in {self.DESCRIPTION.title}'s "
                f"{self.folders[0]} has the variables {shown}1 to {shown}{len(labels)}, "
                f"but this file has {', '.join(name for _, name in variables) or 'none of them'}",
            )
        for (clip, name), label in zip(variables, labels, strict=True):
            signal, sfreq, ch_names = matlab.read_variable(shard.path, name), SFREQ, CH_NAMES
            if self.reads_features:
                if signal.ndim != 3 or signal.shape[::2] != (len(CH_NAMES), len(BANDS)):
                    raise bad_file(shard.path, f"its {name} has the shape {signal.shape}, not (62, windows, 5)")
                sfreq, ch_names = 1 / self.feature_seconds(), entropy_names(CH_NAMES)
                signal = signal.swapaxes(1, 2).reshape(len(ch_names), -1)
            yield Trial(
                trial=str(clip),
                signal=signal,
                sfreq=sfreq,
                ch_names=ch_names,
                stimulus=stimuli.format(clip),
                label=label,
            )

    def _refuse_wrong_folder(self, source: Path, paths: Sequence[Path]) -> None:
        try:
            samples = [matlab.list_variables(path) for path in {path.parent: path for path in paths}.values()]
        except CorpusError:
            return  # The damaged file is reported when it is read.
        pattern, folder = _VARIABLES[self.options["variant"]][0], self.folders[0]
        clips = {sum(bool(pattern.search(name)) for name in names) for names in samples}
        if clips == {0} and all(any(name[-1:].isdigit() for name in names) for names in samples):
            held = f"{', '.join(samples[0][:3])} and so on"
            problem = f"no de_LDS, but {held}" if self.reads_features else f"features ({held}), not EEG"
            way_out = "unset data.variant" if self.reads_features else f"read these with data.variant={DE_LDS}"
            raise CorpusError(
                f"{source} is the wrong folder: its files hold {problem}. "
                f"Give the download's folder {folder} as the source, or {way_out}."
            )
        if len(clips) == 1 and (other := _CORPUS_BY_CLIPS.get(count := clips.pop(), self.name)) != self.name:
            raise CorpusError(
                f"{source} is the wrong folder for {self.name}: its sessions have {count} clips, as those of {other} "
                f"do. Choose the dataset {other}, or give the folder {folder} as the source."
            )


class Seed(SeedBuilder):
    """Reads `Preprocessed_EEG/<subject>_<date>.mat`, or the files of the same names in `ExtractedFeatures`."""

    VERSION = tfds.core.Version("1.0.0")
    FOLDERS = (EEG_FOLDER, FEATURE_FOLDER, f"{FEATURE_FOLDER}_1s", f"{FEATURE_FOLDER}_4s")
    DESCRIPTION = Description(
        title="SEED",
        homepage="https://bcmi.sjtu.edu.cn/home/seed/",
        citation=(
            "Zheng and Lu, Investigating critical frequency bands and channels for EEG-based emotion recognition "
            "with deep neural networks, IEEE TAMD 7(3):162-175, 2015."
        ),
        how_to_obtain=(
            f"Apply for a licence at https://bcmi.sjtu.edu.cn/home/seed/ and download the folder {EEG_FOLDER}, "
            f"or {FEATURE_FOLDER} for data.variant={DE_LDS}."
        ),
        folder_name="SEED",
        class_names=("negative", "neutral", "positive"),
        subjects=ids(range(1, 16)),
        fixed_split=SubjectSplit(test=ids([4, 7, 11, 15])),  # The EEGain challenge's.
        in_order=True,
        options=OPTIONS,
    )

    def feature_seconds(self) -> int:
        return 4 if self._shards[0].path.parent.name.endswith("_4s") else 1

    def find_shards(self, source: Path) -> Iterator[Shard | Note]:
        if not (paths := require_one_folder(self.session_files(source))):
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
        yield from self.clips(shard, [label + 1 for label in labels])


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
