"""The models by name."""

import contextlib
import dataclasses
import pkgutil
from collections.abc import Iterator, Mapping
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from eegjax.errors import UserError, require_choice
from eegjax.models import calling

TRIVIAL_MODELS = ("majority", "random")
RECIPE = "recipe"
NETWORKS: dict[str, type[nn.Module]] = {}  # Ours and the user's.

_SHIPPED: dict[str, type[nn.Module]] = {}
_NOT_OPTIONS = ("num_classes", "sfreq", "precomputed", "parent", "name")


def ship(**networks: type[nn.Module]) -> None:
    """Lists eegjax's own models by name."""
    _SHIPPED.update(networks)
    NETWORKS.update(networks)


def recipe_parts(*, features: bool) -> dict[str, tuple[str, dict[str, Any]]]:
    """Returns the name and options of each model that the recipe averages. docs/models.md has the reasons."""
    if features:  # They have no spectra.
        return {name: (name, {}) for name in ("dense", "cnn1d", "lstm")}
    return {
        "spectrum": ("lda", {"features": "spectrum", "shrinkage": 0.5}),
        "covariance": ("lda", {"features": "covariance", "shrinkage": 0.9}),
        "both": ("logistic", {"features": "both", "inverse_regularization": 1e-3}),
    }


def register(name: str, network: type[nn.Module]) -> None:
    """Makes a Linen module of your own available as `model.name`. A later call with the same name replaces it.

    The module maps `(batch, channel, time)` to logits. It is given `num_classes` and `sfreq` if it has those fields,
    and `train` if its `__call__` takes it.
    """
    if name in (*_SHIPPED, *TRIVIAL_MODELS, RECIPE):
        raise UserError(f"{name!r} is one of eegjax's own models. Register yours under another name.")
    NETWORKS[name] = _checked_class(network)


def find_network(name: str) -> type[nn.Module]:
    """Returns the class of a registered name or of "package.module:Class"."""
    if name not in NETWORKS and ":" in name:
        try:
            return _checked_class(pkgutil.resolve_name(name))
        except (ImportError, AttributeError, ValueError) as error:
            raise UserError(f"Cannot use the model {name!r}: {error}. Its module must be on Python's path.") from error
    require_choice("model", name, NETWORKS)
    return NETWORKS[name]


def is_shipped(network: type[nn.Module]) -> bool:
    """Returns whether a model is one of eegjax's own."""
    return network in _SHIPPED.values()


def construct(name: str, *, num_classes: int, sfreq: float, options: Mapping[str, Any]) -> nn.Module:
    """Returns the named network, with `options` as further arguments of its constructor."""
    network = find_network(name)
    fields = [field.name for field in dataclasses.fields(network)]
    for option in options:
        require_choice(f"option of model {name!r}:", option, [field for field in fields if field not in _NOT_OPTIONS])
    # A module has to be hashable, and JSON and the command line make lists.
    arguments = {key: tuple(value) if isinstance(value, list) else value for key, value in options.items()}
    arguments |= {key: value for key, value in {"num_classes": num_classes, "sfreq": sfreq}.items() if key in fields}
    with _explaining(f"Model {name!r} cannot be built from {arguments}"):
        return network(**arguments)


def build_network(
    name: str, *, num_classes: int, sfreq: float, window_shape: tuple[int, int], options: Mapping[str, Any]
) -> nn.Module:
    """As `construct`, for a network that is known to give logits for such windows."""
    model = construct(name, num_classes=num_classes, sfreq=sfreq, options=options)
    with _explaining(
        f"Model {name!r}, with the options {options}, fails on windows of (channel, time) = {window_shape}"
    ):
        x, valid = jax.ShapeDtypeStruct((2, *window_shape), jnp.float32), jax.ShapeDtypeStruct((2,), bool)
        logits, _ = jax.eval_shape(
            lambda variables, x, valid: calling.forward(model, variables, x, valid, jax.random.key(0)),
            variable_shapes(model, window_shape),
            x,
            valid,
        )
    if (shape := getattr(logits, "shape", None)) != (2, num_classes):
        raise UserError(f"Model {name!r} must return (batch, {num_classes}) logits, but for 2 windows it gave {shape}.")
    return model


def variable_shapes(model: nn.Module, window_shape: tuple[int, int]) -> calling.Variables:
    """Returns the shapes of the model's variables, without computing anything."""
    return jax.eval_shape(lambda: calling.initialize(model, jax.random.key(0), window_shape))


@contextlib.contextmanager
def _explaining(failure: str) -> Iterator[None]:
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        raise UserError(f"{failure}. {type(error).__name__}: {error}") from error


def _checked_class(network: object) -> type[nn.Module]:
    if not (isinstance(network, type) and issubclass(network, nn.Module)):
        raise UserError("A model must be a subclass of flax.linen.Module: the class itself, not an instance")
    return network
