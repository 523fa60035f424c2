"""The cohort trainer on plain arrays."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from eegjax.config import resolve
from eegjax.console import show_notes
from eegjax.data.cache import digest
from eegjax.data.trials import trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.experiment.arrays import Indices
from eegjax.experiment.fitting import train_plan
from eegjax.experiment.folding import untested_fold
from eegjax.experiment.outputs import describe, fold_record
from eegjax.experiment.plan import Plan, checked_candidates, inputs_of
from eegjax.readers.in_memory import as_windows
from eegjax.splits import Design
from eegjax.trained import TrainedModel
from eegjax.trained.runs import model_of_folds, require_weights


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
    if given.sfreq is None:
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
    try:
        sets = [np.arange(len(trials))[np.asarray(rows)] for rows in training_sets]
    except IndexError as error:
        raise UserError(f"Each training set must hold indices of the {len(trials)} windows: {error}") from error
    if not sets or any(rows.ndim != 1 or len(set(labels[rows])) < 2 for rows in sets):
        raise UserError("Give a list of training sets, each with the indices of windows of at least two classes.")
    # A fold is named by its windows, so that its randomness does not depend on what else is in the array.
    names = [f"set {digest(table['key'].iloc[rows].tolist(), labels[rows])}" for rows in sets]
    folds = [
        untested_fold(config, table, rows, candidates, name)
        for name, rows in dict(zip(names, sets, strict=True)).items()
    ]
    plan = Plan(trials, windowing, Design.of(table), folds, candidates, inputs_of(candidates, trials, windowing))
    description = describe(config, plan) | {"ch_names": trials.ch_names}
    require_weights(description)
    choices, notes = train_plan(config, plan)
    show_notes(notes)
    fitted = {part.member: part.outcome.fitted for choice in choices for part in choice.parts}
    records = {choice.fold.name: fold_record(choice) for choice in choices}
    return [
        model_of_folds(description, [records[name]], lambda members: [fitted[own] for own in members]) for name in names
    ]
