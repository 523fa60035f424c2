"""The models by name."""

import dataclasses
import inspect
import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from eegjax.data.channels import canonical_name
from eegjax.errors import UserError, explaining, require_choice
from eegjax.models import calling
from eegjax.models.nnx_module import NnxModule, is_nnx

TRIVIAL_MODELS = ("majority", "random")
RECIPE = "recipe"
NETWORKS: dict[str, Any] = {}  # Ours and the user's.
# What the data can tell a constructor, besides `num_classes` and `sfreq`. It is stored among the model's options.
SIZES = ("num_channels", "num_samples", "num_people", "num_sessions")
FROM_DATA = "from the data"  # The value of such an option until the data are known.

_SHIPPED: dict[str, type[nn.Module]] = {}
_NOT_OPTIONS = ("num_classes", "sfreq", "precomputed", "parent", "name", "rngs")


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


def register(name: str, network: type) -> None:
    """Makes a Linen or NNX class of your own available as `model.name`. A later call with the same name replaces it.

    The module maps `(batch, channel, time)` to logits. It is given `num_classes` and `sfreq` if it has those fields,
    and `train` if its `__call__` takes it.
    """
    if name in (*_SHIPPED, *TRIVIAL_MODELS, RECIPE):
        raise UserError(f"{name!r} is one of eegjax's own models. Register yours under another name.")
    NETWORKS[name] = checked_class(network)


def find_network(name: str) -> Any:
    """Returns the class of a registered name or of "package.module:Class"."""
    if name not in NETWORKS and ":" in name:
        return checked_class(imported(name))
    require_choice("model", name, NETWORKS)
    return NETWORKS[name]


def imported(name: str) -> Any:
    """Returns the object of a name such as "package.module:Class"."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise UserError(f"Cannot use the model {name!r}: {error}. Its module must be on Python's path.") from error


def is_shipped(network: type) -> bool:
    """Returns whether a model is one of eegjax's own."""
    return network in _SHIPPED.values()


def channel_order(model: Any, ch_names: Sequence[str]) -> list[str]:
    """Returns the channels that a model, given by name or class, gets from data with these, in the order of its input.

    TSception gets the left hemisphere's and then their mirror images. The others get all, in the data's order.

    Examples:
        >>> eegjax.models.channel_order("tsception", ["Fz", "F3", "F4", "C3", "C4"])
        ['F3', 'C3', 'F4', 'C4']
    """
    network = find_network(model) if isinstance(model, str) else model if isinstance(model, type) else type(model)
    given = {canonical_name(name): name for name in ch_names}
    return [given[name] for name in calling.channel_order(network, tuple(given))]


def constructor_arguments(network: Any) -> dict[str, bool]:
    """Returns the names that a class is built from, and whether each must be given."""
    if is_nnx(network):
        _, *parameters = inspect.signature(network.__init__).parameters.values()
        named = (each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD))
        return {each.name: each.default is each.empty for each in named}
    fields = dataclasses.fields(network)
    return {field.name: field.default is field.default_factory is dataclasses.MISSING for field in fields}


def with_sizes(network: Any, options: Mapping[str, Any], sizes: Mapping[str, int]) -> dict[str, Any]:
    """Returns the options with those of the `SIZES` that are `FROM_DATA`, or that the class cannot do without."""
    needed = {name: FROM_DATA for name, must in constructor_arguments(network).items() if must and name in sizes}
    return {key: sizes[key] if value == FROM_DATA else value for key, value in (needed | dict(options)).items()}


def construct(name: str, *, num_classes: int, sfreq: float, options: Mapping[str, Any], network: Any = None) -> Any:
    """Returns the named network, or one of this class, with `options` as further arguments of its constructor."""
    fields = constructor_arguments(network := network or find_network(name))
    for option in options:
        require_choice(f"option of model {name!r}:", option, [field for field in fields if field not in _NOT_OPTIONS])
    # A module has to be hashable, and JSON and the command line make lists.
    arguments = {key: tuple(value) if isinstance(value, list) else value for key, value in options.items()}
    arguments |= {key: value for key, value in {"num_classes": num_classes, "sfreq": sfreq}.items() if key in fields}
    with explaining(f"Model {name!r} cannot be built from {arguments}"):
        if not is_nnx(network):
            return network(**arguments)
        jax.eval_shape((module := NnxModule(network, arguments)).init, jax.random.key(0))
        return module


def build_network(name: str, *, num_classes: int, window_shape: tuple[int, int], **arguments: Any) -> Any:
    """As `construct`, for a network that is known to give logits for such windows."""
    model, options = construct(name, num_classes=num_classes, **arguments), arguments["options"]
    with explaining(
        f"Model {name!r}, with the options {options}, fails on windows of (channel, time) = {window_shape}"
    ):
        outputs = training_shapes(model, window_shape, 2).outputs
    if isinstance(outputs, Mapping) and "logits" not in outputs:
        raise UserError(f"Model {name!r} returns a dict with {', '.join(map(repr, outputs))}. It needs 'logits' too.")
    if (shape := getattr(calling.logits_of(outputs), "shape", f"a {type(outputs).__name__}")) != (2, num_classes):
        raise UserError(
            f"Model {name!r} must return (batch, {num_classes}) logits, or a dict that has them as 'logits', but for "
            f"2 windows it gave {shape}."
        )
    return model


def variable_shapes(model: calling.Module, window_shape: tuple[int, int]) -> calling.Variables:
    """Returns the shapes of the model's variables, without computing anything."""
    return jax.eval_shape(lambda: calling.initialize(model, jax.random.key(0), window_shape))


def count_parameters(model: calling.Module, window_shape: tuple[int, int]) -> int:
    """Returns how many numbers the model learns."""
    return sum(leaf.size for leaf in jax.tree.leaves(variable_shapes(model, window_shape).get("params", {})))


def training_shapes(
    model: calling.Module, window_shape: tuple[int, int], batch: int, *, embeds: bool = False
) -> calling.TrainingPass:
    """Returns the shapes of what the model gives for a training batch of this size."""

    def train(variables: calling.Variables) -> calling.TrainingPass:
        x = jnp.zeros((batch, *window_shape), jnp.float32)
        return calling.training_pass(model, variables, x, jnp.ones(batch, bool), jax.random.key(0), embeds=embeds)

    return jax.eval_shape(train, variable_shapes(model, window_shape))


def checked_class(network: object) -> Any:
    """Returns a Linen or NNX class, and refuses anything else."""
    if not (is_nnx(network) or (isinstance(network, type) and issubclass(network, nn.Module))):
        raise UserError(
            "A model must be a name, an eegjax.Network, a scikit-learn estimator, or a subclass of flax.linen.Module "
            "or flax.nnx.Module: the class itself, not an instance"
        )
    return network
