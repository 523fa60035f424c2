"""The data types of a corpus builder: the corpus's description, its fixed split, its shards and its trials."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

UNLABELLED = -1

# 1 GiB of float32: half of what one record can hold, and 80 times SEED's longest trial.
MAX_VALUES_PER_TRIAL = 2**28

UNREACHABLE = (
    "Its page has been reported unreachable for months. If it still is, write to the authors, or use the open "
    "corpus faced."
)

Side = Literal["train", "validation", "test", ""]


def default_data_dir() -> Path:
    """Returns `TFDS_DATA_DIR`, or else TFDS's default. TFDS's own function is slow to import."""
    return Path(os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets").expanduser().absolute()


def ids(numbers: Iterable[int]) -> tuple[str, ...]:
    """Returns numbers as text ids."""
    return tuple(str(number) for number in numbers)


@dataclasses.dataclass(frozen=True)
class SubjectSplit:
    """A fixed split by people. Everyone who is not listed is trained on."""

    test: tuple[str, ...] = ()
    unassigned: tuple[str, ...] = ()

    def side(self, subject: str) -> Side:
        """Returns the side of the split that a person is on."""
        if subject in self.unassigned:
            return ""
        return "test" if subject in self.test else "train"


class Peripheral(NamedTuple):
    """A channel beside the EEG. Its kind is a value of `data.signals`, and its unit is empty if that is not known."""

    name: str
    kind: str
    unit: str
    sfreq: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Description:
    """What is known about a corpus without its files.

    Attributes:
        how_to_obtain: A sentence that tells the user where to get the files.
        reported_unreachable: Whether users have reported that the page which it names does not answer.
        folder_name: The corpus's folder under TFDS's manual directory.
        class_names: The corpus's own classes; empty if it has only ratings.
        polarities: For each class, "negative", "neutral" or "positive", if the corpus groups them so.
        default_threshold: The highest rating that counts as low; None if it has no ratings.
        subjects: Everyone in a complete download.
        in_order: Whether a session's trials are known to be numbered in the order of time.
        features: Whether channels are features rather than microvolts, with NaN for a missing value.
        body: The channels that a build with `body=True` stores in place of the EEG.
        options: The values that each setting of the reader may take, with the default first.
    """

    title: str
    homepage: str
    citation: str
    how_to_obtain: str
    reported_unreachable: bool = False
    folder_name: str
    class_names: tuple[str, ...] = ()
    polarities: tuple[str, ...] = ()
    default_threshold: float | None = None
    subjects: tuple[str, ...]
    fixed_split: SubjectSplit
    in_order: bool = False
    features: bool = False
    body: tuple[Peripheral, ...] = ()
    options: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)

    def default_source(self, data_dir: Path) -> Path:
        """Returns the corpus's folder under TFDS's manual directory."""
        return data_dir / "downloads" / "manual" / self.folder_name


@dataclasses.dataclass(frozen=True)
class Shard:
    """Trials of one person that are read together. Several shards may name the same file.

    Attributes:
        companions: Every other file that affects these trials, such as their labels. They are part of the cache key.
        split: The side of the fixed split, for corpora that do not split by people.
    """

    path: Path
    subject: str
    session: str = "1"
    companions: tuple[Path, ...] = ()
    split: Side | None = None

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that the shard is made from."""
        return (self.path, *self.companions)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trial:
    """One whole, unfiltered trial.

    Attributes:
        signal: Microvolts as (channel, time), in any real type. A `Peripheral` has its own unit, and may have NaN.
        subset: The corpus's own name for the part that the trial is in, such as `val_subject`.
        other_ratings: On further scales, by name. They are in the trial table, and in no example.
        onset: If it was cut from a recording of the whole session, the seconds into that. It too is only in the table.
        start: The first sample of the stimulus.
        stop: The sample after its last; None for the end of the signal.
    """

    trial: str
    signal: np.ndarray
    sfreq: float
    ch_names: tuple[str, ...]
    stimulus: str = ""
    subset: str = ""
    label: int = UNLABELLED
    valence: float = math.nan
    arousal: float = math.nan
    dominance: float = math.nan
    other_ratings: Mapping[str, float] = dataclasses.field(default_factory=dict)
    onset: float | None = None
    start: int = 0
    stop: int | None = None
