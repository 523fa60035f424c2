"""EEGNet's two blocks through `eegnet_kernel.cc`. `eegnet_blocks` explains why the channels can be mixed first."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.models.base import EEG
from eegjax.models.fast.eegnet_blocks import WindowSums
from eegjax.models.fast.kernel_rules import noise, unless_input_gradient, with_gradients
from eegjax.models.fast.kernels import Kernel, Library
from eegjax.models.layers import (
    BatchNorm,
    Conv,
    Moments,
    Valid,
    at_least,
    example_weights,
    mean_pool,
    pad_axis,
    zero_padding,
)

Series = Float[Array, "batch time feature"]  # With zeros for further features, up to a multiple of 16.

_FEATURES = 16


def first_block(
    library: Library,
    x: EEG,
    temporal: Conv,
    temporal_norm: BatchNorm,
    spatial: Conv,
    spatial_norm: BatchNorm,
    pool: int,
    *,
    train: bool,
    valid: Valid,
    sums: WindowSums | None,
) -> Series:
    """Applies the temporal and spatial convolutions, their batch norms, the ELU and the pool."""
    kernel, mixing, padding = temporal.weight[:, 0, 0], spatial.weight[:, 0, :, 0], temporal.padding[1]
    signal, examples = zero_padding(x.swapaxes(1, 2), valid), example_weights(valid, len(x))
    depth, taps, moments = len(mixing) // len(kernel), kernel.shape[1], None
    if train:
        by_kernel = functools.partial(_tap_products, library, taps, padding)
        in_jax = functools.partial(_plain_tap_products, taps, padding)
        products = unless_input_gradient(by_kernel, in_jax, signal, None if sums is None else zero_padding(sums, valid))
        count = jnp.maximum(examples.sum(), 1) * x.shape[1] * (x.shape[2] + 2 * padding - taps + 1)
        weighted = kernel @ products / count
        mean = weighted[:, -1]
        moments = Moments(mean, at_least((weighted[:, :-1] * kernel).sum(1) - mean**2, 0), count)
    scale, shift = temporal_norm.affine(moments)
    filters = _padded(jnp.repeat(kernel * scale[:, None], depth, axis=0).T)
    y = _filter(library, padding, _mix(library, signal, _padded(mixing.T)), filters)
    return _norm_elu_pool(library, y, jnp.repeat(shift, depth) * mixing.sum(1), spatial_norm, pool, examples, train)


def second_block(
    library: Library,
    x: Series,
    depthwise: Conv,
    pointwise: Conv,
    norm: BatchNorm,
    pool: int,
    *,
    train: bool,
    valid: Valid,
) -> Float[Array, "batch feature time"]:
    """Applies the separable convolution, its batch norm, the ELU and the pool."""
    y = _filter(library, depthwise.padding[1], x, _padded(depthwise.weight[:, 0, 0].T))
    y = _mix(library, y, _padded(_padded(pointwise.weight[:, :, 0, 0]).T))
    pooled = _norm_elu_pool(library, y, 0.0, norm, pool, example_weights(valid, len(x)), train)
    return pooled[..., : norm.features].swapaxes(1, 2)


def drop_as_phases(dropout: Callable[[Array], Array], x: Series, features: int, block: int) -> Series:
    """Applies dropout with the JAX form's mask, so that a run is the same, to rounding, without the kernel."""
    batch, samples, _ = x.shape
    factors = dropout(jnp.ones((batch, features, block, -(-samples // block)))).transpose(0, 3, 2, 1)
    return x * _padded(factors.reshape(batch, -1, features)[:, :samples])


def _padded(x: Float[Array, "... feature"]) -> Array:
    return pad_axis(x, -1, 0, -x.shape[-1] % _FEATURES)


def _tap_products(library: Library, taps: int, padding: int, signal: Array, sums: WindowSums | None) -> Array:
    total = library.call("autocorrelation", signal, results=[(taps + 1,)])[0] if sums is None else sums.sum(0)
    arguments = signal, jax.lax.stop_gradient(total), np.int32(padding)
    return library.call("tap_products", *arguments, results=[(taps, taps + 1)])[0]


def _plain_tap_products(taps: int, padding: int, signal: Array, _: object) -> Array:
    """Returns the Gram matrix of the samples under a filter's taps, with each tap's sum as a last column."""
    rows = pad_axis(signal, 1, padding, padding).swapaxes(0, 1).reshape(signal.shape[1] + 2 * padding, -1)
    places = np.add.outer(np.arange(taps), np.arange(len(rows) - taps + 1))
    return jnp.column_stack([(rows @ rows.T)[places[:, None], places[None]].sum(2), rows.sum(1)[places].sum(1)])


def _norm_elu_pool(
    library: Library, y: Series, bias: Array | float, norm: BatchNorm, pool: int, examples: Array, train: bool
) -> Series:
    """Returns `mean_pool(elu(norm(y + bias)), pool)`."""
    moments = None
    if train:
        count = jnp.maximum(examples.sum(), 1) * y.shape[1]
        mean, var = _moments(library, y, examples / count)[:, : norm.features]
        moments = Moments(mean + bias, var, count)
    scale, shift = norm.affine(moments)
    return _activate(library, pool, y, _padded(jnp.stack([scale, shift + scale * bias])))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _mix(library: Library, x: Float[Array, "batch time in"], weights: Float[Array, "in feature"]) -> Series:
    return library.call("mix", x, weights, results=[(*x.shape[:2], weights.shape[1])])[0]


def _mix_backward(library: Library, saved: tuple[Array, Array], d_y: Series) -> tuple[Array, Array]:
    x, weights = saved
    d_x = _mix(library, d_y, _padded(weights.T))[..., : len(weights)]
    return d_x, library.call("mix_gradient", x, d_y, results=[weights.shape])[0]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _filter(library: Library, padding: int, x: Series, filters: Float[Array, "tap feature"]) -> Series:
    outputs = x.shape[1] + 2 * padding - len(filters) + 1
    return library.call("filter", x, filters, results=[(len(x), outputs, x.shape[2])])[0]


def _filter_backward(library: Library, padding: int, saved: tuple[Series, Array], d_y: Series) -> tuple[Series, Array]:
    x, filters = saved
    d_x = _filter(library, len(filters) - 1 - padding, d_y, filters[::-1])
    return d_x, library.call("filter_gradient", x, d_y, results=[filters.shape])[0]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _moments(library: Library, y: Series, weights: Float[Array, " batch"]) -> Float[Array, "2 feature"]:
    """Returns the mean and the variance. The weights of all samples add up to 1."""
    deviations = functools.partial(library.call, "deviations", y, weights, results=[(2, y.shape[2])])
    mean = deviations(jnp.zeros(y.shape[2], y.dtype))[0][0]
    return jnp.stack([mean, deviations(mean)[0][1]])


def _moments_forward(library: Library, y: Series, weights: Array) -> tuple[Array, Any]:
    moments = _moments(library, y, weights)
    return moments, (y, weights, moments[0])


def _moments_backward(library: Library, saved: Any, d_moments: Array) -> tuple[Series, None]:
    (y, weights, mean), (d_mean, d_var) = saved, d_moments[:, None, None]
    return weights[:, None, None] * (d_mean + 2 * d_var * (y - mean[None, None])), None


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _activate(library: Library, pool: int, y: Series, affine: Float[Array, "2 feature"]) -> Series:
    return library.call("activate", y, affine, np.int32(pool), results=[(len(y), y.shape[1] // pool, y.shape[2])])[0]


def _activate_backward(library: Library, pool: int, saved: tuple[Series, Array], d_pooled: Series) -> tuple[Array, ...]:
    shapes = [array.shape for array in saved]
    return tuple(library.call("activate_gradient", *saved, np.int32(pool), d_pooled, results=shapes))


_mix.defvjp(lambda *given: (_mix(*given), given[1:]), _mix_backward)
_filter.defvjp(lambda *given: (_filter(*given), given[2:]), _filter_backward)
_moments.defvjp(_moments_forward, _moments_backward)
_activate.defvjp(lambda *given: (_activate(*given), given[2:]), _activate_backward)


def _sample(library: Library) -> tuple[Any, Any]:
    taps, padding, pool = 6, 3, 4
    x, *weights = noise((2, 21, 3), (3, 16), (taps, 16))
    x /= 3

    def by_kernel(mixing: Array, filters: Array) -> Array:
        y = _filter(library, padding, _mix(library, x, mixing), filters)
        return _activate(library, pool, y, _moments(library, y, np.full(2, 1 / 44, "f"))[::-1])

    def in_jax(mixing: Array, filters: Array) -> Array:
        mixed = pad_axis(x @ mixing, 1, padding, padding)
        y = (mixed[:, np.add.outer(np.arange(22), np.arange(taps))] * filters[None, None]).sum(2)
        z = y.var((0, 1), keepdims=True) * y + y.mean((0, 1), keepdims=True)
        return mean_pool(jax.nn.elu(z).swapaxes(1, 2), pool).swapaxes(1, 2)

    return (
        (with_gradients(by_kernel, *weights), _tap_products(library, taps, padding, x, None)),
        (with_gradients(in_jax, *weights), _plain_tap_products(taps, padding, x, None)),
    )


KERNEL = Kernel("eegnet", _sample)
