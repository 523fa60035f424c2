"""A run's scores per window and per trial, and those of the trivial baselines."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from eegjax.data.trials import ID_COLUMNS, Trials
from eegjax.data.windows import Windowing
from eegjax.evaluation.predictions import trial_predictions
from eegjax.splits import Design, Fold


def by_level(predictions: pd.DataFrame, trials: Trials, *, vote: str) -> dict[str, pd.DataFrame]:
    """Returns the predictions per window and per trial, each with the trial table's `subset` column."""
    levels = {"window": predictions, "trial": trial_predictions(predictions, trials.target, vote=vote)}
    subsets = trials.table[[*ID_COLUMNS, "subset"]]
    return {level: table.merge(subsets, on=ID_COLUMNS, how="left") for level, table in levels.items()}


def score_levels(
    levels: dict[str, pd.DataFrame], design: Design, trials: Trials, folds: Sequence[Fold], windowing: Windowing
) -> dict[str, Any]:
    """Returns the entries `scores` and `baselines` of `results.json`."""
    score, baselines = functools.partial(trials.target.scored, within_people=design.within_people), {}
    for name, model in trials.target.baselines.items():
        labels = (fold.labels_in(trials.table)[windowing.cut(trials, fold.labelled).rows] for fold in folds)
        guesses = np.stack([trials.target.guess(model, of_fold) for of_fold in labels])
        baselines[name] = {level: score(table, guesses=guesses[table["fold"] - 1]) for level, table in levels.items()}
    return {"scores": {level: score(table) for level, table in levels.items()}, "baselines": baselines}
