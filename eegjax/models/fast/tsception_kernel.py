"""TSception's temporal block through `tsception_kernel.cc`, which derives the method."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.models.base import EEG
from eegjax.models.fast import tsception_blocks
from eegjax.models.fast.kernel_rules import examples_last, unless_input_gradient, with_gradients
from eegjax.models.fast.kernels import Kernel, Library
from eegjax.models.fast.toeplitz import pad_axis
from eegjax.models.fast.tsception_blocks import Filters, Output

Padded = tuple[Float[Array, "channel filter pool batch"], Float[Array, "2 filter"]]

_POOL = 8
_FILTERS, _TAPS = 3, 16  # The kernel's tiles: the filters that go together, and four pieces of four taps.
_POINTS = np.array([0, 1, -1, 2, -2, 0.5])
# G: a piece's polynomial at each point, over that point's distances to the others. At infinity it is the last tap.
_AT_POINTS = np.vstack(
    [np.vander(_POINTS, 4, increasing=True) / (_POINTS[:, None] - _POINTS + np.eye(6)).prod(1)[:, None], [0, 0, 0, 1]]
).astype(np.float32)


class _Setup(NamedTuple):
    library: Library
    slope: float
    scales: tuple[tuple[int, ...], ...]


def temporal_block(
    library: Library, x: EEG, filters: Sequence[Filters], examples: Array, pool: int, slope: float
) -> Output:
    """As `tsception_blocks.temporal_block`, with a pool of 8."""
    assert pool == _POOL
    in_jax = functools.partial(tsception_blocks.temporal_block, pool=pool, slope=slope)
    return unless_input_gradient(functools.partial(_by_kernel, library, slope), in_jax, x, list(filters), examples)


def _by_kernel(library: Library, slope: float, x: EEG, filters: list[Filters], examples: Array) -> Output:
    """Pads the examples, filters and taps to whole tiles, and applies G to each piece of four taps."""
    (batch, channels, samples), count = x.shape, len(filters[0].bias)
    taps = np.array([own.weight.shape[1] for own in filters])
    pools, room = (samples - taps + 1) // _POOL, (taps + -taps % _TAPS) // 4
    scales = np.stack([np.cumsum(room) - room, -(-taps // 4), np.cumsum(pools) - pools, pools], axis=1)
    weights = jnp.concatenate([pad_axis(own.weight, 1, 0, -own.weight.shape[1] % _TAPS) for own in filters], axis=1)
    weights = jnp.einsum("it,fpt->ifp", _AT_POINTS, weights.reshape(count, -1, 4))
    pooled, sums = _call(
        _Setup(library, slope, tuple(map(tuple, scales.tolist()))),
        examples_last(library, x),
        *(pad_axis(own, 1, 0, -count % _FILTERS) for own in (weights, jnp.stack([own.bias for own in filters]))),
        pad_axis(examples, 0, 0, -batch % library.lanes),
    )
    return pooled[:, :count, :, :batch].reshape(channels, count, -1), sums[:, :count]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _call(setup: _Setup, x: Array, weights: Array, biases: Array, examples: Array) -> Padded:
    return _forward(setup, x, weights, biases, examples)[0]


def _forward(setup: _Setup, x: Array, weights: Array, biases: Array, examples: Array) -> tuple[Padded, Any]:
    (channels, _, batch), count, pools = x.shape, weights.shape[1], sum(own[3] for own in setup.scales)
    common = x, weights, examples, np.array(setup.scales, np.int32), np.float32(setup.slope)
    signs = jax.ShapeDtypeStruct((channels, count // _FILTERS, pools, batch), np.int32)
    results = [(channels, count, pools, batch), signs, (2, count)]
    pooled, signs, sums = setup.library.call("forward", *common, biases, results=results)
    return (pooled, sums), (*common, pooled, signs)


def _backward(setup: _Setup, saved: Any, d_output: Padded) -> tuple[None, Array, Array, None]:
    results = [saved[1].shape, (len(setup.scales), saved[1].shape[1])]
    d_weights, d_biases = setup.library.call("backward", *saved, *d_output, results=results)
    return None, d_weights, d_biases, None


_call.defvjp(_forward, _backward)


def _sample(library: Library) -> tuple[Any, Any]:
    generator = np.random.default_rng(0)
    x, examples = generator.standard_normal((5, 2, 45), "f"), np.array([1, 1, 0, 1, 1], "f")
    filters = [Filters(generator.standard_normal((4, taps), "f"), generator.standard_normal(4, "f")) for taps in (18, 5)]
    return (
        with_gradients(lambda own: temporal_block(library, x, own, examples, _POOL, 0.01), filters),
        with_gradients(lambda own: tsception_blocks.temporal_block(x, own, examples, _POOL, 0.01), filters),
    )


KERNEL = Kernel("tsception", _sample, least_fill=0.5)
