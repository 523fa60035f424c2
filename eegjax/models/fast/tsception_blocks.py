"""TSception's temporal and spatial blocks as matrix products.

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
from jaxtyping import Array, Float, UInt8

from eegjax.models.base import EEG
from eegjax.models.fast.product import materialize, product
from eegjax.models.fast.toeplitz import pad_axis, patch_span, patches, to_phases, toeplitz
from eegjax.models.layers import BatchNorm, Conv, Maps, Moments, Valid, at_least, example_weights, zero_padding

ChannelPhases = Float[Array, "channel phase block batch"]
Band = Float[Array, "phase filter width"]
PooledChannels = Float[Array, "channel filter pool*batch"]
Signs = UInt8[Array, "... filter pool*batch"]
Output = tuple[PooledChannels, Float[Array, "2 filter"]]
TemporalResiduals = tuple[ChannelPhases, list[Band], Array, PooledChannels, list[Signs]]


class Filters(NamedTuple):
    """The temporal filters of one scale."""

    weight: Float[Array, "filter tap"]
    bias: Float[Array, " filter"]


def temporal_block(x: EEG, filters: Sequence[Filters], examples: Float[Array, " batch"], pool: int, slope: float) -> Output:
    """Returns the pooled activations of all scales, joined in time, and the sums of them and their squares.

    Args:
        examples: Each example's weight in the sums.
    """
    batch, channels, samples = x.shape
    counts = tuple((samples - own.weight.shape[1] + 1) // pool for own in filters)
    phases = to_phases(x, pool).reshape(channels, pool, -1, batch)
    weights = materialize(jnp.tile(examples, sum(counts)))
    return _temporal_block(phases, [_band(own, pool) for own in filters], weights, counts, slope)


def temporal_then_spatial(
    x: EEG,
    temporal: Sequence[Conv],
    norm: BatchNorm,
    spatial: Sequence[Conv],
    *,
    pool: int,
    slope: float,
    train: bool,
    valid: Valid,
    block: Callable[..., Output] = temporal_block,
) -> Maps:
    """Applies the temporal block, its batch norm, and the scalp and hemisphere convolutions without their activation.

    The result has one row for the whole scalp and one for each hemisphere. `pool` is at most 8, the bits in a byte.
    """
    (batch, channels, _), examples = x.shape, example_weights(valid, len(x))
    filters = [Filters(conv.weight[:, 0, 0], conv.bias) for conv in temporal]
    pooled, sums = block(zero_padding(x, valid), filters, examples, pool, slope)

    moments = None
    if train:
        count = jnp.maximum(examples.sum() * (pooled.shape[2] // batch), 1) * channels
        mean, square = sums / count
        moments = Moments(mean, at_least(square - mean**2, 0), count)
    y = _spatial_block(pooled, *norm.affine(moments), *spatial)
    return y.reshape(*y.shape[:2], -1, batch).transpose(3, 1, 0, 2)


def _spatial_block(
    pooled: PooledChannels, scale: Array, shift: Array, scalp: Conv, hemisphere: Conv
) -> Float[Array, "3 filter pool*batch"]:
    """Applies both convolutions to `scale * pooled + shift`, as one product for each half of the head.

    The scale goes into the weights and the shift into the biases. A scalp filter is the sum of its halves.
    """
    features, half = scalp.features, hemisphere.size[0]
    parts = math.ceil(len(pooled) / half)
    spare = parts * half - len(pooled)
    rows = pad_axis(pooled, 0, 0, spare).reshape(parts, -1, pooled.shape[2])
    scalp_parts = pad_axis(scalp.weight[..., 0], 2, 0, spare).reshape(features, -1, parts, half).transpose(2, 0, 3, 1)
    hemisphere_parts = jnp.broadcast_to(hemisphere.weight[..., 0].swapaxes(1, 2), scalp_parts.shape)
    weight = jnp.concatenate([scalp_parts, hemisphere_parts], axis=1)
    y = product((weight * scale[None, None, None]).reshape(parts, 2 * features, -1), rows)
    y += (weight.sum(2) @ shift)[:, :, None]
    outputs = [
        y[:, :features].sum(0, keepdims=True) + scalp.bias[None, :, None],
        y[:2, features:] + hemisphere.bias[None, :, None],
    ]
    return jnp.concatenate(outputs)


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
) -> Output:
    return _forward(phases, bands, weights, counts, slope)[0]


def _forward(
    phases: ChannelPhases, bands: list[Band], weights: Array, counts: tuple[int, ...], slope: float
) -> tuple[Output, TemporalResiduals]:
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
    counts: tuple[int, ...], slope: float, saved: TemporalResiduals, d_output: Output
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
