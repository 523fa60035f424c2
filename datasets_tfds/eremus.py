"""EREMUS, as released for the EEG-Music challenge: 34 people listen to music, one file per song."""

import collections
import dataclasses
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from datasets_tfds import fif
from datasets_tfds.builder import CorpusBuilder
from datasets_tfds.corpus import UNLABELLED, Description, Shard, Side, SubjectSplit, Trial, ids
from datasets_tfds.failures import CorpusError, bad_file, parsing
from datasets_tfds.notes import Note
from datasets_tfds.source_files import find_files, find_one_file

VARIANTS = ("pruned", "raw")
SPLIT_FILES = {"emotion": "splits_emotion_recognition.json", "identity": "splits_subject_identification.json"}
MAX_SPLIT_FILE_BYTES = 2**24
SIDES: dict[str, Side] = {
    "train": "train",
    "val_trial": "validation",
    "val_subject": "validation",
    "test_trial": "test",
    "test_subject": "test",
}
NUM_NAMED_SUBJECTS = 26
CLASS_NAMES = (
    "high valence, high dominance",
    "high valence, low dominance",
    "low valence, low dominance",
    "low valence, high dominance",
)
CH_NAMES = (
    "Cz", "Fz", "Fp1", "F7", "F3", "FC1", "C3", "FC5", "FT9", "T7", "CP5", "CP1", "P3", "P7", "PO9", "O1",
    "Pz", "Oz", "O2", "PO10", "P8", "P4", "CP2", "CP6", "T8", "FT10", "FC6", "C4", "FC2", "F4", "F8", "Fp2",
)  # fmt: skip
# The organisers' limit. In volts it catches gross corruption only, and leaves artefacts alone.
MAX_VOLTS = 100

_FILE_NAME = re.compile(r"\d+_eeg\.fif")


@dataclasses.dataclass(frozen=True)
class _ListedTrial:
    """What a split file says about a trial."""

    subset: str
    subject: str
    label: int
    track: str


class Eremus(CorpusBuilder):
    """Reads `<variant>/<folder>/<id>_eeg.fif` for each id in the task's split file."""

    VERSION = tfds.core.Version("1.0.0")
    DESCRIPTION = Description(
        title="EREMUS",
        homepage="https://eeg-music-challenge.github.io/eeg-music-challenge/",
        citation=(
            "Calcagno, Carnemolla, Kavasidis, Palazzo, Giordano and Spampinato, "
            "EEG-Music Emotion Recognition Grand Challenge, ICASSP 2025."
        ),
        how_to_obtain=(
            "Follow the link to Kaggle or Zenodo (record 14028845) at "
            "https://eeg-music-challenge.github.io/eeg-music-challenge/."
        ),
        folder_name="EREMUS",
        class_names=CLASS_NAMES,
        subjects=ids(range(NUM_NAMED_SUBJECTS)),
        fixed_split=SubjectSplit(),  # Unused: the split files place each trial.
        options={"variant": VARIANTS, "task": tuple(SPLIT_FILES)},
    )

    def find_shards(self, source: Path) -> Iterator[Shard | Note]:
        paths = _find_recordings(source, self.options["variant"])
        if not paths:
            return
        split_file = _find_split_file(source, SPLIT_FILES[self.options["task"]], recording=next(iter(paths.values())))
        self._entries = _read_split_file(split_file)
        for trial, entry in self._entries.items():
            if trial in paths:
                yield Shard(paths[trial], entry.subject, companions=(split_file,), split=SIDES[entry.subset])
            else:
                yield Note("missing", f"Trials of {entry.subset} in {split_file.name} have no recording.")
        if unlisted := paths.keys() - self._entries.keys():
            yield Note("skipped", f"Recordings are not listed in {split_file.name}.", len(unlisted))

    def read_trials(self, shard: Shard) -> Iterator[Trial | Note]:
        trial = _trial_id(shard.path)
        entry = self._entries[trial]
        volts, sfreq = fif.read_volts(shard.path, CH_NAMES)
        yield from _repair_in_place(volts, shard.path)
        yield Trial(
            trial=trial,
            signal=volts * 1e6,
            sfreq=sfreq,
            ch_names=CH_NAMES,
            stimulus=entry.track,
            subset=entry.subset,
            label=entry.label,
        )


