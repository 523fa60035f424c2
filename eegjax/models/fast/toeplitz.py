"""Filtering in time as a matrix product.

`block` consecutive outputs of a filter of length `k` depend on `block + k - 1` consecutive inputs, a patch. They are
the product of that patch with a banded Toeplitz matrix whose row `i` is the filter, shifted right by `i`.

Signals are kept as *phases*: time is cut into blocks, the position within a block is one axis, and blocks and examples
together are the last. Every shift, pool and copy then moves long runs of memory.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.models.fast.product import materialize
from eegjax.models.layers import pad_axis

Phases = Float[Array, "... phase block*batch"]


def toeplitz(kernel: Float[Array, "... tap"], block: int, width: int) -> Float[Array, "... block width"]:
    """Returns the banded matrix of a filter. `width` is at least `block + tap - 1`."""
    # Reshaping rows of width + 1 to rows of width shifts row i by i. Unlike a gather, this has a cheap gradient.
    row = pad_axis(kernel, -1, 0, width + 1 - kernel.shape[-1])
    slipped = jnp.tile(row, block)[..., : block * width]
    return slipped.reshape(*kernel.shape[:-1], block, width)


def diagonal_sums(matrix: Float[Array, "row column"], count: int) -> Float[Array, " count"]:
    """Returns the sums of the first `count` diagonals, which must be complete: the transpose of `toeplitz`."""
    rows, columns = matrix.shape
    return pad_axis(matrix.ravel(), 0, 0, rows).reshape(rows, columns + 1)[:, :count].sum(0)


def patch_span(taps: int, block: int) -> int:
    """Returns the number of blocks that a patch touches."""
    return math.ceil((block + taps - 1) / block)


def to_phases(x: Float[Array, "batch row time"], block: int) -> Float[Array, "row phase block*batch"]:
    """Pads time with zeros to whole blocks and rearranges it."""
    batch, rows, samples = x.shape
    blocks = pad_axis(x, 2, 0, -samples % block).reshape(batch, rows, -1, block)
    return blocks.transpose(1, 3, 2, 0).reshape(rows, block, -1)


def from_phases(phases: Float[Array, "row phase block*batch"], batch: int) -> Float[Array, "batch row time"]:
    """Undoes `to_phases`, except for its padding."""
    return phases.reshape(*phases.shape[:2], -1, batch).transpose(3, 0, 2, 1).reshape(batch, len(phases), -1)


def patches(phases: Phases, *, first: int, span: int, count: int, batch: int) -> Float[Array, "... width count*batch"]:
    """Returns `count` patches of `span` blocks each. They begin at block `first`; beyond the signal are zeros."""
    padded = pad_axis(phases, -1, -first * batch, max((first + span - 1 + count) * batch - phases.shape[-1], 0))
    padded = materialize(padded)  # Otherwise XLA recomputes it for each shift.
    return jnp.concatenate([padded[..., shift * batch : (shift + count) * batch] for shift in range(span)], axis=-2)


def filter_phases(x: Phases, kernel: Float[Array, "feature tap"], *, padding: int, outputs: int, batch: int) -> Phases:
    """Cross-correlates each feature with its own filter. The last block may extend past `outputs` samples."""
    block = x.shape[1]
    # Padding comes in whole blocks, so the filter is delayed by the excess.
    kernel = pad_axis(kernel, 1, -padding % block, 0)
    band = toeplitz(kernel, block, patch_span(kernel.shape[1], block) * block)
    return _banded(band, x, -math.ceil(padding / block), math.ceil(outputs / block), batch)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3, 4))
def _banded(band: Float[Array, "feature phase width"], x: Phases, first: int, count: int, batch: int) -> Phases:
    return _forward(band, x, first, count, batch)[0]


def _forward(band: Array, x: Phases, first: int, count: int, batch: int) -> tuple[Phases, tuple[Array, Array, Phases]]:
    columns = patches(x, first=first, span=band.shape[2] // band.shape[1], count=count, batch=batch)
    return band @ columns, (band, columns, x)


def _backward(
    first: int, count: int, batch: int, saved: tuple[Array, Array, Phases], d_y: Phases
) -> tuple[Array, Phases]:
    """The input's gradient is another filtering, with the band's blocks reversed and transposed.

    That is cheaper than adding up the gradients of overlapping patches.
    """
    band, columns, x = saved
    features, block, width = band.shape
    reverse = band.reshape(features, block, -1, block)[:, :, ::-1].transpose(0, 3, 2, 1).reshape(band.shape)
    return materialize(columns @ d_y.mT).mT, _banded(
        reverse, d_y, 1 - first - width // block, x.shape[2] // batch, batch
    )


_banded.defvjp(_forward, _backward)
