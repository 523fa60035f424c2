"""The files of a finished run, up to `results.json`. This is the only place that reads test labels."""

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from eegjax import files
from eegjax.challenges.submissions import write_submissions
from eegjax.data.trials import UNLABELLED, Note
from eegjax.evaluation.levels import by_level, score_levels
from eegjax.evaluation.predictions import fold_table, window_predictions
from eegjax.evaluation.statistics import Evidence, assess
from eegjax.evaluation.verdict import row_marks
from eegjax.experiment.plan import Plan
from eegjax.report.results import environment
from eegjax.splits import Fold
from eegjax.trained.seen import content_columns
from eegjax.training.choice import Choice


def write_outputs(
    plan: Plan,
    choices: Sequence[Choice],
    notes: Sequence[Note],
    folder: Path,
    *,
    task: dict[str, str] | None,
    started: float,
) -> None:
    """Scores the choices of `plan.all_folds`, and writes the tables and last `results.json`.

    Args:
        task: The `dataset` and `target` for which to write a challenge's files, if the run tests on the official set.
    """
    trials, design, vote = plan.trials, plan.design, plan.search.criterion.vote
    by_name, labels = {choice.fold.name: choice for choice in choices}, trials.table["label"].to_numpy()

    def predictions_of(folds: Sequence[Fold], side: str) -> pd.DataFrame:
        return window_predictions(
            trials, folds, side, [by_name[own.name].logits(side) for own in folds], plan.windowing
        )

    predictions, marks, choices = (
        predictions_of(plan.folds, "test"),
        row_marks(plan.description),
        choices[: len(plan.folds)],
    )
    files.write_predictions(predictions.assign(**marks), folder / "predictions.csv")
    files.write_table(fold_table(trials, plan.folds), folder / "folds.csv")
    files.write_table(design.to_stored()[1].assign(**content_columns(trials.table)), folder / "design.csv")
    if histories := _histories(choices):
        files.write_table(pd.concat(histories).assign(**marks), folder / "history.csv")

    levels = by_level(predictions, trials, vote=vote)
    scores: dict[str, Any] = {"scores": None, "baselines": None, "statistics": None}
    if not (labels == UNLABELLED).any():
        # A repeat in which everything diverged has no score.
        repeats = [predictions_of(own, "test") for own in plan.permutations if any(by_name[f.name].fitted for f in own)]
        real, *null = (Evidence.of_predictions(own, design, len(trials.class_names)) for own in (predictions, *repeats))
        scores = score_levels(levels, design, trials, plan.folds, plan.windowing)
        scores["statistics"] = assess(real, [own.score for own in null])
    elif len(validation := predictions_of(plan.folds, "validation")):
        files.write_predictions(validation, folder / "validation.csv")
        design = design.under(None, [(fold.train, fold.validation) for fold in plan.folds], labels)
        scores["validation"] = score_levels(
            by_level(validation, trials, vote=vote), design, trials, plan.folds, plan.windowing
        )
    summary = {
        "format_version": files.FORMAT_VERSION,
        **plan.description,
        **environment(),
        "notes": [dataclasses.asdict(note) for note in (*trials.notes, *notes)],
        **scores,
        "submissions": write_submissions(levels["trial"], folder, **task, class_names=trials.class_names)
        if task
        else [],
        "folds": [{"fold": number, **choice.record()} for number, choice in enumerate(choices, start=1)],
        "seconds": round(time.perf_counter() - started, 1),
    }
    files.write_json(summary, folder / "results.json")


def _histories(choices: Sequence[Choice]) -> list[pd.DataFrame]:
    return [
        pd.DataFrame(
            {"fold": number, "candidate": index, "epoch": range(1, len(own.history["train_loss"]) + 1), **own.history}
        )
        for number, choice in enumerate(choices, start=1)
        for index, own in choice.fitted.items()
        if own.history
    ]
