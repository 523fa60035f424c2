"""Convolutions of `(batch, feature, row, time)` maps. Within a loop, XLA's are far slower than matrix products."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eegjax.models.fast.product import features_last, materialize, product
from eegjax.models.fast.winograd import correlate_3x3
from eegjax.models.layers import Conv, Maps, per_feature

_ROWS_PER_BLOCK = 4


def convolve(x: Maps, conv: Conv) -> Maps:
    """Returns `conv(x)`."""
    if conv.groups != 1:
        return conv(x)
    if conv.size[1] == conv.strides[1] == 1:
        y = _across_rows(x, conv)
    elif (conv.size, conv.strides, conv.padding, conv.dilation) == ((3, 3), (1, 1), (1, 1), (1, 1)):
        y = correlate_3x3(x, conv.weight)
    elif conv.in_features == conv.size[0] == conv.strides[0] == 1 and not conv.padding[0]:
        y = _of_one_feature(x, conv)
    else:
        y = _by_patches(x, conv)
    return y + per_feature(conv.bias, y) if conv.use_bias else y


def _places(x: Maps, conv: Conv, axis: int) -> np.ndarray:
    """Returns, for each output and tap, the place in the padded input that it reads."""
    taps = np.arange(conv.size[axis]) * conv.dilation[axis]
    return np.add.outer(np.arange(0, x.shape[2 + axis] + 2 * conv.padding[axis] - taps[-1], conv.strides[axis]), taps)


def _across_rows(x: Maps, conv: Conv) -> Maps:
    """Applies a filter that is one sample long, as a banded matrix over features and rows.

    A few output rows at a time read only part of the input rows, which leaves out most of the band's zeros.
    """
    places, spans, bands = _places(x, conv, 0) - conv.padding[0], [], []
    for block in np.split(places, range(_ROWS_PER_BLOCK, len(places), _ROWS_PER_BLOCK)):
        rows = np.arange(max(block.min(), 0), min(block.max() + 1, x.shape[2]))
        band = jnp.einsum("ofk,pkr->porf", conv.weight[..., 0], (block[..., None] == rows).astype(np.float32))
        bands.append(materialize(band.reshape(len(block) * conv.features, -1)))
        spans.append(slice(rows[0] * x.shape[1], (rows[-1] + 1) * x.shape[1]))

    def one_example(example: Array) -> Array:
        flat = materialize(example.swapaxes(0, 1).reshape(-1, x.shape[3]))
        y = jnp.concatenate([product(band, flat[span]) for band, span in zip(bands, spans, strict=True)])
        return y.reshape(len(places), conv.features, -1).swapaxes(0, 1)

    return jax.lax.map(one_example, x)


def _of_one_feature(x: Maps, conv: Conv) -> Maps:
    """Convolves one input feature in time. Time goes first, so that each tap reads contiguous memory."""
    places, weight = _places(x, conv, 1).T, conv.weight[:, 0, 0]

    def one_example(example: Array) -> Array:
        padded = materialize(jnp.pad(example[0].T, [conv.padding[1:] * 2, (0, 0)]))
        taps = padded.at[places.ravel()].get(mode="promise_in_bounds").reshape(len(places), -1)
        return product(weight, taps).reshape(conv.features, -1, x.shape[2]).swapaxes(1, 2)

    return jax.lax.map(one_example, x)


def _by_patches(x: Maps, conv: Conv) -> Maps:
    """Convolves by gathering patches (im2col). Features go last, so that the gather copies contiguous memory."""
    rows, columns = (_places(x, conv, axis) for axis in (0, 1))
    places = rows[:, None, :, None] * (x.shape[3] + 2 * conv.padding[1]) + columns[None, :, None, :]
    matrix = materialize(conv.weight.transpose(0, 2, 3, 1).reshape(conv.features, -1))

    def one_example(example: Array) -> Array:
        padded = jnp.pad(example, [(0, 0), *((side, side) for side in conv.padding)])
        pixels = features_last(padded).reshape(-1, len(example))
        patches = pixels.at[places.ravel()].get(mode="promise_in_bounds").reshape(-1, matrix.shape[1])
        return materialize(product(patches, matrix.T).T).reshape(-1, len(rows), len(columns))

    return jax.lax.map(one_example, x)
