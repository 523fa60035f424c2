"""A corpus as arrays or `mne.Epochs`, with the protocols' folds."""

import dataclasses

import mne
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from eegjax.config import resolve
from eegjax.console import show_notes
from eegjax.data.trials import ID_COLUMNS, UNLABELLED
from eegjax.data.windows import read_windows
from eegjax.experiment.loading import open_labelled
from eegjax.experiment.plan import checked_candidates, preprocess_and_cut
from eegjax.splits import Design, make_folds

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
    checked_candidates(config)
    trials, windowing = preprocess_and_cut(config, open_labelled(config))
    show_notes(trials.notes)
    windows = windowing.cut(trials, np.arange(len(trials)))
    metadata = (
        trials.table[[*ID_COLUMNS, "stimulus", "split", "subset", "label"]].iloc[windows.rows].reset_index(drop=True)
    )
    metadata.insert(len(ID_COLUMNS), "window", windowing.numbers(windows))
    x, y = read_windows(trials, windows, windowing.length), metadata["label"].to_numpy(copy=True)
    return WindowedData(x, y, metadata, trials.class_names, trials.ch_names, trials.sfreq)
