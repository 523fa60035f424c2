"""Calling any Linen or NNX module as the trainer needs, including one that knows nothing about padded batches."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.core.tracers import current_trace
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array, Float

from eegjax.data.channels import hemisphere_order
from eegjax.errors import UserError
from eegjax.models.base import EEG, Logits
from eegjax.models.layers import Dense, Dropout
from eegjax.models.nnx_module import Interceptor, NnxModule
from eegjax.models.nnx_module import Variables as Variables

Module = Any  # A Linen module, or an `NnxModule`.
Outputs = Any  # Logits, or a dict that has them under "logits".

CLASSIFIER = "classifier"  # In our models, the names of the layers that give the logits begin so.


class TrainingPass(NamedTuple):
    """What a module gives for a training batch.

    Attributes:
        statistics: Its variables other than the parameters, after this batch.
        losses: What it has sown under a collection or name with "loss" in it, by path.
        also_sown: The paths of what else it has sown, outside `intermediates`.
        embedding: As from `embed`, if it was asked for.
    """

    outputs: Outputs
    statistics: Variables
    losses: dict[str, Any]
    also_sown: dict[str, None]
    embedding: Any = None


class _LinearLayers:
    """An interceptor that records the name, input and output of each linear layer."""

    def __init__(self) -> None:
        self._calls: list[tuple[str, Array, Array]] = []
        self._outermost = current_trace()

    def __call__(self, layer: Any, name: str, call: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> Any:
        result = call(*args, **kwargs)
        is_linear = isinstance(layer, Dense) or _is_flax(layer, "Dense", "Linear", "Conv")
        if args and is_linear and current_trace() == self._outermost:  # Arrays cannot leave a transform such as `scan`.
            self._calls.append((name, args[0], result))
        return result

    def embedding(self, model: Module, outputs: Outputs, sown: Variables) -> Float[Array, "batch feature"]:
        logits = logits_of(outputs)
        alike = [(name, inputs, result) for name, inputs, result in self._calls if result.size == logits.size]
        found = (
            ([outputs["embedding"]] if isinstance(outputs, Mapping) and "embedding" in outputs else [])
            or jax.tree.leaves(sown.get("intermediates", {}).get("embedding"))
            or [inputs for _, inputs, result in alike if result is logits]
            or [inputs for name, inputs, _ in alike if name.startswith(CLASSIFIER) or len(alike) == 1]
        )
        if not found:
            raise UserError(
                f"It is not clear which layer of {class_of(model).__name__} is its last. Let it return a dict with "
                "'logits' and 'embedding'."
            )
        return jnp.concatenate([part.reshape(len(logits), -1) for part in found], axis=1)


def class_of(model: Module | type) -> Any:
    """Returns the class that a module was built from, or the class itself if it is not built yet."""
    if isinstance(model, type):
        return model
    return model.network if isinstance(model, NnxModule) else type(model)


def initialize(model: Module, key: Array, window_shape: tuple[int, int]) -> Variables:
    """Returns the model's variables before training, within their constraints."""
    if isinstance(model, NnxModule):
        return model.init(key)
    x = jnp.zeros((1, *window_shape), jnp.float32)
    variables = dict(model.init(key, x, **_accepted(model, x, train=False)))
    kept = {path: value for path, value in flatten_dict(variables).items() if not _is_loss(path)}
    return {**unflatten_dict(kept), "params": constrain(model, variables["params"])}


def constrain(model: Module, params: Variables) -> Variables:
    """Returns the parameters within the model's constraints, if it has any."""
    return model.constrain(params) if hasattr(model, "constrain") else params


def logits_of(outputs: Outputs) -> Logits:
    """Returns the logits among a module's outputs."""
    return outputs["logits"] if isinstance(outputs, Mapping) else outputs


def outputs_for(model: Module, variables: Variables, x: EEG, *, mask: Array | None = None) -> Outputs:
    """Returns the outputs, with running statistics and without dropout."""
    return _apply(model, variables, x, _accepted(model, x, train=False, mask=mask))[0]


def infer(model: Module, variables: Variables, x: EEG, *, mask: Array | None = None) -> Logits:
    """Returns the logits of `outputs_for`."""
    return logits_of(outputs_for(model, variables, x, mask=mask))


def embed(model: Module, variables: Variables, x: EEG, *, mask: Array | None = None) -> Float[Array, "batch feature"]:
    """Returns what the module outputs or sows as `embedding`, or else what enters the layer that gives its logits."""
    arguments, recorder = _accepted(model, x, train=False, mask=mask), _LinearLayers()
    outputs, sown = _apply(model, variables, x, arguments, intercept=recorder, mutable="intermediates")
    return recorder.embedding(model, outputs, sown)


