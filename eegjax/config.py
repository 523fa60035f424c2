"""The keys of a config, their defaults, and loading one. It imports nothing heavy, so mistakes show at once."""

import functools
import math
import operator
import runpy
import traceback
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict, FieldReference
from ml_collections.config_dict import placeholder

from eegjax.errors import UserError, require_choice

_AT_LEAST = {
    "seed": 0,
    "train.epochs": 1,
    "train.batch_size": 1,
    "train.learning_rate": 0,
    "train.weight_decay": 0,
    "train.label_smoothing": 0,
    "train.cosine_half_period": 1,
    "model.dropout_rate": 0,
    "cohort.width": 1,
}
_BELOW = {"train.label_smoothing": 1, "model.dropout_rate": 1}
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
                "target": "label",
                "threshold": placeholder(float),
                "subjects": _any(()),
                "channels": _any(()),
                "variant": "",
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
            },
            "simulation": {
                "enabled": False,
                "subjects": 2,
                "sessions": 1,
                "trial_seconds": 12.0,
                "effect": 1.0,
                "seed": 0,
            },
            "protocol": {"name": "loto", "validation_fraction": 0.2, "num_folds": 5, "test_subjects": _any(())},
            "model": {"name": _any("tsception"), "dropout_rate": placeholder(float), "options": {}},
            "train": {
                "epochs": 500,
                "batch_size": 64,
                "learning_rate": 1e-3,
                "weight_decay": 0.0,
                "label_smoothing": 0.01,
                "cosine_half_period": 100,
                "select_by": "accuracy",
            },
            "cohort": {"width": placeholder(int)},
        }
    ).lock()
    config.model.options.unlock()  # Its keys are the model's own, and are checked against its constructor.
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
        if key == "model.name" and not isinstance(value, str):
            value = _register_class(value)
        if isinstance(defaults[key], tuple):
            value = (value,) if isinstance(value, str) or not isinstance(value, Iterable) else value
            value = tuple(item.item() if hasattr(item, "item") else item for item in value)
        try:
            assign(resolved, key, str(value) if isinstance(value, Path) else value)
        except TypeError as error:
            raise UserError(f"{key} cannot be {value!r}. Its default is {defaults[key]!r}.") from error
        if key in _AT_LEAST and value is not None:
            _check_range(key, value)
    return resolved


def assign(config: ConfigDict, key: str, value: object) -> None:
    """Sets the value of a dotted key."""
    *sections, name = key.split(".")
    functools.reduce(operator.getitem, sections, config)[name] = value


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
