"""From a config to the trials that it names."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

import datasets_tfds
from datasets_tfds.bands import DE_LDS
from eegjax.config import default_config
from eegjax.data.body.body_features import BODY_SFREQ
from eegjax.data.body.choice import body_kinds, parse_signals
from eegjax.data.body.sensors import EEG
from eegjax.data.channels import has_channel, pick_channels, reference_channels
from eegjax.data.health import examined
from eegjax.data.pipeline import EEG_FILTERS, ENTROPY, Pipeline
from eegjax.data.properties import with_window_properties
from eegjax.data.targets import (
    RATINGS,
    UNRATED,
    assign_labels,
    refuse_ratings_as_classes,
    require_variety,
    select_sessions,
    select_subjects,
)
from eegjax.data.trials import ARRAYS, TABLE, Note, Trials
from eegjax.data.windows import Windowing, drop_short_trials
from eegjax.errors import UserError, require_choice
from eegjax.progress import progress_bar
from eegjax.readers import open_folder
from eegjax.readers.corpora import default_threshold, describe_corpus, open_corpus
from eegjax.readers.corpora.joint import JOINABLE, THRESHOLD, join_corpora
from eegjax.readers.corpora.sources import Downloads
from eegjax.readers.feature_tables.feature_table import open_table
from eegjax.simulation import cached_simulation
from eegjax.splits import Design, Fold, describe_study
from eegjax.splits.audit import Audit
from eegjax.splits.protocols import CHRONOLOGICAL
from eegjax.target import TASKS, Numbers, Target, is_labelled

OWN_DATA = ("folder", TABLE)
DATASETS = (*datasets_tfds.BUILDERS, "joint", *OWN_DATA)
FEATURES = ("both", "hand_crafted", "deep", ENTROPY)

_FOLDER_KEYS = ("recorded_sfreq", "unit", "events", "encoding", "pattern", "event_seconds", "columns")


def open_trials(config: ConfigDict) -> Trials:
    """Returns the chosen subjects' trials and channels, before any target is assigned."""
    data = config.data
    if data.dataset == ARRAYS:
        raise UserError("This run's data were arrays, which its config does not hold. Call evaluate with them again.")
    require_choice("dataset", data.dataset, DATASETS)
    require_choice("value of data.features", data.features, FEATURES)
    Pipeline.of(data).check_settings()
    if data.sources and data.dataset != "joint":
        raise UserError("data.sources is for several corpora. Give this one's download as data.source.")
    if task_of(config) is Numbers and data.dataset == "joint":
        raise UserError(
            "The corpora rate on different scales, so regression needs one data.dataset. Or unset data.task."
        )
    if data.dataset in OWN_DATA:
        trials = _open_own(config)
    else:
        trials = _open_joint(config) if data.dataset == "joint" else _open_corpus(config, data.dataset, data.source)
    if data.features not in ("both", ENTROPY):
        if data.dataset != "smile":
            raise UserError(
                f"data.features={data.features} chooses among SMILE's features, and {data.dataset} has none. Unset it."
            )
        deep = data.features == "deep"
        trials = pick_channels(trials, [name for name in trials.ch_names if name.startswith("deep_") == deep])
    trials = select_sessions(select_subjects(trials, data.subjects), data.sessions)
    Pipeline.of(data).check(trials)
    return trials if data.dataset == TABLE else pick_channels(trials, _with_reference(config, data.channels))


def _with_reference(config: ConfigDict, channels: Sequence[str]) -> list[str]:
    """Returns the channels to read: these, and those of the reference. An empty list stays one."""
    missing = (name for name in reference_channels(config.data.reference) if not has_channel(name, channels))
    return [*channels, *missing] if channels else []


def task_of(config: ConfigDict) -> type[Target]:
    """Returns the kind of target that a config asks for."""
    require_choice("value of data.task", task := config.data.task or "classification", TASKS)
    return TASKS[task]


def open_labelled(config: ConfigDict, *, is_begun: bool = False) -> Trials:
    """Returns the trials that have the config's target, and those of a fixed split's hidden test.

    Args:
        is_begun: Whether a stored run has them already. Earlier releases took any numbers for classes.
    """
    return _labelled(config, open_trials(config), _target_in_table(config), is_official_split(config), is_begun)


def _labelled(config: ConfigDict, trials: Trials, target: str, keep_hidden_test: bool, is_begun: bool) -> Trials:
    how: dict[str, Any] = {"threshold": threshold_of(config), "as_numbers": task_of(config) is Numbers}
    trials = assign_labels(trials, target=target, keep_hidden_test=keep_hidden_test, **how)
    if not (config.data.task or is_begun or target == "subject"):
        refuse_ratings_as_classes(trials)
    return trials


def with_source_keys(trials: Trials) -> Trials:
    """Preprocessing gives new keys, which change with the libraries' versions. A run's identity keeps these."""
    return dataclasses.replace(trials, table=trials.table.assign(source_key=trials.table["key"]))


