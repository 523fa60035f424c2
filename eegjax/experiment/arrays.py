"""A config's training on the user's own arrays."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from eegjax.config import resolve
from eegjax.config.defaults import given_keys
from eegjax.experiment.candidates import method_of, unused_notes, validation_fraction
from eegjax.experiment.windowed import WindowedData as WindowedData  # Earlier releases' pickles name it here.
from eegjax.readers.in_memory import GivenWindows, as_windows
from eegjax.splits.given import Indices
from eegjax.trained import TrainedModel
from eegjax.trained.from_windows import fit_windows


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
        y: Each window's class, or in regression its number. The models' classes are its sorted values, as text.
        training_sets: For each model, the indices of its windows.
        config: Its `seed`, `data.task`, `model`, `train`, `augment`, `cohort` and `protocol.validation_fraction` apply.
        groups: Each window's person or trial. With them, validation holds out whole groups.

    Examples:
        >>> config = eegjax.load_config("quickstart")
        >>> config.model.name = "lda"
        >>> data = eegjax.load_data(config)
        >>> training_sets = [train for train, _ in data.splits("loso")]
        >>> len(eegjax.train_cohort(data.X, data.y, training_sets, config, sfreq=data.sfreq))
        2
    """
    config, windows = resolve(config), as_windows(X, ch_names=ch_names, sfreq=sfreq)
    return fit_arrays(config, given_keys(config), windows, y, training_sets, groups)


def fit_arrays(
    config: ConfigDict, given: Iterable[str], windows: GivenWindows, y: Any, sets: Sequence[Any], groups: Any
) -> list[TrainedModel]:
    """As `train_cohort`, for a resolved config and the keys that the user has given."""
    fraction = validation_fraction(method := method_of(config, of_arrays=True), config)
    notes = unused_notes(method, config, given, validated=fraction > 0)
    return fit_windows(
        method, windows, y, sets, task=config.data.task, groups=groups, fraction=fraction, seed=config.seed, notes=notes
    )
