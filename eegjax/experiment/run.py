"""Training a plan, scoring it and writing its files."""

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from eegjax.config import resolve
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.experiment.choice import Choice, choose
from eegjax.experiment.evaluation import by_level, predictions_of, score_levels
from eegjax.experiment.jobs import list_jobs, resources_of
from eegjax.experiment.plan import Plan, make_plan
from eegjax.experiment.workdir import CHECKPOINTS, claim_workdir, describe_run
from eegjax.hosts import on_leader
from eegjax.reporting import files, results
from eegjax.reporting.folds import fold_table
from eegjax.reporting.notes import SIMULATED, show, show_notes
from eegjax.reporting.submissions import write_submissions
from eegjax.reporting.summary import summary_html
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.member import Member, divergence_notes


def train_and_evaluate(config: ConfigDict, workdir: str | Path, *, overwrite: bool = False) -> results.Results:
    """Runs the experiment that a config describes, and writes its files to `workdir`.

    An interrupted run goes on from its checkpoints, and a finished one is read back.

    Args:
        overwrite: Whether to discard the run that `workdir` holds, and start again.

    Raises:
        UserError: For a wrong key, value, path or file, before training starts.
    """
    started = time.perf_counter()
    config = resolve(config)
    return run_plan(config, make_plan(config), workdir, overwrite=overwrite, started=started)


def run_plan(
    config: ConfigDict, plan: Plan, workdir: str | Path, *, overwrite: bool, started: float
) -> results.Results:
    """Does the part of `train_and_evaluate` that follows its checks. `started` is from `time.perf_counter`."""
    with claim_workdir(workdir, describe_run(config, plan), overwrite=overwrite) as folder:
        if not on_leader((folder / "results.json").exists):
            show(*[SIMULATED] * plan.trials.simulated)
            show_notes(plan.trials.notes)
            checkpoints = Checkpoints(folder / CHECKPOINTS, every_seconds=config.cohort.checkpoint_seconds)
            choices, notes = _train(config, plan, checkpoints)
            on_leader(lambda: _write(config, plan, choices, notes, folder, started))
        else:
            show(f"{workdir} holds this run, finished, so nothing is trained. --overwrite would train it again.")
        return on_leader(lambda: results.load_results(folder))


def _train(config: ConfigDict, plan: Plan, checkpoints: Checkpoints) -> tuple[list[Choice], list[Note]]:
    if not checkpoints.is_empty:
        show("Going on from the checkpoints.")
    members: list[Member] = []
    outcomes, notes = [], []
    for job in list_jobs(config, plan):
        found, remarks = job.run(resources_of(config), checkpoints)
        members += job.members
        outcomes += found
        notes += remarks
    notes += divergence_notes(members, outcomes)
    show_notes(notes)
    choices = choose(config, plan, {member.name: outcome for member, outcome in zip(members, outcomes, strict=True)})
    if not any(choice.outcome.usable for choice in choices):
        raise UserError("Every model diverged, so there is nothing to score. Lower train.learning_rate.")
    return choices, notes


def _write(
    config: ConfigDict, plan: Plan, choices: Sequence[Choice], notes: Sequence[Note], folder: Path, started: float
) -> None:
    trials, predictions = plan.trials, predictions_of(plan, choices, "test")
    levels = by_level(config, plan, predictions)
    files.write_predictions(predictions, folder / "predictions.csv")
    files.write_table(fold_table(trials, plan.folds), folder / "folds.csv")
    scores: dict[str, Any] = {"scores": None, "baselines": None}
    if not plan.test_is_hidden:
        scores = score_levels(plan, levels)
    elif len(validation := predictions_of(plan, choices, "validation")):
        files.write_predictions(validation, folder / "validation.csv")
        scores["validation"] = score_levels(plan, by_level(config, plan, validation))
    official = config.protocol.name == "fixed" and not config.protocol.test_subjects
    challenge = {"dataset": config.data.dataset, "target": config.data.target, "class_names": trials.class_names}
    summary = {
        "format_version": results.FORMAT_VERSION,
        "config": config.to_dict(),
        **results.environment(),
        "simulated": trials.simulated,
        "class_names": trials.class_names,
        "ch_names": plan.inputs[0].trials.ch_names if len(plan.inputs) == 1 else trials.ch_names,
        "notes": [dataclasses.asdict(note) for note in (*trials.notes, *notes)],
        **scores,
        "submissions": write_submissions(levels["trial"], folder, **challenge) if official else [],
        "folds": [choice.record for choice in choices],
        "seconds": round(time.perf_counter() - started, 1),
    }
    files.write_text(summary_html(files.as_json(summary)), folder / "report.html")
    files.write_json(summary, folder / "results.json")  # Last, because it marks the run as finished.
