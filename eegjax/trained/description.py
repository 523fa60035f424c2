"""A model's description: what it needs, besides its weights, to meet new data. It is stored as JSON."""

import dataclasses
from typing import Any

import numpy as np

from eegjax.data.trials import ARRAYS
from eegjax.data.windows import read_windows
from eegjax.errors import UserError
from eegjax.evaluation.verdict import ROW_MARKS
from eegjax.methods.method import Method, Study
from eegjax.models.registry import TRIVIAL_MODELS
from eegjax.readers.in_memory import typical_amplitude, typical_offset
from eegjax.splits import Fold

Description = dict[str, Any]

_SAMPLED_WINDOWS = 16
_ARRAYS = {"data": {"dataset": ARRAYS}}  # What the stored formats have for the config of a model of arrays.


def describe_models(method: Method, study: Study, fold: Fold) -> Description:
    """Returns the description of a prepared method's models. Amplitude and offset are those of the fold's training."""
    trials, windowing, models = study.trials, study.windowing, method.models()
    orders = {model.channels(trials.ch_names) for model in models}
    windows = windowing.cut(trials, fold.train)
    chosen = windows.select(np.linspace(0, len(windows) - 1, _SAMPLED_WINDOWS).astype(int))
    sample = read_windows(trials, chosen, windowing.length)
    return {
        "class_names": trials.class_names,
        # An array has to keep the channels that it was given with, whichever of them the models read.
        "ch_names": orders.pop() if len(orders) == 1 and not trials.in_memory else trials.ch_names,
        "sfreq": trials.sfreq,
        "windowing": dataclasses.asdict(windowing),
        "features": trials.features,
        **({"waves": trials.eeg} if trials.features else {}),
        **({"recorded": trials.recorded} if trials.recorded else {}),
        "amplitude": None if trials.features else typical_amplitude(sample),
        "offset": None if trials.features else typical_offset(sample),
        "candidates": [
            {"model": model.name, "options": model.options, "balance_classes": getattr(model, "balance_classes", False)}
            | {"paper": getattr(getattr(model, "module", None), "paper", ""), "has_epochs": model.has_epochs}
            | model.described()
            for model in models
        ],
    }


def for_storage(summary: dict[str, Any]) -> Description:
    """Returns what a model keeps of a run's `results.json`, of `describe_models`, or of an earlier release's model."""
    config = summary.get("config", _ARRAYS)
    kept = {
        key: summary.get(key)
        for key in ("class_names", "ch_names", "sfreq", "windowing", "amplitude", "offset", "seen")
    }
    marks = {key: bool(summary.get(key)) for key in ("simulated", *ROW_MARKS, "calibrated")}
    # The first release did not store it, and had one corpus of features.
    return {
        "config": config,
        **marks,
        **kept,
        **{key: summary[key] for key in ("waves", "recorded") if key in summary},
        "features": summary.get("features", config["data"]["dataset"] == "smile"),
    }


def reading_settings(description: Description) -> dict[str, Any] | None:
    """Returns how the training files were read and preprocessed, or None if the model was trained on arrays."""
    data = description["config"]["data"]
    return None if data["dataset"] == ARRAYS else data


def is_in_microvolts(description: Description) -> bool:
    """Returns False for a model that was given its arrays as they came, and Epochs as MNE's volts."""
    return bool(description["config"] != _ARRAYS)


def has_weights(summary: dict[str, Any]) -> bool:
    """Returns whether a run's models read the signal."""
    return not any(
        candidate["model"] in TRIVIAL_MODELS or candidate.get("external") for candidate in summary["candidates"]
    )


def require_weights(summary: dict[str, Any]) -> None:
    """Refuses the trivial models."""
    if any(candidate.get("external") for candidate in summary["candidates"]):
        raise UserError("These predictions were made elsewhere, so there is no model here.")
    if not has_weights(summary):
        raise UserError(
            f"{' and '.join(TRIVIAL_MODELS)} do not read the signal, so there is no model to keep. Choose another."
        )
