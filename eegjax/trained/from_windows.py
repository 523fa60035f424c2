"""Trained models from windows in memory."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from eegjax.console import show_notes
from eegjax.data.cache import digest
from eegjax.data.trials import Note, trials_from_arrays
from eegjax.data.windows import Windowing
from eegjax.errors import UserError
from eegjax.methods.method import Member, Method, Study
from eegjax.methods.store import Store, fit_members
from eegjax.readers.in_memory import GivenWindows, as_labels
from eegjax.splits import training_fold
from eegjax.trained.description import describe_models, require_weights
from eegjax.trained.model import TrainedModel
from eegjax.trained.runs import model_of_folds


def fit_windows(
    method: Method,
    given: GivenWindows,
    y: Any,
    training_sets: Sequence[Any],
    *,
    task: str | None,
    groups: Any,
    fraction: float,
    seed: int,
    notes: Sequence[Note] = (),
) -> list[TrainedModel]:
    """Returns one model for each set of indices. A `fraction` of its `groups`, or else of its windows, validates."""
    if given.sfreq is None:
        raise UserError("An array does not say its sampling rate. Give sfreq, in Hz.")
    classes, labels = as_labels(y, len(given.data), task)
    if groups is not None and (np.shape(groups) != labels.shape or pd.isna(np.asarray(groups)).any()):
        raise UserError(f"groups must hold one value for each of the {len(labels)} windows, and no NaN.")
    trials = trials_from_arrays(given.data, labels, sfreq=given.sfreq, ch_names=given.ch_names, class_names=classes)
    table = trials.table if groups is None else trials.table.assign(subject=np.asarray(groups).astype(str))
    trials, windowing = dataclasses.replace(trials, table=table), Windowing(given.data.shape[2], given.data.shape[2])
    try:
        sets = [np.arange(len(trials))[np.asarray(rows)] for rows in training_sets]
    except IndexError as error:
        raise UserError(f"Each training set must hold indices of the {len(trials)} windows: {error}") from error
    if not sets or any(rows.ndim != 1 or len(set(labels[rows])) < 2 for rows in sets):
        message = "Give a list of training sets, each with the indices of windows of at least two classes."
        raise UserError(trials.target.worded(message))

    # A fold is named by its windows, so that its randomness does not depend on what else is in the array.
    names = [f"set {digest(table['key'].iloc[rows].tolist(), labels[rows])}" for rows in sets]
    folds = [
        training_fold(table, rows, name, by_people=groups is not None, fraction=fraction, seed=seed)
        for name, rows in dict(zip(names, sets, strict=True)).items()
    ]
    method, preparing = method.prepare(study := Study.of(trials, windowing), folds)
    findings = study.audit.judge(folds, [method.reads(study, fold) for fold in folds])
    require_weights(description := describe_models(method, study, folds[0]))
    description["transductive"], store = findings.transductive, Store()
    results, training = fit_members(method, study, [Member(fold, seed) for fold in folds], store)
    show_notes([*notes, *preparing, *training])
    records = {fitted.name: fitted.record() for fitted in results}
    return [model_of_folds(description, [records[name]], store.learned) for name in names]
