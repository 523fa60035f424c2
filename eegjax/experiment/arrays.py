"""Configs and arrays: a corpus as arrays or `mne.Epochs`, and a config's training on the user's own arrays."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from eegjax.config import resolve
from eegjax.console import show_notes
from eegjax.data.trials import ID_COLUMNS, UNLABELLED
from eegjax.data.windows import read_windows
from eegjax.experiment.loading import open_labelled, preprocess_and_cut, refuse_ignored
from eegjax.experiment.plan import placement_of, search_of
from eegjax.readers.in_memory import as_windows
from eegjax.splits import Design, make_folds
from eegjax.trained import TrainedModel
from eegjax.trained.from_windows import fit_windows

Indices = Int[np.ndarray, " window"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class WindowedData:
    """A corpus as preprocessed windows.

    Attributes:
        X: Float32 microvolts.
        y: Indices into `class_names`; -1 where a test label is hidden.
        metadata: For each window: `dataset`, `subject`, `session`, `trial`, `window`, `stimulus`, `split`, `subset`
            and `label`.
    """

    X: Float[np.ndarray, "window channel time"]
    y: Indices
    metadata: pd.DataFrame
    class_names: tuple[str, ...]
    ch_names: tuple[str, ...]
    sfreq: float

    def __repr__(self) -> str:
        shape = "{} windows x {} channels x {} samples".format(*self.X.shape)
        return f"<WindowedData: {shape} at {self.sfreq:g} Hz, classes {', '.join(self.class_names)}>"

    def to_epochs(self) -> mne.EpochsArray:
        """Returns the windows in volts, with the metadata. An event's code is its class's index plus 1."""
        events = np.stack([np.arange(len(self.y)) * self.X.shape[2], np.zeros_like(self.y), self.y + 1], axis=1)
        codes = {
            self.class_names[label] if label != UNLABELLED else "hidden": label + 1
            for label in np.unique(self.y).tolist()
        }
        info = mne.create_info(list(self.ch_names), self.sfreq, "eeg")
        return mne.EpochsArray(self.X * 1e-6, info, events, event_id=codes, metadata=self.metadata, verbose="error")

    def splits(
        self, protocol: str, *, num_folds: int = 5, identification: bool = False, allow_confounded: bool = False
    ) -> list[tuple[Indices, Indices]]:
        """Returns a protocol's training and test windows for each fold, which scikit-learn takes as `cv`."""
        trial_of = self.metadata.groupby(ID_COLUMNS, sort=False).ngroup().to_numpy()
        table = self.metadata.drop_duplicates(ID_COLUMNS).reset_index(drop=True)
        folds = make_folds(
            table,
            protocol,
            validation_fraction=0,
            seed=0,
            num_folds=num_folds,
            design=Design.of(table, identification=identification),
            allow_confounded=allow_confounded,
        )
        sides = [(np.concatenate([fold.train, fold.validation]), fold.test) for fold in folds]
        return [
            (np.flatnonzero(np.isin(trial_of, train)), np.flatnonzero(np.isin(trial_of, test))) for train, test in sides
        ]


def load_data(config: ConfigDict) -> WindowedData:
    """Returns the windows that a config's `data` describes, all in memory."""
    config = resolve(config)
    search_of(config)  # For its checks.
    refuse_ignored(config)
    trials, windowing = preprocess_and_cut(config, open_labelled(config))
    show_notes(trials.notes)
    windows = windowing.cut(trials, np.arange(len(trials)))
    metadata = (
        trials.table[[*ID_COLUMNS, "stimulus", "split", "subset", "label"]].iloc[windows.rows].reset_index(drop=True)
    )
    metadata.insert(len(ID_COLUMNS), "window", windowing.numbers(trials, windows))
    x, y = read_windows(trials, windows, windowing.length), metadata["label"].to_numpy(copy=True)
    return WindowedData(x, y, metadata, trials.class_names, trials.ch_names, trials.sfreq)


def train_cohort(
    X: Any,
    y: Sequence[Any] | np.ndarray,
    training_sets: Sequence[Indices],
    config: ConfigDict,
    *,
    sfreq: float | None = None,
    ch_names: Sequence[str] | None = None,
    groups: Sequence[Any] | np.ndarray | None = None,
) -> list[TrainedModel]:
    """Returns one model for each set of windows, all trained side by side. Each is what it would have been alone.

    Args:
        X: `mne.Epochs`, or an array of `(window, channel, time)` with its `sfreq`. It is not filtered.
        y: Each window's class. The models' classes are its sorted values, as text.
        config: Its `seed`, `model`, `train`, `augment`, `cohort` and `protocol.validation_fraction` apply.
        groups: Each window's person or trial. With them, validation holds out whole groups.
    """
    config, given = resolve(config), as_windows(X, ch_names=ch_names, sfreq=sfreq)
    settings = {"validation_fraction": config.protocol.validation_fraction, "seed": config.seed}
    return fit_windows(
        search_of(config), given, y, training_sets, groups=groups, placement=placement_of(config), **settings
    )
