"""Calling any Linen module as the trainer needs, including one that knows nothing about padded batches."""

import inspect
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from eegjax.data.channels import hemisphere_order
from eegjax.errors import UserError
from eegjax.models.base import EEG, Logits
from eegjax.models.layers import Dropout

Variables = dict[str, Any]


def initialize(model: nn.Module, key: Array, window_shape: tuple[int, int]) -> Variables:
    """Returns the model's variables before training, within their constraints."""
    x = jnp.zeros((1, *window_shape), jnp.float32)
    variables = dict(model.init(key, x, **_accepted(model, x, train=False)))
    return {**variables, "params": constrain(model, variables["params"])}


def constrain(model: nn.Module, params: Variables) -> Variables:
    """Returns the parameters within the model's constraints, if it has any."""
    return model.constrain(params) if hasattr(model, "constrain") else params


def infer(model: nn.Module, variables: Variables, x: EEG, *, mask: Array | None = None) -> Logits:
    """Returns the logits, with running statistics and without dropout."""
    return model.apply(variables, x, **_accepted(model, x, train=False, mask=mask))  # type: ignore[return-value]


def forward(
    model: nn.Module, variables: Variables, x: EEG, valid: Array, key: Array, *, mask: Array | None = None
) -> tuple[Logits, Variables]:
    """Returns the training logits and the updated statistics. Padding reaches none of Flax's own batch norms."""

    def mask_batch_norm(method: Callable[..., Any], args: tuple, kwargs: dict[str, Any], context: Any) -> Any:
        if isinstance(context.module, nn.BatchNorm) and context.method_name == "__call__" and "mask" not in kwargs:
            inputs = args[0] if args else kwargs["x"]
            # Examples come first, possibly merged with the axes after them.
            if len(inputs) % len(valid) == 0:
                rows = jnp.repeat(valid, len(inputs) // len(valid)).reshape(-1, *[1] * (inputs.ndim - 1))
                kwargs = {**kwargs, "mask": jnp.broadcast_to(rows, inputs.shape)}
        return method(*args, **kwargs)

    arguments = _accepted(model, x, train=True, valid=valid, mask=mask)
    variables = {**variables, "params": _hold_cancelled_biases(model, variables["params"])}
    with nn.intercept_methods(mask_batch_norm):
        logits, updates = model.apply(variables, x, rngs={"dropout": key}, mutable=["batch_stats"], **arguments)
    return logits, dict(updates)


def batch_statistics(model: nn.Module, variables: Variables, x: EEG, valid: Array) -> Variables:
    """Returns what the running statistics would be if they came from this batch alone, without dropout."""

    def intercept(method: Callable[..., Any], args: tuple, kwargs: dict[str, Any], context: Any) -> Any:
        if isinstance(context.module, Dropout | nn.Dropout) and context.method_name == "__call__":
            return args[0]
        if isinstance(context.module, Dropout) and context.method_name == "factors":
            return jnp.ones(args)
        return 1.0 if context.method_name == "update_weight" else method(*args, **kwargs)

    with nn.intercept_methods(intercept):
        return model.apply(variables, x, train=True, valid=valid, mutable=["batch_stats"])[1]["batch_stats"]


def channel_order(network: type[nn.Module], ch_names: tuple[str, ...]) -> tuple[str, ...]:
    """Returns the channels that a model reads, in its order."""
    if not getattr(network, "by_hemisphere", False):
        return ch_names
    if not (order := hemisphere_order(ch_names)):
        raise UserError(
            f"{network.__name__} compares the hemispheres, but the channels {', '.join(ch_names)} "
            "include no mirrored pair such as F3 and F4. Use 10-20 names, or another model such as 'eegnet'."
        )
    return tuple(order)


def takes_mask(network: type[nn.Module]) -> bool:
    """Returns whether a model can be told which of its input values are present."""
    return "mask" in inspect.signature(network.__call__).parameters


def _hold_cancelled_biases(model: nn.Module, params: Variables) -> Variables:
    """Gives each of the model's `cancelled_biases` a gradient of exactly 0, or Adam would magnify rounding errors."""
    cancelled = {(layer, "bias") for layer in getattr(model, "cancelled_biases", ())}

    def held(path: jax.tree_util.KeyPath, value: Array) -> Array:
        ending = tuple(getattr(step, "key", None) for step in path[-2:])
        return jax.lax.stop_gradient(value) if ending in cancelled else value

    return jax.tree.map_with_path(held, params)


def _accepted(model: nn.Module, x: EEG, *, mask: Array | None = None, **arguments: Any) -> dict[str, Any]:
    parameters = inspect.signature(type(model).__call__).parameters
    arguments |= {"training": arguments["train"], "deterministic": not arguments["train"]}
    arguments["mask"] = jnp.ones(x.shape, bool) if mask is None else mask
    return {name: value for name, value in arguments.items() if name in parameters}
