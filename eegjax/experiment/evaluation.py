"""Scoring what the folds chose. This is the only place that reads test labels."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from eegjax.data.trials import ID_COLUMNS
from eegjax.evaluation import baselines as trivial
from eegjax.evaluation import scores
from eegjax.evaluation.predictions import trial_predictions, window_predictions
from eegjax.evaluation.statistics import Evidence, assess
from eegjax.experiment.plan import Plan
from eegjax.models.registry import TRIVIAL_MODELS
from eegjax.splits import Design
from eegjax.training.choice import Choice


def predictions_of(plan: Plan, choices: Sequence[Choice], side: str) -> pd.DataFrame:
    """Returns one row for each window of the folds' `test` or `validation` trials."""
    trials = dataclasses.replace(
        plan.trials, table=plan.trials.table.assign(label=choices[0].fold.labels_in(plan.trials.table))
    )
    rows = [getattr(choice.fold, side) for choice in choices]
    return window_predictions(trials, rows, [choice.logits(side) for choice in choices], plan.windowing)


def by_level(config: ConfigDict, plan: Plan, predictions: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Returns the tables of windows and of trials, with the corpus's own name for the set that each row is in."""
    levels = {"window": predictions, "trial": trial_predictions(predictions, vote=config.protocol.vote)}
    subsets = plan.trials.table[[*ID_COLUMNS, "subset"]]
    return {level: table.merge(subsets, on=ID_COLUMNS, how="left") for level, table in levels.items()}


def score_levels(plan: Plan, levels: dict[str, pd.DataFrame], design: Design) -> dict[str, Any]:
    """Returns the entries `scores` and `baselines` of `results.json`."""
    baselines = {}
    for name in TRIVIAL_MODELS:
        guesses = np.stack(
            [trivial.guess_probabilities(name, plan.trials, fold, plan.windowing) for fold in plan.folds]
        )
        baselines[name] = {level: scores.baseline_scores(table, guesses, design) for level, table in levels.items()}
    return {
        "scores": {level: scores.model_scores(table, design) for level, table in levels.items()},
        "baselines": baselines,
    }


def statistics_of(plan: Plan, predictions: pd.DataFrame, choices: Sequence[Choice]) -> dict[str, Any]:
    """Returns the entry `statistics`. `choices` are those of `plan.all_folds`."""

    def evidence(table: pd.DataFrame) -> Evidence:
        return Evidence.of_predictions(table, plan.design, len(plan.trials.class_names))

    by_name = {choice.fold.name: choice for choice in choices}
    repeats = [[by_name[fold.name] for fold in folds] for folds in plan.permutations]
    # A repeat in which everything diverged has no score.
    null = [evidence(predictions_of(plan, own, "test")).score for own in repeats if any(c.parts for c in own)]
    return assess(evidence(predictions), null)
