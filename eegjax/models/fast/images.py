"""Convolutions of `(batch, feature, row, time)` maps. Within a loop, XLA's own run a hundred times below a product."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eegjax.models.fast.product import materialize, product
from eegjax.models.fast.winograd import correlate_3x3
from eegjax.models.layers import Conv, Maps, per_feature


def convolve(x: Maps, conv: Conv) -> Maps:
    """Returns `conv(x)`, for a convolution without groups."""
    if conv.size[1] == conv.strides[1] == 1:
        y = _across_rows(x, conv)
    elif (conv.size, conv.strides, conv.padding, conv.dilation) == ((3, 3), (1, 1), (1, 1), (1, 1)):
        y = correlate_3x3(x, conv.weight)
    elif conv.in_features > 1:
        y = _by_patches(x, conv)
    else:
        return conv(x)  # With one feature there is little to compute, and gathering it would take longer.
    return y + per_feature(conv.bias, y) if conv.use_bias else y


def _places(x: Maps, conv: Conv, axis: int) -> np.ndarray:
    """Returns, for each output and tap, the place in the padded input that it reads."""
    taps = np.arange(conv.size[axis]) * conv.dilation[axis]
    return np.add.outer(np.arange(0, x.shape[2 + axis] + 2 * conv.padding[axis] - taps[-1], conv.strides[axis]), taps)


def _across_rows(x: Maps, conv: Conv) -> Maps:
    """A filter that is one sample long is a banded matrix from all features and rows to the output's."""
    batch, features, rows, samples = x.shape
    reads = (_places(x, conv, 0)[..., None] - conv.padding[0] == np.arange(rows)).astype(np.float32)
    band = materialize(jnp.einsum("ofk,pkr->opfr", conv.weight[..., 0], reads).reshape(-1, features * rows))
    y = jax.lax.map(lambda example: product(band, example), x.reshape(batch, -1, samples))
    return y.reshape(batch, conv.features, -1, samples)


def _by_patches(x: Maps, conv: Conv) -> Maps:
    """With features last, a patch is a few long runs of memory."""
    rows, columns = (_places(x, conv, axis) for axis in (0, 1))
    places = rows[:, None, :, None] * (x.shape[3] + 2 * conv.padding[1]) + columns[None, :, None, :]
    matrix = materialize(conv.weight.transpose(0, 2, 3, 1).reshape(conv.features, -1))

    def one_example(example: Array) -> Array:
        padded = jnp.pad(example, [(0, 0), *((side, side) for side in conv.padding)])
        pixels = materialize(padded.reshape(len(example), -1).T)
        patches = pixels.at[places.ravel()].get(mode="promise_in_bounds").reshape(-1, matrix.shape[1])
        return materialize(product(patches, matrix.T).T).reshape(-1, len(rows), len(columns))

    return jax.lax.map(one_example, x)
