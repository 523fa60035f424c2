"""A method, or predictions that were made elsewhere, judged on windows in memory."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from eegjax.config import OPEN_ENDED, config_with, flatten, own_data_config, with_values
from eegjax.config.own_methods import NamedMethod
from eegjax.data.trials import ID_COLUMNS, Trials
from eegjax.errors import UserError, require_choice
from eegjax.evaluation.scope import model_name
from eegjax.experiment.plan import Inputs, make_plan
from eegjax.experiment.run import run_plan
from eegjax.experiment.windowed import WindowedData, as_trials, trial_of_each
from eegjax.experiment.workdir import plan_in
from eegjax.methods.external import External, as_logits
from eegjax.report.results import Results
from eegjax.splits import Design
from eegjax.splits.design import numbered
from eegjax.splits.given import Pairs, given_protocol, window_pairs
from eegjax.splits.protocols import CHRONOLOGICAL, CUSTOM, PROTOCOLS, Protocol

_OF_THE_METHOD = ("model.", "train.", "augment.", "cohort.", "protocol.validation_fraction")


def evaluate(
    method: Any,
    data: WindowedData,
    *,
    protocol: Any,
    workdir: str | Path | None = None,
    groups: Any = "subject",
    seed: int | None = None,
    name: str | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Results:
    """Cross-validates a method, and returns its scores, predictions and verdict.

    The result is that of a run of the data's config with this method and protocol.

    Args:
        method: A model's name, a Flax class, a `Network`, or a scikit-learn estimator of `(window, channel, time)`.
        data: From `load_data` or `from_arrays`.
        protocol: A protocol's name, a scikit-learn splitter, or pairs of training and test windows.
        workdir: With one, the run resumes, and keeps its models and its report. Without one, nothing is written.
        groups: For a splitter: a column of the metadata, or a value for each window.
        seed: Replaces the config's `seed`.
        name: What the results call the method.
        settings: Other values for the config's keys, such as `{"protocol.permutations": 19}`.
        overwrite: Whether to discard the run that `workdir` holds.

    Raises:
        UserError: For a mistake in any of these, or folds that leak, before training starts.

    Examples:
        >>> data = eegjax.load_data(eegjax.load_config("quickstart"))
        >>> results = eegjax.evaluate("lda", data, protocol="loso")
        >>> [fold["name"] for fold in results.summary["folds"]]
        ['seed/subject 1', 'seed/subject 2']
    """
    started, (config, trials, windowing) = time.perf_counter(), as_trials(data)
    if isinstance(protocol, str):
        require_choice("protocol", protocol, PROTOCOLS)
    else:
        protocol = _protocol_of(window_pairs(protocol, data.X, data.y, _groups(data, groups)), data, config, trials)[0]
    config = _changed(config, method, protocol, {**({} if seed is None else {"seed": seed}), **(settings or {})})
    return _run(config, Inputs(trials, windowing, protocol), workdir, name, overwrite=overwrite, started=started)


def score(
    data: WindowedData,
    splits: Any,
    predictions: Sequence[Any],
    *,
    workdir: str | Path | None = None,
    name: str = "predictions",
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Results:
    """Returns the results of predictions that were made elsewhere. The splits are audited, but the training cannot be.

    The arguments that are not listed are those of `evaluate`.

    Args:
        splits: Pairs of training and test windows, or the name of a protocol for those of `data.splits`.
        predictions: An array or tensor for each split, in the order of its test windows: a row of logits or
            probabilities for each window, or its class, or with two classes the score of the second. In regression, a
            number for each.
        workdir: Where to write the report.

    Examples:
        Always answering the first of three classes scores a third.

        >>> data = eegjax.load_data(eegjax.load_config("quickstart"))
        >>> splits = data.splits("loso")
        >>> results = eegjax.score(data, splits, [np.zeros(len(test), int) for _, test in splits])
        >>> round(results.summary["statistics"]["balanced_accuracy"], 3)
        0.333
    """
    started, (config, trials, windowing) = time.perf_counter(), as_trials(data)
    if (settings or {}).get("protocol.permutations"):
        raise UserError("A permutation test trains the method again, which score cannot. Use evaluate for that.")
    pairs = window_pairs(
        data.splits(splits) if isinstance(splits, str) else splits, data.X, data.y, _groups(data, "subject")
    )
    (protocol, names), trial_of = _protocol_of(pairs, data, config, trials), trial_of_each(data)
    logits = as_logits(predictions, [len(test) for _, test in pairs], data.class_names)
    # A fold's logits are kept trial by trial.
    in_order = (rows[np.lexsort((test, trial_of[test]))] for rows, (_, test) in zip(logits, pairs, strict=True))
    method = NamedMethod.of("predictions", External(name="predictions", logits=dict(zip(names, in_order, strict=True))))
    untrained = {key: value for key, value in flatten(own_data_config()).items() if key.startswith(_OF_THE_METHOD)}
    config = config_with(flatten(config) | untrained)
    config = _changed(
        config, method, protocol, {"protocol.permutations": 0, "protocol.balance": False, **(settings or {})}
    )
    return _run(config, Inputs(trials, windowing, protocol), workdir, name, overwrite=overwrite, started=started)


def _run(
    config: ConfigDict, inputs: Inputs, workdir: str | Path | None, name: str | None, *, overwrite: bool, started: float
) -> Results:
    if workdir is None:
        plan = make_plan(config, inputs=inputs)
    else:
        plan = plan_in(config, workdir, overwrite=overwrite, inputs=inputs)
    plan.description["name"] = name = str(name or model_name(plan.description))
    results = run_plan(plan, workdir, overwrite=overwrite, started=started)
    results.summary["name"] = name  # A run that is read back may have had another.
    return results


def _changed(config: ConfigDict, method: Any, protocol: str | Protocol, settings: Mapping[str, Any]) -> ConfigDict:
    """Returns the data's config with this method, protocol and settings."""
    values = flatten(config)
    if not (isinstance(method, str) and method == config.model.name):
        values |= {key: {} for key in OPEN_ENDED}  # They are those of another model.
    if protocol != "fixed":
        values["protocol.test_subjects"] = ()
    if protocol != CHRONOLOGICAL:
        values["protocol.train_trials"] = None
    if "train.epochs" in settings and config.train.cosine_half_period == config.train.epochs:
        values["train.cosine_half_period"] = settings["train.epochs"]
    for key in settings:
        if key.startswith(("data.", "simulation.")) or key in ("model.name", "protocol.name"):
            raise UserError(f"settings cannot change {key}, which the method, the data or the protocol decides.")
    values |= {"model.name": method, "protocol.name": protocol if isinstance(protocol, str) else CUSTOM}
    return with_values(config_with(values), settings)


def _groups(data: WindowedData, groups: Any) -> np.ndarray:
    if not isinstance(groups, str):
        return np.asarray(groups)
    require_choice("column for groups:", groups, list(data.metadata))
    if groups in ("session", "trial"):  # Their ids count only within a person, or within a session.
        return numbered(*(data.metadata[column] for column in ID_COLUMNS[: ID_COLUMNS.index(groups) + 1]))
    is_ambiguous = groups == "subject" and data.metadata["dataset"].nunique() > 1
    return (
        data.metadata["dataset"] + "/" + data.metadata[groups] if is_ambiguous else data.metadata[groups]
    ).to_numpy()


def _protocol_of(pairs: Pairs, data: WindowedData, config: ConfigDict, trials: Trials) -> tuple[Protocol, list[str]]:
    design = Design.of(trials.table, identification=config.data.target == "subject")
    return given_protocol(pairs, trial_of_each(data), trials.table, design)
