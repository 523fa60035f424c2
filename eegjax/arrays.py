"""Corpora as arrays or `mne.Epochs`, protocols for them, and the cohort trainer on plain arrays."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from eegjax.config import resolve
from eegjax.data.arrays import as_windows
from eegjax.data.cache import digest
from eegjax.data.trials import ID_COLUMNS, UNLABELLED, trials_from_arrays
from eegjax.data.windows import Windowing, read_windows
from eegjax.errors import UserError
from eegjax.experiment.fitting import train_plan
from eegjax.experiment.folding import untested_fold
from eegjax.experiment.loading import open_labelled
from eegjax.experiment.outputs import describe, fold_record
from eegjax.experiment.plan import Plan, checked_candidates, inputs_of, preprocess_and_cut
from eegjax.reporting.notes import show_notes
from eegjax.splits import make_folds
from eegjax.trained import TrainedModel
from eegjax.trained.runs import model_of_folds, require_weights

Indices = Int[np.ndarray, " window"]


@dataclasses.dataclass(frozen=True)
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
        self, protocol: str, *, num_folds: int = 5, identification: bool = False
    ) -> list[tuple[Indices, Indices]]:
        """Returns a protocol's training and test windows for each fold, which scikit-learn takes as `cv`."""
        trial_of = self.metadata.groupby(ID_COLUMNS, sort=False).ngroup().to_numpy()
        table = self.metadata.drop_duplicates(ID_COLUMNS).reset_index(drop=True)
        folds = make_folds(
            table, protocol, validation_fraction=0, seed=0, num_folds=num_folds, identification=identification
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
    metadata.insert(len(ID_COLUMNS), "window", windows.starts // windowing.stride + 1)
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
    config.data.update(dataset="arrays", target="label", scaling="training", align=False)
    config.protocol.name = "loto" if groups is None else "loso"
    if given.sfreq is None or not given.sfreq > 0:
        raise UserError("An array does not say its sampling rate. Give sfreq, in Hz.")
    for name, values in {"y": y, "groups": y if groups is None else groups}.items():
        if np.shape(values) != (len(given.data),) or pd.isna(np.asarray(values)).any():
            raise UserError(f"{name} must hold one value for each of the {len(given.data)} windows, and no NaN.")
    classes, labels = np.unique(y, return_inverse=True)
    trials = trials_from_arrays(given.data, labels, sfreq=given.sfreq)
    table = trials.table if groups is None else trials.table.assign(subject=np.asarray(groups).astype(str))
    trials = dataclasses.replace(
        trials, table=table, class_names=tuple(map(str, classes)), ch_names=given.ch_names or trials.ch_names
    )

    candidates, windowing = checked_candidates(config), Windowing(given.data.shape[2], given.data.shape[2])
    sets = [np.arange(len(trials))[np.asarray(rows)] for rows in training_sets]
    if not sets or any(len(set(labels[rows])) < 2 for rows in sets):
        raise UserError("Each training set needs windows of at least two classes.")
    # A fold is named by its windows, so that its randomness does not depend on what else is in the array.
    names = [f"set {digest(table['key'].iloc[rows].tolist(), labels[rows])}" for rows in sets]
    folds = [
        untested_fold(config, table, rows, candidates, name)
        for name, rows in dict(zip(names, sets, strict=True)).items()
    ]
    plan = Plan(trials, windowing, folds, candidates, inputs_of(candidates, trials, windowing))
    description = describe(config, plan) | {"ch_names": trials.ch_names}
    require_weights(description)
    choices, notes = train_plan(config, plan)
    show_notes(notes)
    fitted = {part.member: part.outcome.fitted for choice in choices for part in choice.parts}
    records = {choice.fold.name: fold_record(choice) for choice in choices}
    return [
        model_of_folds(description, [records[name]], lambda members: [fitted[own] for own in members]) for name in names
    ]
