"""The settings that a config tries: one, or every combination of its lists."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

from ml_collections import ConfigDict

from eegjax.config import as_tuple
from eegjax.errors import UserError
from eegjax.models.registry import NETWORKS, TRIVIAL_MODELS, find_network, has_epochs

_TRAIN_KEYS = ("batch_size", "learning_rate", "weight_decay")


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A model and how it trains.

    Attributes:
        searched: The values in which it may differ from the other candidates, by their config keys.
    """

    model: str
    options: dict[str, Any]
    batch_size: int
    learning_rate: float
    weight_decay: float
    searched: dict[str, Any]

    @property
    def label(self) -> str:
        """Unique within a run, and empty for the only candidate."""
        return ", ".join(f"{key.rpartition('.')[2]}={value}" for key, value in self.searched.items())


def list_candidates(config: ConfigDict) -> list[Candidate]:
    """Returns the candidates of a resolved config. A model is not tried again for a key that it ignores."""
    return [candidate for name in as_tuple(config.model.name) for candidate in _of_model(config, name)]


def _of_model(config: ConfigDict, name: str) -> Iterator[Candidate]:
    kind = find_network(name)
    options, search = (_for_model(config, key, name) for key in ("options", "search"))
    for option, values in search.items():
        if option in options:
            raise UserError(f"{option} is in model.options and in model.search. Keep it in one.")
        if not isinstance(values, tuple) or not values:
            raise UserError(f"model.search.{option} is {values!r}. Give a list of values to choose from.")
    grid = {f"model.search.{option}": tuple(dict.fromkeys(values)) for option, values in search.items()}
    # Like the keys under `train`, it applies to the models that have such a thing, so that one config suits all.
    if (
        config.model.dropout_rate is not None
        and hasattr(kind, "dropout_rate")
        and "dropout_rate" not in options | search
    ):
        grid["model.dropout_rate"] = as_tuple(config.model.dropout_rate)
    grid |= {f"train.{key}": as_tuple(config.train[key])[: None if has_epochs(kind) else 1] for key in _TRAIN_KEYS}
    for combination in itertools.product(*grid.values()):
        values = dict(zip(grid, combination, strict=True))
        searched = {"model.name": name} if isinstance(config.model.name, tuple) else {}
        yield Candidate(
            model=name,
            options=options
            | {key.rpartition(".")[2]: value for key, value in values.items() if key.startswith("model.")},
            searched=searched | {key: value for key, value in values.items() if len(grid[key]) > 1},
            **{key: values[f"train.{key}"] for key in _TRAIN_KEYS},
        )


def _for_model(config: ConfigDict, section: str, name: str) -> dict[str, Any]:
    """Returns the entries for every model, and those under this model's name."""
    entries = config.model[section].to_dict()
    names = (*NETWORKS, *TRIVIAL_MODELS)
    common = {key: value for key, value in entries.items() if key not in names or not isinstance(value, dict)}
    own = entries[name] if name in entries and name not in common else {}
    if twice := sorted(common.keys() & own.keys()):
        raise UserError(
            f"model.{section}.{name}.{twice[0]} is set as well as model.{section}.{twice[0]}. Set the first."
        )
    return {} if name in TRIVIAL_MODELS else common | own
