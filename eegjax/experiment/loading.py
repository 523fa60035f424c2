"""From a config to the trials that it names, as recorded."""

import dataclasses

from ml_collections import ConfigDict

import datasets_tfds
from eegjax.data.channels import pick_channels
from eegjax.data.corpora import default_threshold, open_corpus
from eegjax.data.folder import open_folder
from eegjax.data.health import health_notes
from eegjax.data.targets import select_subjects
from eegjax.data.trials import Trials
from eegjax.errors import UserError, require_choice
from eegjax.progress import progress_bar
from eegjax.simulation import cached_simulation

DATASETS = (*datasets_tfds.BUILDERS, "folder")

_FOLDER_KEYS = ("recorded_sfreq", "unit", "events", "encoding")


def open_trials(config: ConfigDict) -> Trials:
    """Returns the chosen subjects' trials and channels, before any target is assigned."""
    data = config.data
    require_choice("dataset", data.dataset, DATASETS)
    trials = _open_folder(config) if data.dataset == "folder" else _open_corpus(config)
    return pick_channels(select_subjects(trials, data.subjects), data.channels)


def with_health_notes(trials: Trials) -> Trials:
    """Returns the trials with warnings about their signals."""
    with progress_bar("Checking the signals") as progress:
        return trials.with_notes(*health_notes(trials, progress=progress))


def threshold_of(config: ConfigDict) -> float | None:
    """Returns the highest rating that counts as low."""
    data = config.data
    return default_threshold(data.dataset) if data.threshold is None and data.dataset != "folder" else data.threshold


def _open_folder(config: ConfigDict) -> Trials:
    data = config.data
    if config.simulation.enabled or data.variant:
        raise UserError("simulation.enabled and data.variant are for published corpora, not for 'folder'. Unset them.")
    if not data.source:
        raise UserError(
            "Give your recordings with --config.data.source=PATH: a BIDS root, or a table with the columns "
            "file, subject and label."
        )
    return open_folder(
        data.source,
        channels=data.channels,
        sfreq=data.recorded_sfreq,
        unit=data.unit or None,
        events=data.events,
        encoding=data.encoding or None,
    )


def _open_corpus(config: ConfigDict) -> Trials:
    data, source = config.data, config.data.source
    if unused := [key for key in _FOLDER_KEYS if data[key]]:
        raise UserError(f"data.{unused[0]} describes your own files, and {data.dataset} would ignore it. Unset it.")
    if config.simulation.enabled:
        if source:
            raise UserError(
                f"This config simulates its data, so it would ignore data.source ({source}). "
                "Choose a config for real data, or set simulation.enabled=False."
            )
        settings = {key: value for key, value in config.simulation.items() if key != "enabled"}
        source = cached_simulation(data.dataset, **settings)
    options = {"variant": data.variant} if data.variant else {}
    if data.dataset == "eremus" and data.target == "subject":
        options["task"] = "identity"
    with progress_bar(f"Reading {data.dataset}") as progress:
        trials = open_corpus(data.dataset, source, options=options, progress=progress)
    if config.simulation.enabled:  # Nobody is missing from a copy that was asked to be small.
        trials = dataclasses.replace(trials, notes=tuple(note for note in trials.notes if note.kind != "missing"))
    return trials
