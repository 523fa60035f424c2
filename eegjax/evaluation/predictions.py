"""The tables of predictions, with one row per window or per trial, and the table of folds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from eegjax.data.trials import ID_COLUMNS, Trials
from eegjax.data.windows import Windowing
from eegjax.splits import Fold
from eegjax.target import Target

_SIDES = ("pretraining", "train", "validation", "test")


def window_predictions(
    trials: Trials,
    folds: Sequence[Fold],
    side: str,
    logits: Sequence[Float[np.ndarray, "window class"]],
    windowing: Windowing,
) -> pd.DataFrame:
    """Returns the table of each fold's `test` or `validation` windows, with windows and folds counted from 1.

    A fold with logits that are not finite is left out.
    """
    kept = {index: of_fold for index, of_fold in enumerate(logits) if np.isfinite(of_fold).all()}
    windows = windowing.cut(trials, np.concatenate([getattr(folds[index], side) for index in kept]))
    answers = trials.target.answers(np.concatenate(list(kept.values()), dtype=float))
    table = trials.table[ID_COLUMNS].iloc[windows.rows].reset_index(drop=True)
    table["window"] = windowing.numbers(trials, windows)
    table["fold"] = np.repeat(np.add(list(kept), 1), list(map(len, kept.values())))
    table["label"] = folds[0].labels_in(trials.table)[windows.rows]
    return table.join(trials.target.table(answers))


def trial_predictions(predictions: pd.DataFrame, target: Target, *, vote: str = "mean_logits") -> pd.DataFrame:
    """Returns one row per trial, decided by the mean logits of its windows or by their majority."""
    return target.by_trial(predictions, [*ID_COLUMNS, "fold", "label"], vote)


def fold_table(trials: Trials, folds: Sequence[Fold], labelled: Sequence[np.ndarray]) -> pd.DataFrame:
    """Returns one row per fold and trial with the trial's side, from which anyone can check for leaks.

    Args:
        labelled: For each fold, all the rows whose labels its method reads.
    """
    parts = [
        (number, side, rows)
        for number, (fold, read) in enumerate(zip(folds, labelled, strict=True), start=1)
        for side, rows in zip(
            _SIDES, (np.setdiff1d(read, fold.rows), fold.train, fold.validation, fold.test), strict=True
        )
    ]
    numbers, sides, rows = zip(*parts, strict=True)
    sizes = list(map(len, rows))
    ids = trials.table[ID_COLUMNS].iloc[np.concatenate(rows)].reset_index(drop=True)
    return pd.DataFrame({"fold": np.repeat(numbers, sizes), "side": np.repeat(sides, sizes)}).join(ids)
