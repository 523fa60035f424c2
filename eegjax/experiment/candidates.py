"""From a config to its method: one model, or a search over every combination of the values that are listed."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
from ml_collections import ConfigDict

from eegjax.config import as_tuple
from eegjax.config.own_methods import CRITERIA, Network
from eegjax.data.pipeline import SCALINGS
from eegjax.data.trials import Note
from eegjax.errors import UserError, require_choice
from eegjax.experiment.loading import task_of
from eegjax.methods.adapted import Adapted, can_adapt
from eegjax.methods.catalog import METHODS, make_method, module_class, network_settings, own_method, replaced_keys
from eegjax.methods.devices import PARALLEL, Placement
from eegjax.methods.matched import ADAPTATIONS, Matched
from eegjax.methods.method import Method
from eegjax.methods.network.augmentation import Augmentation
from eegjax.methods.network.optimizers import OPTIMIZERS
from eegjax.methods.network.training import PRECISIONS, NetworkMethod
from eegjax.methods.pretrained import Pretrained
from eegjax.methods.search import COMBINE, Candidate, Search
from eegjax.methods.selection import LEVELS, VOTES, Criterion
from eegjax.methods.started import Started
from eegjax.models.registry import NETWORKS, RECIPE, TRIVIAL_MODELS, constructor_arguments, is_shipped, recipe_parts
from eegjax.splits import PROTOCOLS
from eegjax.splits.protocols import CUSTOM
from eegjax.target import Numbers
from eegjax.trained.start import offers_in, options_in

_CHOICES = {
    "data.scaling": SCALINGS,
    "protocol.name": PROTOCOLS,
    "protocol.vote": VOTES,
    "model.combine": COMBINE,
    "model.sizes": ("published", "own_data"),
    "train.select_by": CRITERIA,
    "train.select_per": LEVELS,
    "train.precision": PRECISIONS,
    "train.optimizer": OPTIMIZERS,
    "train.adaptation": ADAPTATIONS,
    "cohort.parallel": PARALLEL,
}
# The field of a method that a key fills, where that is not the key's own name.
_FIELDS = {"select_by": "criterion", "select_per": "criterion", "pretrain_epochs": "first"}
_FIELDS |= dict.fromkeys(("width", "memory_gb", "parallel"), "placement")
_SEARCHABLE = ("batch_size", "learning_rate", "weight_decay")
_VALIDATION_FRACTION = 0.2

# A model's name and options, its values of `_SEARCHABLE`, what is searched by config key, and its part of the recipe.
_Variant = tuple[str, dict[str, Any], dict[str, Any], dict[str, Any], str]


def method_of(config: ConfigDict, *, of_arrays: bool = False, features: bool = False) -> Method:
    """Returns what each fold fits, after the checks that need no data. For arrays, `config.data` does not apply.

    Args:
        features: Whether some channels are features.
    """
    for key, choices in _CHOICES.items():
        if config[key] is not None and (key, config[key]) != ("protocol.name", CUSTOM):
            require_choice(f"value of {key}", config[key], choices)
    if config.cohort.parallel == "pmap" and jax.process_count() > 1:
        raise UserError("cohort.parallel='pmap' works on one host only. Use 'shard_map'.")
    model, train, cohort = config.model, config.train, config.cohort
    target = task_of(config)
    if train.select_by in Numbers.criteria:  # The others include the shipped configs' values, which get a note.
        require_choice("value of train.select_by for this task:", train.select_by, target.criteria)
    criterion = Criterion(target.criterion(train.select_by), train.select_per, config.protocol.vote)
    settings = train.to_dict() | {
        "criterion": criterion,
        "frozen": model.freeze,
        "rescale_crops": config.data.scaling == "trial" and not of_arrays,
        "augmentation": Augmentation(**config.augment),
        "placement": Placement(cohort.width, cohort.memory_gb, cohort.parallel),
    }
    offers = functools.cache(functools.partial(offers_in, model.start, {} if of_arrays else config.data.to_dict()))

    def wrapped(name: str, options: dict[str, Any], settings: dict[str, Any]) -> Method:
        if isinstance(users_method := own_method(name), Network):
            settings = network_settings(users_method, settings)
            if users_method.select_by:
                require_choice(
                    "value of select_by for this task:",
                    users_method.select_by,
                    [*settings["metrics"], *target.criteria],
                )
        method = make_method(name, options, **settings)
        for key in ("model.start", "train.pretrain_epochs", "train.adaptation"):
            if config[key] and not method.models()[0].has_epochs:
                raise UserError(f"{key} is for networks, and {name!r} is none. Name one in model.name, or unset it.")
        if train.adaptation:
            if isinstance(method, Adapted):
                raise UserError(
                    "model.adapt keeps sessions in separate batches, and train.adaptation mixes them. Unset one."
                )
            method = Matched(method, train.adaptation, train.adaptation_weight)
        if model.freeze and not (model.start or train.pretrain_epochs):
            raise UserError("model.freeze would keep random weights. Set model.start or train.pretrain_epochs too.")
        if epochs := train.pretrain_epochs:
            # Random weights are not worth keeping, so layers are frozen here only if they were loaded.
            first = {"epochs": epochs, "cosine_half_period": epochs, "frozen": model.freeze if model.start else ()}
            first |= {"patience": None, "metrics": {}, "criterion": criterion}  # It has no validation trials.
            method = Pretrained(method, make_method(name, options, **settings | first))
        return Started(method, offers) if model.start else method

    methods: dict[str, Method] = {}
    candidates = []
    for name, options, values, searched, part in _variants(config, features=features):
        # Candidates that differ only in these two share a compiled program, and so a method.
        hyperparameters = {key: values.pop(key) for key in ("learning_rate", "weight_decay")}
        if (key := repr((name, options, values))) not in methods:
            methods[key] = wrapped(name, options, settings | values | hyperparameters)
        seeds = model.seeds if methods[key].models()[0].has_epochs else 1
        for repeat in range(seeds):
            label = part if seeds == 1 else f"{part} seed {repeat + 1}".strip()
            candidates.append(Candidate(methods[key], hyperparameters, searched, label, repeat))
    return candidates[0].method if len(candidates) == 1 else Search(candidates, model.combine, criterion)


def chooses_epoch(method: Method, config: ConfigDict) -> bool:
    """Returns whether the config asks for an epoch to be chosen, and the method has any."""
    return _asks_for_validation(method, config) and any(model.has_epochs for model in method.models())


def validation_fraction(method: Method, config: ConfigDict, *, needed: bool = False) -> float:
    """Returns the share to set aside: none, unless an epoch or a candidate is chosen, or its score is `needed`."""
    for_epochs = _asks_for_validation(method, config) and any(model.validates for model in method.models())
    if not (for_epochs or needed or (isinstance(method, Search) and len(method.alternatives()) > 1)):
        return 0
    return _VALIDATION_FRACTION if (wanted := config.protocol.validation_fraction) is None else wanted


def unused_notes(method: Method, config: ConfigDict, given: Iterable[str], **known: bool) -> list[Note]:
    """Returns a note that names the `unused_keys`."""
    names = " and ".join(dict.fromkeys(model.name for model in method.models()))
    unused = ", ".join(unused_keys(method, config, given, **known))
    return [Note("warning", f"These settings change nothing, as {names} cannot use them: {unused}.")] if unused else []


def unused_keys(
    method: Method, config: ConfigDict, given: Iterable[str], *, validated: bool = True, features: bool = False
) -> list[str]:
    """Returns those of the given config keys that no part of the method can use."""
    fields = {field.name for layer in method.layers() for field in dataclasses.fields(layer)}
    models, modules = method.models(), [module_class(name) for name in as_tuple(config.model.name)]
    networks = [model for model in models if isinstance(model, NetworkMethod)]
    validated = validated or not config.protocol.validation_fraction or any(model.validates for model in models)
    usable = {
        "model.dropout_rate": any(map(_has_dropout_rate, modules)),
        "model.seeds": any(model.has_epochs for model in models),
        "model.combine": "combine" in fields,
        "model.sizes": any(map(_own_data_sizes, as_tuple(config.model.name))) and not features,
        "protocol.validation_fraction": validated,
    }
    usable |= dict.fromkeys(task_of(config).unused_keys, False)
    if config.train.select_by not in (None, *task_of(config).criteria):
        usable["train.select_by"] = False
    if features or all(network.extractors for network in networks):
        usable |= dict.fromkeys(("train.whiten", "augment.blend", "augment.rotate"), False)
    reads_signal = any(model.name not in TRIVIAL_MODELS for model in models)
    usable |= dict.fromkeys(("model.options", "model.search", "model.adapt"), reads_signal)

    def is_usable(key: str) -> bool:
        section, _, name = key.partition(".")
        if section == "train" and networks and all(name in network.own_settings for network in networks):
            return False
        if section in ("train", "augment", "cohort") and name != "checkpoint_seconds" and key not in usable:
            return ("augmentation" if section == "augment" else _FIELDS.get(name, name)) in fields
        return usable.get(key, True)

    return [key for key in given if not is_usable(key)]


def _asks_for_validation(method: Method, config: ConfigDict) -> bool:
    networks, train = (model for model in method.models() if isinstance(model, NetworkMethod)), config.train
    if any(network.patience or network.metrics or "select_by" in network.own_settings for network in networks):
        return True
    return (
        config.protocol.validation_fraction is not None or train.select_by is not None or train.select_per != "window"
    )


def _has_dropout_rate(module: Any) -> bool:
    return module is not None and "dropout_rate" in constructor_arguments(module)


def _variants(config: ConfigDict, *, features: bool) -> Iterator[_Variant]:
    """Yields every combination of the listed values. A model is not tried again for a value that it ignores."""
    model, listed = config.model, {key: as_tuple(config.train[key]) for key in _SEARCHABLE}
    for name in as_tuple(model.name):
        module, named = module_class(name), {} if isinstance(model.name, str) else {"model.name": name}
        fixed, lists = (_for_model(model, section, name) for section in ("options", "search"))
        if model.adapt and name not in TRIVIAL_MODELS:
            if not can_adapt(module):
                able = ", ".join(other for other, kind in NETWORKS.items() if can_adapt(kind))
                raise UserError(f"Model {name!r} cannot adapt to a session. Unset model.adapt, or use: {able}.")
            fixed |= {"adapt": True}
        if name == RECIPE:
            if given := [*fixed, *lists]:
                raise UserError(
                    f"The recipe takes no options, such as {given[0]}. Name a model in model.name for that."
                )
            for part, (inner, options) in recipe_parts(features=features).items():
                yield inner, options, {key: listed[key][0] for key in listed} | {"balance_classes": True}, named, part
            continue
        grid = {f"model.search.{option}": _choices(option, values, fixed) for option, values in lists.items()}
        # Like the settings of training, it applies to the models that have such a thing, so that one config suits all.
        if model.dropout_rate is not None and _has_dropout_rate(module) and "dropout_rate" not in fixed | lists:
            grid["model.dropout_rate"] = as_tuple(model.dropout_rate)
        has_epochs, users_method = make_method(name, {}).models()[0].has_epochs, own_method(name)
        replaced = replaced_keys(users_method) if isinstance(users_method, Network) else {}
        for key, values in listed.items():
            grid[f"train.{key}"] = values if has_epochs and key not in replaced else values[:1]
        sizes = _sizes(model, name) if not features else {}
        for combination in itertools.product(*grid.values()):
            chosen = dict(zip(grid, combination, strict=True))
            options = {key.rpartition(".")[2]: value for key, value in chosen.items() if key.startswith("model.")}
            searched = named | {key: value for key, value in chosen.items() if len(grid[key]) > 1}
            yield name, sizes | fixed | options, {key: chosen[f"train.{key}"] for key in listed}, searched, ""


def _sizes(model: ConfigDict, name: str) -> dict[str, Any]:
    """Returns the options that `model.sizes` stands for. Saved weights bring their own, or they would not fit."""
    if not (sizes := dict(_own_data_sizes(name))) or not model.start:
        return sizes if model.sizes == "own_data" else {}
    return {key: value for key, value in options_in(model.start, name).items() if key in sizes}


def _own_data_sizes(name: str) -> Mapping[str, Any]:
    """A user's subclass has the sizes that its author gave it."""
    return module.own_data_sizes if is_shipped(module := module_class(name)) else {}


def _choices(option: str, values: Any, fixed: Mapping[str, Any]) -> tuple[Any, ...]:
    if option in fixed:
        raise UserError(f"{option} is in model.options and in model.search. Keep it in one.")
    if not isinstance(values, tuple) or not values:
        raise UserError(f"model.search.{option} is {values!r}. Give a list of values to choose from.")
    return tuple(dict.fromkeys(values))


def _for_model(model: ConfigDict, section: str, name: str) -> dict[str, Any]:
    """Returns the entries for every model, and those under this model's name."""
    entries, names = model[section].to_dict(), (*NETWORKS, *METHODS, RECIPE, *as_tuple(model.name))
    common = {key: value for key, value in entries.items() if key not in names or not isinstance(value, dict)}
    specific = entries[name] if name in entries and name not in common else {}
    if twice := sorted(common.keys() & specific.keys()):
        raise UserError(
            f"model.{section}.{name}.{twice[0]} is set as well as model.{section}.{twice[0]}. Set the first."
        )
    return {} if name in TRIVIAL_MODELS else common | specific