def preprocess_and_cut(config: ConfigDict, trials: Trials) -> tuple[Trials, Windowing]:
    """Returns the preprocessed trials that hold a window, and how they are cut."""
    data, pipeline, table, rows = config.data, Pipeline.of(config.data), trials.table, np.arange(len(trials))
    if pipeline.session_settings:  # Some steps are wrong under every protocol, which need not wait for the folds.
        design, none = Design.of(table, identification=data.target == "subject"), rows[:0]
        Audit(table, design).judge([Fold("all", rows, none, none)], [pipeline.reads(design.groups["session"], rows)])
    if not trials.ch_names:
        _require_unfiltered(config, "The body's signals have their own filters.")
        _require_whole_steps(config, 1 / BODY_SFREQ, "Without EEG, features come")
    elif data.features == ENTROPY:
        _require_whole_steps(config, 1, "Differential entropy comes")
    elif data.variant == DE_LDS:  # The usual filters are passed over, so that a config for the EEG suits these too.
        _require_unfiltered(config, f"data.variant={data.variant} holds features.")
        _require_whole_steps(config, 1 / trials.sfreq, "These files' features come")
        pipeline = Pipeline.of(data.to_dict() | dict.fromkeys(EEG_FILTERS))
    pipeline.check_lengths(trials)
    trials = pipeline.apply(with_health_notes(trials))
    windowing = Windowing.from_seconds(data.window_seconds, overlap_seconds=data.overlap_seconds, sfreq=trials.sfreq)
    shortest = trials.table.loc[~is_labelled(trials.labels), "num_samples"].min()
    if shortest < windowing.length:
        raise UserError(
            f"A submission needs an answer for every test trial, and the shortest lasts {shortest / trials.sfreq:g} s. "
            "Lower data.window_seconds."
        )
    return with_window_properties(drop_short_trials(trials, windowing), windowing, pipeline), windowing


def _require_unfiltered(config: ConfigDict, reason: str) -> None:
    data, usual = config.data, default_config().data
    if given := [key for key in EEG_FILTERS if data[key] not in (None, usual[key])]:
        raise UserError(f"data.{given[0]} is for EEG, and none is used. {reason} Set it to None.")


def _require_whole_steps(config: ConfigDict, seconds: float, subject: str) -> None:
    if uneven := [key for key in ("window_seconds", "overlap_seconds") if config.data[key] % seconds]:
        pace, steps = ("a second", "seconds") if seconds == 1 else (f"in {seconds:g} s", f"multiples of {seconds:g}")
        raise UserError(f"{subject} once {pace}. Give data.{uneven[0]} in whole {steps}.")


def downloads_of(config: ConfigDict) -> Downloads:
    """Returns where to look for several corpora."""
    return Downloads(config.data.source, config.data.sources, simulated=config.simulation.enabled)


def describe_design(config: ConfigDict, trials: Trials) -> str:
    """Returns what the config's target belongs to and the protocols that suit it, or else why it cannot be studied."""
    target, shown = _target_in_table(config), config.data.target
    if shown == "label" and not trials.class_names:
        target = shown = next((name for name in RATINGS if trials.table[name].notna().any()), target)
    try:
        require_variety(trials := _labelled(config, trials, target, keep_hidden_test=True, is_begun=False))
    except UserError as error:
        return str(error)
    return f"Design, for data.target={shown}: {describe_study(trials.table, identification=target == 'subject')}"


def is_official_split(config: ConfigDict) -> bool:
    """Returns whether a run tests on the set that the corpus or manifest itself names."""
    return config.protocol.name == "fixed" and not config.protocol.test_subjects


def with_health_notes(trials: Trials) -> Trials:
    """Returns the trials with warnings about their signals, and what the controls need to know of them."""
    with progress_bar("Checking the signals") as progress:
        return examined(trials, progress=progress)


def threshold_of(config: ConfigDict) -> float | None:
    """Returns the highest rating that counts as low."""
    data = config.data
    if task_of(config) is Numbers:
        return None
    if data.dataset == "joint":
        return THRESHOLD
    is_corpus = data.dataset in datasets_tfds.BUILDERS
    return default_threshold(data.dataset) if data.threshold is None and is_corpus else data.threshold


def applied_threshold(config: ConfigDict) -> float | None:
    """Returns the threshold that divided a run's target, if one and the same did for all trials."""
    data = config.data
    is_rated = data.target != "subject" if data.dataset in OWN_DATA else data.target not in UNRATED
    return threshold_of(config) if is_rated and data.dataset != "joint" else None


def refuse_ignored(config: ConfigDict, *, any_rating: bool = False) -> None:
    """Refuses the settings that would change nothing for this kind of data.

    Args:
        any_rating: Whether a threshold counts as used without a rating as the target, as it is in an overview.
    """
    data = config.data
    if data.dataset != "joint" and data.corpora != default_config().data.corpora:
        raise UserError(f"data.corpora is for data.dataset='joint', and {data.dataset} would ignore it. Unset it.")
    if data.threshold is not None and task_of(config) is Numbers:
        raise UserError("data.threshold divides ratings into classes, and regression keeps the numbers. Unset one.")
    if data.threshold is None or data.dataset not in (*datasets_tfds.BUILDERS, *OWN_DATA):
        return
    if data.dataset in OWN_DATA:
        divides = data.target != "subject"
    else:
        divides = data.target not in UNRATED or (any_rating and default_threshold(data.dataset) is not None)
    if not divides:
        raise UserError(
            f"data.threshold divides ratings, and data.target={data.target} of {data.dataset} is none. Unset it."
        )


