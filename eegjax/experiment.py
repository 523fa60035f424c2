"""From a config to results. Nothing below this module reads a config."""

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np
from ml_collections import ConfigDict
from rich.console import Console

from eegjax.config import resolve
from eegjax.data.channels import hemisphere_order, pick_channels
from eegjax.data.corpora import default_threshold, open_corpus
from eegjax.data.preprocessing import preprocess
from eegjax.data.targets import assign_labels, select_subjects
from eegjax.data.trials import Note, Trials
from eegjax.data.windows import Windowing, drop_short_trials
from eegjax.errors import UserError, require_choice
from eegjax.models.registry import NETWORKS, build_network
from eegjax.progress import progress_bar
from eegjax.reporting import results, scores
from eegjax.reporting.folds import fold_records, fold_table
from eegjax.reporting.predictions import trial_predictions, window_predictions
from eegjax.reporting.summary import SIMULATED, note_view, summary_html
from eegjax.simulation import cached_simulation
from eegjax.splits import PROTOCOLS, Fold, fold_notes, make_folds
from eegjax.training import trivial
from eegjax.training.cohort import Cohort
from eegjax.training.devices import choose_layout
from eegjax.training.member import Member, Outcome, divergence_notes
from eegjax.training.program import Settings
from eegjax.training.selection import CRITERIA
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
    require_choice("model", config.model.name, [*NETWORKS, *trivial.TRIVIAL_MODELS])
    require_choice("protocol", config.protocol.name, PROTOCOLS)
    require_choice("value of train.select_by", config.train.select_by, CRITERIA)

    trials = _open_trials(config)
    _make_folds(config, trials)  # An unsuitable protocol is refused before the slow preprocessing.
    trials = _fit_channels(config, _preprocess(config, trials))
    windowing = Windowing.from_seconds(
        config.data.window_seconds, overlap_seconds=config.data.overlap_seconds, sfreq=trials.sfreq
    )
    trials = drop_short_trials(trials, windowing)
    folds = _make_folds(config, trials)
    trials = trials.with_notes(*fold_notes(trials.table, folds))
    network = None if config.model.name in trivial.TRIVIAL_MODELS else _build_network(config, trials, windowing)

    with claim_workdir(workdir, config=config.to_dict(), trials=trials, overwrite=overwrite) as folder:
        if trials.simulated:
            Console(stderr=True).print(SIMULATED, style="bold yellow")
        _show(trials.notes)
        outcomes = _train(config, network, trials, folds, windowing)
        diverged = divergence_notes(folds, outcomes)
        _show(diverged)
        found = _evaluate(config, trials.with_notes(*diverged), folds, outcomes, windowing, started)
        results.write_table(found.predictions, folder / "predictions.csv")
        results.write_table(fold_table(trials, folds), folder / "folds.csv")
        results.write_text(summary_html(found.summary), folder / "report.html")
        results.write_json(found.summary, folder / "results.json")
    return found


def _open_trials(config: ConfigDict) -> Trials:
    data, source = config.data, config.data.source
    if config.simulation.enabled:
        if source:
            raise UserError(
                f"This config simulates its data, so it would ignore data.source ({source}). "
                "Choose a config for real data, or set simulation.enabled=False."
            )
        settings = {key: value for key, value in config.simulation.items() if key != "enabled"}
        source = cached_simulation(data.dataset, **settings)
    with progress_bar(f"Reading {data.dataset}") as progress:
        trials = open_corpus(data.dataset, source, progress=progress)
    if config.simulation.enabled:  # Nobody is missing from a copy that was asked to be small.
        trials = dataclasses.replace(trials, notes=tuple(note for note in trials.notes if note.kind != "missing"))
    threshold = default_threshold(data.dataset) if data.threshold is None else data.threshold
    trials = assign_labels(select_subjects(trials, data.subjects), target=data.target, threshold=threshold)
    return pick_channels(trials, data.channels)


def _preprocess(config: ConfigDict, trials: Trials) -> Trials:
    keys = ("sfreq", "l_freq", "h_freq", "notch_freq", "start_seconds", "stop_seconds")
    with progress_bar("Preprocessing") as progress:
        return preprocess(trials, **{key: config.data[key] for key in keys}, progress=progress)


def _fit_channels(config: ConfigDict, trials: Trials) -> Trials:
    """Orders the channels as the model needs them. It follows preprocessing so that all models share one cache."""
    if not getattr(NETWORKS.get(config.model.name), "by_hemisphere", False):
        return trials
    if not (order := hemisphere_order(trials.ch_names)):
        raise UserError(
            f"Model {config.model.name!r} compares the hemispheres, but the channels {', '.join(trials.ch_names)} "
            "include no mirrored pair such as F3 and F4. Use 10-20 names, or another model such as 'eegnet'."
        )
    return pick_channels(trials, order)


def _make_folds(config: ConfigDict, trials: Trials) -> list[Fold]:
    return make_folds(
        trials.table,
        config.protocol.name,
        validation_fraction=config.protocol.validation_fraction,
        test_subjects=config.protocol.test_subjects,
        seed=config.seed,
    )


def _build_network(config: ConfigDict, trials: Trials, windowing: Windowing) -> nn.Module:
    options = config.model.options.to_dict()
    if config.model.dropout_rate is not None:
        options["dropout_rate"] = config.model.dropout_rate
    return build_network(
        config.model.name,
        num_classes=len(trials.class_names),
        sfreq=trials.sfreq,
        window_shape=(len(trials.ch_names), windowing.length),
        options=options,
    )


def _train(
    config: ConfigDict, network: nn.Module | None, trials: Trials, folds: Sequence[Fold], windowing: Windowing
) -> list[Outcome]:
    train = config.train
    members = [Member(fold, config.seed, train.learning_rate, train.weight_decay) for fold in folds]
    if network is None:
        return [trivial.guess(config.model.name, trials, member, windowing) for member in members]
    settings = Settings(**{field.name: train[field.name] for field in dataclasses.fields(Settings)})
    layout = choose_layout(len(members), width=config.cohort.width)
    cohort = Cohort(network, trials, members, windowing=windowing, settings=settings, layout=layout)
    with progress_bar(f"Training {len(members)} models") as progress:
        return [dataclasses.replace(outcome, fitted={}) for outcome in cohort.run(progress)]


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
    for name in trivial.TRIVIAL_MODELS:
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


def _show(notes: Sequence[Note]) -> None:
    for note in notes:
        Console(stderr=True, soft_wrap=True).print(note_view(dataclasses.asdict(note)))
