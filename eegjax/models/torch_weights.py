"""Bringing weights along from PyTorch, without importing it."""

from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from eegjax.errors import UserError
from eegjax.models import calling
from eegjax.models.registry import variable_shapes

_STATISTICS = {"mean": "running_mean", "var": "running_var"}

# For each model, what EEGain calls our layers.
_EEGAIN_LAYERS = {
    "TSception": {
        **{f"temporal_{index}": f"tsception{index + 1}.0" for index in range(3)},
        "temporal_norm": "BN_t",
        "scalp": "sception1.0",
        "hemisphere": "sception2.0",
        "spatial_norm": "BN_s",
        "fusion": "fusion_layer.0",
        "fusion_norm": "BN_fusion",
        "hidden_layer": "fc.0",
        "classifier": "fc.3",
    },
    "EEGNet": {
        "temporal": "blocks.0.0",
        "temporal_norm": "blocks.0.1",
        "spatial": "blocks.0.2",
        "spatial_norm": "blocks.0.3",
        "depthwise": "blocks.1.0",
        "pointwise": "blocks.1.1",
        "separable_norm": "blocks.1.2",
        "classifier": "classifierBlock.0",
    },
    "DeepConvNet": {
        "temporal": "allButLastLayers.0.0",
        "spatial": "allButLastLayers.0.1",
        "norm_0": "allButLastLayers.0.2",
        **{f"conv_{stage + 1}": f"allButLastLayers.1.{stage}.1" for stage in range(3)},
        **{f"norm_{stage + 1}": f"allButLastLayers.1.{stage}.2" for stage in range(3)},
        "classifier": "lastLayer.0",
    },
    "ShallowConvNet": {
        "temporal": "firstLayer.0",
        "spatial": "firstLayer.1",
        "norm": "firstLayer.2",
        "classifier": "lastLayer",
    },
}


def load_torch_weights(
    model: nn.Module,
    state: Mapping[str, Any],
    *,
    window_shape: tuple[int, int],
    layers: Mapping[str, str] | None = None,
) -> calling.Variables:
    """Returns the model's variables from a PyTorch `state_dict` of arrays or CPU tensors.

    Weights are matched by name and never by order, and every one must be used. Max norms are applied, as EEGain
    applies them in its next forward pass.

    Args:
        window_shape: The `(channel, time)` of the windows that the weights were trained on.
        layers: What the PyTorch model calls each of our layers. The default is EEGain's names where it has the model,
            and otherwise our own.
    """
    name = type(model).__name__
    layers = _EEGAIN_LAYERS.get(name, {}) if layers is None else layers
    # DataParallel puts "module." before every name.
    unused = {key.removeprefix("module."): value for key, value in state.items()}
    loaded = {}
    for path, expected in flatten_dict(variable_shapes(model, window_shape)).items():
        collection, *layer, leaf = path
        leaf = _STATISTICS.get(leaf, leaf) if collection == "batch_stats" else leaf
        key = ".".join([*(layers.get(part, part) for part in layer), leaf])
        if key not in unused:
            raise UserError(
                f"The weights have no {key!r}, which {name} needs for {'/'.join(path[1:])}. If that layer has "
                f"another name, give it in `layers`. Still unused are: {', '.join(unused) or 'none'}."
            )
        array = np.asarray(unused.pop(key), dtype=np.float32)
        if array.shape != expected.shape:
            raise UserError(
                f"{key!r} has the shape {array.shape}, where this {name} needs {expected.shape}. Build the model with "
                "the classes, rate, sizes and window shape that the weights were trained with."
            )
        loaded[path] = jnp.asarray(array)
    if extra := [key for key in unused if not key.endswith("num_batches_tracked")]:
        raise UserError(f"{name} has no place for the weights {', '.join(extra)}. Check that they are this model's.")
    variables = unflatten_dict(loaded)
    return {**variables, "params": calling.constrain(model, variables["params"])}
