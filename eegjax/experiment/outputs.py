"""A finished run's results, and their files up to `results.json`. Test labels are read here, after training."""

import dataclasses
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegjax import files
from eegjax.challenges.submissions import write_submissions
from eegjax.data.properties import without_padded
from eegjax.data.seen import content_columns
from eegjax.data.trials import Note
from eegjax.evaluation.controls import Controls
from eegjax.evaluation.correlation import evidence_of
from eegjax.evaluation.levels import by_level, score_levels
from eegjax.evaluation.predictions import fold_table, window_predictions
from eegjax.evaluation.statistics import Evidence, assess, permuted_away
from eegjax.evaluation.verdict import row_marks
from eegjax.experiment.loading import is_official_split
from eegjax.experiment.plan import Plan
from eegjax.methods.method import Fitted
from eegjax.report.results import Results, environment
from eegjax.splits import Fold, describe_folds
from eegjax.target import is_labelled


def make_outputs(
    plan: Plan, results: Sequence[Fitted], notes: Sequence[Note], folder: Path | None, started: float
) -> Results:
    """Scores the results of `plan.members`. A folder gets the tables, a challenge's files, and last `results.json`."""
    trials, windowing, design = plan.study.trials, plan.study.windowing, plan.study.design
    by_name, labels = {fitted.name: fitted for fitted in results}, trials.table["label"].to_numpy()
    vote, marks = plan.config.protocol.vote, row_marks(plan.description)

    def predictions_of(folds: Sequence[Fold], side: str) -> pd.DataFrame:
        each = (by_name[fold.name] for fold in folds)
        logits = [getattr(fitted, f"{side}_logits") * (1 if fitted.trained else np.nan) for fitted in each]
        return window_predictions(trials, folds, side, logits, windowing)

    predictions, results = predictions_of(plan.folds, "test"), results[: len(plan.folds)]
    tables = {
        "predictions": files.with_hidden_labels_empty(predictions.assign(**marks)),
        "folds": fold_table(trials, plan.folds, plan.labelled),
        "design": design.to_stored()[1].assign(**content_columns(trials.table)),
    }
    if histories := list(_histories(results)):
        tables["history"] = pd.concat(histories, ignore_index=True).assign(**marks)

    levels = by_level(predictions, trials, vote=vote)
    scores: dict[str, Any] = {"scores": None, "baselines": None, "statistics": None}
    if is_labelled(labels).all():
        # A repeat in which everything diverged has no score.
        scored = (folds for folds in plan.permutations if any(by_name[fold.name].trained for fold in folds))
        repeats = (predictions, *(predictions_of(folds, "test") for folds in scored))
        real, *null = (evidence_of([table], design, trials.class_names) for table in repeats)
        scores = score_levels(levels, design, trials, plan.folds, windowing)
        retrained = [evidence.score for evidence in null]
        scores["statistics"] = assess(real, retrained, _controls(plan, predictions, real, retrained))
    elif len(validation := predictions_of(plan.folds, "validation")):
        tables["validation"] = files.with_hidden_labels_empty(validation)
        design = design.under(None, [(fold.train, fold.validation) for fold in plan.folds], labels)
        validated = by_level(validation, trials, vote=vote)
        scores["validation"] = score_levels(validated, design, trials, plan.folds, windowing)
    task = {"dataset": plan.config.data.dataset, "target": plan.config.data.target, "class_names": trials.class_names}
    if folder:
        for name, table in tables.items():
            files.write_table(table, folder / f"{name}.csv")
    summary = {
        "format_version": files.FORMAT_VERSION,
        **plan.description,
        "study": describe_folds(trials.table, plan.study.design, [(fold.labelled, fold.test) for fold in plan.folds]),
        "parameters": [model.count_parameters(plan.study) for model in plan.method.models()],
        **environment(),
        "notes": [dataclasses.asdict(note) for note in (*trials.notes, *notes)],
        **scores,
        "submissions": write_submissions(levels["trial"], folder, **task)
        if folder and is_official_split(plan.config)
        else [],
        "folds": [{"fold": number, **fitted.record()} for number, fitted in enumerate(results, start=1)],
        "seconds": round(time.perf_counter() - started, 1),
    }
    if folder:
        files.write_json(summary, folder / "results.json")
    return Results(files.as_json(summary), tables["predictions"], None, tables)


def _controls(plan: Plan, predictions: pd.DataFrame, evidence: Evidence, retrained: Sequence[float]) -> dict[str, Any]:
    table, design = plan.study.trials.table, evidence.design
    controls = Controls(table, plan.sides, evidence, exempt=permuted_away(design, retrained))
    unpadded = without_padded(predictions, design.rows_of(predictions), table)
    return {"scores": controls.scores(), **controls.judge(evidence.of_windows(unpadded))}


def _histories(results: Sequence[Fitted]) -> Iterator[pd.DataFrame]:
    for number, fitted in enumerate(results, start=1):
        for index, (_, model) in fitted.models.items():
            if model.history:
                epochs = range(1, len(model.history["train_loss"]) + 1)
                yield pd.DataFrame({"fold": number, "candidate": index, "epoch": epochs, **model.history})
