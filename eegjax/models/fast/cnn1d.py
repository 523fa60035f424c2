"""`CNN1D.conv_blocks` as matrix products."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eegjax.models.base import EEG
from eegjax.models.fast.convolution import correlate
from eegjax.models.fast.norm import scale_and_shift
from eegjax.models.fast.product import materialize, product
from eegjax.models.layers import Conv, pad_axis


def on_cpu(x: EEG, convs: Sequence[Conv], steps: Bool[Array, "batch time"]) -> Float[Array, "batch feature"]:
    """Returns the mean over the given steps of padded convolutions with ReLU. The other steps are kept at zero."""
    y, present = x.transpose(1, 2, 0), materialize(steps.T[None].astype(x.dtype))
    for conv in convs:
        y = correlate(pad_axis(y, 1, conv.padding[1], conv.padding[1]), conv.weight[:, :, 0])[:, : present.shape[1]]
        y = jax.nn.relu(scale_and_shift(y, jnp.ones(len(y)), conv.bias)) * present
    sums = product(jnp.ones((len(y), 1, y.shape[1])), y)[:, 0]
    return sums.T / jnp.maximum(steps.sum(1, keepdims=True), 1)
