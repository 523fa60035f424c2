"""Running an experiment in its work directory."""

import copy
import functools
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict
from rich.console import RenderableType

from eegjax.challenges.eegain_tracks import ROWS, TRACK_PROTOCOLS, Row
from eegjax.config import resolve
from eegjax.console import show, show_notes
from eegjax.data.cache import discard
from eegjax.data.seen import content_columns, trial_digests
from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.evaluation.verdict import ROW_MARKS, caveats
from eegjax.experiment.finished_people import FinishedPeople
from eegjax.experiment.loading import downloads_of, refuse_ignored, task_of
from eegjax.experiment.outputs import make_outputs
from eegjax.experiment.plan import PERMUTED, Plan, make_plan
from eegjax.experiment.shortening import ways_to_shorten
from eegjax.experiment.workdir import claim_workdir, plan_in, plan_unless_outdated, require_no_conflict
from eegjax.hosts import on_leader
from eegjax.methods.forecast import Forecast
from eegjax.methods.method import Fitted
from eegjax.methods.store import Store, fit_members, training_notes
from eegjax.report.estimate import estimate_view
from eegjax.report.provisional import PROVISIONAL
from eegjax.report.relevance import report_run
from eegjax.report.results import Results, load_results
from eegjax.report.tensorboard import EventFiles
from eegjax.target import Classes
from eegjax.trained import TrainedModel
from eegjax.trained.description import require_weights
from eegjax.trained.runs import CHECKPOINTS, FINAL_MODEL, model_of_folds, seen_in_run


def train_and_evaluate(config: ConfigDict, workdir: str | Path, *, overwrite: bool = False) -> Results:
    """Runs the experiment that a config describes, and writes its files to `workdir`.

    An interrupted run goes on from its checkpoints, and a finished one is read back.

    Args:
        overwrite: Whether to discard the run that `workdir` holds, and start again.

    Raises:
        UserError: For a wrong key, value, path or file, before training starts.

    Examples:
        >>> config = eegjax.load_config("quickstart")
        >>> config.model.name, config.protocol.name = "lda", "loso"
        >>> results = eegjax.train_and_evaluate(config, "runs/example")
        >>> (results.workdir / "predictions.csv").exists()
        True
    """
    started, config = time.perf_counter(), resolve(config)
    if (plan := plan_unless_outdated(config, workdir, overwrite=overwrite)) is None:
        return on_leader(lambda: load_results(workdir))
    return run_plan(plan, workdir, overwrite=overwrite, started=started)


def fit_final(config: ConfigDict, workdir: str | Path, *, overwrite: bool = False) -> TrainedModel:
    """Returns one model trained on all labelled trials, and saves it in `workdir`, beside any cross-validation.

    Where an epoch or a candidate has to be chosen, validation trials are held out as the protocol would.

    Examples:
        >>> config = eegjax.load_config("quickstart")
        >>> config.model.name, config.protocol.name = "lda", "loso"
        >>> eegjax.fit_final(config, "runs/example").class_names
        ['negative', 'neutral', 'positive']
    """
    plan = plan_in(resolve(config), workdir, overwrite=overwrite, final=True)
    require_weights(plan.description)
    with claim_workdir(workdir, plan, overwrite=overwrite) as folder:
        (fitted,), _, store = _train(plan, folder)
        table = plan.study.trials.table.assign(**content_columns(plan.study.trials.table))
        seen = seen_in_run(plan.description, trial_digests(table, plan.study.source), ["train"] * len(table))
        model = model_of_folds(plan.description | {"seen": seen.to_stored()}, [fitted.record()], store.learned)
        on_leader(lambda: model.save(folder / FINAL_MODEL))
    return model


def dry_run(config: ConfigDict) -> RenderableType:
    """Returns a view of what a resolved config would train, and its memory and time."""
    refuse_ignored(config)
    plan = make_plan(config)
    return estimate_view(plan.method, plan.study, plan.members, caveats=caveats(plan.description))


