"""`Trials`, the common form of every dataset: a table of trials, and a reader for each one's signal."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from datasets_tfds.bands import band_of
from datasets_tfds.corpus import UNLABELLED as UNLABELLED
from datasets_tfds.notes import Note as Note
from eegjax.data.body.sensors import EEG, OTHER, TOPICS, Offer, kind_of_feature
from eegjax.target import Classes, Target, target_of

ID_COLUMNS = ["dataset", "subject", "session", "trial"]
RAW = "raw "  # With a name after it, a column of numbers as they were given.
BODY, MOVEMENT = "body", "movement"
ARRAYS = "arrays"  # The dataset of signals that were given in memory.
TABLE = "table"  # The dataset of a user's table of features.

SignalReader = Callable[[], Float[np.ndarray, "channel time"]]


@dataclasses.dataclass(frozen=True)
class Trials:
    """A set of trials with the same channels. Signals stay on disk until they are read.

    Attributes:
        table: One row per trial, indexed from 0, with the columns

            - `dataset`, `subject`, `session`, `trial`: text ids that together are unique. A hidden subject is empty.
            - `stimulus`: text that is equal for trials that showed the same thing; empty if unknown.
            - `label`: an index into `class_names`, or `UNLABELLED`. In regression it is the number as a float, or NaN.
            - `valence`, `arousal`, `dominance`: raw ratings; NaN where there are none.
            - `raw NAME`: a corpus's `other_ratings`, or the numbers of a user's tables, for the metadata.
            - `split`: the side of the fixed split: `train`, `validation`, `test`, or empty for neither.
            - `subset`: the corpus's own name for that part, such as `val_subject`; empty if it has none.
            - `sfreq`, `num_samples`: the rate and length of what the trial's reader returns.
            - `start`, `stop`: the samples that belong to the stimulus, without the baseline around it.
            - `key`: a digest that changes whenever the trial's samples could have changed.
            - `recording`, `onset`: if trials were cut from longer recordings, text that is equal for those of one
              recording, and the seconds into it.
            - `timeline`, `time`: if some trials are epochs, the same for the recordings that those were cut from.
            - `listed_stimulus`: for a user's files, the stimulus without what their events say of it.
            - `recorded_sfreq`, `flat`, `still`, `copy`: once they are examined, the files' rate, the numbers of the
              flat channels as text, the stretches of padding in seconds, and a number that copies of one signal share.
            - `padded`, `padding`, `rejected`: once they are cut, the windows that padding reaches, their share, and the
              share that artefacts have cost.
            - `too_large`: with `data.reject_uv`, the number of windows that it has dropped.
            - `cropped_at`: once they are preprocessed, the seconds from the stimulus's start to their own.
            - `breaks`: if some trials are interrupted, their `Breaks`, and None for the others.
            - `body`: if signals of the body are used, the trial's `BodyChannel`s, until they have become features.
            - `movement`: if it was recorded and is no input, the means of its features, for the controls.
        readers: For each row, a picklable function that returns float32 microvolts.
        features: Whether channels are features rather than microvolts, with NaN for a missing value.
        waves: The channels that are EEG nevertheless.
        recorded: The EEG channels that a new recording needs, if each channel is computed from several.
        offers: The channels of the body that the source has.
        other_targets: The columns of the user's tables that could have given the classes.
        other_ratings: The further scales on which a corpus's people rated.
        polarities: For each of a corpus's classes, whether it is negative, neutral or positive, if the corpus says.
        formats: The detected formats of the user's files, and the number of files in each.
        memory_cache: Derived signals by key. It replaces the disk cache for trials that were given as arrays.
    """

    table: pd.DataFrame
    readers: Sequence[SignalReader]
    ch_names: tuple[str, ...]
    class_names: tuple[str, ...]
    notes: tuple[Note, ...] = ()
    simulated: bool = False
    features: bool = False
    waves: tuple[str, ...] = ()
    recorded: tuple[str, ...] = ()
    offers: tuple[Offer, ...] = ()
    other_targets: tuple[str, ...] = ()
    other_ratings: tuple[str, ...] = ()
    polarities: tuple[str, ...] = ()
    formats: tuple[tuple[str, int], ...] = ()
    memory_cache: dict[str, np.ndarray] | None = None

    def __len__(self) -> int:
        return len(self.table)

    @property
    def in_memory(self) -> bool:
        """Whether the signals were given as arrays rather than files."""
        return self.memory_cache is not None

    @property
    def eeg(self) -> tuple[str, ...]:
        """The channels that are no features."""
        return tuple(name for name in self.ch_names if not self.features or name in self.waves)

    @property
    def topics(self) -> tuple[str, ...]:
        """For each channel "eeg", or what the feature tells of, such as "heart" or "alpha"."""
        eeg = set(self.eeg)
        return tuple(
            EEG if name in eeg else band_of(name) or TOPICS.get(kind_of_feature(name), OTHER) for name in self.ch_names
        )

    @property
    def sfreq(self) -> float:
        """The one sampling rate of preprocessed trials."""
        (sfreq,) = self.table["sfreq"].unique()
        return float(sfreq)

    @property
    def labels(self) -> np.ndarray:
        """The column `label`."""
        return self.table["label"].to_numpy()

    @property
    def target(self) -> Target:
        """What the labels are. Every named class has an output, whether or not a trial has it."""
        return Classes(len(self.class_names)) if self.class_names else target_of(self.labels)

    def select(self, rows: Sequence[int] | np.ndarray) -> Self:
        """Returns the trials at these positions."""
        table = self.table.iloc[list(rows)].reset_index(drop=True)
        return dataclasses.replace(self, table=table, readers=[self.readers[row] for row in rows])

    def with_notes(self, *notes: Note) -> Self:
        """Returns the same trials with further notes."""
        return dataclasses.replace(self, notes=(*self.notes, *notes))


def describe_trial(row: pd.Series | Mapping[str, Any]) -> str:
    """Returns a trial's subject, session and id, for use in a message."""
    return f"subject {row['subject']}, session {row['session']}, trial {row['trial']}"


def trials_from_arrays(
    signals: Sequence[Float[np.ndarray, "channel time"]] | np.ndarray,
    labels: Sequence[int] | np.ndarray,
    *,
    sfreq: float,
    ch_names: Sequence[str] | None = None,
    class_names: Iterable[object] | None = None,
) -> Trials:
    """Returns signals in memory as the trials of one subject, by default with numbers for classes and channels.

    In regression, the labels are floats and `class_names` is empty.
    """
    arrays = [np.asarray(signal, dtype=np.float32) for signal in signals]
    lengths = [array.shape[1] for array in arrays]
    table = pd.DataFrame(
        {"dataset": ARRAYS, "subject": "1", "session": "1", "trial": [str(row + 1) for row in range(len(arrays))]}
    ).assign(stimulus="", label=labels, valence=np.nan, arousal=np.nan, dominance=np.nan, split="", subset="")
    keys = [hashlib.sha256(array.tobytes()).hexdigest()[:16] for array in arrays]
    return Trials(
        table=table.assign(sfreq=float(sfreq), num_samples=lengths, start=0, stop=lengths, key=keys),
        readers=[functools.partial(np.asarray, array) for array in arrays],
        ch_names=tuple(map(str, ch_names or range(len(arrays[0])))),
        class_names=tuple(map(str, range(max(labels) + 1) if class_names is None else class_names)),
        memory_cache={},
    )
