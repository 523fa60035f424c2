"""The keys of a config, their defaults, and loading one. It imports nothing heavy, so mistakes show at once."""

import math
import numbers
import runpy
import traceback
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict, FieldReference
from ml_collections.config_dict import placeholder

from eegjax.errors import UserError, require_choice

# A list of values for one of these keys is a search, in which each fold chooses on its validation data.
SEARCHABLE: dict[str, type] = {
    "model.name": str,
    "model.dropout_rate": float,
    "train.learning_rate": float,
    "train.weight_decay": float,
    "train.batch_size": int,
}
# The keys below these are a model's own, and are checked against its constructor.
OPEN_ENDED = ("model.options", "model.search")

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
    "model.seeds": 1,
    "protocol.permutations": 0,
    **dict.fromkeys(("augment.shift_seconds", "augment.channel_dropout", "augment.noise", "augment.mixup"), 0),
    "cohort.width": 1,
    "cohort.memory_gb": 0,
    "cohort.checkpoint_seconds": 0,
}
_BELOW = {"train.label_smoothing": 1, "model.dropout_rate": 1, "augment.channel_dropout": 1}
# Keys that have a default, but may be switched off with None.
_OPTIONAL = ("data.sfreq", "data.l_freq", "data.h_freq", "data.notch_freq", "train.cosine_half_period")


def default_config() -> ConfigDict:
    """Returns the locked defaults, which are the EEGain challenge's. docs/configuration.md explains each key."""
    config = ConfigDict(
        {
            "seed": 2025,
            "data": {
                "dataset": "seed",
                "source": _any(""),
                "corpora": _any(("mahnob", "dreamer", "seed", "seed_iv")),
                "sources": _any(()),
                "target": "label",
                "threshold": placeholder(float),
                "subjects": _any(()),
                "channels": _any(()),
                "variant": "",
                "features": "both",
                "recorded_sfreq": placeholder(float),
                "unit": "",
                "events": _any(()),
                "encoding": "",
                "start_seconds": 0.0,
                "stop_seconds": placeholder(float),
                "l_freq": 0.3,
                "h_freq": 45.0,
                "notch_freq": 50.0,
                "sfreq": 128.0,
                "window_seconds": 2.0,
                "overlap_seconds": 0.0,
                "scaling": "training",
                "align": False,
            },
            "simulation": {
                "enabled": False,
                "subjects": 2,
                "sessions": 1,
                "trial_seconds": 12.0,
                "effect": 1.0,
                "seed": 0,
            },
            "protocol": {
                "name": "loto",
                "validation_fraction": 0.2,
                "num_folds": 5,
                "test_subjects": _any(()),
                "vote": "mean_logits",
                "permutations": 0,
            },
            "model": {
                "name": _any("tsception"),
                "dropout_rate": _any(None),
                "options": {},
                "search": {},
                "combine": "best",
                "seeds": 1,
            },
            "train": {
                "epochs": 500,
                "batch_size": _any(64),
                "learning_rate": _any(1e-3),
                "weight_decay": _any(0.0),
                "label_smoothing": 0.01,
                "cosine_half_period": 100,
                "crops_per_trial": placeholder(int),
                "balance_classes": False,
                "select_by": "accuracy",
                "select_per": "window",
                "precision": "float32",
            },
            "augment": {"shift_seconds": 0.0, "channel_dropout": 0.0, "noise": 0.0, "mixup": 0.0},
            "cohort": {
                "width": placeholder(int),
                "memory_gb": placeholder(float),
                "parallel": "shard_map",
                "checkpoint_seconds": 60.0,
            },
        }
    ).lock()
    config.model.options.unlock()
    config.model.search.unlock()
    return config


def load_config(name_or_path: str | Path) -> ConfigDict:
    """Returns the config of a Python file that defines `get_config()`, or of a shipped one such as "seed_loto"."""
    path, shipped = Path(name_or_path).expanduser(), shipped_configs()
    if not path.is_file():
        if path.suffix or len(path.parts) > 1:
            raise UserError(f"There is no config file {str(path)!r}. The shipped configs are: {', '.join(shipped)}.")
        require_choice("config", str(name_or_path), shipped)
        path = shipped[str(name_or_path)]
    try:
        namespace = runpy.run_path(str(path))
        config = namespace["get_config"]() if "get_config" in namespace else None
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else path
        raise UserError(f"The config {where} fails with {type(error).__name__}: {error}") from error
    if not isinstance(config, ConfigDict):
        raise UserError(f"{path} must define get_config(), which changes and returns eegjax.default_config().")
    return config


def shipped_configs() -> dict[str, Path]:
    """Returns the files of the shipped configs by name."""
    package = Path(__file__).parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}


def flatten(config: ConfigDict) -> dict[str, object]:
    """Returns the values by their dotted keys. The options of a model count as one value."""
    flat: dict[str, object] = {}
    for section, value in config.to_dict().items():
        flat |= (
            {f"{section}.{key}": item for key, item in value.items()} if isinstance(value, dict) else {section: value}
        )
    return flat


def resolve(config: ConfigDict) -> ConfigDict:
    """Returns a checked copy of a config that has every key, and only values that JSON can hold."""
    resolved = default_config()
    defaults = flatten(resolved)
    for key, value in flatten(config).items():
        require_choice("config key", key, defaults)
        if value is None and defaults[key] is not None and key not in _OPTIONAL:
            raise UserError(f"{key} cannot be None. Its default is {defaults[key]!r}.")
        if key in SEARCHABLE and value is not None:
            value = _search_values(key, value)
        elif isinstance(defaults[key], tuple):
            value = as_tuple(value)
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


def as_tuple(value: Any) -> tuple:
    """Returns the items of a list, or a single value alone, with Python's numbers and text for NumPy's and paths."""
    items = (value,) if isinstance(value, str) or not isinstance(value, Iterable) else value
    return tuple(_as_python(item) for item in items)


def assign(config: ConfigDict, key: str, value: object) -> None:
    """Sets the value of a dotted key."""
    *sections, name = key.split(".")
    for section in sections:
        if section not in config and key.startswith(OPEN_ENDED):
            config[section] = {}
        config = config[section]
    config[name] = value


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
    kind, items = SEARCHABLE[key], as_tuple(value)
    if kind is str:
        items = tuple(item if isinstance(item, str) else _register_class(item) for item in items)
    accepted = {str: str, int: numbers.Integral, float: numbers.Real}[kind]
    if not items or any(isinstance(item, bool) or not isinstance(item, accepted) for item in items):
        one = {str: "a name", int: "a whole number", float: "a number"}[kind]
        raise UserError(f"{key} cannot be {value!r}. Give {one}, or a list to choose from.")
    items = tuple(dict.fromkeys(map(kind, items)))
    return items if len(items) > 1 else items[0]


def _register_class(network: Any) -> str:
    """Returns a name for a model that the config gives as a class, because a stored config can hold only text."""
    from eegjax.models import registry  # Here, because only this case needs JAX.

    if name := next((name for name, known in registry.NETWORKS.items() if known is network), None):
        return name
    name = getattr(network, "__qualname__", "")
    registry.register(name, network)
    return name


def _check_range(key: str, value: Any) -> None:
    low, high = _AT_LEAST[key], _BELOW.get(key, math.inf)
    if not low <= value < high:
        raise UserError(f"{key} is {value}. Give at least {low}{f' and less than {high}' if key in _BELOW else ''}.")


def _any(default: object) -> FieldReference:
    """Returns a field that takes several types, such as a list for a tuple or a path for a string."""
    return FieldReference(default, field_type=object)