def _target_in_table(config: ConfigDict) -> str:
    """The reader of the user's files makes any column their label."""
    return "label" if config.data.dataset in OWN_DATA and config.data.target != "subject" else config.data.target


def _open_own(config: ConfigDict) -> Trials:
    data = config.data
    if config.simulation.enabled or data.variant:
        raise UserError(
            f"simulation.enabled and data.variant are for published corpora, not for {data.dataset!r}. Unset them."
        )
    shared: dict[str, Any] = {key: data[key] for key in ("channels", "signals", "columns", "target")} | {
        "encoding": data.encoding or None,
        "threshold": None if data.target == "subject" else data.threshold,
        "as_numbers": task_of(config) is Numbers and data.target != "subject",
    }
    if data.dataset == TABLE:
        if unused := [key for key in _FOLDER_KEYS if key not in shared and data[key] not in (None, "", ())]:
            raise UserError(
                f"data.{unused[0]} describes recordings, and a table of features would ignore it. Unset it."
            )
        return open_table(data.source, **shared)
    if not data.source:
        raise UserError(
            "Give your recordings with --config.data.source=PATH: a BIDS root, a table with the columns "
            "file, subject and label, a folder whose files data.pattern names, or one file that holds the study."
        )
    opened = functools.partial(
        open_folder,
        data.source,
        sfreq=data.recorded_sfreq,
        unit=data.unit or None,
        events=data.events,
        pattern=data.pattern,
        event_seconds=data.event_seconds,
        start_seconds=data.start_seconds,
        stop_seconds=data.stop_seconds,
        baseline=data.baseline,
        **shared,
    )
    trials = opened(channels=_with_reference(config, data.channels))
    channels = _with_reference(config, trials.ch_names)
    if len(channels) > len(trials.ch_names):  # A reference need not look like EEG, as BioSemi's EXG1 does not.
        trials = dataclasses.replace(opened(channels=channels), notes=trials.notes)
    return trials


def _open_joint(config: ConfigDict) -> Trials:
    data = config.data
    for name in data.corpora:
        require_choice("corpus to join", name, JOINABLE)
    if len(set(data.corpora)) < 2:
        raise UserError(f"data.corpora needs at least two of: {', '.join(JOINABLE)}.")
    if data.threshold is not None:
        raise UserError("The corpora rate on different scales, so each keeps its own threshold. Unset data.threshold.")
    if body_kinds(parse_signals(data.signals)):
        raise UserError("The corpora differ in their sensors, so only their EEG can be joined. Unset data.signals.")
    if data.variant == DE_LDS:
        raise UserError(
            "The corpora's feature files differ in their windows. Unset data.variant, and set data.features='de'."
        )
    sources = downloads_of(config).find(data.corpora)
    if missing := [name for name in data.corpora if name not in sources]:
        raise UserError(f"{downloads_of(config).missing_message(missing)} Or leave them out of data.corpora.")
    return join_corpora({name: _open_corpus(config, name, sources[name]) for name in JOINABLE if name in sources})


def _open_corpus(config: ConfigDict, name: str, source: str | Path) -> Trials:
    data = config.data
    if unused := [key for key in _FOLDER_KEYS if data[key] not in (None, "", ())]:
        raise UserError(f"data.{unused[0]} describes your own files, and {name} would ignore it. Unset it.")
    signals = parse_signals(data.signals)
    if signals and describe_corpus(name).features:
        raise UserError(f"{name} holds features, not signals. Unset data.signals, and choose with data.features.")
    if data.channels and signals and EEG not in signals:
        raise UserError("data.channels chooses among the EEG, and none is used. Choose with data.signals instead.")
    if config.simulation.enabled:
        if source:
            raise UserError(
                f"This config simulates its data, so it would ignore data.source ({source}). "
                "Choose a config for real data, or set simulation.enabled=False."
            )
        settings = {key: value for key, value in config.simulation.items() if key != "enabled"}
        source = cached_simulation(name, **settings, body=bool(body_kinds(signals)), features=data.variant == DE_LDS)
    options = {"variant": data.variant} if data.variant else {}
    if data.target == "subject" and "identity" in describe_corpus(name).options.get("task", ()):
        options["task"] = "identity"
    with progress_bar(f"Reading {name}") as progress:
        trials = open_corpus(name, source, options=options, signals=signals, progress=progress)
    if config.protocol.name == CHRONOLOGICAL and not describe_corpus(name).in_order:
        message = f"{name} is not known to be in the order of time: a session's first trials may not be its earliest."
        trials = trials.with_notes(Note("warning", message))
    if config.simulation.enabled:  # Nobody is missing from a copy that was asked to be small.
        trials = dataclasses.replace(trials, notes=tuple(note for note in trials.notes if note.kind != "missing"))
    return trials