def _trial_id(path: Path) -> str:
    return path.name.split("_")[0]


def _find_recordings(source: Path, variant: str) -> dict[str, Path]:
    by_variant = collections.defaultdict(list)
    for path in find_files(source, _FILE_NAME):
        by_variant[path.parent.parent.name].append(path)
    if by_variant and variant not in by_variant:
        raise CorpusError(
            f"{source} holds no recordings in a folder named {variant}, only in {', '.join(by_variant)}. "
            f"Keep the download's folders, and set the variant to the one that you have: {' or '.join(VARIANTS)}."
        )
    paths: dict[str, Path] = {}
    for path in by_variant[variant]:
        if (first := paths.setdefault(_trial_id(path), path)) != path:
            raise bad_file(path, f"its trial is also in {first}")
    return paths


def _find_split_file(source: Path, name: str, *, recording: Path) -> Path:
    expected = recording.parent.parent.with_name(name)
    if expected.is_file():
        return expected
    if source.is_dir() and (elsewhere := find_one_file(source, re.compile(re.escape(name)))):
        return elsewhere
    raise CorpusError(f"{expected} is absent, and it holds the labels. Copy it there from the root of the download.")


def _read_split_file(path: Path) -> dict[str, _ListedTrial]:
    entries: dict[str, _ListedTrial] = {}
    with parsing(path, "JSON split"):
        if path.stat().st_size > MAX_SPLIT_FILE_BYTES:
            raise bad_file(path, f"it has more than {MAX_SPLIT_FILE_BYTES:,} bytes")
        for subset, records in json.loads(path.read_bytes()).items():
            if subset not in SIDES:
                raise bad_file(path, f"it has the split {subset!r}, which is none of {', '.join(SIDES)}")
            for record in records:
                if (trial := str(record["id"])) in entries:
                    raise bad_file(path, f"it lists trial {trial} twice, in {entries[trial].subset} and {subset}")
                entries[trial] = _entry(path, subset, record)
    if not entries:
        raise bad_file(path, "it lists no trial")
    return entries


def _entry(path: Path, subset: str, record: dict[str, Any]) -> _ListedTrial:
    subject, label = record.get("subject_id"), record.get("label")
    for key, value in (("subject_id", subject), ("label", label)):
        hidden = value is None and SIDES[subset] == "test"
        if not hidden and (type(value) is not int or value < 0 or (key == "label" and value >= len(CLASS_NAMES))):
            raise bad_file(path, f"trial {record['id']} of {subset} has the {key} {value!r}")
    return _ListedTrial(
        subset=subset,
        subject="" if subject is None else str(subject),
        label=UNLABELLED if label is None else label,
        track=str(record.get("spotify_track_id") or ""),
    )


def _repair_in_place(volts: np.ndarray, path: Path) -> Iterator[Note]:
    """Interpolates invalid values. Skipping the trial instead would leave a submission without its row."""
    for name, channel in zip(CH_NAMES, volts, strict=True):
        valid = np.abs(channel) <= MAX_VOLTS
        gaps = np.flatnonzero(~valid)
        if not valid.any():
            channel[:] = 0
            yield Note("repaired", f"Channel {name} of {path.name} has no valid value, and is set to zero.")
        elif gaps.size:
            channel[gaps] = np.interp(gaps, np.flatnonzero(valid), channel[valid])
            message = f"Values are NaN or beyond {MAX_VOLTS} V, and are interpolated from their neighbours."
            yield Note("repaired", message, gaps.size)
