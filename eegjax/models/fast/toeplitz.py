"""Filtering in time as a matrix product.

`block` consecutive outputs of a filter of length `k` depend on `block + k - 1` consecutive inputs, a patch. They are
the product of that patch with a banded Toeplitz matrix whose row `i` is the filter, shifted right by `i`.

The batch is the last axis throughout, so that every shift, pool and copy moves whole vectors.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.models.fast.batch_last import Rows


def pad_axis(x: Array, axis: int, before: int, after: int) -> Array:
    """Adds zeros to the ends of one axis."""
    widths = [(0, 0)] * x.ndim
    widths[axis] = (before, after)
    return jnp.pad(x, widths)


def toeplitz(kernel: Float[Array, "... tap"], block: int, width: int) -> Float[Array, "... block width"]:
    """Returns the banded matrix of a filter. `width` is at least `block + tap - 1`."""
    # Rows of width + 1, read back as rows of width, slip by one each. Unlike a gather, this has a cheap gradient.
    row = pad_axis(kernel, -1, 0, width + 1 - kernel.shape[-1])
    slipped = jnp.tile(row, block)[..., : block * width]
    return slipped.reshape(*kernel.shape[:-1], block, width)


def diagonal_sums(matrix: Float[Array, "row column"], count: int) -> Float[Array, " count"]:
    """Returns the sums of the first `count` diagonals, which must be complete: the transpose of `toeplitz`."""
    rows, columns = matrix.shape
    return pad_axis(matrix.ravel(), 0, 0, rows).reshape(rows, columns + 1)[:, :count].sum(0)


def to_phases(x: Float[Array, "... time batch"], block: int, blocks: int) -> Float[Array, "... block blocks batch"]:
    """Cuts or pads time to whole blocks, and puts the position within a block before the block's number."""
    x = pad_axis(x[..., : blocks * block, :], -2, 0, max(blocks * block - x.shape[-2], 0))
    return x.reshape(*x.shape[:-2], blocks, block, x.shape[-1]).swapaxes(-3, -2)


def patch_span(taps: int, block: int) -> int:
    """Returns the number of blocks that a patch touches."""
    return math.ceil((block + taps - 1) / block)


def patches(
    phases: Float[Array, "... block blocks batch"], span: int, count: int
) -> Float[Array, "... width count*batch"]:
    """Returns the first `count` patches, each made of `span` consecutive blocks."""
    batch = phases.shape[-1]
    flat = phases.reshape(*phases.shape[:-2], -1)
    return jnp.concatenate([flat[..., first * batch : (first + count) * batch] for first in range(span)], axis=-2)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def filter_maps(x: Rows, kernel: Float[Array, "feature tap"], padding: int, block: int) -> Rows:
    """Cross-correlates each feature with its own filter, after padding both ends by less than its length."""
    return _forward(x, kernel, padding, block)[0]


def _forward(x: Rows, kernel: Array, padding: int, block: int) -> tuple[Rows, tuple[Array, Array]]:
    features, samples, batch = x.shape
    outputs = samples + 2 * padding - kernel.shape[1] + 1
    blocks, span = math.ceil(outputs / block), patch_span(kernel.shape[1], block)
    columns = patches(to_phases(pad_axis(x, 1, padding, 0), block, blocks + span - 1), span, blocks)
    y = toeplitz(kernel, block, span * block) @ columns
    y = y.reshape(features, block, blocks, batch).swapaxes(1, 2).reshape(features, -1, batch)
    return y[:, :outputs], (columns, kernel)


def _backward(padding: int, block: int, saved: tuple[Array, Array], d_y: Rows) -> tuple[Rows, Array]:
    """The input's gradient is another filtering, with the reversed kernel: cheaper than adding up patches."""
    columns, kernel = saved
    taps = kernel.shape[1]
    d_phases = to_phases(d_y, block, math.ceil(d_y.shape[1] / block)).reshape(len(d_y), block, -1)
    d_kernel = jax.vmap(lambda d_band: diagonal_sums(d_band, taps))(d_phases @ columns.mT)
    return filter_maps(d_y, kernel[:, ::-1], taps - 1 - padding, block), d_kernel


filter_maps.defvjp(_forward, _backward)
