"""The methods by `model.name`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from eegjax.config.own_methods import NamedMethod, Network, class_and_options, is_estimator
from eegjax.errors import require_choice
from eegjax.methods.adapted import Adapted, can_adapt
from eegjax.methods.estimator import Estimator
from eegjax.methods.experts.stacking import Experts
from eegjax.methods.linear import Linear
from eegjax.methods.method import Method
from eegjax.methods.network.training import NetworkMethod
from eegjax.methods.trivial import Trivial
from eegjax.models.calling import class_of
from eegjax.models.registry import NETWORKS, RECIPE, find_network, imported, is_shipped

# The one list of methods that have a name. A Flax module, ours or a user's, is fitted by one of the other three.
METHODS: dict[str, type[Method]] = {"majority": Trivial, "random": Trivial}

_COUNTS = ("epochs", "batch_size", "patience")
_OF_OUR_OPTIMIZERS = ("optimizer", "learning_rate", "weight_decay", "cosine_half_period", "warmup_epochs", "clip_norm")


def own_method(name: str) -> Any:
    """Returns the `Network`, estimator or method that a name carries, or that "package.module:name" is, or None."""
    if ":" in name and name not in NETWORKS and not isinstance(name, NamedMethod):
        found = imported(name)
        return found if isinstance(found, Network) or is_estimator(found) else None
    return getattr(name, "method", None)


def module_class(name: str) -> Any:
    """Returns the Flax class of this name, or None for an estimator, one of `METHODS` or the recipe."""
    if (users_method := own_method(name)) is not None:
        return class_and_options(users_method)[0] if isinstance(users_method, Network) else None
    if ":" not in name:
        require_choice("model", name, [*NETWORKS, *METHODS, RECIPE])
    return find_network(name) if name in NETWORKS or ":" in name else None


def replaced_keys(network: Network) -> dict[str, Any]:
    """Returns the keys under `train` that a `Network` decides, with its values: None where it has a function."""
    keys: dict[str, Any] = {key: int(value) for key in _COUNTS if (value := getattr(network, key))}
    keys |= {"select_by": network.select_by} if network.select_by else {}
    keys |= {"label_smoothing": None} if network.loss else {}
    if network.optimizer is not None:  # Its schedule counts steps, so an epoch gets none added.
        keys |= dict.fromkeys(_OF_OUR_OPTIMIZERS) | {"min_epoch_steps": 1}
    return keys


def network_settings(network: Network, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the settings of a config's networks, with what the user's `Network` has in their place."""
    keys, metrics = replaced_keys(network), dict(network.metrics or {})
    if network.epochs and settings["cosine_half_period"]:
        keys.setdefault("cosine_half_period", keys["epochs"])
    (kind, options), criterion = class_and_options(network), settings["criterion"]
    return {
        **settings,
        **{key: value for key, value in keys.items() if value is not None},
        "loss": network.loss,
        "optimizer": network.optimizer or settings["optimizer"],
        "metrics": metrics,
        "criterion": dataclasses.replace(criterion, measure=network.select_by or criterion.measure),
        "own_settings": keys | {"module": kind.__qualname__, "options": options, "metrics": list(metrics)},
    }


def make_method(name: str, options: Mapping[str, Any], **settings: Any) -> Method:
    """Returns the method of a model, with those of the settings that it has fields for. `module` may be one."""
    if settings.get("module") is not None:
        module = settings["module"]
    elif isinstance(users_method := own_method(name), Method):
        return users_method
    elif is_estimator(users_method):
        return Estimator(name=str(name), options=options, estimator=users_method)
    else:
        module = settings["module"] = module_class(name)
        if isinstance(users_method, Network):
            options = class_and_options(users_method)[1] | dict(options)
            # A saved model finds one of our classes by this name.
            name = next((ours for ours, kind in NETWORKS.items() if kind is module and is_shipped(kind)), name)
    if module is None:
        kind = METHODS[name]
    elif getattr(module, "has_epochs", True):
        kind = NetworkMethod
    else:
        kind = Experts if getattr(module, "is_stacked", False) else Linear
    if settings.get("balance_classes", False) is None:
        settings["balance_classes"] = kind is NetworkMethod and not settings.get("loss")
    if settings.get("whiten", False) is None:  # A user's network may rely on the spectrum or the channels as they are.
        settings["whiten"] = is_shipped(class_of(module))
    fields = {field.name for field in dataclasses.fields(kind)}
    method = kind(name=str(name), options=options, **{key: value for key, value in settings.items() if key in fields})
    return Adapted(method) if can_adapt(module) and options.get("adapt", module.adapt) else method
