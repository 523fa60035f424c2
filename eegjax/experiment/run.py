"""Running an experiment in its work directory."""

import copy
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict
from rich.console import RenderableType

from eegjax.challenges.eegain_tracks import ROWS, TRACK_PROTOCOLS, Row
from eegjax.config import resolve
from eegjax.console import show, show_notes
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.evaluation.verdict import ROW_MARKS, caveats
from eegjax.experiment.loading import downloads_of, is_official_split, refuse_ignored
from eegjax.experiment.outputs import write_outputs
from eegjax.experiment.plan import PERMUTED, Plan, make_plan
from eegjax.experiment.workdir import claim_workdir, plan_in, plan_unless_outdated, require_no_conflict
from eegjax.hosts import on_leader
from eegjax.report.estimate import estimate_view
from eegjax.report.relevance import report_run
from eegjax.report.results import Results, load_results
from eegjax.report.tensorboard import EventFiles
from eegjax.trained import TrainedModel
from eegjax.trained.description import require_weights
from eegjax.trained.runs import CHECKPOINTS, FINAL_MODEL, model_of_folds, seen_in_run
from eegjax.trained.seen import content_columns, trial_digests
from eegjax.training.checkpoints import Checkpoints
from eegjax.training.choice import Choice, fit_and_choose


def train_and_evaluate(config: ConfigDict, workdir: str | Path, *, overwrite: bool = False) -> Results:
    """Runs the experiment that a config describes, and writes its files to `workdir`.

    An interrupted run goes on from its checkpoints, and a finished one is read back.

    Args:
        overwrite: Whether to discard the run that `workdir` holds, and start again.

    Raises:
        UserError: For a wrong key, value, path or file, before training starts.
    """
    started, config = time.perf_counter(), resolve(config)
    if (plan := plan_unless_outdated(config, workdir, overwrite=overwrite)) is None:
        return on_leader(lambda: load_results(workdir))
    return _run(config, plan, workdir, overwrite=overwrite, started=started)


def fit_final(config: ConfigDict, workdir: str | Path, *, overwrite: bool = False) -> TrainedModel:
    """Returns one model trained on all labelled trials, and saves it in `workdir`, beside any cross-validation.

    Where an epoch or a candidate has to be chosen, validation trials are held out as the protocol would.
    """
    plan = plan_in(config := resolve(config), workdir, overwrite=overwrite, final=True)
    require_weights(plan.description)
    with claim_workdir(workdir, plan, overwrite=overwrite) as folder:
        (choice,), _, checkpoints = _train(plan, folder, config.cohort.checkpoint_seconds)
        table = plan.trials.table.assign(**content_columns(plan.trials.table))
        seen = seen_in_run(plan.description, trial_digests(table, config.data.source), ["train"] * len(table))
        model = model_of_folds(plan.description | {"seen": seen.to_stored()}, [choice.record()], checkpoints.learned)
        on_leader(lambda: model.save(folder / FINAL_MODEL))
    return model


def dry_run(config: ConfigDict) -> RenderableType:
    """Returns a view of what a resolved config would train, and its memory and time."""
    refuse_ignored(config)
    plan = make_plan(config)
    marks = caveats(plan.description)
    return estimate_view(
        plan.search, plan.trials, plan.windowing, plan.all_folds, placement=plan.placement, caveats=marks
    )


def run_track(config: ConfigDict, track: str, workdir: Path, *, overwrite: bool) -> Mapping[Row, dict[str, Any]]:
    """Returns the summary of each row of an EEGain track whose corpus is there. The config gives the procedure."""
    corpora, downloads = list(dict.fromkeys(dataset for dataset, _ in ROWS)), downloads_of(config)
    if not (sources := downloads.find(corpora)):
        raise UserError(downloads.missing_message(corpora))
    if missing := [name for name in corpora if name not in sources]:
        show(downloads.missing_message(missing))
    runs, summaries = {}, {}
    # All are planned first, so that no mistake shows only after days of training.
    for dataset, target in (row for row in ROWS if row[0] in sources):
        own, folder = copy.deepcopy(config), workdir / f"{dataset}_{target}"
        own.data.update(dataset=dataset, target=target, source=sources[dataset], sources=())
        own.protocol.name = TRACK_PROTOCOLS[track]
        runs[dataset, target] = own, (plan := plan_in(own, folder, overwrite=overwrite, in_track=True)), folder
        if not overwrite:
            require_no_conflict(folder, plan)
    for row, arguments in runs.items():
        show(" ".join(row))
        summaries[row] = _run(*arguments, overwrite=overwrite, started=time.perf_counter()).summary
    return summaries


def _run(config: ConfigDict, plan: Plan, workdir: str | Path, *, overwrite: bool, started: float) -> Results:
    task = {"dataset": config.data.dataset, "target": config.data.target} if is_official_split(config) else None
    with claim_workdir(workdir, plan, overwrite=overwrite) as folder:
        checkpoints = None
        if on_leader((folder / "results.json").exists):
            show(f"{workdir} holds this run, finished, so nothing is trained. --overwrite would train it again.")
            show(*caveats(plan.description))
        else:
            choices, notes, checkpoints = _train(plan, folder, config.cohort.checkpoint_seconds)
            on_leader(lambda: write_outputs(plan, choices, notes, folder, task=task, started=started))
        results = on_leader(lambda: load_results(folder))
        if checkpoints or not on_leader((folder / "report.html").exists):
            report_run(
                results, plan.trials, plan.windowing, plan.folds, checkpoints or Checkpoints(folder / CHECKPOINTS)
            )
        return results


def _train(plan: Plan, folder: Path, every_seconds: float) -> tuple[list[Choice], tuple[Note, ...], Checkpoints]:
    show(*caveats(plan.description))
    show_notes(plan.trials.notes)
    events = EventFiles(folder / "tensorboard", prefix="".join(f"{own}/" for own in ROW_MARKS if plan.description[own]))
    checkpoints = Checkpoints(
        folder / CHECKPOINTS,
        every_seconds=every_seconds,
        on_history=lambda member, history: None if member.startswith(PERMUTED) else events.extend(member, history),
    )
    if any(checkpoints.epochs_done(own.member(fold)) for own in plan.search.candidates for fold in plan.folds):
        show("Going on from the checkpoints.")
    choices, notes = fit_and_choose(
        plan.search, plan.trials, plan.windowing, plan.all_folds, placement=plan.placement, checkpoints=checkpoints
    )
    show_notes(notes)
    return choices, notes, checkpoints
