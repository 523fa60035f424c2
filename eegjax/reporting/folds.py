"""What each fold trained on."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eegjax.data.trials import ID_COLUMNS, Trials
from eegjax.splits import Fold


def fold_table(trials: Trials, folds: Sequence[Fold]) -> pd.DataFrame:
    """Returns one row per fold and trial with the trial's side, from which anyone can check for leaks."""
    parts = [
        (number, side, getattr(fold, side))
        for number, fold in enumerate(folds, start=1)
        for side in ("train", "validation", "test")
    ]
    numbers, sides, rows = zip(*parts, strict=True)
    sizes = [len(own) for own in rows]
    ids = trials.table[ID_COLUMNS].iloc[np.concatenate(rows)].reset_index(drop=True)
    return pd.DataFrame({"fold": np.repeat(numbers, sizes), "side": np.repeat(sides, sizes)}).join(ids)
