"""TSception's blocks as matrix products.

The temporal convolutions' output is eight times larger before pooling than after, so it is never stored. One channel at
a time is filtered, activated and pooled within the CPU's cache. The leaky ReLU's gradient needs only the signs of its
inputs, which are saved as one byte per pooling window.

Signals are laid out as phases, which `toeplitz` explains. A block is as long as a pooling window, so one product yields
the samples of each window together.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from eegjax.models.base import EEG
from eegjax.models.fast.norm import norm_affine, scale_and_shift
from eegjax.models.fast.product import materialize, product
from eegjax.models.fast.toeplitz import patch_span, patches, to_phases, toeplitz
from eegjax.models.layers import BatchNorm, Conv, Moments, Valid, at_least, example_weights, pad_axis, zero_padding

ChannelPhases = Float[Array, "channel phase block batch"]
Band = Float[Array, "phase filter width"]
PooledChannels = Float[Array, "channel filter pool*batch"]
Signs = UInt8[Array, "... filter pool*batch"]
Sums = Float[Array, "2 filter"]
Output = tuple[Float[Array, "channel filter group pool example"], Sums]
Grouped = Float[Array, "feature row group time example"]
TemporalResiduals = tuple[ChannelPhases, list[Band], Array, PooledChannels, list[Signs]]


class Filters(NamedTuple):
    """The temporal filters of one scale."""

    weight: Float[Array, "filter tap"]
    bias: Float[Array, " filter"]


def temporal_block(
    x: EEG, filters: Sequence[Filters], examples: Float[Array, " batch"], pool: int, slope: float
) -> Output:
    """Returns the pooled activations of all scales, joined in time, and the sums of them and their squares.

    The axis `group` has length 1 here. The kernel splits the batch into one group per SIMD vector, and pads the last.

    Args:
        examples: Each example's weight in the sums.
    """
    batch, channels, samples = x.shape
    counts = tuple((samples - scale.weight.shape[1] + 1) // pool for scale in filters)
    phases = to_phases(x, pool).reshape(channels, pool, -1, batch)
    weights = materialize(jnp.tile(examples, sum(counts)))
    pooled, sums = _temporal_block(phases, [_band(scale, pool) for scale in filters], weights, counts, slope)
    return pooled.reshape(*pooled.shape[:2], 1, -1, batch), sums


def _spatial_sums(pooled: PooledChannels, weight: Float[Array, "2 out channel filter"]) -> Float[Array, "out 3 column"]:
    """Applies the scalp filter, `weight[0]`, to all channels, and the hemisphere filter to each half of them."""
    half, features = len(pooled) // 2, weight.shape[1]
    parts = math.ceil(len(pooled) / half)
    spare = parts * half - len(pooled)
    rows = pad_axis(pooled, 0, 0, spare).reshape(parts, -1, pooled.shape[2])
    y = product(pad_axis(weight, 2, 0, spare).reshape(2 * features, parts, -1).swapaxes(0, 1), rows)
    # Picking and adding by a product keeps XLA from fusing slices into their gradient's sum, one float at a time.
    picks = np.vstack([np.arange(2 * parts) % 2 == 0, np.eye(2 * parts)[[1, 3]]]).astype(np.float32)
    return materialize(product(picks, y.reshape(2 * parts, -1)).reshape(3, features, -1).swapaxes(0, 1))


def temporal_then_spatial(
    x: EEG,
    temporal: Sequence[Conv],
    norm: BatchNorm,
    spatial: Sequence[Conv],
    block: Callable[..., Output],
    *,
    pool: int,
    slope: float,
    train: bool,
    valid: Valid,
) -> Grouped:
    """Applies the temporal block, its batch norm, and the scalp and hemisphere convolutions without their activation.

    The result has one row for the whole scalp and one for each hemisphere. `pool` is at most 8, the bits in a byte.

    Args:
        block: `temporal_block`, or the kernel's.
    """
    channels, examples, (scalp, hemisphere) = x.shape[1], example_weights(valid, len(x)), spatial
    filters = [Filters(conv.weight[:, 0, 0], conv.bias) for conv in temporal]
    pooled, sums = block(zero_padding(x, valid), filters, examples, pool, slope)

    moments = None
    if train:
        count = jnp.maximum(examples.sum() * pooled.shape[3], 1) * channels
        mean, square = sums / count
        moments = Moments(mean, at_least(square - mean**2, 0), count)
    # The norm's scale goes into the weights, and its shift into the biases.
    scale, shift = norm.affine(moments)
    both_halves = pad_axis(jnp.tile(hemisphere.weight[..., 0], 2), 2, 0, channels % 2)
    weight = jnp.stack([scalp.weight[..., 0], both_halves]).swapaxes(2, 3) * scale[None, None, None]
    y = _spatial_sums(pooled.reshape(*pooled.shape[:2], -1), weight).reshape(3 * scalp.features, -1)
    biases = jnp.column_stack([conv.bias + conv.weight.sum((2, 3)) @ shift for conv in (scalp, hemisphere, hemisphere)])
    return scale_and_shift(y, jnp.ones(len(y)), biases.ravel()).reshape(-1, 3, *pooled.shape[2:])


def activate_pool_norm(
    y: Grouped, norm: BatchNorm, pool: int, *, slope: float, train: bool, examples: Array
) -> Grouped:
    """Returns `norm(mean_pool(leaky_relu(y), pool))`, given the weight of each example."""
    y = _leaky_means(y, pool, slope)
    groups = pad_axis(examples, 0, 0, -len(examples) % y.shape[4]).reshape(-1, 1, y.shape[4])
    weights = materialize(jnp.broadcast_to(groups, y.shape[1:]).ravel())
    return scale_and_shift(y, *norm_affine(y, norm, weights, train=train))


def across_rows(y: Grouped, conv: Conv) -> Grouped:
    """Applies a convolution that spans all rows at one time."""
    z = product(conv.weight.reshape(conv.features, -1), y.reshape(len(y) * y.shape[1], -1))
    return scale_and_shift(z, jnp.ones(len(z)), conv.bias).reshape(-1, 1, *y.shape[2:])


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _leaky_means(y: Grouped, pool: int, slope: float) -> Grouped:
    runs = [y[:, :, :, place : y.shape[3] // pool * pool : pool] for place in range(pool)]
    return materialize(functools.reduce(jnp.add, [jax.nn.leaky_relu(run, slope) for run in runs]) / pool)


def _leaky_means_backward(pool: int, slope: float, y: Grouped, d_means: Grouped) -> tuple[Grouped]:
    spread = materialize(pad_axis(materialize(jnp.repeat(d_means, pool, axis=3)), 3, 0, y.shape[3] % pool))
    return (spread * jnp.where(y >= 0, 1 / pool, slope / pool),)


_leaky_means.defvjp(lambda y, pool, slope: (_leaky_means(y, pool, slope), y), _leaky_means_backward)


def _band(filters: Filters, pool: int) -> Band:
    """Returns a convolution's Toeplitz matrix, with the bias in a spare last column."""
    band = toeplitz(filters.weight, pool, patch_span(filters.weight.shape[1] + 1, pool) * pool)
    return band.at[:, :, -1].set(filters.bias[:, None]).swapaxes(0, 1)


