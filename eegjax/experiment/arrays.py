"""Configs and arrays: a corpus as arrays or `mne.Epochs`, and a config's training on the user's own arrays."""

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import mne
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from eegjax.config import default_config, resolve
from eegjax.config.defaults import given_keys
from eegjax.console import show_notes
from eegjax.data.exposure import Exposure
from eegjax.data.pipeline import Pipeline
from eegjax.data.trials import ID_COLUMNS, UNLABELLED
from eegjax.data.windows import read_windows
from eegjax.evaluation.verdict import confound_text
from eegjax.experiment.candidates import method_of, unused_notes, validation_fraction
from eegjax.experiment.loading import open_labelled, preprocess_and_cut, refuse_ignored
from eegjax.experiment.plan import folds_of
from eegjax.readers.in_memory import GivenWindows, as_windows
from eegjax.splits import Design, design_under
from eegjax.splits.audit import Audit
from eegjax.trained import TrainedModel
from eegjax.trained.from_windows import fit_windows

Indices = Int[np.ndarray, " window"]


class _NotGiven(int):
    """The default of an argument, told apart from the same number when it is passed."""


_FIVE = _NotGiven(5)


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

    _origin: ClassVar[tuple[dict[str, Any], pd.DataFrame] | None] = None  # `load_data` sets its config and trial table.

    def __repr__(self) -> str:
        shape = "{} windows x {} channels x {} samples".format(*self.X.shape)
        return f"<WindowedData: {shape} at {self.sfreq:g} Hz, classes {', '.join(self.class_names)}>"

    def to_epochs(self) -> mne.EpochsArray:
        """Returns the windows in volts, with the metadata. An event's code is its class's index plus 1."""
        events = np.stack([np.arange(len(self.y)) * self.X.shape[2], np.zeros_like(self.y), self.y + 1], axis=1)
        names = dict(enumerate(self.class_names)) | {UNLABELLED: "hidden"}
        codes = {names[label]: label + 1 for label in np.unique(self.y).tolist()}
        info = mne.create_info(list(self.ch_names), self.sfreq, "eeg")
        return mne.EpochsArray(self.X * 1e-6, info, events, event_id=codes, metadata=self.metadata, verbose="error")

    def splits(
        self, protocol: str, *, num_folds: int = _FIVE, identification: bool = False, allow_confounded: bool = False
    ) -> list[tuple[Indices, Indices]]:
        """Returns a protocol's training and test windows for each fold, which scikit-learn takes as `cv`.

        They are the folds of a run with the config that the data were loaded with, unless an argument says otherwise.
        """
        trial_of = self.metadata.groupby(ID_COLUMNS, sort=False).ngroup().to_numpy()
        table = self.metadata.drop_duplicates(ID_COLUMNS).reset_index(drop=True)
        config, trials = self._origin or (default_config().to_dict() | {"seed": 0}, table)
        table, keys = table.merge(trials.filter([*ID_COLUMNS, "recording", "onset"]), "left"), config["protocol"]
        design = Design.of(table, identification=identification or config["data"]["target"] == "subject")
        overrides = {
            "name": protocol,
            "test_subjects": keys["test_subjects"] if protocol == keys["name"] else (),
            "num_folds": keys["num_folds"] if num_folds is _FIVE else num_folds,
            "allow_confounded": allow_confounded or keys["allow_confounded"],
        }
        folds = folds_of(keys | overrides, table, design, seed=config["seed"], validation_fraction=0)
        if (pipeline := Pipeline.of(config["data"])).session_settings:
            sessions = design.groups["session"]
            exposures = [Exposure(labelled=fold.labelled) | pipeline.reads(sessions, fold.rows) for fold in folds]
            findings = Audit(table, design_under(design, protocol, folds, table)).judge(folds, exposures)
            if findings.marks()["confounded"]:
                warnings.warn(f"With these folds, {confound_text(findings.design.confound)}", stacklevel=2)

        def windows_of(rows: Indices) -> Indices:
            return np.flatnonzero(np.isin(trial_of, rows))

        return [(windows_of(fold.labelled), windows_of(fold.test)) for fold in folds]


def load_data(config: ConfigDict) -> WindowedData:
    """Returns the windows that a config's `data` describes, all in memory."""
    config = resolve(config)
    method_of(config)  # For its checks.
    refuse_ignored(config)
    trials, windowing = preprocess_and_cut(config, open_labelled(config))
    show_notes(trials.notes)
    windows = windowing.cut(trials, np.arange(len(trials)))
    columns = [*ID_COLUMNS, "stimulus", "split", "subset", "label"]
    metadata = trials.table[columns].iloc[windows.rows].reset_index(drop=True)
    metadata.insert(len(ID_COLUMNS), "window", windowing.numbers(trials, windows))
    x, y = read_windows(trials, windows, windowing.length), metadata["label"].to_numpy(copy=True)
    data = WindowedData(x, y, metadata, trials.class_names, trials.ch_names, trials.sfreq)
    vars(data)["_origin"] = config.to_dict(), trials.table
    return data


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
    config, windows = resolve(config), as_windows(X, ch_names=ch_names, sfreq=sfreq)
    return fit_arrays(config, given_keys(config), windows, y, training_sets, groups)


def fit_arrays(
    config: ConfigDict, given: Iterable[str], windows: GivenWindows, y: Any, sets: Sequence[Any], groups: Any
) -> list[TrainedModel]:
    """As `train_cohort`, for a resolved config and the keys that the user has given."""
    fraction = validation_fraction(method := method_of(config, of_arrays=True), config)
    notes = unused_notes(method, config, given, validated=fraction > 0)
    return fit_windows(method, windows, y, sets, groups=groups, fraction=fraction, seed=config.seed, notes=notes)
