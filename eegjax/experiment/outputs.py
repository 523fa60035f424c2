"""The files of a finished run, up to `results.json`."""

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from eegjax import files
from eegjax.challenges.submissions import write_submissions
from eegjax.data.pipeline import Pipeline
from eegjax.data.targets import RATINGS
from eegjax.data.trials import Note
from eegjax.data.windows import read_windows
from eegjax.evaluation.predictions import fold_table
from eegjax.evaluation.verdict import row_marks
from eegjax.experiment.evaluation import by_level, predictions_of, score_levels, statistics_of
from eegjax.experiment.loading import is_official_split, threshold_of
from eegjax.experiment.plan import Plan
from eegjax.models.registry import find_network, has_epochs
from eegjax.readers.in_memory import typical_amplitude
from eegjax.report import results
from eegjax.training.choice import Choice

_SAMPLED_WINDOWS = 16


def write_outputs(
    config: ConfigDict, plan: Plan, all_choices: Sequence[Choice], notes: Sequence[Note], folder: Path, started: float
) -> None:
    """Scores the choices of `plan.all_folds`, and writes the tables and last `results.json`."""
    choices, description = all_choices[: len(plan.folds)], describe(config, plan)
    predictions = predictions_of(plan, choices, "test")
    levels, mark = by_level(config, plan, predictions), row_marks(description)
    files.write_predictions(predictions.assign(**mark), folder / "predictions.csv")
    files.write_table(fold_table(plan.trials, plan.folds), folder / "folds.csv")
    files.write_table(plan.design.to_stored()[1], folder / "design.csv")
    if histories := _histories(choices):
        files.write_table(pd.concat(histories).assign(**mark), folder / "history.csv")

    scores: dict[str, Any] = {"scores": None, "baselines": None, "statistics": None}
    if not plan.test_is_hidden:
        scores = score_levels(plan, levels, plan.design) | {"statistics": statistics_of(plan, predictions, all_choices)}
    elif len(validation := predictions_of(plan, choices, "validation")):
        files.write_predictions(validation, folder / "validation.csv")
        sides = [(fold.train, fold.validation) for fold in plan.folds]
        design = plan.design.under(None, sides, plan.trials.table["label"].to_numpy())
        scores["validation"] = score_levels(plan, by_level(config, plan, validation), design)
    task = {"dataset": config.data.dataset, "target": config.data.target, "class_names": plan.trials.class_names}
    summary = {
        "format_version": results.FORMAT_VERSION,
        **description,
        **results.environment(),
        "notes": [dataclasses.asdict(note) for note in (*plan.trials.notes, *notes)],
        **scores,
        "submissions": write_submissions(levels["trial"], folder, **task) if is_official_split(config) else [],
        "folds": [{"fold": number, **fold_record(choice)} for number, choice in enumerate(choices, start=1)],
        "seconds": round(time.perf_counter() - started, 1),
    }
    files.write_json(summary, folder / "results.json")


def describe(config: ConfigDict, plan: Plan) -> dict[str, Any]:
    """Returns the entries of `results.json` that say what was trained on what."""
    rated = config.data.target in RATINGS and config.data.dataset != "joint"
    kinds = [find_network(candidate.model) for candidate in plan.candidates]
    return {
        "config": config.to_dict(),
        **marks_of(config, plan),
        "class_names": plan.trials.class_names,
        "ch_names": plan.ch_names,
        "sfreq": plan.trials.sfreq,
        "windowing": dataclasses.asdict(plan.windowing),
        "amplitude": None if plan.trials.features else _training_amplitude(plan),
        "threshold": threshold_of(config) if rated else None,
        "candidates": [
            {
                "model": own.model,
                "options": own.options,
                "balance_classes": own.balance_classes,
                "paper": getattr(kind, "paper", ""),
                "has_epochs": has_epochs(kind),
            }
            for own, kind in zip(plan.candidates, kinds, strict=True)
        ],
    }


def marks_of(config: ConfigDict, plan: Plan) -> dict[str, Any]:
    """Returns the entries of `results.json` that every output has to mention."""
    return {
        "simulated": plan.trials.simulated,
        "transductive": Pipeline.of(config.data).transductive,
        "confounded": plan.design.confound == "person",
        "design": plan.design.to_stored()[0],
    }


def fold_record(choice: Choice) -> dict[str, Any]:
    """Returns a fold's entry in `results.json`."""
    models = [
        {
            "member": part.member,
            "candidate": part.candidate,
            "weight": part.weight,
            "best_epoch": part.outcome.best_epoch or None,
            "diverged_epoch": part.outcome.diverged_epoch or None,
        }
        for part in choice.parts
    ]
    scored = bool(models) and all(part.outcome.usable for part in choice.parts)
    return {"name": choice.fold.name, "scored": scored, "models": models, **choice.search}


def _training_amplitude(plan: Plan) -> float:
    windows = plan.windowing.cut(plan.trials, plan.folds[0].train)
    sample = windows.select(np.linspace(0, len(windows) - 1, _SAMPLED_WINDOWS).astype(int))
    return typical_amplitude(read_windows(plan.trials, sample, plan.windowing.length))


def _histories(choices: Sequence[Choice]) -> list[pd.DataFrame]:
    return [
        pd.DataFrame(
            {"fold": number, "candidate": part.candidate, "epoch": range(1, len(history["train_loss"]) + 1), **history}
        )
        for number, choice in enumerate(choices, start=1)
        for part in choice.parts
        if (history := part.outcome.history)
    ]
