"""Loading PyTorch weights, without importing PyTorch."""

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
_MOST_BLOCKS = 32

# For each model, what its published code calls our layers: EEGain's for the first four, and then braindecode's.
_PUBLISHED_LAYERS = {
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
    "Conformer": {
        "temporal": "patch_embedding.shallownet.0",
        "spatial": "patch_embedding.shallownet.1",
        "spatial_norm": "patch_embedding.shallownet.2",
        "projection": "patch_embedding.projection.0",
        **{
            f"{ours}_{index}": f"transformer.{index}.{theirs}"
            for ours, theirs in {
                "attention": "0.fn",
                "norm": "1.fn.0",
                "expand": "1.fn.1.0",
                "reduce": "1.fn.1.3",
            }.items()
            for index in range(_MOST_BLOCKS)
        },
        **{"norm": "0", "query": "1.queries", "key": "1.keys", "value": "1.values", "output": "1.projection"},
        "hidden_0": "fc.fc.0",
        "hidden_1": "fc.fc.3",
        "classifier": "final_layer",
    },
    "ATCNet": {
        **{ours: f"conv_block.conv{index}" for index, ours in enumerate(("temporal", "spatial", "second"), 1)},
        **{f"{ours}_norm": f"conv_block.bn{index}" for index, ours in enumerate(("temporal", "spatial", "second"), 1)},
        **{f"attention_{index}": f"attention_blocks.{index}" for index in range(_MOST_BLOCKS)},
        **{"norm": "ln", "query": "mha.fc_q", "key": "mha.fc_k", "value": "mha.fc_v", "output": "mha.fc_o"},
        **{f"residual_{i}_{j}": f"temporal_conv_nets.{i}.{j}" for i in range(_MOST_BLOCKS) for j in range(2)},
        **{"causal_0": "conv1", "norm_0": "bn1", "causal_1": "conv2", "norm_1": "bn2"},
        **{f"classifier_{index}": f"final_layer.{index}" for index in range(_MOST_BLOCKS)},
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
        layers: What the PyTorch model calls each of our layers. The default is the names in EEGain or, for the
            Conformer and ATCNet, in braindecode. For other models it is our names.

    Examples:
        >>> state = {"fc.weight": np.zeros((2, 14 * 256)), "fc.bias": np.zeros(2)}  # Or a module's state_dict().
        >>> model, layers = eegjax.models.DenseNetwork(num_classes=2, hidden=()), {"classifier": "fc"}
        >>> variables = eegjax.models.load_torch_weights(model, state, window_shape=(14, 256), layers=layers)
        >>> model.apply(variables, np.ones((5, 14, 256)), train=False).shape
        (5, 2)
    """
    name = type(model).__name__
    layers = _PUBLISHED_LAYERS.get(name, {}) if layers is None else layers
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
        # Axes of length 1 are ignored, since the same filter can be a 1-D or a 2-D convolution.
        if array.squeeze().shape != tuple(size for size in expected.shape if size != 1):
            raise UserError(
                f"{key!r} has the shape {array.shape}, where this {name} needs {expected.shape}. Build the model with "
                "the classes, rate, sizes and window shape that the weights were trained with."
            )
        loaded[path] = jnp.asarray(array.reshape(expected.shape))
    if extra := [key for key in unused if not key.endswith("num_batches_tracked")]:
        raise UserError(f"{name} has no place for the weights {', '.join(extra)}. Check that they are this model's.")
    variables = unflatten_dict(loaded)
    return {**variables, "params": calling.constrain(model, variables["params"])}
