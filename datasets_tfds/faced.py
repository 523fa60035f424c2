"""FACED: 123 people watch the same 28 film clips of nine emotions, and rate each on twelve scales."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import tensorflow_datasets as tfds

from datasets_tfds import edf
from datasets_tfds.builder import CorpusBuilder
from datasets_tfds.corpus import Description, Shard, SubjectSplit, Trial, ids
from datasets_tfds.failures import CorpusError, bad_file, parsing
from datasets_tfds.notes import Note
from datasets_tfds.source_files import find_files

# Beside these, people 0-60 have A1 and A2, and the others HEOR and HEOL, which the download types as EEG too.
CH_NAMES = (
    "Fp1", "Fp2", "Fz", "F3", "F4", "F7", "F8", "FC1", "FC2", "FC5", "FC6", "Cz", "C3", "C4", "T7", "T8",
    "CP1", "CP2", "CP5", "CP6", "Pz", "P3", "P4", "P7", "P8", "PO3", "PO4", "Oz", "O1", "O2",
)  # fmt: skip
OLD_NAMES = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}
POLARITIES = {
    **dict.fromkeys(("anger", "disgust", "fear", "sadness"), "negative"),
    "neutral": "neutral",
    **dict.fromkeys(("amusement", "inspiration", "joy", "tenderness"), "positive"),
}
CLIP_EMOTIONS = tuple(emotion for emotion in POLARITIES for _ in range(4 if emotion == "neutral" else 3))
NEUTRAL_MARK = "\\"  # What the tables have for the emotion of a neutral clip.
SCALES = (
    "Joy", "Tenderness", "Inspiration", "Amusement", "Anger", "Disgust", "Fear", "Sadness",
    "Arousal", "Valence", "Familiarity", "Liking",
)  # fmt: skip
HIGHEST_RATING = 7
BASELINE_SECONDS = 5  # The fixation cross before each clip.
STEM = "sub-{:03}_task-watchingVideoClips"

_FILE_NAME = re.compile(r"sub-(\d+)_task-watchingVideoClips_(eeg\.bdf|events\.tsv)")
_ORIGINALS = re.compile(r"data\.bdf|sub\d{3}\.pkl(\.pkl)?")
_LARGEST_PLACEHOLDER = 1024  # In bytes. A recording's header alone has more.
_MOST_TABLE_BYTES = 2**24
# EEG varies by 5-100 µV. Beyond these, it is a million times too large or too small.
_PLAUSIBLE_MICROVOLTS = (0.03, 30_000)
_UNIT_SECONDS = 10


class Clip(NamedTuple):
    """One showing of a clip. Times are in seconds, and the ratings follow `SCALES`."""

    number: int
    onset: float
    duration: float
    ratings: tuple[float, ...]


class Faced(CorpusBuilder):
    """Reads the BIDS copy: `sub-<NNN>/eeg/`, with one BDF recording and its `events.tsv`."""

    VERSION = tfds.core.Version("1.0.0")
    DESCRIPTION = Description(
        title="FACED",
        homepage="https://doi.org/10.82901/nemar.nm000112",
        citation=(
            "Chen, Wang, Huang, Hu, Shen and Zhang, A large finer-grained affective computing EEG dataset, "
            "Scientific Data 10, 740, 2023. BIDS copy: NEMAR nm000112, doi:10.82901/nemar.nm000112."
        ),
        how_to_obtain=(
            "Download NEMAR's dataset nm000112 from https://nemar.org/dataset/nm000112 (open, CC BY 4.0, 34 GB). "
            "Some people's folders are enough."
        ),
        folder_name="FACED",
        class_names=tuple(POLARITIES),
        polarities=tuple(POLARITIES.values()),
        default_threshold=HIGHEST_RATING / 2,
        subjects=ids(range(123)),
        fixed_split=SubjectSplit(test=ids(range(2, 123, 5))),  # Ours: the corpus publishes none.
        in_order=True,
    )

    def find_shards(self, source: Path) -> Iterator[Shard | Note]:
        found: dict[tuple[int, str], Path] = {}
        for path in find_files(source.parent if source.is_file() else source, _FILE_NAME):
            number, ending = _FILE_NAME.findall(path.name)[0]
            if (other := found.setdefault((int(number), ending), path)) != path:
                raise CorpusError(f"{other} and {path} are the same person's. Move one of them out of the source.")
        recordings = {number: path for (number, ending), path in found.items() if ending == "eeg.bdf"}
        # A clone with git or DataLad has a broken link or a short text in place of each recording that was not fetched.
        fetched = {number: path for number, path in sorted(recordings.items()) if not _is_placeholder(path)}
        if found and not fetched:
            raise CorpusError(
                f"{source} holds FACED's tables, but none of its recordings, the files *_eeg.bdf. "
                f"{self.DESCRIPTION.how_to_obtain} In a clone, fetch them with `datalad get` or `git annex get`."
            )
        if not found and (originals := find_files(source, _ORIGINALS)):
            raise CorpusError(
                f"{source} holds FACED as it is on Synapse, such as {originals[0].name}, and only the BIDS copy is "
                f"read. {self.DESCRIPTION.how_to_obtain}"
            )
        for number, path in fetched.items():
            if (events := found.get((number, "events.tsv"))) is None or _is_placeholder(events):
                yield Note("skipped", f"Subject {number} has a recording, but not the events.tsv with its clips.")
            else:
                yield Shard(path, str(number), companions=(events,))

    def read_trials(self, shard: Shard) -> Iterator[Trial | Note]:
        clips, recording = read_clips(shard.companions[0]), edf.Excerpts(shard.path, CH_NAMES, other_names=OLD_NAMES)
        if absent := len(CLIP_EMOTIONS) - len(clips):
            yield Note("missing", f"Subject {shard.subject} has {len(clips)} of {len(CLIP_EMOTIONS)} clips.", absent)
        sfreq = recording.sfreq
        if (end := clips[-1].onset + clips[-1].duration) > (seconds := (recording.num_samples + 1) / sfreq):
            raise bad_file(shard.path, f"it lasts {seconds:.0f} s, but its last clip ends at {end:.0f} s")
        factor = _unit_factor(recording, clips)
        if factor != 1:
            unit = "microvolts" if factor < 1 else "volts"
            yield Note("repaired", f"Recordings do not state their unit, or another. By their size, they hold {unit}.")
        free = 0
        for trial, clip in enumerate(clips, start=1):
            start, stop = round(clip.onset * sfreq), round((clip.onset + clip.duration) * sfreq)
            first, free = min(max(start - round(BASELINE_SECONDS * sfreq), free), start), stop
            ratings = dict(zip(map(str.lower, SCALES), clip.ratings, strict=True))
            yield Trial(
                trial=str(trial),
                signal=recording.microvolts(first, stop) * factor,
                sfreq=sfreq,
                ch_names=CH_NAMES,
                stimulus=str(clip.number),
                label=self.DESCRIPTION.class_names.index(CLIP_EMOTIONS[clip.number - 1]),
                valence=ratings.pop("valence"),
                arousal=ratings.pop("arousal"),
                other_ratings=ratings,
                start=start - first,
                onset=clip.onset,
            )


def read_clips(path: Path) -> list[Clip]:
    """Returns the clips of an `events.tsv` in the order of time. Its other rows are markers."""
    numbers = ["video_index", "onset", "duration", *SCALES]
    with parsing(path, "TSV"):
        if path.stat().st_size > _MOST_TABLE_BYTES:
            raise bad_file(path, f"it has more than {_MOST_TABLE_BYTES:,} bytes")
        table = pd.read_csv(path, sep="\t", encoding="utf-8-sig", encoding_errors="replace", dtype=str, index_col=False)
        if absent := [name for name in (*numbers, "emotion_label") if name not in table]:
            raise bad_file(path, f"it lacks the columns {', '.join(absent)}")
        table = table.dropna(subset="video_index").astype(dict.fromkeys(numbers, float)).sort_values("onset")
    shown, ratings = table["video_index"], table[list(SCALES)]
    if table.empty or shown.duplicated().any() or not shown.isin(range(1, len(CLIP_EMOTIONS) + 1)).all():
        raise bad_file(path, f"its video_index should name each of the clips 1 to {len(CLIP_EMOTIONS)} at most once")
    ends = table["onset"] + table["duration"]
    if not ((table["onset"] >= ends.shift(fill_value=0)) & (table["duration"] > 0) & (ends < math.inf)).all():
        raise bad_file(path, "its clips overlap, or lack an onset or a duration")
    if ((ratings < 0) | (ratings > HIGHEST_RATING + 1e-6)).any(axis=None):
        raise bad_file(path, f"it has ratings outside 0 to {HIGHEST_RATING}")
    for number, emotion in zip(shown.astype(int), table["emotion_label"].fillna("").str.strip(), strict=True):
        if emotion.lower().replace(NEUTRAL_MARK, "neutral") != CLIP_EMOTIONS[number - 1]:
            raise bad_file(path, f"it calls clip {number} {emotion!r}, but that is one of {CLIP_EMOTIONS[number - 1]}")
    return [Clip(int(row[0]), row[1], row[2], tuple(row[3:])) for row in table[numbers].to_numpy().tolist()]


def _is_placeholder(path: Path) -> bool:
    if not path.exists():
        return True
    return path.stat().st_size <= _LARGEST_PLACEHOLDER and b"annex/objects/" in path.read_bytes()


def _unit_factor(recording: edf.Excerpts, clips: list[Clip]) -> float:
    """Returns what corrects a header's unit. In 33 it is garbled, and MNE then takes microvolts for volts."""
    sfreq = recording.sfreq
    spans = ((clip.onset * sfreq, (clip.onset + min(clip.duration, _UNIT_SECONDS)) * sfreq) for clip in clips)
    size = np.median([recording.microvolts(round(start), round(stop)).std(1) for start, stop in spans])
    return 1e-6 if size > _PLAUSIBLE_MICROVOLTS[1] else 1e6 if 0 < size < _PLAUSIBLE_MICROVOLTS[0] else 1
