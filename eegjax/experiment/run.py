"""Running an experiment in its work directory."""

import time
from pathlib import Path

from ml_collections import ConfigDict

from eegjax.config import resolve
from eegjax.console import show, show_notes
from eegjax.data.trials import Note
from eegjax.evaluation.verdict import ROW_MARKS, caveats
from eegjax.experiment.fitting import train_plan
from eegjax.experiment.folding import PERMUTED
from eegjax.experiment.jobs import member_of
from eegjax.experiment.outputs import describe, fold_record, marks_of, write_outputs
from eegjax.experiment.plan import Plan
from eegjax.experiment.workdir import claim_workdir, plan_in
from eegjax.hosts import on_leader
from eegjax.report.relevance import report_run
from eegjax.report.results import Results, load_results
from eegjax.report.tensorboard import EventFiles
from eegjax.trained import TrainedModel
from eegjax.trained.runs import CHECKPOINTS, FINAL_MODEL, model_of_folds, require_weights
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.choice import Choice


def train_and_evaluate(config: ConfigDict, workdir: str | Path, *, overwrite: bool = False) -> Results:
    """Runs the experiment that a config describes, and writes its files to `workdir`.

    An interrupted run goes on from its checkpoints, and a finished one is read back.

    Args:
        overwrite: Whether to discard the run that `workdir` holds, and start again.

    Raises:
        UserError: For a wrong key, value, path or file, before training starts.
    """
    started = time.perf_counter()
    config, plan = plan_in(resolve(config), workdir, overwrite=overwrite)
    return run_plan(config, plan, workdir, overwrite=overwrite, started=started)


def fit_final(config: ConfigDict, workdir: str | Path, *, overwrite: bool = False) -> TrainedModel:
    """Returns one model trained on all labelled trials, and saves it in `workdir`, beside any cross-validation.

    Where an epoch or a candidate has to be chosen, validation trials are held out as the protocol would.
    """
    config, plan = plan_in(resolve(config), workdir, overwrite=overwrite, final=True)
    description = describe(config, plan)
    require_weights(description)
    with claim_workdir(workdir, config, plan, overwrite=overwrite) as folder:
        (choice,), _, checkpoints = _train(config, plan, folder)
        model = model_of_folds(description, [fold_record(choice)], checkpoints.fitted)
        on_leader(lambda: model.save(folder / FINAL_MODEL))
    return model


def run_plan(config: ConfigDict, plan: Plan, workdir: str | Path, *, overwrite: bool, started: float) -> Results:
    """Does the part of `train_and_evaluate` that follows its checks. `started` is from `time.perf_counter`."""
    with claim_workdir(workdir, config, plan, overwrite=overwrite) as folder:
        checkpoints = None
        if on_leader((folder / "results.json").exists):
            show(f"{workdir} holds this run, finished, so nothing is trained. --overwrite would train it again.")
            show(*caveats(marks_of(config, plan)))
        else:
            choices, notes, checkpoints = _train(config, plan, folder)
            on_leader(lambda: write_outputs(config, plan, choices, notes, folder, started))
        results = on_leader(lambda: load_results(folder))
        if checkpoints or not on_leader((folder / "report.html").exists):
            report_run(plan, results, checkpoints or Checkpoints(folder / CHECKPOINTS))
        return results


def _train(config: ConfigDict, plan: Plan, folder: Path) -> tuple[list[Choice], list[Note], Checkpoints]:
    marks = marks_of(config, plan)
    show(*caveats(marks))
    show_notes(plan.trials.notes)
    events = EventFiles(folder / "tensorboard", prefix="".join(f"{word}/" for word in ROW_MARKS if marks[word]))
    checkpoints = Checkpoints(
        folder / CHECKPOINTS,
        every_seconds=config.cohort.checkpoint_seconds,
        on_history=lambda member, history: None if member.startswith(PERMUTED) else events.extend(member, history),
    )
    if any(checkpoints.epochs_done(member_of(own, fold)) for own in plan.candidates for fold in plan.folds):
        show("Going on from the checkpoints.")
    choices, notes = train_plan(config, plan, checkpoints)
    show_notes(notes)
    return choices, notes, checkpoints