def run_track(config: ConfigDict, track: str, workdir: Path, *, overwrite: bool) -> Mapping[Row, dict[str, Any]]:
    """Returns the summary of each row of an EEGain track whose corpus is there. The config gives the procedure."""
    if task_of(config) is not Classes:
        raise UserError("The challenge's tracks are classification. Unset data.task, or use `eegjax train`.")
    corpora, downloads = list(dict.fromkeys(dataset for dataset, _ in ROWS)), downloads_of(config)
    if not (sources := downloads.find(corpora)):
        raise UserError(downloads.missing_message(corpora))
    if missing := [name for name in corpora if name not in sources]:
        show(downloads.missing_message(missing))
    runs, summaries = {}, {}
    # All are planned first, so that no mistake shows only after days of training.
    for dataset, target in (row for row in ROWS if row[0] in sources):
        row_config, folder = copy.deepcopy(config), workdir / f"{dataset}_{target}"
        row_config.data.update(dataset=dataset, target=target, source=sources[dataset], sources=())
        row_config.protocol.name = TRACK_PROTOCOLS[track]
        runs[dataset, target] = plan_in(row_config, folder, overwrite=overwrite, in_track=True), folder
        if not overwrite:
            require_no_conflict(*runs[dataset, target])
    for row, (plan, folder) in runs.items():
        show(" ".join(row))
        summaries[row] = run_plan(plan, folder, overwrite=overwrite, started=time.perf_counter()).summary
    return summaries


def run_plan(
    plan: Plan,
    workdir: str | Path | None,
    *,
    overwrite: bool,
    started: float,
    trained: list[Fitted] | None = None,
    report: bool = True,
) -> Results:
    """Trains and scores a plan: in its work directory, or without one in memory.

    Args:
        trained: Its members, if they were trained with those of other plans.
    """
    if workdir is None:
        return make_outputs(plan, *_train(plan, None, trained)[:2], None, started)
    with claim_workdir(workdir, plan, overwrite=overwrite) as folder:
        store = None
        if on_leader((folder / "results.json").exists):
            show(f"{workdir} holds this run, finished, so nothing is trained. --overwrite would train it again.")
            show(*caveats(plan.description))
        else:
            fitted, notes, store = _train(plan, folder, trained)
            on_leader(lambda: make_outputs(plan, fitted, notes, folder, started))
        on_leader(lambda: discard(folder / PROVISIONAL))
        results = on_leader(lambda: load_results(folder))
        if marks := [mark for mark in ROW_MARKS if plan.description[mark] and not results.summary.get(mark)]:
            show(f"Warning: this release marks such a run as {' and '.join(marks)}, unlike its stored results.")
        if report and (store or not on_leader((folder / "report.html").exists)):
            report_run(results, plan.study, plan.folds, store or Store(folder / CHECKPOINTS))
        return results


def _train(
    plan: Plan, folder: Path | None, trained: list[Fitted] | None = None
) -> tuple[list[Fitted], tuple[Note, ...], Store]:
    show(*caveats(plan.description))
    show_notes(plan.study.trials.notes)
    store = _store_in(folder, plan) if folder else Store(wants_models=False)
    if trained:
        store.keep(trained, now=True)
        fitted, notes = trained, training_notes(trained, plan.members)
    else:
        tested_in = folder if len(plan.folds[0].test) else None  # A final model has nothing to score.
        store.on_fitted = FinishedPeople(plan, tested_in).add if tested_in else None
        ways = functools.partial(ways_to_shorten, plan, tested_in)
        store.forecast = Forecast(plan.method, plan.study, plan.members, store, ways)
        fitted, notes = fit_members(plan.method, plan.study, plan.members, store)
    show_notes(notes)
    return fitted, notes, store


def _store_in(folder: Path, plan: Plan) -> Store:
    prefix = "".join(f"{mark}/" for mark in ROW_MARKS if plan.description[mark])
    events = EventFiles(folder / "tensorboard", prefix=prefix)
    return Store(
        folder / CHECKPOINTS,
        every_seconds=plan.config.cohort.checkpoint_seconds,
        on_history=lambda member, history: None if member.startswith(PERMUTED) else events.extend(member, history),
    )
