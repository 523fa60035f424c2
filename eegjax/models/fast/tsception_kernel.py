"""TSception's temporal block through `tsception_kernel.cc`, which derives the method."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eegjax.models.base import EEG
from eegjax.models.fast import tsception_blocks
from eegjax.models.fast.kernel_rules import examples_last, noise, unless_input_gradient, with_gradients
from eegjax.models.fast.kernels import Kernel, Library
from eegjax.models.fast.tsception_blocks import Filters, Output
from eegjax.models.layers import pad_axis

_POOL = 8
_FILTERS, _TAPS = 5, 4  # The filters that the kernel takes together, and the taps in a piece of one.
_POINTS = np.array([0, 1, -1, 2, -2, 0.5])
# G: a piece's polynomial at each point, over that point's distances to the others. At infinity it is the last tap.
_AT_POINTS = np.vstack(
    [np.vander(_POINTS, 4, increasing=True) / (_POINTS[:, None] - _POINTS + np.eye(6)).prod(1)[:, None], [0, 0, 0, 1]]
).astype(np.float32)


class _Setup(NamedTuple):
    library: Library
    slope: float
    filters: int
    scales: tuple[tuple[int, ...], ...]


def temporal_block(
    library: Library, x: EEG, filters: Sequence[Filters], examples: Array, pool: int, slope: float
) -> Output:
    """As `tsception_blocks.temporal_block`, to which it falls back unless the pool is 8."""
    if pool != _POOL:
        return tsception_blocks.temporal_block(x, filters, examples, pool, slope)
    in_jax = functools.partial(_in_jax, library.lanes, slope)
    return unless_input_gradient(functools.partial(_by_kernel, library, slope), in_jax, x, list(filters), examples)


def _in_jax(lanes: int, slope: float, x: EEG, filters: list[Filters], examples: Array) -> Output:
    x, examples = (pad_axis(array, 0, 0, -len(array) % lanes) for array in (x, examples))
    pooled, sums = tsception_blocks.temporal_block(x, filters, examples, _POOL, slope)
    return pooled.reshape(*pooled.shape[:2], pooled.shape[3], -1, lanes).swapaxes(2, 3), sums


def _by_kernel(library: Library, slope: float, x: EEG, filters: list[Filters], examples: Array) -> Output:
    """Pads the examples, filters and taps to whole tiles."""
    samples, count, taps = x.shape[2], len(filters[0].bias), np.array([scale.weight.shape[1] for scale in filters])
    pools, pieces = (samples - taps + 1) // _POOL, -(-taps // _TAPS)
    scales = np.stack([np.cumsum(pieces) - pieces, pieces, np.cumsum(pools) - pools, pools], axis=1)
    weights = jnp.concatenate(
        [pad_axis(scale.weight, 1, 0, -scale.weight.shape[1] % _TAPS) for scale in filters], axis=1
    )
    weights = pad_axis(weights, 0, 0, -count % _FILTERS).reshape(-1, _FILTERS, pieces.sum(), _TAPS)
    return _call(
        _Setup(library, slope, count, tuple(map(tuple, scales.tolist()))),
        examples_last(library, x),
        jnp.einsum("it,gfpt->gipf", _AT_POINTS, weights),
        pad_axis(jnp.stack([scale.bias for scale in filters]), 1, 0, -count % _FILTERS),
        pad_axis(examples, 0, 0, -len(x) % library.lanes),
    )


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _call(setup: _Setup, x: Array, pieces: Array, biases: Array, examples: Array) -> Output:
    return _forward(setup, x, pieces, biases, examples)[0]


def _forward(setup: _Setup, x: Array, pieces: Array, biases: Array, examples: Array) -> tuple[Output, Any]:
    places = x.shape[2] // setup.library.lanes, sum(scale[3] for scale in setup.scales), setup.library.lanes
    common = x, examples, np.array(setup.scales, np.int32), np.float32(setup.slope)
    of_signs = jax.ShapeDtypeStruct((len(x), len(pieces), *places[:2], 2, places[2]), np.int32)
    results = [(len(x), setup.filters, *places), of_signs, (2, setup.filters)]
    pooled, signs, sums = setup.library.call("forward", *common, pieces, biases, results=results)
    return (pooled, sums), ((*common, pooled, signs), pieces, biases)


def _backward(setup: _Setup, saved: Any, d_output: Output) -> tuple[None, Array, Array, None]:
    arguments, pieces, biases = saved
    d_pieces, d_biases = setup.library.call("backward", *arguments, *d_output, results=[pieces.shape, biases.shape])
    return None, d_pieces, d_biases, None


_call.defvjp(_forward, _backward)


def _sample(library: Library) -> tuple[Any, Any]:
    x, *weights, bias = noise((5, 2, 45), (4, 18), (4, 5), (4,))
    filters, examples = [Filters(weight, bias) for weight in weights], jnp.array([1, 1, 0, 1, 1], "f")
    found = with_gradients(lambda filters: temporal_block(library, x, filters, examples, _POOL, 0.01), filters)
    expected = with_gradients(lambda filters: _in_jax(library.lanes, 0.01, x, filters, examples), filters)
    return found, expected


KERNEL = Kernel("tsception", _sample, least_fill=0.5)
