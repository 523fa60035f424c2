"""SMILE, as released for the EMBC 2022 stress challenge: an hour of heart and skin features per stress report."""

import re
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow_datasets as tfds

from datasets_tfds.builder import CorpusBuilder
from datasets_tfds.corpus import UNLABELLED, Description, Shard, SubjectSplit, Trial
from datasets_tfds.failures import bad_file, parsing
from datasets_tfds.notes import Note
from datasets_tfds.pickles import load_pickle
from datasets_tfds.source_files import find_one_file


class Block(NamedTuple):
    """An array of features: the prefix of its channels, their number, and the keys that lead to it and its mask."""

    prefix: str
    width: int
    group: str
    key: str
    mask_key: str


BLOCKS = (
    Block("ecg", 8, "hand_crafted_features", "ECG_features", "ECG_masking"),
    Block("gsr", 12, "hand_crafted_features", "GSR_features", "GSR_masking"),
    Block("deep_c", 256, "deep_features", "ECG_features_C", "masking"),
    Block("deep_t", 64, "deep_features", "ECG_features_T", "masking"),
)
CH_NAMES = tuple(f"{block.prefix}_{number}" for block in BLOCKS for number in range(1, block.width + 1))
NUM_MINUTES = 60
SFREQ = 1 / 60
MAX_STRESS = 6

_FILE_NAME = re.compile(r"dataset_smile(_challenge)?\.npy", re.IGNORECASE)


class Smile(CorpusBuilder):
    """Reads `dataset_smile_challenge.npy`, in which every row of `train` and `test` is a trial."""

    VERSION = tfds.core.Version("1.0.0")
    DESCRIPTION = Description(
        title="SMILE",
        homepage="https://compwell.rice.edu/workshops/embc2022/challenge",
        citation=(
            "Yu and Sano, Semi-supervised learning and data augmentation in wearable-based momentary stress "
            "detection in the wild, arXiv:2202.12935, 2022."
        ),
        how_to_obtain="Get dataset_smile_challenge.npy through https://compwell.rice.edu/workshops/embc2022/challenge.",
        folder_name="SMILE",
        class_names=("no stress", "stress"),
        subjects=(),
        fixed_split=SubjectSplit(),  # Unused: the file has no subject ids.
        features=True,
    )

    def find_shards(self, source: Path) -> Iterator[Shard]:
        if path := find_one_file(source, _FILE_NAME):
            yield Shard(path, "", "train", split="train")
            yield Shard(path, "", "test", split="test")

    def read_trials(self, shard: Shard) -> Iterator[Trial | Note]:
        part = _SplitArrays(shard.path, shard.session)
        # The test labels are placeholders.
        labels = part.labels() if shard.split == "train" else np.full(part.num_rows, UNLABELLED)
        blocks = []
        for block in BLOCKS:
            blocks.append((yield from part.masked_features(block)))
        for row, label in enumerate(labels):
            yield Trial(
                trial=str(row + 1),
                signal=np.concatenate([features[row].T for features in blocks]),
                sfreq=SFREQ,
                ch_names=CH_NAMES,
                subset=shard.session,
                label=int(label),
            )


class _SplitArrays:
    """The arrays under `train` or `test`."""

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name = path, name
        self._tree = _load_dictionary(path)
        self.num_rows = len(self._array(BLOCKS[0].group, BLOCKS[0].key))

    def labels(self) -> np.ndarray:
        stress = self._array("labels", shape=(self.num_rows,))
        if not np.isin(stress, range(MAX_STRESS + 1)).all():
            raise bad_file(self._path, f"its {self._name}/labels are not all whole numbers from 0 to {MAX_STRESS}")
        return stress > 0

    def masked_features(self, block: Block) -> Generator[Note, None, np.ndarray]:
        values = self._array(block.group, block.key, shape=(self.num_rows, NUM_MINUTES, block.width))
        mask = self._array(block.group, block.mask_key, shape=(self.num_rows, NUM_MINUTES))
        if not np.isin(mask, (0, 1)).all():
            raise bad_file(self._path, f"its {self._name}/{block.group}/{block.mask_key} is not all 0 or 1")
        with np.errstate(over="ignore"):
            features = values.astype(np.float32)
        masked = mask == 0
        invalid = ~np.isfinite(features) & ~masked[..., None]
        features[masked] = features[invalid] = np.nan
        where = f"{self._name}/{block.key}"
        if masked.any():
            yield Note("missing", f"Minutes of {where} are masked.", int(masked.sum()))
        if invalid.any():
            yield Note("repaired", f"Values of {where} are not finite, and count as masked.", int(invalid.sum()))
        return features

    def _array(self, *keys: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
        node: Any = self._tree
        for key in (self._name, *keys):
            node = node.get(key) if isinstance(node, dict) else None
        where = "/".join((self._name, *keys))
        if not isinstance(node, np.ndarray) or node.dtype.kind not in "fiub" or node.ndim == 0 or node.size == 0:
            raise bad_file(self._path, f"it has no array of numbers at {where}")
        if shape and node.shape != shape:
            raise bad_file(self._path, f"its {where} has the shape {node.shape}, not {shape}")
        return node


def _load_dictionary(path: Path) -> object:
    """Returns what `np.load(path, allow_pickle=True).item()` would, without running code from the file."""
    with parsing(path, "NumPy"):
        with path.open("rb") as file:
            major, _ = np.lib.format.read_magic(file)
            read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
            shape, _, dtype = read_header(file)
            offset = file.tell()
        if shape != () or dtype.kind != "O":
            raise bad_file(path, f"it holds {dtype} in the shape {shape}, not SMILE's dictionary of arrays")
        wrapper: Any = load_pickle(path, offset=offset)
        return wrapper.item()
