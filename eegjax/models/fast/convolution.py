"""Convolutions in time whose filters span all rows, as matrix products.

Maps are `(feature, time, batch)`. With the last two axes merged, a delay is a slice. Either the delayed copies of the
input are stacked and then multiplied, or every tap is multiplied and the delayed results are added: whichever moves
less data.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eegjax.models.base import EEG
from eegjax.models.fast.fourier import correlate_by_blocks
from eegjax.models.fast.product import materialize, time_first
from eegjax.models.layers import pad_axis

Sequences = Float[Array, "feature time batch"]
Kernel1D = Float[Array, "out in tap"]

_FEWEST_TAPS_TO_TRANSFORM = 12


def correlate_windows(x: EEG, weight: Kernel1D) -> Sequences:
    """Cross-correlates without padding, and sums over channels."""
    (batch, channels, _), (features, _, taps) = x.shape, weight.shape
    if taps >= _FEWEST_TAPS_TO_TRANSFORM:
        return correlate_by_blocks(x, weight)
    if channels < features:
        return correlate(x.transpose(1, 2, 0), weight)
    # Channels stay last, as they lie in the signal, and the product reads them transposed.
    signal = time_first(x).reshape(-1, channels)
    by_tap = weight.transpose(2, 0, 1).reshape(-1, channels) @ signal.T
    return _add_delayed(by_tap, taps, batch).reshape(features, -1, batch)


def correlate(x: Sequences, weight: Kernel1D) -> Sequences:
    """Cross-correlates maps without padding, and sums over input features."""
    (rows, _, batch), (features, _, taps) = x.shape, weight.shape
    return _stack_and_multiply(x.reshape(rows, -1), weight.swapaxes(1, 2).reshape(features, -1), taps, batch).reshape(
        features, -1, batch
    )


def _stack_delayed(flat: Array, taps: int, batch: int) -> Array:
    # Otherwise XLA would compute the input anew for each tap.
    flat, length = materialize(flat), flat.shape[1] - (taps - 1) * batch
    return jnp.concatenate([flat[:, tap * batch : tap * batch + length] for tap in range(taps)])


def _reverse_taps(matrix: Array, taps: int) -> Array:
    return matrix.reshape(taps, -1, matrix.shape[1])[::-1].reshape(matrix.shape)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _add_delayed(by_tap: Float[Array, "tap*out time*batch"], taps: int, batch: int) -> Array:
    rows, length = len(by_tap) // taps, by_tap.shape[1] - (taps - 1) * batch
    parts = [by_tap[tap * rows : (tap + 1) * rows, tap * batch : tap * batch + length] for tap in range(taps)]
    return materialize(functools.reduce(jnp.add, parts))


def _add_delayed_backward(taps: int, batch: int, _: None, d_output: Array) -> tuple[Array]:
    """Stacks delayed copies of the gradient. JAX's rule would pad each tap's to the full size, and add them up."""
    padded, length = (
        pad_axis(d_output, 1, (taps - 1) * batch, (taps - 1) * batch),
        d_output.shape[1] + (taps - 1) * batch,
    )
    padded = materialize(padded)
    return (jnp.concatenate([padded[:, shift * batch : shift * batch + length] for shift in reversed(range(taps))]),)


_add_delayed.defvjp(lambda by_tap, taps, batch: (_add_delayed(by_tap, taps, batch), None), _add_delayed_backward)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _stack_and_multiply(flat: Array, matrix: Float[Array, "out tap*in"], taps: int, batch: int) -> Array:
    return _forward(flat, matrix, taps, batch)[0]


def _forward(flat: Array, matrix: Array, taps: int, batch: int) -> tuple[Array, tuple[Array, Array]]:
    columns = _stack_delayed(flat, taps, batch)
    return matrix @ columns, (matrix, columns)


def _backward(taps: int, batch: int, saved: tuple[Array, Array], d_output: Array) -> tuple[Array, Array]:
    """The input's gradient is the padded gradient, correlated with the reversed filters."""
    matrix, columns = saved
    d_output = materialize(d_output)
    reverse, margin = _reverse_taps(matrix.T, taps), (taps - 1) * batch
    if d_output.shape[1] < 8 * margin:  # For short maps, multiplying the zeros would cost more than padding afterwards.
        by_tap = materialize(pad_axis(reverse @ d_output, 1, margin, margin))
    else:
        by_tap = reverse @ pad_axis(d_output, 1, margin, margin)
    return _add_delayed(by_tap, taps, batch), d_output @ columns.T


_stack_and_multiply.defvjp(_forward, _backward)
