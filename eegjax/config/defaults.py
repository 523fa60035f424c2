"""Which of a config's values the user has given, and which are defaults that a later release may change.

A config does not say what it was made from. Its bases are taken to be the shipped configs from which it differs in the
fewest keys, and those keys count as given. A run records them. For the two releases whose runs did not,
`released_defaults.json` holds the shipped configs, as differences from `default`. It never changes.
"""

import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from eegjax.config.checks import config_with, resolve
from eegjax.config.keys import default_config, flatten, own_data_config
from eegjax.config.shipped import load_config, shipped_configs

Values = dict[str, Any]  # By dotted key, as JSON holds them. In a base, {"same_as": key} follows another key.


def given_keys(config: ConfigDict) -> list[str]:
    """Returns the keys of a resolved config that the user has given."""
    return next(iter(defaults_record(config.to_dict()).values()))


def defaults_record(config: Mapping[str, Any]) -> dict[str, list[str]]:
    """Returns what a run stores about its config: the given keys, by the name of each base."""
    return _nearest(_values(config), _shipped_now())


def is_of_first_release(stored: Mapping[str, Any]) -> bool:
    """Returns whether the contents of a `run.json` are those of the first release."""
    return "balance" not in stored["config"]["protocol"]


def with_stored_defaults(config: ConfigDict, stored: Mapping[str, Any]) -> ConfigDict:
    """Returns the config with a stored run's value for each key that was given neither then nor now.

    Such a key can differ only because its default has changed.
    """
    now, then = _values(config.to_dict()), _values(stored["config"])
    record = stored.get("defaults") or _nearest(then, _shipped_in("1" if is_of_first_release(stored) else "2"))
    then = _shipped_now()["default"] | then  # A key that is newer than the run does by default what was done before it.

    def kept(base: str) -> Values:
        given = {*record[base], *_given(now, _shipped_now().get(base, {}))}
        return {key: then[key] for key in now if key not in given and then[key] != now[key]}

    return config_with(flatten(config) | max(map(kept, record), key=len))


def _values(config: Mapping[str, Any]) -> Values:
    return json.loads(json.dumps(flatten(ConfigDict(config))))


def _given(values: Values, base: Values) -> list[str]:
    def default(key: str) -> Any:
        follows = isinstance(base[key], dict) and "same_as" in base[key]
        return values[base[key]["same_as"]] if follows else base[key]

    return [key for key, value in values.items() if key not in base or value != default(key)]


def _nearest(values: Values, bases: Mapping[str, Values]) -> dict[str, list[str]]:
    given = {name: _given(values, base) for name, base in bases.items()}
    fewest = min(map(len, given.values()))
    return {name: keys for name, keys in given.items() if len(keys) == fewest}


def _shipped_in(release: str) -> dict[str, Values]:
    changes = json.loads(Path(__file__).with_name("released_defaults.json").read_text())[release]
    return {name: changes["default"] | changed for name, changed in changes.items()}


@functools.cache
def _shipped_now() -> dict[str, Values]:
    def as_base(config: ConfigDict) -> Values:
        values = _values(resolve(config).to_dict())
        config.train.epochs += 1  # Whatever else changes with this is a reference to it.
        followers = set(_given(_values(resolve(config).to_dict()), values)) - {"train.epochs"}
        return values | {key: {"same_as": "train.epochs"} for key in followers}

    configs = {"default": default_config(), "own_data": own_data_config()}
    configs |= {name: load_config(path) for name, path in shipped_configs().items()}
    return {name: as_base(config) for name, config in configs.items()}
