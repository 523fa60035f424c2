"""Checking a config's values, and making them plain enough to store."""

import copy
import math
import numbers
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from eegjax.config.keys import OPEN_ENDED, SEARCHABLE, assign, default_config, flatten, require_key
from eegjax.config.own_methods import as_names, is_estimator
from eegjax.errors import UserError

_CHANCES = ("augment.blend", "augment.rotate")
_AT_LEAST = {
    "seed": 0,
    "train.epochs": 1,
    "train.batch_size": 1,
    "train.learning_rate": 0,
    "train.weight_decay": 0,
    "train.label_smoothing": 0,
    "train.cosine_half_period": 1,
    "model.dropout_rate": 0,
    "train.crops_per_trial": 1,
    "train.min_epoch_steps": 1,
    "train.max_repeats": 1,
    "train.pretrain_epochs": 0,
    "train.adaptation_weight": 0,
    "train.warmup_epochs": 0,
    "train.patience": 1,
    "train.clip_norm": 1e-12,
    "model.seeds": 1,
    "protocol.permutations": 0,
    "protocol.train_trials": 1,
    "data.baseline": 1,
    **dict.fromkeys(("data.last_seconds", "data.reject_uv", "data.smooth_seconds"), 0.001),
    **dict.fromkeys(("augment.shift_seconds", "augment.channel_dropout", "augment.noise", "augment.mixup"), 0),
    **dict.fromkeys(_CHANCES, 0),
    "cohort.width": 1,
    "cohort.memory_gb": 0,
    "cohort.checkpoint_seconds": 0,
}
# Far above any study. Beyond them, a slip of the keyboard would fill the memory or never end.
_AT_MOST = {
    "model.seeds": 1000,
    "protocol.permutations": 100_000,
    "train.crops_per_trial": 100_000,
    **dict.fromkeys(("train.batch_size", "train.min_epoch_steps", "train.epochs", "train.pretrain_epochs"), 10**6),
}
_BELOW = {"train.label_smoothing": 1, "model.dropout_rate": 1, "augment.channel_dropout": 1}
# Keys that have a default, but may be switched off with None.
_OPTIONAL: tuple[str, ...] = ("data.sfreq", "data.l_freq", "data.h_freq", "data.notch_freq", "train.cosine_half_period")
_OPTIONAL += ("protocol.validation_fraction", "train.select_by", "train.balance_classes", "train.whiten")


def resolve(config: ConfigDict) -> ConfigDict:
    """Returns a checked copy of a config that has every key, and only values that JSON can hold."""
    if not isinstance(config, ConfigDict):
        raise UserError(f"A config cannot be a {type(config).__name__}. Start from load_config or default_config.")
    return config_with(flatten(config))


def config_with(values: dict[str, Any]) -> ConfigDict:
    """Returns the default config with these values, given by dotted key and checked as `resolve` does."""
    resolved = default_config()
    defaults = flatten(resolved)
    for key, value in values.items():
        require_key(key)
        if value is None and defaults[key] is not None and key not in _OPTIONAL:
            raise UserError(f"{key} cannot be None. Its default is {defaults[key]!r}.")
        if key in SEARCHABLE and value is not None:
            value = _search_values(key, value)
        elif isinstance(defaults[key], tuple):
            value = as_tuple([f"{name}={item}" for name, item in value.items()] if isinstance(value, dict) else value)
        elif key in OPEN_ENDED and isinstance(value, dict):
            value = _as_plain(key, value)
        try:
            assign(resolved, key, _as_python(value))
        except TypeError as error:
            raise UserError(f"{key} cannot be {value!r}. Its default is {defaults[key]!r}.") from error
        if key in _AT_LEAST and value is not None:
            for item in as_tuple(value):
                _check_range(key, item)
    return resolved


def override(config: ConfigDict, key: str, value: Any) -> None:
    """Sets a dotted key, which may be one of a model's options. `resolve` checks the value."""
    if not key.startswith(tuple(f"{section}." for section in OPEN_ENDED)):
        require_key(key)
    with config.unlocked(), config.ignore_type():
        try:
            assign(config, key, value)
        except (KeyError, TypeError):
            raise UserError(f"There is no key {key!r}: what leads to it is a value, not a section.") from None


def with_values(config: ConfigDict, values: Mapping[str, Any]) -> ConfigDict:
    """Returns a resolved copy of a config with these values. A key that refers to one of them follows it."""
    resolve(config)
    changed = copy.deepcopy(config)
    for key, value in values.items():
        override(changed, key, value)
    return resolve(changed)


def as_tuple(value: Any) -> tuple:
    """Returns the items of a list, or a single value alone, with Python's numbers and text for NumPy's and paths."""
    items = (value,) if isinstance(value, str) or not isinstance(value, Iterable) else value
    return tuple(_as_python(item) for item in items)


def _as_python(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value) if isinstance(value, Path) else value


def _as_plain(key: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _as_plain(f"{key}.{name}", item) for name, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return tuple(_as_plain(key, item) for item in value)
    if not isinstance(value := _as_python(value), str | int | float | None):
        raise UserError(f"{key} is {value!r}, which cannot be stored with the results. Give numbers, text or lists.")
    return value


def _search_values(key: str, value: Any) -> Any:
    """Returns one value as it is, and several as a tuple."""
    kind, items = SEARCHABLE[key], (value,) if is_estimator(value) else as_tuple(value)  # An ensemble is iterable.
    if kind is str:
        items = as_names(items)
    accepted = {str: str, int: numbers.Integral, float: numbers.Real}[kind]
    if not items or any(isinstance(item, bool) or not isinstance(item, accepted) for item in items):
        one = {str: "a name", int: "a whole number", float: "a number"}[kind]
        raise UserError(f"{key} cannot be {value!r}. Give {one}, or a list to choose from.")
    items = tuple(dict.fromkeys(items if kind is str else map(kind, items)))
    return items if len(items) > 1 else items[0]


def _check_range(key: str, value: Any) -> None:
    low, high = _AT_LEAST[key], _BELOW.get(key, math.inf)
    if key in _CHANCES and not 0 <= value <= 1:
        raise UserError(f"{key} is {value}. Give a chance from 0 to 1.")
    if value > _AT_MOST.get(key, math.inf):
        raise UserError(f"{key} is {value:,}, and the limit is {_AT_MOST[key]:,}. Give no more than that.")
    if not low <= value < high:
        raise UserError(f"{key} is {value}. Give at least {low}{f' and less than {high}' if key in _BELOW else ''}.")
