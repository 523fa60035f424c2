"""Training a plan, scoring it and writing its files."""

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from rich.console import Console

from eegjax.config import resolve
from eegjax.data.trials import Trials
from eegjax.data.windows import Windowing
from eegjax.experiment.fitting import fit_folds
from eegjax.experiment.plan import make_plan
from eegjax.models.registry import TRIVIAL_MODELS
from eegjax.reporting import results, scores
from eegjax.reporting.folds import fold_records, fold_table
from eegjax.reporting.notes import SIMULATED, show_notes
from eegjax.reporting.predictions import trial_predictions, window_predictions
from eegjax.reporting.summary import summary_html
from eegjax.splits import Fold
from eegjax.training import trivial
from eegjax.training.member import Outcome, divergence_notes
from eegjax.workdir import claim_workdir


def train_and_evaluate(config: ConfigDict, workdir: str | Path, *, overwrite: bool = False) -> results.Results:
    """Runs the experiment that a config describes, and writes its files to `workdir`.

    Args:
        overwrite: Whether to replace a different run that `workdir` holds.

    Raises:
        UserError: For a wrong key, value, path or file, before training starts.
    """
    started = time.perf_counter()
    config = resolve(config)
    plan = make_plan(config)
    trials, folds = plan.trials, plan.folds
    with claim_workdir(workdir, config=config.to_dict(), trials=trials, overwrite=overwrite) as folder:
        if trials.simulated:
            Console(stderr=True).print(SIMULATED)
        show_notes(trials.notes)
        outcomes = fit_folds(config, plan.network, trials, folds, plan.windowing)
        diverged = divergence_notes(folds, outcomes)
        show_notes(diverged)
        found = _evaluate(config, trials.with_notes(*diverged), folds, outcomes, plan.windowing, started)
        results.write_table(found.predictions, folder / "predictions.csv")
        results.write_table(fold_table(trials, folds), folder / "folds.csv")
        results.write_text(summary_html(found.summary), folder / "report.html")
        results.write_json(found.summary, folder / "results.json")
    return found


def _evaluate(
    config: ConfigDict,
    trials: Trials,
    folds: Sequence[Fold],
    outcomes: Sequence[Outcome],
    windowing: Windowing,
    started: float,
) -> results.Results:
    predictions = window_predictions(trials, folds, [outcome.test_logits for outcome in outcomes], windowing)
    levels = {"window": predictions, "trial": trial_predictions(predictions)}
    baselines = {}
    for name in TRIVIAL_MODELS:
        guesses = np.stack([trivial.guess_probabilities(name, trials, fold, windowing) for fold in folds])
        baselines[name] = {level: scores.baseline_scores(table, guesses) for level, table in levels.items()}
    summary: dict[str, Any] = {
        "format_version": results.FORMAT_VERSION,
        "config": config.to_dict(),
        **results.environment(),
        "simulated": trials.simulated,
        "class_names": trials.class_names,
        "ch_names": trials.ch_names,
        "notes": [dataclasses.asdict(note) for note in trials.notes],
        "scores": {level: scores.model_scores(table) for level, table in levels.items()},
        "baselines": baselines,
        "folds": fold_records(folds, outcomes),
        "seconds": round(time.perf_counter() - started, 1),
    }
    return results.Results(results.as_json(summary), predictions)