def training_pass(
    model: Module,
    variables: Variables,
    x: EEG,
    valid: Array,
    key: Array,
    *,
    mask: Array | None = None,
    embeds: bool = False,
) -> TrainingPass:
    """Calls the module to train it. Padding reaches none of Flax's own batch norms."""
    recorder = _LinearLayers()

    def intercept(layer: Any, name: str, call: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> Any:
        if _is_flax(layer, "BatchNorm") and "mask" not in kwargs:
            inputs = args[0] if args else kwargs["x"]
            # Examples come first, possibly merged with the axes after them.
            if len(inputs) % len(valid) == 0:
                rows = jnp.repeat(valid, len(inputs) // len(valid)).reshape(-1, *[1] * (inputs.ndim - 1))
                kwargs = {**kwargs, "mask": jnp.broadcast_to(rows, inputs.shape)}
        return recorder(layer, name, call, args, kwargs)

    arguments = _accepted(model, x, train=True, valid=valid, mask=mask)
    variables = {**variables, "params": _hold_cancelled_biases(model, variables["params"])}
    outputs, updates = _apply(model, variables, x, arguments, key, intercept=intercept, mutable=nn.DenyList("params"))
    before, after = flatten_dict(variables), flatten_dict(dict(updates))
    # Sowing appends to a tuple.
    sown = {path: value for path, value in after.items() if path not in before or isinstance(value, tuple)}
    statistics = {path: before[path] if path in sown else value for path, value in after.items() if path in before}
    losses = {"/".join(path): value for path, value in sown.items() if _is_loss(path)}
    others = ("/".join(path) for path in sown if not _is_loss(path) and path[0] != "intermediates")
    embedding = recorder.embedding(model, outputs, updates) if embeds else None
    return TrainingPass(outputs, unflatten_dict(statistics), losses, dict.fromkeys(others), embedding)


def forward(
    model: Module, variables: Variables, x: EEG, valid: Array, key: Array, *, mask: Array | None = None
) -> tuple[Logits, Variables]:
    """Returns the logits and the statistics of `training_pass`."""
    result = training_pass(model, variables, x, valid, key, mask=mask)
    return logits_of(result.outputs), result.statistics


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


def reads_features(network: type[nn.Module]) -> bool:
    """Returns whether a model takes channels that are features, with missing values."""
    return takes_mask(network) or getattr(network, "is_stacked", False)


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


def _apply(
    model: Module,
    variables: Variables,
    x: EEG,
    arguments: dict[str, Any],
    key: Array | None = None,
    *,
    intercept: Interceptor = lambda layer, name, call, args, kwargs: call(*args, **kwargs),
    mutable: Any = (),
) -> tuple[Outputs, Variables]:
    if isinstance(model, NnxModule):
        return model.apply(variables, x, arguments, key, intercept)

    def of_calls(method: Callable[..., Any], args: tuple, kwargs: dict[str, Any], context: Any) -> Any:
        if key is not None:
            object.__setattr__(context.module, "sow", functools.partial(_sow_or_refuse, context.module))
        if context.method_name != "__call__":
            return method(*args, **kwargs)
        return intercept(context.module, context.module.name or "", method, args, kwargs)

    # Linen draws from "params" for any stream that it is not given.
    rngs = None if key is None else {"dropout": key, "params": jax.random.fold_in(key, 2)}
    with nn.intercept_methods(of_calls):
        return model.apply(variables, x, rngs=rngs, mutable=mutable, **arguments)


def _is_flax(layer: Any, *names: str) -> bool:
    """Returns whether a layer is one of Linen's or NNX's classes of these names, or their `General` form."""
    bases = (base for base in type(layer).__mro__ if base.__module__.startswith("flax."))
    return any(base.__name__.removesuffix("General") in names for base in bases)


def _is_loss(path: tuple[str, ...]) -> bool:
    return path[0] not in ("params", "batch_stats") and "loss" in f"{path[0]} {path[-1]}".lower()


def _sow_or_refuse(layer: nn.Module, col: str, name: str, *args: Any, **kwargs: Any) -> bool:
    if not (stored := type(layer).sow(layer, col, name, *args, **kwargs)) and _is_loss((col, name)):
        raise UserError(
            f"{type(layer).__name__} sows {name!r} within a lifted transform such as nn.scan, which drops it. "
            "Return it from there, and sow it outside."
        )
    return stored


def _accepted(model: Module, x: EEG, *, mask: Array | None = None, **arguments: Any) -> dict[str, Any]:
    parameters = inspect.signature(class_of(model).__call__).parameters
    arguments |= {"training": arguments["train"], "deterministic": not arguments["train"]}
    arguments["mask"] = jnp.ones(x.shape, bool) if mask is None else mask
    return {name: value for name, value in arguments.items() if name in parameters}
