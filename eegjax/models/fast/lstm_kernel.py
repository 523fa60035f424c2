"""`LSTM.mean_output` through `lstm_kernel.cc`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eegjax.models.base import EEG
from eegjax.models.fast import lstm
from eegjax.models.fast.kernel_rules import noise, unless_input_gradient, with_gradients
from eegjax.models.fast.kernels import Kernel, Library
from eegjax.models.layers import pad_axis

_UNITS = 16  # The widest vector.


def mean_output(
    library: Library, x: EEG, from_input: Array, from_state: Array, bias: Array, steps: Bool[Array, "batch time"]
) -> Float[Array, "batch hidden"]:
    """As `lstm.on_cpu`."""
    by_kernel = functools.partial(_by_kernel, library)
    return unless_input_gradient(by_kernel, lstm.on_cpu, x, from_input, from_state, bias, steps)


def _by_kernel(library: Library, x: EEG, from_input: Array, from_state: Array, bias: Array, steps: Array) -> Array:
    """Pads the hidden units to whole vectors. The added ones have no weights, so their state stays zero."""
    (batch, channels, samples), hidden = x.shape, len(from_state)
    spare = -hidden % _UNITS

    def padded(weights: Array, rows: int) -> Array:
        return pad_axis(weights.reshape(rows, 4, hidden), 2, 0, spare).reshape(rows, -1)

    weights = padded(from_input, channels), pad_axis(padded(from_state, hidden), 0, 0, spare), padded(bias, 1)
    sums = _call(library, x.swapaxes(1, 2), steps.reshape(batch, samples).astype(jnp.float32), *weights)
    return sums[:, :hidden] / jnp.maximum(steps.sum(1, keepdims=True), 1)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _call(library: Library, x: Array, present: Array, from_input: Array, from_state: Array, bias: Array) -> Array:
    return _forward(library, x, present, from_input, from_state, bias)[0]


def _forward(library: Library, x: Array, present: Array, *weights: Array) -> tuple[Array, Any]:
    (batch, samples), units = present.shape, len(weights[1])
    states = samples + 1, batch, units
    results = [(batch, units), (samples, batch, 4 * units), states, states]
    sums, *saved = library.call("forward", x, present, *weights, results=results)
    return sums, ((x, present, *saved), weights)


def _backward(library: Library, saved: Any, d_sums: Array) -> tuple[Array | None, ...]:
    (x, *arguments), (from_input, from_state, bias) = saved
    results = [from_input.shape, from_state.shape, (x.shape[1], bias.size)]
    *d_weights, d_bias = library.call("backward", x, *arguments, from_state.T, d_sums, results=results)
    return None, None, *d_weights, d_bias.sum(0, keepdims=True)


_call.defvjp(_forward, _backward)


def _sample(library: Library) -> tuple[Any, Any]:
    x, gaps, *weights = noise((9, 2, 4), (9, 4), (2, 12), (3, 12), (12,))
    found = with_gradients(functools.partial(mean_output, library, x, steps=gaps < 1), *weights)
    expected = with_gradients(functools.partial(lstm.on_cpu, x, steps=gaps < 1), *weights)
    return found, expected


KERNEL = Kernel("lstm", _sample)