def _matrix(band: Band) -> Float[Array, "phase*filter width"]:
    return band.reshape(-1, band.shape[2])


def _patches(phases: Float[Array, "phase block batch"], band: Band, count: int) -> Float[Array, "width row"]:
    """Returns one channel's patches, with ones in the last row, which the band's bias column multiplies."""
    flat, span = phases.reshape(len(phases), -1), band.shape[2] // len(band)
    return patches(flat, first=0, span=span, count=count, batch=phases.shape[2]).at[-1].set(1)


@functools.partial(jax.custom_vjp, nondiff_argnums=(3, 4))
def _temporal_block(
    phases: ChannelPhases, bands: list[Band], weights: Array, counts: tuple[int, ...], slope: float
) -> tuple[PooledChannels, Sums]:
    return _forward(phases, bands, weights, counts, slope)[0]


def _forward(
    phases: ChannelPhases, bands: list[Band], weights: Array, counts: tuple[int, ...], slope: float
) -> tuple[tuple[PooledChannels, Sums], TemporalResiduals]:
    def one_channel(phases: Array) -> tuple[Array, Array, list[Signs]]:
        scales, signs = [], []
        for band, count in zip(bands, counts, strict=True):
            # Unrolled over the phases, because XLA fuses and vectorises sums but not reductions.
            filtered = list((_matrix(band) @ _patches(phases, band, count)).reshape(*band.shape[:2], -1))
            scales.append(functools.reduce(jnp.add, [jnp.maximum(z, slope * z) for z in filtered]) / len(band))
            bits = [jnp.where(z > 0, 1 << phase, 0) for phase, z in enumerate(filtered)]
            signs.append(functools.reduce(jnp.add, bits).astype(jnp.uint8))
        pooled = jnp.concatenate(scales, axis=1)
        return pooled, jnp.stack([pooled @ weights, jnp.square(pooled) @ weights]), signs

    pooled, sums, signs = jax.lax.map(one_channel, phases)
    return (pooled, sums.sum(0)), (phases, bands, weights, pooled, signs)


def _backward(
    counts: tuple[int, ...], slope: float, saved: TemporalResiduals, d_output: tuple[PooledChannels, Sums]
) -> tuple[ChannelPhases, list[Band], None]:
    (phases, bands, weights, pooled, signs), (d_pooled, d_sums) = saved, d_output
    _, pool, _, batch = phases.shape
    bits = (1 << jnp.arange(pool))[:, None, None]
    boundaries = [count * batch for count in itertools.accumulate(counts[:-1])]

    def one_channel(d_bands: list[Band], channel: tuple[Array, list[Signs], Array, Array]) -> tuple[list[Band], Array]:
        phases, signs, pooled, d_pooled = channel
        d_pooled = materialize(d_pooled + weights[None] * (d_sums[0, :, None] + 2 * d_sums[1, :, None] * pooled))
        d_bands, d_phases = list(d_bands), jnp.zeros_like(phases)
        for scale, d_pool in enumerate(jnp.split(d_pooled, boundaries, axis=1)):
            band = bands[scale]
            slopes = jnp.where(signs[scale].astype(jnp.int32)[None] & bits > 0, 1 / pool, slope / pool)
            d_filtered = (d_pool[None] * slopes).reshape(-1, d_pool.shape[1])
            columns, pull_back = jax.vjp(functools.partial(_patches, band=band, count=counts[scale]), phases)
            d_bands[scale] += (d_filtered @ columns.T).reshape(band.shape)
            # Training never asks for the input's gradient, and the compiler then drops this line.
            d_phases += pull_back(_matrix(band).T @ d_filtered)[0]
        return d_bands, d_phases

    d_bands, d_phases = jax.lax.scan(
        one_channel, [jnp.zeros_like(band) for band in bands], (phases, signs, pooled, d_pooled)
    )
    return d_phases, d_bands, None


_temporal_block.defvjp(_forward, _backward)
