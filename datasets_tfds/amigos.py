"""AMIGOS: 40 people watch 16 short and 4 long film clips and rate each from 1 to 9."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorflow_datasets as tfds

from datasets_tfds import matlab
from datasets_tfds.builder import CorpusBuilder
from datasets_tfds.corpus import Description, Peripheral, Shard, SubjectSplit, Trial, ids
from datasets_tfds.epoc import CH_NAMES, SFREQ
from datasets_tfds.failures import CorpusError, bad_file
from datasets_tfds.notes import Note
from datasets_tfds.source_files import find_files, refuse_originals

NUM_CLIPS = 20
NUM_SHORT_CLIPS = 16  # They come first.
NUM_COLUMNS = 17  # EEG, two ECG leads and skin conductance.
NUM_ANSWERS = 12  # Arousal comes before valence.
BASELINE_SAMPLES = 640
BODY = tuple(Peripheral(name, kind, "", SFREQ) for name, kind in (("ECG_R", "ecg"), ("ECG_L", "ecg"), ("GSR", "eda")))

_FILE_NAME = re.compile(r"Data_Preprocessed_P\d\d\.mat", re.IGNORECASE)
_ORIGINAL_NAME = re.compile(r"Data_Original_P\d\d\.mat", re.IGNORECASE)


class Amigos(CorpusBuilder):
    """Reads `Data_Preprocessed_P<NN>.mat`, whether the files lie together or each in its own folder."""

    VERSION = tfds.core.Version("1.0.0")
    DESCRIPTION = Description(
        title="AMIGOS",
        homepage="https://www.eecs.qmul.ac.uk/mmv/datasets/amigos/",
        citation=(
            "Miranda-Correa, Abadi, Sebe and Patras, AMIGOS: a dataset for affect, personality and mood research on "
            "individuals and groups, IEEE Transactions on Affective Computing 12(2):479-493, 2021."
        ),
        how_to_obtain=(
            "Sign the licence at https://www.eecs.qmul.ac.uk/mmv/datasets/amigos/ and download the preprocessed data."
        ),
        reported_unreachable=True,
        folder_name="AMIGOS",
        default_threshold=4.5,
        subjects=ids(range(1, 41)),
        fixed_split=SubjectSplit(test=ids([1, 7, 11, 12, 15, 16, 20, 30, 35, 37])),  # EEGain's.
        body=BODY,
        options={"variant": ("all", "short")},
    )

    def keyed_options(self) -> dict[str, str]:
        # The variant "all" is left out of the cache key, so that caches and runs that name no variant stay valid.
        return {} if self.options["variant"] == "all" else self.options

    def find_shards(self, source: Path) -> Iterator[Shard]:
        paths: dict[int, Path] = {}
        for path in find_files(source, _FILE_NAME):
            if (other := paths.setdefault(int(path.stem[-2:]), path)) != path:
                raise CorpusError(f"{other} and {path} are the same person's. Move one of them out of the source.")
        if not paths:
            refuse_originals(source, _ORIGINAL_NAME, wanted="the folder with Data_Preprocessed_P01.mat")
        for subject, path in sorted(paths.items()):
            yield Shard(path, str(subject))

    def read_trials(self, shard: Shard) -> Iterator[Trial | Note]:
        path = shard.path
        signals, answers = (_read_cells(path, name) for name in ("joined_data", "labels_selfassessment"))
        videos = _read_video_ids(path)
        if videos is None:
            yield Note("repaired", "Files without readable VideoIDs have their clips named by position.")
        count = NUM_SHORT_CLIPS if self.options["variant"] == "short" else NUM_CLIPS
        for index, (signal, answer) in enumerate(zip(signals[:count], answers[:count], strict=True)):
            trial = str(index + 1)
            if not signal.size:
                yield Note("missing", f"Trials of subject {shard.subject} have no recording.")
                continue
            if signal.shape[1:] != (NUM_COLUMNS,):
                raise bad_file(path, f"trial {trial} has the shape {signal.shape}, not (samples, {NUM_COLUMNS})")
            if answer.size and (answer.size != NUM_ANSWERS or answer.dtype.kind not in "fiu"):
                raise bad_file(path, f"the self-assessment of trial {trial} is not {NUM_ANSWERS} numbers")
            ratings = answer.ravel()[:3].astype(float)
            on_scale = (ratings >= 1) & (ratings <= 9)
            if not on_scale.any():
                yield Note("skipped", f"Trials of subject {shard.subject} have no ratings.")
                continue
            if not on_scale.all():
                message = f"Ratings of subject {shard.subject} are not from 1 to 9, and count as absent."
                yield Note("repaired", message, int((~on_scale).sum()))
            arousal, valence, dominance = np.where(on_scale, ratings, np.nan)
            yield Trial(
                trial=trial,
                signal=signal.T[len(CH_NAMES) :] if self.body else signal.T[: len(CH_NAMES)],
                sfreq=SFREQ,
                ch_names=self.stored_channels(CH_NAMES),
                stimulus=(videos and videos[index]) or f"position-{trial}",
                valence=valence,
                arousal=arousal,
                dominance=dominance,
                start=BASELINE_SAMPLES,
            )


def _read_cells(path: Path, name: str) -> np.ndarray:
    cells = matlab.read_variable(path, name).ravel()
    if len(cells) != NUM_CLIPS or not all(isinstance(cell, np.ndarray) for cell in cells):
        raise bad_file(path, f"{name} should have {NUM_CLIPS} cells")
    return cells


def _read_video_ids(path: Path) -> list[str] | None:
    if "VideoIDs" not in matlab.list_variables(path):
        return None
    cells = [np.ravel(cell) for cell in matlab.read_variable(path, "VideoIDs").ravel()]
    if len(cells) != NUM_CLIPS:
        return None
    return [str(cell[0]).strip() if cell.size == 1 else "" for cell in cells]
