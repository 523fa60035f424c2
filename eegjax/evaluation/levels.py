"""A run's scores per window and per trial, and those of the trivial baselines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from eegjax.data.trials import ID_COLUMNS, Trials
from eegjax.data.windows import Windowing
from eegjax.evaluation.baselines import guess_probabilities
from eegjax.evaluation.predictions import trial_predictions
from eegjax.evaluation.scores import baseline_scores, model_scores
from eegjax.models.registry import TRIVIAL_MODELS
from eegjax.splits import Design, Fold


def by_level(predictions: pd.DataFrame, trials: Trials, *, vote: str) -> dict[str, pd.DataFrame]:
    """Returns the predictions per window and per trial, each with the trial table's `subset` column."""
    levels = {"window": predictions, "trial": trial_predictions(predictions, vote=vote)}
    subsets = trials.table[[*ID_COLUMNS, "subset"]]
    return {level: table.merge(subsets, on=ID_COLUMNS, how="left") for level, table in levels.items()}


def score_levels(
    levels: dict[str, pd.DataFrame], design: Design, trials: Trials, folds: Sequence[Fold], windowing: Windowing
) -> dict[str, Any]:
    """Returns the entries `scores` and `baselines` of `results.json`."""
    baselines = {}
    for name in TRIVIAL_MODELS:
        guesses = np.stack([guess_probabilities(name, trials, fold, windowing) for fold in folds])
        baselines[name] = {level: baseline_scores(table, guesses, design) for level, table in levels.items()}
    return {"scores": {level: model_scores(table, design) for level, table in levels.items()}, "baselines": baselines}
