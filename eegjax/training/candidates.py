"""The settings that a config tries: one, or every combination of its lists."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from ml_collections import ConfigDict

from eegjax.config import as_tuple
from eegjax.errors import UserError, require_choice
from eegjax.models.registry import NETWORKS, TRIVIAL_MODELS, find_network, has_epochs

COMBINE = ("best", "average")
RECIPE = "recipe"

# Two views of the signal and two classifiers, which err in different places. docs/recipe.md has the reasons.
_RECIPE_PARTS: dict[str, tuple[str, dict[str, Any]]] = {
    "spectrum": ("lda", {"features": "spectrum", "shrinkage": 0.5}),
    "covariance": ("lda", {"features": "covariance", "shrinkage": 0.9}),
    "both": ("logistic", {"features": "both", "inverse_regularization": 1e-3}),
}
_SEQUENCE_MODELS = ("dense", "cnn1d", "lstm")
_SEED_STEP = 1_000_003  # So that runs with neighbouring seeds share no member.
_TRAIN_KEYS = ("batch_size", "learning_rate", "weight_decay")


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A model and how it trains.

    Attributes:
        searched: The values in which it may differ from the other candidates, by their config keys.
        part: What tells it apart from those with the same values, with which it is averaged.
    """

    model: str
    options: dict[str, Any]
    batch_size: int
    learning_rate: float
    weight_decay: float
    searched: dict[str, Any]
    balance_classes: bool
    seed: int
    part: str = ""

    @property
    def label(self) -> str:
        """Unique within a run, and empty for the only candidate."""
        return ", ".join(filter(None, (self.setting, self.part)))

    @property
    def setting(self) -> str:
        """The searched values as text."""
        return ", ".join(f"{key.rpartition('.')[2]}={value}" for key, value in self.searched.items())


def list_candidates(config: ConfigDict) -> list[Candidate]:
    """Returns the candidates of a resolved config. A model is not tried again for a key that it ignores."""
    candidates = []
    for name in as_tuple(config.model.name):
        if ":" not in name:
            require_choice("model", name, [*NETWORKS, *TRIVIAL_MODELS, RECIPE])
        for own in _of_recipe(config) if name == RECIPE else _of_model(config, name):
            if config.model.seeds == 1 or not has_epochs(find_network(own.model)):
                candidates.append(own)
                continue
            candidates += [
                dataclasses.replace(
                    own, seed=own.seed + index * _SEED_STEP, part=f"{own.part} seed {index + 1}".strip()
                )
                for index in range(config.model.seeds)
            ]
    return candidates


def count_choices(config: ConfigDict, candidates: Sequence[Candidate]) -> int:
    """Returns the number of settings that each fold chooses among."""
    return len({candidate.setting for candidate in candidates}) if config.model.combine == "best" else 1


def _of_recipe(config: ConfigDict) -> Iterator[Candidate]:
    if given := _for_model(config, "options", RECIPE) | _for_model(config, "search", RECIPE):
        raise UserError(
            f"The recipe takes no options, such as {next(iter(given))}. Name a model in model.name for that."
        )
    # SMILE has no spectra, so there the recipe averages the models that take its features.
    parts = {name: (name, {}) for name in _SEQUENCE_MODELS} if config.data.dataset == "smile" else _RECIPE_PARTS
    searched = {"model.name": RECIPE} if isinstance(config.model.name, tuple) else {}
    train = {key: as_tuple(config.train[key])[0] for key in _TRAIN_KEYS}
    for part, (model, options) in parts.items():
        yield Candidate(model, options, **train, searched=searched, balance_classes=True, seed=config.seed, part=part)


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
            balance_classes=config.train.balance_classes,
            seed=config.seed,
            **{key: values[f"train.{key}"] for key in _TRAIN_KEYS},
        )


def _for_model(config: ConfigDict, section: str, name: str) -> dict[str, Any]:
    """Returns the entries for every model, and those under this model's name."""
    entries = config.model[section].to_dict()
    names = (*NETWORKS, *TRIVIAL_MODELS, RECIPE)
    common = {key: value for key, value in entries.items() if key not in names or not isinstance(value, dict)}
    own = entries[name] if name in entries and name not in common else {}
    if twice := sorted(common.keys() & own.keys()):
        raise UserError(
            f"model.{section}.{name}.{twice[0]} is set as well as model.{section}.{twice[0]}. Set the first."
        )
    return {} if name in TRIVIAL_MODELS else common | own
