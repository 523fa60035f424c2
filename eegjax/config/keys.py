"""The keys of a config and their defaults."""

import difflib
import functools
from typing import Any

from ml_collections import ConfigDict, FieldReference
from ml_collections.config_dict import placeholder

from eegjax.errors import UserError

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
MIN_EPOCH_STEPS = 16  # For a plain `EEGClassifier`.
# How networks are trained on a user's own data. docs/models.md has the reason for each value.
OWN_DATA_TRAINING: dict[str, Any] = {
    "model.sizes": "own_data",
    "train.whiten": None,
    "train.min_epoch_steps": 80,
    "train.max_repeats": 16,
    "augment.blend": 0.75,
    "augment.rotate": 0.5,
}


class UnknownKeyError(UserError, KeyError, AttributeError):
    """A mistyped key. It is also what `ml_collections` raises, for the programs that catch those."""

    __str__ = UserError.__str__


class _Section(ConfigDict):
    """Names the key that was probably meant, where `ml_collections` would print every value and its address."""

    def __setattr__(self, name: str, value: Any) -> None:
        self._require(name)
        super().__setattr__(name, value)

    def __setitem__(self, key: str, value: Any) -> None:
        self._require(key)
        super().__setitem__(key, value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ConfigDict) and ConfigDict(self) == ConfigDict(other)

    def _require(self, key: str) -> None:
        if self.is_locked and key not in self:
            sections = (known.rpartition(".") for known in _keys())
            raise unknown_key(next((f"{section}{dot}{key}" for section, dot, name in sections if name in self), key))


def default_config() -> ConfigDict:
    """Returns the defaults, which are the EEGain challenge's settings for SEED. Setting an unknown key is an error.

    Examples:
        >>> config = eegjax.default_config()
        >>> config.train.epochs = 50
        >>> config.data.dataset, config.model.name
        ('seed', 'tsception')
    """
    config = _locked(
        {
            "seed": 2025,
            "data": {
                "dataset": "seed",
                "source": _any(""),
                "corpora": _any(("mahnob", "dreamer", "seed", "seed_iv")),
                "sources": _any(()),
                "target": "label",
                "task": placeholder(str),
                "threshold": placeholder(float),
                "subjects": _any(()),
                "sessions": _any(()),
                "channels": _any(()),
                "signals": _any(()),
                "variant": "",
                "features": "both",
                "recorded_sfreq": placeholder(float),
                "unit": "",
                "pattern": "",
                "columns": _any(()),
                "events": _any(()),
                "event_seconds": placeholder(float),
                "encoding": "",
                "start_seconds": 0.0,
                "stop_seconds": placeholder(float),
                "last_seconds": placeholder(float),
                "reference": _any(()),
                "l_freq": 0.3,
                "h_freq": 45.0,
                "notch_freq": 50.0,
                "sfreq": 128.0,
                "window_seconds": 2.0,
                "overlap_seconds": 0.0,
                "reject_uv": placeholder(float),
                "baseline": placeholder(float),
                "smooth_seconds": placeholder(float),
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
                "train_trials": placeholder(int),
                "test_subjects": _any(()),
                "vote": "mean_logits",
                "permutations": 0,
                "balance": False,
                "allow_confounded": False,
            },
            "model": {
                "name": _any("tsception"),
                "dropout_rate": _any(None),
                "options": {},
                "search": {},
                "sizes": "published",
                "combine": "best",
                "seeds": 1,
                "adapt": False,
                "start": _any(""),
                "freeze": _any(()),
            },
            "train": {
                "epochs": 500,
                "batch_size": _any(64),
                "learning_rate": _any(1e-3),
                "weight_decay": _any(0.0),
                "optimizer": "adam",
                "warmup_epochs": 0.0,
                "clip_norm": placeholder(float),
                "patience": placeholder(int),
                "label_smoothing": 0.01,
                "cosine_half_period": 100,
                "min_epoch_steps": 1,
                "max_repeats": placeholder(int),
                "pretrain_epochs": 0,
                "adaptation": placeholder(str),
                "adaptation_weight": 1.0,
                "crops_per_trial": placeholder(int),
                "whiten": False,
                "balance_classes": False,
                "select_by": "accuracy",
                "select_per": "window",
                "precision": "float32",
            },
            "augment": dict.fromkeys(("shift_seconds", "channel_dropout", "noise", "mixup", "blend", "rotate"), 0.0),
            "cohort": {
                "width": placeholder(int),
                "memory_gb": placeholder(float),
                "parallel": "shard_map",
                "checkpoint_seconds": 60.0,
            },
        }
    )
    config.model.options.unlock()
    config.model.search.unlock()
    return config


def own_data_config() -> ConfigDict:
    """Returns the defaults for a user's own recordings, as chosen on the tasks of benchmarks/suite.py."""
    config = default_config()
    config.model.name = "experts"
    # The rest is for networks. They keep the last epoch: a small validation set is noisy, and costs training data.
    config.protocol.validation_fraction = config.train.select_by = None
    config.train.update(epochs=30, batch_size=32, learning_rate=5e-3, balance_classes=None)
    for key, value in OWN_DATA_TRAINING.items():
        assign(config, key, value)
    config.train.cosine_half_period = config.train.get_oneway_ref("epochs")
    return config


def flatten(config: ConfigDict) -> dict[str, object]:
    """Returns the values by their dotted keys. The options of a model count as one value."""
    flat: dict[str, object] = {}
    for section, value in config.to_dict().items():
        flat |= (
            {f"{section}.{key}": item for key, item in value.items()} if isinstance(value, dict) else {section: value}
        )
    return flat


def require_key(key: str) -> None:
    """Raises a `UserError` unless the dotted key exists."""
    if key not in _keys():
        raise unknown_key(key)


def unknown_key(key: str) -> UserError:
    """Returns the error for a mistyped key. It lists the section that was probably meant, not every key."""
    spellings = {known.rpartition(".")[2]: known for known in _keys()} | {known: known for known in _keys()}
    nearest = [spellings[close] for close in difflib.get_close_matches(key.lower(), spellings, n=1, cutoff=0.75)]
    section = [known for known in _keys() if known.partition(".")[0] == (nearest or [key])[0].partition(".")[0]]
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return UnknownKeyError(f"Unknown config key {key!r}.{hint} Choose from: {', '.join(section or _keys())}.")


def assign(config: ConfigDict, key: str, value: object) -> None:
    """Sets the value of a dotted key."""
    *sections, name = key.split(".")
    for section in sections:
        if section not in config and key.startswith(OPEN_ENDED):
            config[section] = {}
        config = config[section]
    config[name] = value


@functools.cache
def _keys() -> tuple[str, ...]:
    return tuple(flatten(default_config()))


def _locked(values: dict[str, Any]) -> ConfigDict:
    return _Section({name: _Section(part) if isinstance(part, dict) else part for name, part in values.items()}).lock()


def _any(default: object) -> FieldReference:
    """Returns a field that takes several types, such as a list for a tuple or a path for a string."""
    return FieldReference(default, field_type=object)
